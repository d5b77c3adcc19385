"""Networks that follow a timetable."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcat.base import checks, host
from jaxcat.base.arrays import one_of
from jaxcat.base.errors import JaxcatError
from jaxcat.base.pytree import pytree
from jaxcat.base.recipe import for_files, recipe
from jaxcat.base.types import AnyArray, Count, Real
from jaxcat.networks import inputs, rate, validation
from jaxcat.networks.base import Clock, Network, Route, Rule, Spectrum, require_network
from jaxcat.networks.fixed import Concrete, Fixed, graph_network, named
from jaxcat.networks.graphs.matrices import matrix_network
from jaxcat.networks.graphs.one_way import directed_network
from jaxcat.networks.links import Links, apply_one, make_links
from jaxcat.networks.moments import Moments
from jaxcat.networks.wrapper import Wrapper

T = TypeVar("T")

_FEW_PARTS = 16


def _divided(clock: Clock, by: int) -> Clock:
    return clock._replace(turn=clock.turn // by)


def _only(when: AnyArray, routes: list[Route]) -> list[Route]:
    return [route._replace(active=when & route.active) for route in routes]


@pytree
class Local(Wrapper):
    """The network at the last step of each period, and the identity at the others."""

    period: int

    @property
    def tau(self) -> int:
        return self.period * self.network.tau

    def _mixes(self, clock: Clock) -> Array:
        return jnp.asarray(clock.turn % self.period == self.period - 1)

    def laplacian(self, x: Array, clock: Clock, column: bool = False) -> Array:
        def mix() -> Array:
            return self.network.laplacian(x, _divided(clock, self.period), column)

        if self.period == 1:
            return mix()
        return one_of(self._mixes(clock), [lambda: jnp.zeros_like(x), mix])

    def rounds(self, clock: Clock) -> Count:
        inner = self.network.rounds(_divided(clock, self.period))
        return jnp.where(self._mixes(clock), inner, 0).astype(jnp.int32)

    def receivers(self, clock: Clock) -> Real:
        return jnp.where(
            self._mixes(clock), self.network.receivers(_divided(clock, self.period)), 0
        )

    def sends(self, clock: Clock) -> AnyArray:
        return self._mixes(clock) & self.network.sends(_divided(clock, self.period))

    def link_sums(self, clock: Clock, column: bool = False) -> tuple[Array, Array]:
        first, second = self.network.link_sums(_divided(clock, self.period), column)
        return first * self._mixes(clock), second * self._mixes(clock)

    def routes(self, clock: Clock) -> list[Route]:
        return _only(self._mixes(clock), self.network.routes(_divided(clock, self.period)))

    def linked(self) -> Network:
        return Local(self.network.linked(), self.period)

    def weights(self, clock: Clock, column: bool = False) -> AnyArray:
        mixes = clock.turn % self.period == self.period - 1  # NumPy stays NumPy
        return self.network.weights(_divided(clock, self.period), column) * mixes

    def turns(self) -> list[int]:
        return [(turn + 1) * self.period - 1 for turn in self.network.turns()]

    def part(self, turn: int) -> tuple[Network, int]:
        return self.network.part(turn // self.period)

    def moments(self, turn: int, column: bool = False) -> Moments | None:
        return self.network.moments(turn // self.period, column)

    def find_rate(self) -> tuple[float, float]:
        if not self.independent and len(self.turns()) > 1:
            return super().find_rate()  # idle steps let a link's state be drawn again
        return self.network.p, self.network.p_error

    def find_ends(self) -> Spectrum:
        return self.network.spectrum


@pytree
class Cycle(Concrete):
    """Each part in turn. Its links are gathered only when a wrapper asks for them."""

    parts: tuple[Network, ...]
    union: Links | None
    places: tuple[np.ndarray, ...] | None  # of each part's links in the union

    @property
    def agents(self) -> int:
        return self.parts[0].agents

    @property
    def tau(self) -> int:
        return len(self.parts) * math.lcm(*(part.tau for part in self.parts))

    @property
    def symmetric(self) -> bool:
        return all(part.symmetric for part in self.parts)

    @property
    def doubly_stochastic(self) -> bool:
        return all(part.doubly_stochastic for part in self.parts)

    @property
    def doubly_stochastic_on_average(self) -> bool:
        return all(part.doubly_stochastic_on_average for part in self.parts)

    @property
    def random(self) -> bool:
        return any(part.random for part in self.parts)

    @property
    def ideal(self) -> bool:
        return all(part.ideal for part in self.parts)

    @property
    def outages(self) -> bool:
        return any(part.outages for part in self.parts)

    @property
    def signed(self) -> bool:
        return any(part.signed for part in self.parts)

    @property
    def independent(self) -> bool:
        return all(part.independent for part in self.parts)

    @property
    def rules(self) -> tuple[Rule, ...]:
        return tuple(rule for part in self.parts for rule in part.rules)

    @property
    def streams(self) -> int:
        return max(part.streams for part in self.parts)  # only one part draws at a step

    @property
    def periodic(self) -> bool:
        return all(part.periodic for part in self.parts)

    @property
    def workspace(self) -> int:
        return max(part.workspace for part in self.parts)

    @property
    def nodes(self) -> tuple[Hashable, ...] | None:
        return super().nodes or next((part.nodes for part in self.parts if part.nodes), None)

    @property
    def edges(self) -> np.ndarray:
        return np.unique(np.concatenate([part.edges for part in self.parts]), axis=0)

    @property
    def links(self) -> Links:
        return self.linked().links if self.union is None else self.union

    def _switch(self, clock: Clock, ask: Callable[[int, Clock], T]) -> T:
        count = len(self.parts)
        branches = [lambda at=at: ask(at, _divided(clock, count)) for at in range(count)]
        return one_of(jnp.asarray(clock.turn % count), branches)

    def laplacian(self, x: Array, clock: Clock, column: bool = False) -> Array:
        count, turn = len(self.parts), jnp.asarray(clock.turn % len(self.parts), jnp.int32)
        ways = [partial(part.laplacian, x, _divided(clock, count), column) for part in self.parts]
        if count <= _FEW_PARTS:
            return one_of(turn, ways)
        # Gossip over all of so many would cost a GPU more than a wait for the host.
        chosen = partial(lax.switch, turn, ways)
        graphs = [(part.links, part.table) for part in self.parts if type(part) is Fixed]
        if len(graphs) < count:
            return chosen()
        return lax.platform_dependent(cpu=chosen, default=partial(apply_one, graphs, turn, x))

    def rounds(self, clock: Clock) -> Count:
        each = [part.rounds(_divided(clock, len(self.parts))) for part in self.parts]
        if all(isinstance(cost, int) and cost == each[0] for cost in each):
            return each[0]
        return jnp.asarray(each, jnp.int32)[clock.turn % len(self.parts)]

    def receivers(self, clock: Clock) -> Real:
        return self._switch(clock, lambda at, t: jnp.asarray(self.parts[at].receivers(t), float))

    def link_sums(self, clock: Clock, column: bool = False) -> tuple[Array, Array]:
        return self._switch(clock, lambda at, inner: self.parts[at].link_sums(inner, column))

    def routes(self, clock: Clock) -> list[Route]:
        count = len(self.parts)
        turn, inner = jnp.asarray(clock.turn % count), _divided(clock, count)
        routes = [
            route
            for at, part in enumerate(self.parts)
            for route in _only(turn == at, part.routes(inner))
        ]
        alike = self.ideal and not any(route.polynomials for route in routes)
        return [Route(self, clock)] if alike else routes

    def linked(self) -> Network:
        def build() -> Network:
            parts = tuple(part.linked() for part in self.parts)
            if checks.is_traced([part.links for part in parts]):
                raise JaxcatError("A cycle that is traced cannot be wrapped. Wrap it outside jit.")
            union = make_links(self.agents, self.edges)
            places = tuple(union.find(part.edges).astype(np.int32) for part in parts)
            return named(Cycle(parts, union, places), self.nodes)

        return host.remembered(self, "_linked", build) if self.union is None else self

    def _on_union(self, clock: Clock, ask: Callable[[Network, Clock], AnyArray]) -> Array:
        def placed(at: int, inner: Clock) -> Array:
            assert self.places is not None
            own = ask(self.parts[at], inner)
            return jnp.zeros((2, self.links.count)).at[:, self.places[at]].set(own)

        return self._switch(clock, placed)

    def weights(self, clock: Clock, column: bool = False) -> AnyArray:
        if self.union is None:
            return self.linked().weights(clock, column)
        return self._on_union(clock, lambda part, inner: part.weights(inner, column))

    def sends(self, clock: Clock) -> AnyArray:
        return self._on_union(clock, lambda part, inner: part.sends(inner)) != 0

    def turns(self) -> list[int]:
        count = len(self.parts)
        return sorted(
            (start + turn) * count + at
            for at, part in enumerate(self.parts)
            for start in range(0, self.tau // count, part.tau)
            for turn in part.turns()
        )

    def part(self, turn: int) -> tuple[Network, int]:
        return self.parts[turn % len(self.parts)].part(turn // len(self.parts))

    def moments(self, turn: int, column: bool = False) -> Moments | None:
        part, inner = self.part(turn)
        return part.moments(inner, column)


@for_files
@recipe
def local(network: Network, period: int) -> Network:
    """The network's W at steps period − 1, 2·period − 1, …, and the identity at the others.

    Idle steps cost no round. p is the network's, and τ is `period` times its τ.

    Example:
        >>> network = jc.networks.local(jc.networks.complete(4), period=10)  # Local SGD
        >>> network.p, network.tau
        (1.0, 10)
    """
    return Local(require_network("local", network), checks.count("period", period, 1, 2**31 - 1))


@for_files
@recipe
def cycle(networks: Sequence[object]) -> Network:
    """Each of the networks in turn.

    A part may also be a doubly stochastic matrix or a networkx graph, and may then be
    disconnected, as long as a whole period mixes. Graphs are matched by their nodes' ids.

    Example:
        >>> import networkx as nx
        >>> halves = nx.Graph([(0, 1), (2, 3)]), nx.Graph([(1, 2), (3, 0)])
        >>> network = jc.networks.cycle(halves)
        >>> round(network.p, 6), network.tau
        (1.0, 2)
    """
    stacked = len(checks.shape_of(networks) or ()) == 3
    if not (isinstance(networks, list | tuple) or stacked) or not len(networks):
        raise JaxcatError("networks must be a list of one or more networks, matrices or graphs.")
    nodes = _nodes(networks)
    parts = tuple(_part(f"networks[{at}]", part, nodes) for at, part in enumerate(networks))
    if len(sizes := {part.agents for part in parts}) > 1:
        raise JaxcatError(f"networks must have one number of agents, not {sorted(sizes)}.")
    made = named(Cycle(parts, None, None), nodes or None)
    # A part that mixes in a single step is enough: the others cannot undo it.
    sure = any(isinstance(part, Network) and len(part.turns()) == 1 for part in networks)
    if not checks.is_traced(made) and not (sure and made.doubly_stochastic):
        _check_period(made)
    return made


def _nodes(networks: Sequence[object]) -> dict[Hashable, int]:
    """The place of each graph's ids: as in a network that has them, or 0 … n − 1 as they are."""
    ids = list(dict.fromkeys(node for part in networks if inputs.is_graph(part) for node in part))
    for part in networks:
        if isinstance(part, Network) and part.nodes and set(ids) <= set(part.nodes):
            return {node: at for at, node in enumerate(part.nodes)}
    numbered = range(len(ids))
    return {node: at for at, node in enumerate(numbered if set(ids) == set(numbered) else ids)}


def _part(name: str, part: object, nodes: dict[Hashable, int]) -> Network:
    if isinstance(part, Network):
        return part
    if not inputs.is_graph(part):
        return matrix_network(name, part, None)
    own, arcs = inputs.graph_arcs(part)
    arcs = np.array([nodes[node] for node in own])[arcs]
    if inputs.is_two_way(arcs):
        return graph_network(len(nodes), arcs, "metropolis")
    return directed_network(len(nodes), arcs)


def _check_period(network: Network) -> None:
    steps = []
    for part, turn in rate.blocks(network)[0]:
        known = part.moments(turn)
        steps.append(part.links.sparse(1 / (2 * part.agents)) if known is None else known.mean)
    what, fix = "The cycle as a whole", "Add a part that joins the agents."
    if network.doubly_stochastic_on_average:
        validation.check_mixes(what, steps, fix)
    else:
        validation.check_connected(what, sum(steps[1:], steps[0]), fix, strong=True)
