"""Random pairs of agents that average. They use a network's links, and not its weights."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcat.base import checks
from jaxcat.base.arrays import take
from jaxcat.base.pytree import pytree
from jaxcat.base.recipe import for_files, recipe
from jaxcat.base.types import Real
from jaxcat.networks import validation
from jaxcat.networks.base import Clock, Network
from jaxcat.networks.fixed import Fixed
from jaxcat.networks.links import Links
from jaxcat.networks.moments import Moments
from jaxcat.networks.wrapper import RandomWrapper, two_way_base

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_WHY = "two agents can average only over a link that goes both ways"

_FEW_PASSES = 32  # beyond, a GPU's idle passes would cost far more than its waits
_NEVER = 1e-18  # a chance at one step


def _halves(chosen: Array) -> Array:
    return jnp.broadcast_to(jnp.where(chosen, 0.5, 0.0), (2, len(chosen)))


def _enough_passes(links: Links) -> int | None:
    """The passes after which the matching is maximal, if they are few.

    Each pass takes a link. And a link outlasts k passes only at the foot of 2k + 1 adjacent links
    whose priorities rise, which a given chain does with a chance of 1/(2k + 1)!.
    """
    adjacent, chance = 2 * (links.most_neighbours - 1), float(links.count)
    for k in range(1, _FEW_PASSES + 1):
        chance *= adjacent**2 / (2 * k * (2 * k + 1))
        if k >= links.agents // 2 or chance < _NEVER:
            return k
    return None


def _averaging(pattern: csr_array, chance: float, apart: float | None) -> Moments:
    """Each link of the pattern has weight ½ with this chance, and no two at one agent do."""
    ones = (pattern != 0).astype(np.float64)
    return Moments(ones * (chance / 2), ones * (chance / 4), 0.0, apart)


@pytree
class Pairwise(RandomWrapper):
    """One link, among those that are up."""

    all_up: bool  # known ahead, so that no step has to count them

    def _choose(self, clock: Clock) -> tuple[Array, Array]:
        """A link, and whether any was up."""
        if self.all_up:
            return self.draws(clock).integers(jnp.full(1, self.links.count))[0, 0], jnp.array(True)
        up = jnp.cumsum(self.network.weights(clock)[0] != 0, dtype=jnp.int32)
        rank = self.draws(clock).integers(jnp.maximum(up[-1:], 1))[0, 0]
        return jnp.argmax(up > rank), up[-1] > 0

    def weights(self, clock: Clock, column: bool = False) -> Array:
        if not self.links.count:
            return jnp.zeros((2, 0))
        link, any_up = self._choose(clock)
        return _halves((jnp.arange(self.links.count) == link) & any_up)

    def receivers(self, clock: Clock) -> Real:
        return jnp.where(self._choose(clock)[1], 2 / self.agents, 0.0) if self.links.count else 0.0

    def laplacian(self, x: Array, clock: Clock, column: bool = False) -> Array:
        if not self.links.count:
            return jnp.zeros_like(x)
        link, any_up = self._choose(clock)
        ends = take(self.links.edges, link)
        half = jnp.where(any_up, (take(x, ends[0]) - take(x, ends[1])) / 2, 0)
        agent = jnp.arange(self.agents)[:, None]
        return jnp.where(agent == ends[0], half, jnp.where(agent == ends[1], -half, 0))

    def moments(self, turn: int, column: bool = False) -> Moments | None:
        inner = self.inner_moments(turn)
        if inner is None or not inner.mean.nnz:
            return inner
        count, some_up = inner.mean.nnz // 2, 1.0
        if inner.square is not None:
            if inner.adjacent != 1 or inner.apart != 1:
                return None
            # Links that fail independently and alike are equally likely to be chosen.
            some_up = 1 - (1 - inner.mean.power(2).sum() / inner.square.sum()) ** count
        return _averaging(inner.mean, some_up / count, 0.0)


@pytree
class Matching(RandomWrapper):
    """The greedy matching of the links that are up, taken in a random order."""

    def weights(self, clock: Clock, column: bool = False) -> Array:
        edges, count = self.links.edges, self.links.count
        if not count:
            return jnp.zeros((2, 0))
        priority = self.draws(clock).bits(count)[:, 0]

        def at_ends(values: Array) -> Array:
            """(m, 2): the largest value among the links at each end."""
            return take(jnp.zeros(self.agents, values.dtype).at[edges].max(values[:, None]), edges)

        def leading(among: Array, values: Array) -> Array:
            return among & (at_ends(jnp.where(among, values, 0)) == values[:, None]).all(axis=1)

        # A link that outranks its free neighbours is one that the greedy pass takes, so a few
        # parallel passes do its work. The links' numbers break ties.
        def extend(state: tuple[Array, Array]) -> tuple[Array, Array]:
            free, chosen = state
            new = leading(leading(free, priority), jnp.arange(count, dtype=jnp.uint32))
            return free & ~at_ends(new).any(axis=1), chosen | new

        up = jnp.asarray(self.network.weights(clock)[0] != 0)
        start = up, jnp.zeros_like(up)

        def until_done() -> Array:
            return lax.while_loop(lambda state: state[0].any(), extend, start)[1]

        def surely_done() -> Array:
            """A loop of known length spares a GPU the host's answer."""
            return lax.scan(lambda s, _: (extend(s), None), start, length=passes)[0][1]

        if (passes := _enough_passes(self.links)) is None:
            return _halves(until_done())
        return _halves(lax.platform_dependent(cpu=until_done, default=surely_done))

    def moments(self, turn: int, column: bool = False) -> Moments | None:
        inner, n = self.inner_moments(turn), self.agents
        if inner is None or inner.square is not None:
            return None
        degrees = np.diff(inner.mean.tocsr().indptr)
        if degrees.max() <= 1:
            return Moments((inner.mean != 0) * 0.5)
        if 2 * degrees.max() == degrees.sum():
            return _averaging(inner.mean, 1 / degrees.max(), 0.0)  # a star: one link at a time
        if (degrees == n - 1).all():
            odd = n - 1 + n % 2  # a complete graph: every partner is equally likely
            return _averaging(inner.mean, 1 / odd, odd / (odd - 2))
        if (degrees == 2).all() and not validation.components(inner.mean).any():
            return _averaging(inner.mean, (1 + _pairs_on_path(n - 2)) / n, None)
        return None


