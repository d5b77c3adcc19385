"""Work that is done at once on the host, even while a user's `jit` is tracing."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxcat.base.checks import is_traced
from jaxcat.base.errors import JaxcatError

T = TypeVar("T")

_ALIGNMENT = 64  # bytes


@contextlib.contextmanager
def eagerly() -> Iterator[None]:
    """Compute now, in float64, outside any trace. No traced value may enter the block."""
    with jax.core.eval_context(), jax.enable_x64(True):
        yield


def on_host(tree: T) -> T:
    """The tree with NumPy leaves, its floats in float64."""

    def convert(leaf: object) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(np.float64, copy=False) if array.dtype.kind == "f" else array

    return jax.tree.map(convert, tree)


def concrete(value: T, what: str, fix: str) -> T:
    """`value`, unless it is traced: `what` is worked out from it on the host."""
    if is_traced(value):
        raise JaxcatError(
            f"{what} cannot be computed from values that are traced by jit, vmap or grad. {fix}"
        )
    return value


def remembered(owner: object, name: str, find: Callable[[], T]) -> T:
    """`find()`, computed once for a frozen `owner`."""
    if name not in vars(owner):
        if is_traced(owner):
            return find()  # a kept tracer could outlive its trace
        vars(owner)[name] = find()
    return vars(owner)[name]


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An array that JAX can use in place on a CPU. It copies any other for every call."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def aligned(values: ArrayLike, dtype: DTypeLike | None = None) -> np.ndarray:
    """A copy in `aligned_zeros`."""
    array = np.asarray(values)
    copy = aligned_zeros(array.shape, dtype or array.dtype)
    copy[...] = array
    return copy
