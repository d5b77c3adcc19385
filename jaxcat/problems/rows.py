"""The agents' rows, laid out for compiled code: what any layout holds, and dense blocks.

An agent's rows are consecutive, and a row's weight is 1/m_i, or 0 for padding.
A model x has shape (agents, features), or (agents, features, classes).
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcat.base import checks, limits
from jaxcat.base.arrays import FEW_ROWS, combine, computed_once, einsum, take
from jaxcat.base.host import aligned, aligned_zeros
from jaxcat.base.pytree import pytree
from jaxcat.base.random import Draws
from jaxcat.base.types import AnyArray, Real
from jaxcat.problems.chunks import Chunks, chunked

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Matrix: TypeAlias = "np.ndarray | csr_array"  # rows on the host
Transposed: TypeAlias = Chunks | AnyArray | None  # a second copy of the rows, feature by feature
A = TypeVar("A", bound=AnyArray)

PADDING = 1.25  # the most that padding may multiply the rows by
TINY = 2**16  # entries; a matrix this small is kept dense, and in no other form
_COMPARED = 64  # up to this batch size, comparing every pair of draws beats sorting them


def scale_rows(factor: AnyArray, array: A) -> A:
    """`factor * array`, with the axes of `factor` aligned to the left."""
    return cast(A, factor.reshape(factor.shape + (1,) * (array.ndim - factor.ndim)) * array)


def _on_cpu(quick: Callable[[Array], Array], plain: Callable[[Array], Array], x: Array) -> Array:
    """Two forms of one product. The first is for compiled code on a CPU."""
    return lax.platform_dependent(x, cpu=quick, default=plain) if checks.is_traced(x) else plain(x)


@pytree
class Rows:
    """What every layout holds."""

    labels: AnyArray
    weights: AnyArray
    owner: AnyArray | None  # the agent of each entry of the first axis; None if that is theirs
    first: AnyArray  # (agents,), each agent's first row
    sizes: AnyArray  # (agents,)

    def per_agent(self, parts: Array) -> Array:
        """Add up the entries of the first axis that belong to each agent."""
        if self.owner is None:
            return parts
        return jax.ops.segment_sum(parts, self.owner, len(self.sizes), indices_are_sorted=True)

    def means(self, values: Array) -> Array:
        """Each agent's mean of one value a row."""
        return self.per_agent((self.weights * values).reshape(len(values), -1).sum(1))

    def mean(self, values: Array) -> Array:
        """The mean over agents of those means."""
        return (self.weights * values).sum() / len(self.sizes)

    def mean_size(self) -> Real:
        """The mean of the agents' numbers of rows."""
        if checks.is_traced(self.sizes):
            return jnp.mean(self.sizes, dtype=float)
        return float(np.mean(np.asarray(self.sizes)))

    def draw(self, draws: Draws, batch_size: int) -> Array:
        """Each agent's batch, drawn with replacement, as places among the flattened rows."""
        return jnp.asarray(self.first)[:, None] + draws.integers(
            jnp.asarray(self.sizes), batch_size
        )

    def shares(self, index: Array) -> Array:
        """For each place in a batch, one over the number of times that its row was drawn."""
        if index.shape[1] <= _COMPARED:
            counts = (index[:, :, None] == index[:, None, :]).sum(2)
        else:
            counts = jax.vmap(_occurrences)(index)
        return 1 / counts.astype(jnp.result_type(self.weights))


def _occurrences(places: Array) -> Array:
    ordered = jnp.sort(places)
    return jnp.searchsorted(ordered, places, "right") - jnp.searchsorted(ordered, places, "left")


