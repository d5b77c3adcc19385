"""The support of a network, and gossip over it at a cost that follows the links."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcat.base import checks, limits
from jaxcat.base.arrays import computed_once, einsum, take
from jaxcat.base.errors import JaxcatError
from jaxcat.base.pytree import pytree
from jaxcat.base.types import AnyArray

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SLOTS = 12  # gathers that are unrolled
_SMALL = 64  # up to this many agents, padding costs less than a segment sum
_DENSE_GAIN = 32  # entries of a matrix product that cost as much as one summed arc
_SPARSE = 24  # links for each agent, up to which `limits.NODES` is the only limit
# Bytes for each link at the peak of building a network, of its spectrum, and of a random one's p.
BUILDING, SOLVING, AVERAGING = 200, 240, 400


class Table(NamedTuple):
    """Weights in the layout of `Links`: W_ij for agent i and its neighbour j."""

    slots: AnyArray  # (k, n), or (n, n) when dense
    hubs: AnyArray  # (h,)
    sent: Table | None = None  # W_ji, for a W whose columns sum to 1 but whose rows do not


@pytree
class Links:
    """m undirected pairs. Arc e is W_ij of pair e, arc m + e is W_ji, and arc 2m is padding."""

    agents: int
    edges: np.ndarray  # (m, 2), i < j, sorted
    arcs: np.ndarray  # (k, n): each agent's first k arcs; (n, n) when dense
    neighbours: np.ndarray | None  # (k, n); None when dense
    hubs: np.ndarray  # (3, h): agent, neighbour and arc of all that did not fit

    @property
    def count(self) -> int:
        """m."""
        return self.edges.shape[0]

    @property
    def workspace(self) -> int:
        """About how many rows of x a round holds."""
        return self.agents + self.hubs.shape[1]

    @property
    def most_neighbours(self) -> int:
        """A bound on an agent's degree, which holds for traced links too."""
        if self.neighbours is None:
            return self.agents - 1
        return min(self.agents - 1, self.neighbours.shape[0] + self.hubs.shape[1])

    def spread(self, weights: AnyArray, column: bool = False) -> Table:
        """Lay out weights (2, m). NumPy stays NumPy, so a fixed network does this once."""
        sent = self.spread(weights[::-1]) if column else None
        if isinstance(weights, np.ndarray) and isinstance(self.arcs, np.ndarray):
            flat = np.append(weights, 0.0)
            return Table(flat[self.arcs], flat[self.hubs[2]], sent)
        padded = jnp.pad(jnp.ravel(weights), (0, 1))
        # Without the barrier, XLA computes each weight again for every column of x.
        slots, hubs = computed_once((take(padded, self.arcs), take(padded, self.hubs[2])))
        return Table(slots, hubs, sent)

    def apply(self, table: Table, x: Array) -> Array:
        """x − W x, with W's diagonal taking what the links leave."""
        slots, hubs, sent = jax.tree.map(lambda w: jnp.asarray(w, x.dtype), table)
        if self.neighbours is None:
            shifted = x - x[:1] if sent is None else x
            given = (slots if sent is None else sent.slots).sum(axis=1)
            return given[:, None] * shifted - einsum("ij,jd->id", slots, shifted)

        def flow(weight: Array, back: Array | None, own: Array, other: Array) -> Array:
            if back is None:
                return weight[:, None] * (own - other)
            return back[:, None] * own - weight[:, None] * other

        total = jnp.zeros_like(x)
        for k in range(self.neighbours.shape[0]):
            term = flow(slots[k], sent and sent.slots[k], x, take(x, self.neighbours[k]))
            total = total + term if k else term
        if self.hubs.shape[1]:
            agent, neighbour = self.hubs[0], self.hubs[1]
            terms = flow(hubs, sent and sent.hubs, take(x, agent), take(x, neighbour))
            total = total.at[agent].add(terms, indices_are_sorted=True, mode="promise_in_bounds")
        return total

    def sums(self, table: Table) -> tuple[Array, Array]:
        """(agents,) each: 1 − W_ii, and the sum of W_ij² over j ≠ i."""

        def total(table: Table, power: int) -> Array:
            slots = (jnp.asarray(table.slots) ** power).sum(axis=int(self.neighbours is None))
            return slots.at[self.hubs[0]].add(table.hubs**power) if self.hubs.shape[1] else slots

        return total(table.sent or table, 1), total(table, 2)

    def sparse(self, weights: AnyArray | float) -> csr_array:
        """W without its diagonal, as a SciPy array."""
        from scipy import sparse

        i, j = np.asarray(self.edges).T
        values = np.broadcast_to(np.asarray(weights, np.float64), (2, self.count)).ravel()
        matrix = sparse.csr_array((values, (np.r_[i, j], np.r_[j, i])), (self.agents,) * 2)
        matrix.eliminate_zeros()
        return matrix

    def find(self, pairs: np.ndarray) -> np.ndarray:
        """The place in `edges` of pairs that are all there."""
        return np.searchsorted(_codes(self.agents, self.edges), _codes(self.agents, pairs))


