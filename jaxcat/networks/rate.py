"""The consensus rate p = 1 − λmax(E[PᵀP] − J), and the spectrum, of any network."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcat.base import checks
from jaxcat.base.arrays import einsum
from jaxcat.base.errors import JaxcatError
from jaxcat.networks import eigen, moments, sampling
from jaxcat.networks.base import Clock, Network, Spectrum, require_concrete
from jaxcat.networks.fixed import Complete

BLOCKS = 8  # looked at, where the blocks of τ steps differ


def blocks(network: Network) -> list[list[tuple[Network, int]]]:
    """The networks and turns that make up each distinct block of τ steps."""
    return [
        [network.part(block * network.tau + turn) for turn in network.turns()]
        for block in range(1 if network.periodic else BLOCKS)
    ]


def spectrum(network: Network) -> Spectrum:
    """1 − λ₂ and 1 − λₙ of a fixed symmetric network."""
    if checks.is_traced(network):
        values = jnp.linalg.eigvalsh(_traced_laplacian("The spectrum", network))
        return Spectrum(values[1], values[-1])
    laplacian = eigen.laplacian_of(_known(network, 0).mean)
    smallest = eigen.smallest(laplacian)[0]
    return Spectrum(smallest, max(eigen.largest(laplacian), smallest))


def consensus_rate(network: Network) -> tuple[Any, float]:
    """p and its error bar, which is 0 where p is exact."""
    if checks.is_traced(network):
        # A traced matrix is only taken to be symmetric, so use the form that holds for any.
        laplacian = _traced_laplacian("p", network)
        deficit = laplacian + laplacian.T - einsum("ki,kj->ij", laplacian, laplacian)
        return jnp.linalg.eigvalsh(deficit + 2 / network.agents)[0], 0.0
    if network.fixed and network.symmetric:
        return min(end * (2 - end) for end in network.spectrum), 0.0
    find = _block_rate if network.doubly_stochastic else directed_rate
    rates, errors = zip(*(find(parts) for parts in blocks(network)), strict=True)
    # Later blocks are unseen, so the spread of those seen joins the error bar.
    return min(rates), max(errors) + max(rates) - min(rates)


def directed_rate(parts: list[tuple[Network, int]]) -> tuple[float, float]:
    """1 − σ², for the larger second eigenvalue modulus of the products of R_t and of C_t."""
    from scipy import sparse

    if any(part.random for part, _ in parts):
        raise JaxcatError(
            "p is not defined for a cycle of both directed and random networks. Give the method "
            "its step size, so that it does not ask for p."
        )
    identity = sparse.eye_array(parts[0][0].agents)
    rows = [identity - eigen.laplacian_of(_known(*at).mean) for at in parts]
    columns = [identity - eigen.laplacian_of(_known(*at, True).mean.T).T for at in parts]
    return 1 - max(eigen.second_modulus(rows), eigen.second_modulus(columns)) ** 2, 0.0


def _block_rate(parts: list[tuple[Network, int]]) -> tuple[float, float]:
    if any(isinstance(part, Complete) and part.p == 1 for part, _ in parts):
        return 1.0, 0.0
    steps = [law for part, turn in parts if (law := part.moments(turn)) is not None]
    deficit = None
    if len(steps) == len(parts):
        deficit = moments.deficit(steps)
        if deficit is None and all(step.square is None for step in steps):
            laplacians = [eigen.laplacian_of(step.mean) for step in steps]
            deficit = sampling.mean_deficit(laplacians, parts[0][0].agents)
    if deficit is None:
        return sampling.sampled_rate(parts)
    return min(eigen.smallest(deficit)[0], 1.0), 0.0


def _known(network: Network, turn: int, column: bool = False) -> moments.Moments:
    known = network.moments(turn, column)
    assert known is not None  # weights that are not random are always known
    return known


def _traced_laplacian(what: str, network: Network) -> Any:
    if not (network.fixed and network.doubly_stochastic and network.agents <= 4 * eigen.DENSE):
        require_concrete(what, network)
    return network.laplacian(jnp.eye(network.agents), Clock(np.uint32(0), 0, 0))