@pytree
class Blocks(Rows):
    """Dense rows, in blocks of one length that each belong to one agent."""

    features: AnyArray  # (blocks, rows in a block, features)
    # Other forms of the features. They are private, so that no stored description lists them.
    _: dataclasses.KW_ONLY
    _chunks: Chunks | None = None  # if most are zero
    _bytes: AnyArray | None = None  # if each fits a byte; a batch then reads far less memory

    def spread(self, x: Array) -> Array:
        """Each block's copy of its agent's x."""
        return x if self.owner is None else take(x, self.owner)

    def scores(self, x: Array) -> Array:
        """aᵀx_i for every row a of every agent i."""

        def dense(x: Array) -> Array:
            return einsum("brd,bd...->br...", self.features, self.spread(x))

        def sparse(x: Array) -> Array:
            return self._gathered(x.reshape(-1, *x.shape[2:]), self._first_slots())

        return dense(x) if self._chunks is None else _on_cpu(sparse, dense, x)

    def scores_at(self, point: Array) -> Array:
        """aᵀx for every row, at one x."""

        def dense(point: Array) -> Array:
            return einsum("brd,d...->br...", self.features, point)

        return dense(point) if self._chunks is None else _on_cpu(self._gathered, dense, point)

    def _gathered(self, x: Array, shifts: AnyArray | None = None) -> Array:
        assert self._chunks is not None
        return self._chunks.times(x, shifts).reshape(*self.weights.shape, *x.shape[1:])

    def _first_slots(self) -> AnyArray:
        """For each row, where its agent's weights start in the flattened x."""
        blocks, length, width = self.features.shape
        owner = jnp.arange(blocks, dtype=jnp.int32) if self.owner is None else self.owner
        return (owner * width).repeat(length)

    def pull(self, slopes: Array, transposed: Transposed = None) -> Array:
        """Each agent's mean of slope · a."""

        def plain(weighted: Array) -> Array:
            if weighted.ndim == 2:
                return self.per_agent(combine(self.features, weighted))
            if weighted.shape[1] <= weighted.shape[2] * FEW_ROWS:  # a copy costs little beside it
                return by_features(computed_once(jnp.swapaxes(self.features, 1, 2)), weighted)
            return self.per_agent(einsum("brd,br...->bd...", self.features, weighted))

        def by_features(features: AnyArray, weighted: Array) -> Array:
            # XLA's quick matrix product sums only along the last axis of its first operand.
            return self.per_agent(einsum("bdr,br...->bd...", features, weighted))

        def quick(weighted: Array) -> Array:
            assert transposed is not None
            if not isinstance(transposed, Chunks):
                return by_features(transposed, weighted)
            outputs = weighted.shape[2:]
            sums = transposed.times(weighted.reshape(-1, *outputs))
            return sums.reshape(len(self.sizes), -1, *outputs)

        weighted = scale_rows(self.weights, slopes)
        return plain(weighted) if transposed is None else _on_cpu(quick, plain, weighted)

    def step(self, x: Array, shrink: Real, slopes: Array) -> Array:
        """x − shrink · x + `pull(slopes)`."""
        return x + (self.pull(slopes) - shrink * x)

    def transposed(self) -> Transposed:
        """What makes `pull` quicker, if it is worth its memory. The rows must be on the host."""
        blocks, length, width = self.features.shape
        if self._chunks is None:
            pays = length > FEW_ROWS and TINY < self.features.size <= limits.DENSE_BYTES / 32
            return aligned(np.swapaxes(self.features, 1, 2)) if pays else None
        row, column = np.nonzero(matrix := self.matrix())
        owner = np.arange(blocks) if self.owner is None else np.asarray(self.owner)
        slots = owner[row // length] * width + column
        return chunked(slots, row, matrix[row, column], len(self.sizes) * width)

    def gram(self, factors: Array) -> Array:
        """Each agent's mean of factor · a aᵀ."""
        weighted = scale_rows(self.weights * factors, self.features)
        return self.per_agent(einsum("brd,bre->bde", self.features, weighted))

    def sample(self, draws: Draws, batch_size: int) -> "Blocks":
        """A minibatch for each agent, drawn with replacement."""
        return self.at(self.draw(draws, batch_size))

    def at(self, index: Array) -> "Blocks":
        """The rows that `draw` chose."""
        stored = self.features if self._bytes is None else self._bytes
        features, labels = (take(p.reshape(-1, *p.shape[2:]), index) for p in (stored, self.labels))
        weights = jnp.full(index.shape, 1 / index.shape[1], jnp.result_type(self.weights))
        if self._bytes is not None:
            features = features.astype(weights.dtype)
        features, labels = computed_once((features, labels))
        return Blocks(labels, weights, None, self.first, self.sizes, features)

    def footprint(self, batch_size: int | None, outputs: int) -> int:
        """The floats of a product's temporaries, beyond a few for each row."""
        blocks, _, width = self.features.shape
        if batch_size is None:
            chunks = 0 if self._chunks is None else len(self._chunks.values)
            return 2 * (blocks * width + chunks) * outputs
        return len(self.sizes) * batch_size * width

    def matrix(self) -> Matrix:
        """Every row, padding included, as one matrix on the host."""
        return self.features.reshape(-1, self.features.shape[-1])


def pack_blocks(X: np.ndarray, y: np.ndarray, owner: np.ndarray) -> Blocks:
    """Dense rows of any shape, in the longest blocks that need little padding."""
    order, sizes = np.argsort(owner, kind="stable"), np.bincount(owner)
    length = int(sizes.max())
    while (counts := -(-sizes // length)).sum() * length > PADDING * len(owner):
        length = min(length - 1, -(-3 * length // 4))
    holder = np.repeat(np.arange(len(sizes)), counts)
    first = (np.cumsum(counts) - counts) * length
    depth = np.arange(len(holder) * length).reshape(-1, length) - first[holder, None]
    size = sizes[holder, None]
    # Padding repeats a real row, on which any loss is finite.
    index = order[(np.cumsum(sizes) - sizes)[holder, None] + np.minimum(depth, size - 1)]
    owners = None if len(holder) == len(sizes) else holder.astype(np.int32)
    first, sizes = first.astype(np.int32), sizes.astype(np.int32)
    features = np.take(X, index, 0, aligned_zeros((*index.shape, *X.shape[1:]), X.dtype), "clip")
    return Blocks(y[index], (depth < size) / size, owners, first, sizes, features)
