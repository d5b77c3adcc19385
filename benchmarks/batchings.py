"""Check that the batchings agree to 1e-9 in float64, for every method.

    python benchmarks/batchings.py [--on PROBLEM ...] [--only NAME ...]

Each method is swept over two settings and two seeds under each batching. A checkpoint is then
passed from each batching to the next. The exit status is 1 if any result differs.
"""

import argparse
import functools
import operator
import sys
import tempfile

import numpy as np
import pairs
import xarray as xr
from pairs import AGENTS
from scipy import sparse

import jaxcat as jc
from jaxcat.methods.registry import check_pairing

BATCHINGS, STEPS, TOLERANCE = ("vmap", "lanes", "serial"), 12, 1e-9


def _two_layers(weights, X, y):
    squares = sum((leaf**2).sum() for leaf in weights)
    return ((X @ weights[0] @ np.full(80, 0.1) + weights[1][0] - y) ** 2).mean() + squares / 2


def _model() -> jc.problems.Problem:
    """Large enough for "serial" to hold its weights in parts."""
    rng = np.random.default_rng(0)
    data = rng.normal(size=(4 * AGENTS, 16)) / 4, rng.normal(size=4 * AGENTS)
    start = [rng.normal(size=(16, 80)), np.zeros(1)]
    known = {"mu": 1.0, "x_star": "estimate"}
    return jc.problems.custom(_two_layers, start, data, AGENTS, batch_size=2, **known)


def _sparse() -> jc.problems.Problem:
    """Sparse enough for DSGD to step in place."""
    rng = np.random.default_rng(0)
    X = sparse.random_array((40 * AGENTS, 500), density=0.01, rng=rng)
    return jc.problems.least_squares(
        (X, rng.normal(size=40 * AGENTS)), AGENTS, l2=0.5, batch_size=2
    )


PROBLEMS = {"dense": lambda: pairs.BATCHES, "sparse": _sparse, "model": _model}
PROBLEMS = {name: functools.cache(make) for name, make in PROBLEMS.items()}


def apart(one: xr.Dataset, other: xr.Dataset) -> float:
    """The largest difference, as a share of the variable's largest value or of its rounding."""
    if not (one.status == "ok").all() or not (other.status == "ok").all():
        return np.inf
    names = one.data_vars.keys() - {"status"}
    shares = [abs(one[n] - other[n]).values.max() / max(abs(one[n]).max(), 1e-12) for n in names]
    return float(np.max(shares))


def difference(name: str, on: str) -> float:
    """How far the batchings are from "vmap", with and without a checkpoint."""
    setting = pairs.plain(name)._replace(steps=STEPS)
    if name != "Gossip":
        setting = setting._replace(problem=PROBLEMS[on]())
    try:
        check_pairing(*setting[:3])
    except jc.JaxcatError:  # it needs exact gradients
        setting = setting._replace(problem=setting.problem.replace(batch_size=None))
    method, problem, network, _ = pairs.resolved(setting)
    key = method.tunable[0]
    over = {key: [factor * operator.attrgetter(key)(method) for factor in (0.9, 1.0)]}

    def sweep(steps: int, batching: str, **options: object) -> xr.Dataset:
        options |= {"record_every": STEPS // 3, "progress": False, "batching": batching}
        return jc.sweep(method, problem, network, steps, over, 2, **options)

    results = [sweep(STEPS, batching) for batching in BATCHINGS]
    with tempfile.TemporaryDirectory() as folder:
        for third, batching in enumerate(BATCHINGS, 1):
            resumed = sweep(third * STEPS // 3, batching, checkpoint=folder)
    return max(apart(results[0], other) for other in [*results[1:], resumed])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--on", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--only", nargs="+", choices=jc.methods.registry(), metavar="NAME")
    options, found = parser.parse_args(), []
    print(f"{'':<15}", *(f"{on:>9}" for on in options.on))
    for name in options.only or jc.methods.registry():
        row = [difference(name, on) for on in options.on]
        print(f"{name:<15}", *(f"{value:9.1e}" for value in row), flush=True)
        found += row
    print(f"The largest of {len(found)} differences is {np.max(found):.1e}.")
    return 0 if np.max(found) <= TOLERANCE else 1


if __name__ == "__main__":
    sys.exit(main())
