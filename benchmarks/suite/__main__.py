"""Time jc.sweep beside the plain script, on ten workloads at two sizes ten times apart.

    python benchmarks/suite [workload ...] [--size small|large] [--batching NAME] [--turns N]

It prints a Markdown table. Each side has a fresh process, and the two take turns, so that both
meet the same load. A time is the median over the turns, in microseconds per run and step, with
the metrics. A ratio is the median of the turns' ratios. The first call, which compiles, is apart.
Memory is what the calls add to the process at their peak. The variable A9A names the file a9a.
"""

import argparse
import contextlib
import multiprocessing
import os
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor

for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(name, None)

import numpy as np  # noqa: E402
import side  # noqa: E402
from cases import A9A, CASES, NEED_A9A  # noqa: E402

from jaxcat.study.speed.machine import describe_device  # noqa: E402

SCALES = {"small": 1, "large": 10}
HEADINGS = (
    *("Workload", "Size", "Batching", "jaxcat (µs)", "Plain (µs)", "Ratio"),
    *("First call (s), jaxcat / plain", "Memory (MB), jaxcat / plain"),
)


def row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def race(name: str, scale: int, batching: str, turns: int) -> tuple[float, list[str]]:
    """The ratio, and the table's cells."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["side", "cases", "xarray"])
    with contextlib.ExitStack() as stack:
        sides = [stack.enter_context(ProcessPoolExecutor(1, context)) for _ in range(2)]
        pairs = zip(sides, (batching, None), strict=True)
        built = [one.submit(side.prepare, name, scale, how) for one, how in pairs]
        (size, run_steps), _ = (one.result() for one in built)
        first, *later = [
            [one.submit(side.call).result() for one in sides] for _ in range(turns + 1)
        ]
        peaks = [one.submit(side.peak).result() for one in sides]
        chosen = sides[0].submit(side.batching).result()
        apart = sides[1].submit(side.disagreement, first[0][1]).result()
    if not apart <= 1:
        sys.exit(f"The two sides differ by {apart:.1e} tolerances, so their times mean nothing.")
    seconds = np.array([[took for took, _ in turn] for turn in later])
    ratio = float(np.median(seconds[:, 1] / seconds[:, 0]))
    return ratio, [
        size,
        chosen,
        *(f"{1e6 * each / run_steps:,.1f}" for each in np.median(seconds, axis=0)),
        f"{ratio:.2f}",
        " / ".join(f"{took:.1f}" for took, _ in first),
        " / ".join(f"{peak / 1e6:,.0f}" for peak in peaks),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="workload", help=", ".join(CASES))
    parser.add_argument("--size", choices=SCALES, help="by default, both")
    parser.add_argument("--batching", default="auto", choices=["auto", "vmap", "lanes", "serial"])
    parser.add_argument("--turns", type=int, default=5)
    options = parser.parse_args()
    if unknown := set(options.names) - set(CASES):
        parser.error(f"unknown workload {unknown.pop()!r}; choose from {', '.join(CASES)}")
    device, began, ratios = describe_device(), time.perf_counter(), []
    print(f"{device['device']}, JAX {device['jax_version']}\n")
    names = options.names or list(CASES)
    if not A9A.is_file() and (missing := NEED_A9A & set(names)):
        print(f"No file {A9A}, so these are left out: {', '.join(sorted(missing))}.\n")
        names = [name for name in names if name not in missing]
    row(*HEADINGS)
    row(*["---"] * 3, *["---:"] * 5)
    for name in names:
        for scale in [SCALES[options.size]] if options.size else SCALES.values():
            ratio, cells = race(name, scale, options.batching, options.turns)
            row(str(CASES[name].__doc__), *cells)
            ratios.append(ratio)
    if ratios:
        print(
            f"\nThe ratios run from {min(ratios):.2f} to {max(ratios):.2f}, with a geometric mean "
            f"of {statistics.geometric_mean(ratios):.2f}. Given the same draws, both sides agree."
        )
    print(f"It took {time.perf_counter() - began:.0f} s.", file=sys.stderr)


if __name__ == "__main__":
    main()