def apply_one(graphs: Sequence[tuple[Links, Table]], index: Array, x: Array) -> Array:
    """`Links.apply` of `graphs[index]`, with no branch: the weights are padded and looked up."""
    n = len(x)

    def chosen(arrays: Mapping[int, AnyArray], fill: int = 0) -> Array:
        """That of graph `index`, or mere padding if it has none here."""
        shape = np.max([array.shape for array in arrays.values()], axis=0)
        blank = jnp.full(shape, fill, jnp.result_type(*arrays.values()))
        padded = {
            at: lax.dynamic_update_slice(blank, jnp.asarray(array, blank.dtype), (0,) * len(shape))
            for at, array in arrays.items()
        }
        return take(jnp.stack([padded.get(at, blank) for at in range(len(graphs))]), index)

    total = jnp.zeros_like(x)
    for dense in (False, True):
        alike = {at: g for at, g in enumerate(graphs) if (g[0].neighbours is None) == dense}
        if not alike:
            continue
        slots = chosen({at: table.slots for at, (_, table) in alike.items()})
        weights = chosen({at: table.hubs for at, (_, table) in alike.items()})
        hubs = chosen({at: links.hubs for at, (links, _) in alike.items()}, n - 1)  # still sorted
        near = {at: g.neighbours for at, (g, _) in alike.items() if g.neighbours is not None}
        fields = {"neighbours": chosen(near) if near else None, "hubs": hubs}
        links = dataclasses.replace(graphs[0][0], **fields)  # type: ignore[arg-type]
        total += links.apply(Table(slots, weights), x)
    return total


def _codes(n: int, pairs: np.ndarray) -> np.ndarray:
    i, j = np.asarray(pairs, np.int64).reshape(-1, 2).T
    return np.minimum(i, j) * n + np.maximum(i, j)


def size(name: str, value: object) -> int:
    """A number of agents."""
    n = checks.count(name, value)
    if n > limits.NODES:
        raise JaxcatError(f"{name} is {n:,}, but a network has at most {limits.NODES:,} agents.")
    return n


def check_links(what: str, agents: int, count: float, each: int = BUILDING) -> None:
    """Refuse a dense graph that takes too much memory, at `each` bytes a link, before it does."""
    if count > _SPARSE * agents and each * count > limits.DENSE_BYTES:
        raise JaxcatError(
            f"{what} has about {count:,.0f} links, and needs "
            f"{limits.beyond(each * count, limits.DENSE_BYTES)}. Use a sparser graph, or raise "
            "jaxcat.base.limits.DENSE_BYTES if you have the memory."
        )


def all_pairs(n: int, each: int = BUILDING) -> np.ndarray:
    """The links of a complete graph, for a use that takes `each` bytes a link."""
    check_links(f"A complete graph of {n:,} agents", n, n * (n - 1) / 2, each)
    pairs, start = np.empty((n * (n - 1) // 2, 2), np.int32), 0
    for i in range(n - 1):
        row = pairs[start : (start := start + n - 1 - i)]
        row[:, 0], row[:, 1] = i, np.arange(i + 1, n, dtype=np.int32)
    return pairs


def is_dense(n: int, arcs: int) -> bool:
    """Whether a matrix product is quicker than a sum over this many arcs."""
    return n * n <= _DENSE_GAIN * arcs


def _edges(n: int, pairs: np.ndarray) -> np.ndarray:
    codes = np.sort(_codes(n, pairs))
    i, j = np.divmod(codes[np.diff(codes, prepend=-1) > 0], n)
    return np.stack([i, j], axis=1, dtype=np.int32)[i != j]


def make_links(n: int, pairs: np.ndarray) -> Links:
    """The links of a simple graph: repeats count once, and self-loops are dropped."""
    edges = _edges(n, pairs)
    agent, neighbour = edges.T.ravel(), edges[:, ::-1].T.ravel()
    total, degrees = len(agent), np.bincount(agent, minlength=n)
    if degrees.max() > _SLOTS and (n <= _SMALL or is_dense(n, total)):
        arcs = np.full((n, n), total, np.int32)
        arcs[agent, neighbour] = np.arange(total, dtype=np.int32)
        return Links(n, edges, arcs, None, np.zeros((3, 0), np.int32))

    # A slot is worth its gather if a quarter of the agents use it.
    k = min(_SLOTS, degrees.max() if n <= _SMALL else np.sort(degrees)[-(n // 4)])
    arc = np.argsort(agent, kind="stable")
    agent, neighbour = agent[arc], neighbour[arc]
    slot = np.arange(total) - (np.cumsum(degrees) - degrees)[agent]
    fits = slot < k
    arcs = np.full((k, n), total, np.int32)
    neighbours = np.tile(np.arange(n, dtype=np.int32), (k, 1))
    arcs[slot[fits], agent[fits]] = arc[fits]
    neighbours[slot[fits], agent[fits]] = neighbour[fits]
    hubs = np.stack([agent, neighbour, arc])[:, ~fits].astype(np.int32)
    return Links(n, edges, arcs, neighbours, hubs)
