"""The array operations whose form decides accuracy or speed."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcat.base.types import AnyArray

T = TypeVar("T")

FEW_ROWS = 16
_MANY_ROWS = 256  # beyond, a sum in order would round more than XLA's sum by halves


def einsum(subscripts: str, *operands: AnyArray) -> Array:
    """A product at full precision: the default rounds to TF32 on GPUs and bfloat16 on TPUs."""
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def computed_once(tree: T) -> T:
    """The same values, which XLA must compute whole before it uses them.

    Left alone, it fuses a cheap producer into each consumer, and so computes it again for each
    neighbour, row or run that reads it, often in a loop that is not vectorised.
    """
    return lax.optimization_barrier(tree)


def one_of(index: ArrayLike, branches: Sequence[Callable[[], T]]) -> T:
    """`branches[index]()`. A GPU would wait for the host to choose, so it computes them all."""

    def chosen() -> T:
        return lax.switch(index, branches)

    def all_computed() -> T:
        return jax.tree.map(lambda *each: lax.select_n(index, *each), *(one() for one in branches))

    index = jnp.asarray(index, jnp.int32)
    return lax.platform_dependent(cpu=chosen, default=all_computed)


def combine(rows: AnyArray, factors: Array) -> Array:
    """Σ_r factors[b, r] · rows[b, r, :] for each b.

    A short sum is written out. It then fuses with what follows, whereas a batch of tiny matrix
    products spends most of its time in setting each one up.
    """
    if factors.shape[1] > FEW_ROWS:
        return einsum("brd,br->bd", rows, factors)
    factors = computed_once(factors)
    terms = [jnp.multiply(rows[:, r], factors[:, r, None]) for r in range(factors.shape[1])]
    return sum(terms[1:], terms[0])


def sum_along(x: Array, axis: int) -> Array:
    """`x.sum(axis)` as a product with ones. XLA's own sum is up to 30 times slower on a CPU."""
    ones, precision = jnp.ones(x.shape[axis], x.dtype), lax.Precision.HIGHEST
    if axis == 0:  # the ones go on the side that spares x a transposition
        return lax.dot_general(ones, x, (((0,), (0,)), ((), ())), precision)
    return lax.dot_general(x, ones, (((axis,), (0,)), ((), ())), precision)


def mean_row(x: Array) -> Array:
    """The mean along the first axis."""
    if len(x) > _MANY_ROWS or x.dtype not in (jnp.float32, jnp.float64):
        return x.mean(axis=0)
    return sum_along(x, 0) / len(x)


def take(array: AnyArray, index: AnyArray | int) -> Array:
    """`array[index]` along the first axis, for indices known to be in bounds and not negative."""
    array, index = jnp.asarray(array), jnp.asarray(index)
    layout = lax.GatherDimensionNumbers(
        offset_dims=tuple(range(index.ndim, index.ndim + array.ndim - 1)),
        collapsed_slice_dims=(0,),
        start_index_map=(0,),
    )
    sizes = (1, *array.shape[1:])
    return lax.gather(array, index[..., None], layout, sizes, mode="promise_in_bounds")
