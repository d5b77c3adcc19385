"""The agents' rows as the nonzeros of a CSR matrix."""

import dataclasses
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcat.base.arrays import computed_once, sum_along, take
from jaxcat.base.host import aligned
from jaxcat.base.pytree import pytree
from jaxcat.base.types import AnyArray, Real
from jaxcat.problems.chunks import Chunks, chunked
from jaxcat.problems.rows import Matrix, Rows, Transposed, scale_rows

_SHARED = 3  # nonzeros for each weight of x, from which summing them beats scattering each


if TYPE_CHECKING:
    from scipy.sparse import csr_array


@pytree
class Nonzeros(Rows):
    """Sparse rows. Time and memory follow the number of nonzeros."""

    values: AnyArray  # (nonzeros,)
    columns: AnyArray | None  # (nonzeros,)
    slots: AnyArray  # (nonzeros,), agent · width + column: a place in the flattened x
    row: AnyArray | None  # (nonzeros,); None in a batch, which is (agents, batch, longest)
    starts: AnyArray | None  # (rows + 1,), as in CSR
    width: int
    longest: int  # the most nonzeros in a row
    _chunks: Chunks | None = dataclasses.field(default=None, kw_only=True)  # None in a batch

    def scores(self, x: Array) -> Array:
        """aᵀx_i for every row a of every agent i."""
        flat = x.reshape(-1, *x.shape[2:])
        if self._chunks is None:
            return sum_along(computed_once(scale_rows(self.values, take(flat, self.slots))), 2)
        assert self.owner is not None
        return self._chunks.times(flat, self.owner * self.width)

    def scores_at(self, point: Array) -> Array:
        """aᵀx for every row, at one x."""
        assert self._chunks is not None
        return self._chunks.times(point)

    def pull(self, slopes: Array, transposed: Transposed = None) -> Array:
        """Each agent's mean of slope · a."""
        shape = (len(self.sizes), self.width, *slopes.shape[self.weights.ndim :])
        if isinstance(transposed, Chunks):
            return transposed.times(scale_rows(self.weights, slopes)).reshape(shape)
        return self.add_pull(jnp.zeros(shape, slopes.dtype), slopes)

    def step(self, x: Array, shrink: Real, slopes: Array) -> Array:
        """x − shrink · x + `pull(slopes)`, in one pass over x."""
        return self.add_pull(x - shrink * x, slopes)

    def add_pull(self, x: Array, slopes: Array) -> Array:
        """x + `pull(slopes)`, which touches only the entries that the rows have."""
        weighted, outputs = computed_once(scale_rows(self.weights, slopes)), x.shape[2:]
        each = weighted[:, :, None] if self.row is None else take(weighted, self.row)
        terms = scale_rows(self.values, each).reshape(-1, *outputs).astype(x.dtype)
        places = jnp.reshape(x, (-1, *outputs)).at[self.slots.reshape(-1)]
        return places.add(terms, mode="promise_in_bounds").reshape(x.shape)

    def transposed(self) -> Transposed:
        """What makes `pull` quicker, if it is worth its memory. The rows must be on the host."""
        slots, row, values = map(np.asarray, (self.slots, self.row, self.values))
        size = len(self.sizes) * self.width
        return chunked(slots, row, values, size) if len(values) >= _SHARED * size else None

    def at(self, index: Array) -> "Nonzeros":
        """The rows that `draw` chose: a window on each, masked outside the row."""
        assert self.starts is not None
        start, end = take(self.starts, index), take(self.starts, index + 1)
        left = computed_once(jnp.minimum(start, len(self.values) - self.longest))
        place = left[..., None] + np.arange(self.longest, dtype=np.int32)[None, None]
        values, slots = (_windows(part, left, self.longest) for part in (self.values, self.slots))
        values = jnp.where((start[..., None] <= place) & (place < end[..., None]), values, 0)
        labels, values, slots = computed_once((take(self.labels, index), values, slots))
        weights = jnp.full(index.shape, 1 / index.shape[1], values.dtype)
        shards = (labels, weights, None, self.first, self.sizes)
        return Nonzeros(*shards, values, None, slots, None, None, self.width, self.longest)

    def footprint(self, batch_size: int | None, outputs: int) -> int:
        """The floats of a product's temporaries, beyond a few for each row."""
        if batch_size is None:
            return 2 * len(self.values) * outputs
        return len(self.sizes) * batch_size * self.longest * (2 + 2 * outputs)

    def matrix(self) -> Matrix:
        """Every row as one CSR matrix on the host."""
        from scipy import sparse

        shape = (len(self.labels), self.width)
        return sparse.csr_array((self.values, self.columns, self.starts), shape=shape)


def _windows(array: AnyArray, left: Array, length: int) -> Array:
    """`array[at : at + length]` for each place in the matrix `left`."""
    layout = lax.GatherDimensionNumbers((2,), (), (0,))
    return lax.gather(array, left[..., None], layout, (length,), mode="promise_in_bounds")


def pack_nonzeros(X: "csr_array", y: np.ndarray, owner: np.ndarray) -> Nonzeros:
    """Copy a CSR matrix, given each row's agent."""
    order, sizes = np.argsort(owner, kind="stable"), np.bincount(owner)
    X, owner = X[order], owner[order]
    lengths = np.diff(X.indptr)
    row = np.repeat(np.arange(len(y)), lengths)
    slots = owner[row] * X.shape[1] + X.indices
    holder, first, counts = (p.astype(np.int32) for p in (owner, np.cumsum(sizes) - sizes, sizes))
    columns, flat, rows, starts = (aligned(p, np.int32) for p in (X.indices, slots, row, X.indptr))
    shards = (y[order], 1 / sizes[owner], holder, first, counts)
    width, longest = int(X.shape[1]), int(lengths.max())
    chunks = chunked(rows, columns, X.data, len(y))
    values = aligned(X.data)
    return Nonzeros(*shards, values, columns, flat, rows, starts, width, longest, _chunks=chunks)
