"""Gradients through a run: their memory, and what learning a real network's weights gains.

    python benchmarks/gradients.py memory
    python benchmarks/gradients.py weights Geant2012.gml [--figure weights.png]

The weights are learned for DSGD on two logistic regressions. Every set of weights then gets its
own best step size on one set of seeds, and is scored on another.
"""

import argparse
import resource
import subprocess
import sys
import time

import jax
import numpy as np

import jaxcat as jc
from jaxcat.methods import DSGD
from jaxcat.study.plot import style

STEPS = 300
SIZES = 2 ** np.arange(-4, 4.01, 0.125)  # step sizes, times L
TUNING_SEEDS, FRESH_SEEDS = range(8), range(100, 164)


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def one_gradient(steps: int) -> None:
    """Differentiate in the step size, the noise and every weight at once."""
    problem, ring = jc.problems.synthetic(25, 50, 1e4, heterogeneity=0.1), jc.networks.ring(25)

    def gap(step_size, noise, weights):
        noisy, network = problem.replace(noise=noise), ring.with_weights(weights)
        return jc.simulate(DSGD(step_size), noisy, network, steps, record_every=steps).gap[-1]

    point, seconds = (0.5, 0.1, ring.link_weights), []
    with jax.enable_x64(True):
        for function in (gap, jax.grad(gap, argnums=(0, 1, 2))):
            compiled = jax.jit(function).lower(*point).compile()
            began = time.process_time()
            values = jax.block_until_ready(compiled(*point))
            seconds.append(time.process_time() - began)
    assert all(np.isfinite(value).all() for value in values)
    scratch = compiled.memory_analysis().temp_size_in_bytes / 1e6
    print(
        f"{steps:>7,} steps: scratch {scratch:.1f} MB (every state: {steps * 8e-6 * 25 * 50:.0f} "
        f"MB), process peak {peak_megabytes():.0f} MB, {seconds[1] / seconds[0]:.1f} times the "
        "CPU time of the run"
    )


def errors(problem, network, sizes, seeds, record_every=STEPS):
    over = {"step_size": np.asarray(sizes) / problem.L}
    options = {"record_every": record_every, "metrics": ["error"], "progress": False}
    return jc.sweep(DSGD(), problem, network, STEPS, over, list(seeds), **options).error


def best_size(problem, network) -> float:
    ends = errors(problem, network, SIZES, TUNING_SEEDS).isel(step=-1)
    at = int(ends.mean("seed", skipna=False).argmin("step_size"))
    assert 0 < at < len(SIZES) - 1, "the best step is at the edge of the grid"
    return SIZES[at]


def fastest_mixing(network):
    """Weights that ignore the problem: those that average unrelated values soonest."""
    n = network.agents
    flat = jc.problems.quadratic(np.tile(np.eye(n), (n, 1, 1)), np.zeros((n, n)))
    options = {"x0": np.eye(n), "metric": "consensus", "seeds": 1, "progress": False}
    return jc.learn_weights(DSGD(1e-9), flat, network, STEPS // 3, iterations=300, **options)


def compare(title, problem, baselines, ax) -> None:
    sizes = {name: best_size(problem, network) for name, network in baselines.items()}
    began = time.perf_counter()
    method = DSGD(sizes["Metropolis"] / problem.L)
    learned = jc.learn_weights(method, problem, baselines["Metropolis"], STEPS, progress=False)
    print(f"\n{title}: learned in {time.perf_counter() - began:.0f} s")
    W = learned.matrix()
    assert W.min() >= 0 and (W == W.T).all() and np.allclose(W.sum(axis=0), 1, rtol=0, atol=1e-14)
    sizes["learned"] = best_size(problem, learned)
    ends = {}
    print(f"{'weights':<20}{'p':>8}{'step × L':>10}{'error':>10}   gain over Metropolis, ± 2 s.e.")
    for number, (name, network) in enumerate((baselines | {"learned": learned}).items()):
        curves = errors(problem, network, [sizes[name]], FRESH_SEEDS, 10).squeeze("step_size")
        ends[name] = end = curves.isel(step=-1).values
        # The seeds are shared, so the ratio's error comes from paired differences.
        gain = ends["Metropolis"].mean() / end.mean()
        spread = 2 * (ends["Metropolis"] - gain * end).std(ddof=1) / end.mean() / len(end) ** 0.5
        print(
            f"{name:<20}{network.p:8.4f}{sizes[name]:10.2f}{end.mean():10.4f}   "
            f"{gain:.2f} ± {spread:.2f}"
        )
        ax.plot(
            curves.step, curves.mean("seed"), label=name, markevery=5, **style.line_style(number)
        )
    ax.set_yscale("log")
    style.label(ax, "step", "mean squared distance of an agent from x*", title)
    style.legend(ax, *ax.get_legend_handles_labels())


def weights(path: str, figure_path: str | None) -> None:
    network = jc.networks.load(path)
    print(f"{network.agents} agents, {len(network.edges)} links, {STEPS} steps")
    baselines = {
        "Metropolis": network,
        "best constant": network.replace(weights="best_constant"),
        "learned for mixing": fastest_mixing(network),
    }
    data = jc.data.load("breast_cancer").standardize()
    figure, axes = style.figure(1, 2)
    for split, ax in zip(("sorted", "shuffled"), axes, strict=True):
        problem = jc.problems.logistic(data, network.agents, l2=0.05, batch_size=4, split=split)
        compare(f"Rows {split}", problem, baselines, ax)
    if figure_path:
        figure.savefig(figure_path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parts = parser.add_subparsers(dest="part", required=True)
    parts.add_parser("memory").add_argument("--steps", type=int)
    learning = parts.add_parser("weights")
    learning.add_argument("network", help="a network file")
    learning.add_argument("--figure", help="where to save the curves")
    given = parser.parse_args()
    if given.part == "weights":
        weights(given.network, given.figure)
    elif given.steps:
        one_gradient(given.steps)
    else:
        for steps in (100, 10_000, 100_000):  # a process for each, since its peak only rises
            subprocess.run([sys.executable, __file__, "memory", f"--steps={steps}"], check=True)


if __name__ == "__main__":
    main()
