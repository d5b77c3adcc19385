"""p from samples, for networks whose weights have no known moments."""

from typing import Any

import jax
import numpy as np

from jaxcat.networks import eigen
from jaxcat.networks.base import Clock, Network
from jaxcat.networks.moments import TooDense, product

_BUDGET = 10**6  # agents and arcs in one batch of samples
_SAMPLES = (32, 10_000)  # in each of two batches, at least and at most
_STANDARD_ERRORS = 3


@jax.jit
def _draw(network: Network, clocks: Clock) -> Any:
    return jax.vmap(network.weights)(clocks)


def draw_weights(network: Network, seeds: Any, steps: Any, turns: Any) -> np.ndarray:
    """(samples, 2, m): the weights at each clock, in float64."""
    seeds, steps, turns = np.broadcast_arrays(seeds, steps, turns)
    clocks = Clock(seeds.astype(np.uint32), steps.astype(np.int32), turns.astype(np.int32))
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return np.asarray(_draw(network, clocks), np.float64)


def sampled_rate(parts: list[tuple[Network, int]]) -> tuple[float, float]:
    """p of one block of steps, and its error bar.

    The least eigenvalue of a sample mean is too low on average. Its eigenvector's rate on fresh
    samples is too high on average. p is their midpoint; the error bar is half their distance,
    plus three standard errors.
    """
    n = parts[0][0].agents
    laws = [part.moments(turn) for part, turn in parts]
    sizes = [
        2 * p.links.count if m is None else m.mean.nnz
        for (p, _), m in zip(parts, laws, strict=True)
    ]
    count = int(np.clip(_BUDGET // (n * len(parts) + sum(sizes)), *_SAMPLES))
    first, second = (
        [
            _stack(part, turn, step, start + np.arange(count))
            for step, (part, turn) in enumerate(parts)
        ]
        for start in (0, count)
    )
    low, vector = eigen.smallest(mean_deficit(first, n))
    removed = _removed(second, np.tile(vector, count)).reshape(count, n)
    rates = (removed * (2 * vector - removed)).sum(axis=1)
    high, spread = rates.mean(), rates.std(ddof=1) / np.sqrt(count)
    if high == 0 or low < 1e-9 * high:
        # The samples missed a link that the network needs, so they only bound p from above.
        high = max(high, 1 / count)
    error = abs(high - low) / 2 + _STANDARD_ERRORS * spread
    return float(min((low + high) / 2, 1)), float(max(error, np.finfo(float).eps))


def mean_deficit(steps: list[Any], n: int) -> Any:
    """The mean of I − PᵀP. Each step holds its samples' Laplacians along a block diagonal."""
    from scipy import sparse

    count = steps[0].shape[0] // n
    copies = sparse.kron(np.ones((count, 1)), sparse.eye_array(n), format="csr")
    try:
        removed = product(steps[0], copies)
        for step in steps[1:]:
            removed = removed + product(step, copies - removed)
        linear = copies.T @ removed
        return sparse.csr_array(linear + linear.T - product(removed.T, removed)) / count
    except TooDense:
        backward = [step.T for step in steps[::-1]]

        def apply(v: np.ndarray) -> np.ndarray:
            x = np.tile(v, count)
            gone = _removed(steps, x)
            return (gone + _removed(backward, x - gone)).reshape(count, n).mean(axis=0)

        return eigen.operator(apply, n)


def _removed(steps: list[Any], x: np.ndarray) -> np.ndarray:
    """x − P x."""
    removed = np.zeros_like(x)
    for step in steps:
        removed += step @ (x - removed)
    return removed


def _stack(network: Network, turn: int, step: int, seeds: np.ndarray) -> Any:
    from scipy import sparse

    known = network.moments(turn)
    if known is not None and known.square is None:
        return sparse.kron(sparse.eye_array(len(seeds)), eigen.laplacian_of(known.mean), "csr")
    weights = draw_weights(network, seeds, step, turn)
    sample, side, link = np.nonzero(weights)
    edges, n = np.asarray(network.links.edges), network.agents
    where = (sample * n + edges[link, side], sample * n + edges[link, 1 - side])
    shape = (len(seeds) * n,) * 2
    return eigen.laplacian_of(sparse.csr_array((weights[sample, side, link], where), shape))
