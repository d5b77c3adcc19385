"""Memory and time of large sweeps.

    python benchmarks/scale.py [runs agents million growth stop checkpoint resume overhead]

Each case runs in a fresh process, whose peak resident memory is printed after it. The exit
status is 1 if a case misses its target. `million` writes 1.3 GB to the temporary folder.
"""

import argparse
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import reference

import jaxcat as jc

LIMIT = 2e9
GROWN = ("seeds", "agents", "steps")


def peak() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def best(call: Callable[[], Any], turns: int = 3) -> float:
    """The shortest of a few turns, after one that compiles."""
    call()
    return min(timed(call)[0] for _ in range(turns))


def sweep_of(
    cells: int, seeds: int, agents: int = 8, dim: int = 10, steps: int = 200, **options: Any
) -> Callable[..., Any]:
    """Noisy DSGD on a ring, over step sizes and seeds."""
    problem = jc.problems.synthetic(agents, dim, condition=100, noise=0.1, heterogeneity=0.1)
    network, over = jc.networks.ring(agents), {"step_size": np.geomspace(0.01, 1, cells)}
    return lambda **more: jc.sweep(
        jc.methods.DSGD(), problem, network, steps, over, seeds, progress=False, **options, **more
    )


def converged(result: Any) -> bool:
    first, last = result.distance.isel(step=0), result.distance.isel(step=-1)
    return bool((result.status == "ok").all() and (last < first).all())


def runs() -> bool:
    """100,000 runs of 8 agents, d = 10, 200 steps, all recorded in memory. Target: under 2 GB."""
    seconds, result = timed(sweep_of(1000, 100))
    print(f"  {seconds:.1f} s, for a result of {result.nbytes / 1e9:.2f} GB")
    return converged(result) and peak() < LIMIT


def agents() -> bool:
    """One run of 100,000 agents on a ring, d = 8, 200 steps. Target: under 2 GB."""
    building, call = timed(lambda: sweep_of(1, 1, agents=100_000, dim=8))
    seconds, result = timed(call)
    print(f"  {building:.1f} s to build, {seconds:.1f} s to run")
    return converged(result) and peak() < LIMIT


def million() -> bool:
    """A million runs of 8 agents, d = 10, 200 steps, recorded every 20, into a file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "million.nc"
        seconds, result = timed(sweep_of(10_000, 100, record_every=20, out=path))
        print(f"  {seconds:.1f} s, for a file of {path.stat().st_size / 1e9:.2f} GB")
        with result:
            return result.status.size == 10**6 and converged(result)


def growth() -> bool:
    """Ten times the runs, agents or steps. Target: at most ten times the time."""
    base = {"cells": 64, "seeds": 8, "agents": 32, "steps": 500}
    calls = {key: sweep_of(**base | {key: 10 * base[key]}, record_every=50) for key in GROWN}
    calls["base"] = sweep_of(**base, record_every=50)
    # In rotation, so that all meet the same load. The first turn compiles.
    turns = [{key: timed(call)[0] for key, call in calls.items()} for _ in range(6)][1:]
    times = {key: statistics.median(turn[key] for turn in turns) for key in calls}
    print(f"  512 runs, 32 agents, 500 steps: {times['base']:.2f} s")
    for key in GROWN:
        print(f"  ten times the {key}: {times[key]:.2f} s, {times[key] / times['base']:.1f}×")
    return max(times.values()) <= 10 * times["base"]


def stop() -> bool:
    """1,024 runs of 20,000 steps that end at a target or diverge. Target: time falls with work."""
    problem, network = jc.problems.synthetic(8, 10, condition=100), jc.networks.ring(8)
    over, steps = {"step_size": np.geomspace(0.02, 4, 1024)}, 20_000

    def call(**options: Any) -> Any:
        return jc.sweep(jc.methods.DSGD(), problem, network, steps, over, progress=False, **options)

    whole, met = best(call, turns=2), True
    print(f"  no stop: {whole:.2f} s")
    for rule in ("diverged", {"distance": 1e-8}):
        work = float(call(stop=rule).stopped_at.fillna(steps).mean()) / steps
        share = best(lambda rule=rule: call(stop=rule), turns=2) / whole
        print(f"  stop={rule!r}: {work:.0%} of the steps, {share:.0%} of the time")
        met &= share < 1
    return met


def checkpoint() -> bool:
    """Checkpoints on the quadratic reference sweep. Target: under 5% more time."""
    case, ratios = reference.quadratic_case(), []
    with tempfile.TemporaryDirectory() as folder:
        case.sweep(checkpoint=Path(folder) / "compiles")
        for turn in range(15):
            # In turns, and in both orders, so that both meet the same load.
            folders = [None, Path(folder) / str(turn)][:: 1 if turn % 2 else -1]
            times = {bool(f): timed(lambda f=f: case.sweep(checkpoint=f))[0] for f in folders}
            ratios.append(times[True] / times[False] - 1)
    low, median, high = statistics.quantiles(ratios, n=4)
    print(f"  {median:+.1%} of {times[False]:.2f} s (quartiles {low:+.1%} and {high:+.1%})")
    return median < 0.05


def long_runs(folder: str) -> None:
    """Two runs that outlast the `resume` case."""
    sweep_of(1, 2, steps=10**9, record_every=10**7)(checkpoint=folder)


def resume() -> bool:
    """The work that kill -9 loses within long runs. Target: a few seconds."""
    lost = []
    with tempfile.TemporaryDirectory() as folder:
        script = f"import scale; scale.long_runs({folder!r})"
        for seconds in (8.0, 8.3, 8.6):
            with subprocess.Popen([sys.executable, "-c", script], cwd=Path(__file__).parent) as job:
                time.sleep(seconds)
                job.kill()
                killed = time.time()
            lost.append(killed - min(p.stat().st_mtime for p in Path(folder).glob("piece-*.npz")))
    print(f"  the oldest stored state was {', '.join(f'{s:.1f}' for s in lost)} s old")
    return max(lost) < 5


def overhead() -> bool:
    """The host's share: sweeps of a single step, so that next to nothing is computed."""
    for cells, seeds, unit in [(128, 800, "run"), (50_000, 1, "cell")]:
        seconds = best(sweep_of(cells, seeds, steps=1), turns=2)
        print(f"  {cells:,} cells × {seeds} seeds: {1e6 * seconds / cells / seeds:.1f} µs a {unit}")
    return True


CASES = {f.__name__: f for f in (runs, agents, million, growth, stop, checkpoint, resume, overhead)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="case", help=", ".join(CASES))
    parser.add_argument("--here", action="store_true", help="run in this process")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"unknown case {unknown.pop()!r}; choose from {', '.join(CASES)}")
    missed = False
    for name in options.cases or CASES:
        if options.here:
            print(f"{name}: {CASES[name].__doc__}", flush=True)
            met = CASES[name]()
            print(f"  peak {peak() / 1e9:.2f} GB{'' if met else ', TARGET MISSED'}", flush=True)
        else:
            met = not subprocess.run([sys.executable, __file__, "--here", name]).returncode
        missed |= not met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
