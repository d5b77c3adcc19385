"""A sparse matrix whose product with a vector gathers much and scatters little.

XLA scatters one entry at a time, whereas a written-out sum of gathers becomes one loop that is
vectorised over the runs. So each row is cut into chunks of one length, as in the sliced ELLPACK
format, and only the chunks' sums are scattered.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcat.base.arrays import computed_once, take
from jaxcat.base.host import aligned_zeros
from jaxcat.base.pytree import pytree
from jaxcat.base.types import AnyArray

_LONGEST = 16  # terms that are written out
_SCATTER = 4  # gathers that cost as much as scattering one sum


@pytree
class Chunks:
    """The nonzeros, row by row. Padding has the value 0."""

    values: AnyArray  # (chunks, length)
    columns: AnyArray  # (chunks, length)
    row: AnyArray | None  # (chunks,); None if each row is one chunk
    rows: int

    def times(self, vector: Array, shifts: AnyArray | None = None) -> Array:
        """The product, for a `vector` with any further axes. Row i's columns move by shifts[i]."""
        vector, columns = computed_once(vector), jnp.asarray(self.columns)
        if shifts is not None:
            columns += (shifts if self.row is None else take(shifts, self.row))[:, None]
        values = jnp.expand_dims(self.values, range(2, vector.ndim + 1))
        terms = [values[:, k] * take(vector, columns[:, k]) for k in range(columns.shape[1])]
        sums = computed_once(sum(terms[1:], terms[0]))
        if self.row is None:
            return sums
        return jax.ops.segment_sum(
            sums, self.row, self.rows, indices_are_sorted=True, mode="promise_in_bounds"
        )


def chunked(row: np.ndarray, column: np.ndarray, value: np.ndarray, rows: int) -> Chunks:
    """The cheapest chunks for the matrix that has these nonzeros."""
    if (row[1:] < row[:-1]).any():
        order = np.argsort(row, kind="stable")
        row, column, value = row[order], column[order], value[order]
    starts = np.flatnonzero(np.diff(row, prepend=-1))
    lengths, present = np.diff(starts, append=len(row)), row[starts].astype(np.int32)
    sizes, repeats = np.unique(lengths, return_counts=True)
    costs = {k: (k + _SCATTER) * (-(-sizes // k) @ repeats) for k in range(1, _LONGEST + 1)}
    length, longest = min(costs, key=costs.__getitem__), int(lengths.max(initial=1))
    if longest <= _LONGEST and rows * longest <= costs[length]:
        length, first, count, owners = longest, present, rows, None
    else:
        counts = -(-lengths // length)
        first, count, owners = np.cumsum(counts) - counts, counts.sum(), np.repeat(present, counts)
    places = np.repeat(first * np.int64(length) - starts, lengths)
    places += np.arange(len(row))
    values, columns = (aligned_zeros((count, length), kind) for kind in (float, np.int32))
    values.ravel()[places], columns.ravel()[places] = value, column
    return Chunks(values, columns, owners, rows)
