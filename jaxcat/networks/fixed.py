"""The base of every concrete network, and the networks with one W."""

import abc
from collections.abc import Hashable, Iterable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcat.base import checks, host
from jaxcat.base.arrays import mean_row
from jaxcat.base.errors import JaxcatError
from jaxcat.base.pytree import pytree
from jaxcat.base.recipe import recipe
from jaxcat.base.types import AnyArray, Real
from jaxcat.networks import rate, transit, validation, weighting
from jaxcat.networks.base import (
    START,
    Buffer,
    Clock,
    Laplacian,
    Message,
    Network,
    Spectrum,
    require_fixed_symmetric,
)
from jaxcat.networks.links import SOLVING, Links, Table, all_pairs, check_links, make_links
from jaxcat.networks.moments import Moments

N = TypeVar("N", bound=Network)


class Concrete(Network):
    """Implements, once for all networks, what follows from their moments and their routes."""

    def with_weights(self, weights: object) -> Network:
        return with_weights(self, weights)

    def find_rate(self) -> tuple[float, float]:
        return rate.consensus_rate(self)

    def find_ends(self) -> Spectrum:
        return rate.spectrum(self)

    def empty_buffer(self, message: Message) -> Buffer:
        return None if self.ideal else transit.empty_buffer(self.routes(START), message)

    def exchange(
        self, message: Message, clock: Clock, buffer: Buffer, laplacian: Laplacian
    ) -> tuple[list[Array], Buffer, Real]:
        if not self.ideal:
            return transit.exchange(self.routes(clock), message, buffer, laplacian)
        pairs = zip(message.arrays, message.by_columns, strict=True)
        return [laplacian(self, clock, x, column) for x, column in pairs], None, message.size


class Unlisted(Concrete):
    """Gossips without a list of links, and makes one only when a wrapper asks for it."""

    @abc.abstractmethod
    def listed(self) -> Network:
        """`linked`, uncached."""

    def linked(self) -> Network:
        return host.remembered(self, "_linked", self.listed)

    @property
    def workspace(self) -> int:
        return self.agents

    @property
    def links(self) -> Links:
        return self.linked().links

    def weights(self, clock: Clock, column: bool = False) -> AnyArray:
        return self.linked().weights(clock, column)

    def moments(self, turn: int, column: bool = False) -> Moments | None:
        return self.linked().moments(turn, column)


@pytree
class Fixed(Concrete):
    """A doubly stochastic W over its links."""

    support: Links
    values: AnyArray  # (2, m)
    table: Table  # the same, laid out for gossip
    two_way: bool

    @property
    def links(self) -> Links:
        return self.support

    @property
    def symmetric(self) -> bool:
        return self.two_way

    @property
    def signed(self) -> bool:
        return not checks.is_traced(self.values) and bool((self.values < 0).any())

    def weights(self, clock: Clock, column: bool = False) -> AnyArray:
        return self.values

    def laplacian(self, x: Array, clock: Clock, column: bool = False) -> Array:
        return self.links.apply(self.table, x)

    def link_sums(self, clock: Clock, column: bool = False) -> tuple[Array, Array]:
        return self.links.sums(self.table)

    def moments(self, turn: int, column: bool = False) -> Moments:
        check_links("To find p or the spectrum, this graph", self.agents, self.links.count, SOLVING)
        return Moments(self.links.sparse(self.weights(START, column)))

    def dense(self, clock: Clock, column: bool) -> np.ndarray:
        matrix = self.links.sparse(self.weights(clock, column)).toarray()
        np.fill_diagonal(matrix, 1 - matrix.sum(axis=0 if column else 1))
        return matrix


@pytree
class Complete(Unlisted):
    """W = I − strength·(I − J), applied as a mean."""

    n: int
    strength: float

    @property
    def agents(self) -> int:
        return self.n

    @property
    def all_linked(self) -> bool:
        return True

    @property
    def edges(self) -> np.ndarray:
        return all_pairs(self.n, each=12)

    def laplacian(self, x: Array, clock: Clock, column: bool = False) -> Array:
        shifted = x - x[:1]
        return jnp.asarray(self.strength, x.dtype) * (shifted - mean_row(shifted)[None])

    def receivers(self, clock: Clock) -> Real:
        return float(self.n - 1)

    def link_sums(self, clock: Clock, column: bool = False) -> tuple[Array, Array]:
        weight = jnp.full(self.n, self.strength / self.n, float)
        return (self.n - 1) * weight, (self.n - 1) * weight**2

    def listed(self) -> Network:
        links = make_links(self.n, all_pairs(self.n))
        return symmetric_network(links, np.ones(links.count) * (self.strength / self.n))

    def find_rate(self) -> tuple[float, float]:
        return self.strength * (2 - self.strength), 0.0

    def find_ends(self) -> Spectrum:
        return Spectrum(self.strength, self.strength)

    def dense(self, clock: Clock, column: bool) -> np.ndarray:
        strength = float(self.strength)
        matrix = np.full((self.n, self.n), strength / self.n)
        np.fill_diagonal(matrix, (1 - strength) + strength / self.n)
        return matrix


def symmetric_network(links: Links, weights: AnyArray) -> Fixed:
    """The network with one weight for each link."""
    values = (np if isinstance(weights, np.ndarray) else jnp).stack([weights, weights])
    return Fixed(links, values, links.spread(values), True)


def graph_network(
    n: int, pairs: np.ndarray, rule: str, refusal: tuple[str, str] | None = None
) -> Fixed:
    """A graph weighted by a rule. Given a name and a fix, refuse it unless it is connected."""
    checks.choice("weights", rule, weighting.RULES)
    links = make_links(n, pairs)
    if refusal is not None:
        validation.check_connected(refusal[0], links.sparse(1.0), refusal[1])
    return symmetric_network(links, weighting.weigh(links, rule))


def named(network: N, nodes: Iterable[Hashable] | None) -> N:
    """Give a new network its agents' ids. They stay out of the pytree: they shape no program."""
    network.__dict__["_nodes"] = None if nodes is None else tuple(nodes)
    return network


@recipe
def with_weights(network: Network, weights: object) -> Network:
    """See `Network.with_weights`."""
    require_fixed_symmetric("with_weights", network)
    if not network.ideal:
        raise JaxcatError(
            f"with_weights cannot reach the links inside {network!r}. Give the weights to the "
            "innermost network, and then wrap it."
        )
    links = network.linked().links
    try:
        values = jnp.asarray(weights) if checks.is_traced(weights) else np.array(weights, float)
    except (TypeError, ValueError):
        raise JaxcatError(f"weights must be an array of numbers, not {weights!r:.60}.") from None
    if values.shape != (links.count,):
        raise JaxcatError(
            f"weights has shape {values.shape}, but the network has {links.count} links. Give "
            "one weight for each row of network.edges."
        )
    if not checks.is_traced((values, links)):
        if not (np.isfinite(values) & (values >= 0)).all():
            raise JaxcatError("weights must be finite and at least 0, to keep W doubly stochastic.")
        matrix = links.sparse(values)
        if (sums := matrix.sum(axis=1)).max() > 1 + validation.TOLERANCE:
            raise JaxcatError(
                f"weights sum to {sums.max():.6g} at agent {sums.argmax()}, so W is not doubly "
                "stochastic. Scale them so that no agent's links pass 1."
            )
        validation.check_mixes("The reweighted network", [matrix], "Keep the weights above 0.")
    return named(symmetric_network(links, values), network.nodes)