def _pairs_on_path(n: int) -> float:
    """The mean size of a greedy matching: the first link leaves two shorter paths (Flory, 1939)."""
    sizes, total = [0.0, 0.0], 0.0
    for length in range(2, n + 1):
        total += sizes[length - 2]
        sizes.append(1 + 2 * total / (length - 1))
    return sizes[n]


@for_files
@recipe
def pairwise(network: Network) -> Network:
    """At each step the two ends of one uniformly random link average. The rest keep their values.

    Over a changing network, the link is one of those that are up at that step.

    Example:
        >>> round(jc.networks.pairwise(jc.networks.complete(5)).p, 6)  # 1/(n − 1)
        0.25

    Reference:
        Boyd, Ghosh, Prabhakar and Shah (2006), IEEE Trans. Inf. Theory 52(6).
    """
    base = two_way_base("pairwise", network, _WHY)
    known = isinstance(base, Fixed) and not checks.is_traced(base)
    return Pairwise(base, known and bool(np.all(base.link_weights)))


@for_files
@recipe
def matching(network: Network) -> Network:
    """At each step the pairs of a random maximal matching average.

    The links that are up are visited in a random order, and each is taken if both ends are free.
    p is exact on a ring, a star and a complete graph, and estimated elsewhere: see `p_error`.

    Example:
        >>> round(jc.networks.matching(jc.networks.complete(6)).p, 6)
        0.6
    """
    return Matching(two_way_base("matching", network, _WHY))
