"""Checks of the arguments that several kinds of problem share."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcat.base import checks, limits
from jaxcat.base.errors import JaxcatError


def real_array(name: str, value: Any) -> Any:
    """A finite float64 copy. A traced array passes unchecked."""
    if checks.is_traced(value):
        return jnp.asarray(value) * 1.0
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        raise JaxcatError(f"{name} must be an array, but its rows differ in length.") from None
    if array.dtype.kind not in "fiub":
        raise JaxcatError(f"{name} must be a dense array of real numbers, not {value!r:.60}.")
    if not np.isfinite(array).all():
        where = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        place = f"{name}{list(where)}" if where else name
        raise JaxcatError(f"{place} is {array[where]}. Every entry must be finite.")
    return np.array(array, dtype=np.float64)


def batch(value: Any) -> int | None:
    """The number of rows in a minibatch, or None for exact gradients."""
    return None if value is None else checks.count("batch_size", value)


def check_size(what: str, floats: int, fix: str) -> None:
    """Refuse an array beyond the limit, before allocating it."""
    if 8 * floats > limits.PROBLEM_BYTES:
        raise JaxcatError(
            f"{what} would need {limits.size(8 * floats)}; the limit is "
            f"{limits.size(limits.PROBLEM_BYTES)}. {fix}"
        )


def last_axis(x: Any, dim: int) -> Any:
    """Iterates from JAX, NumPy or xarray, as an array of shape (..., dim)."""
    if "dim" in getattr(x, "dims", ()):
        x = x.transpose(..., "dim")
    x = x if isinstance(x, jnp.ndarray) else np.asarray(x)
    if x.shape[-1:] != (dim,):
        raise JaxcatError(f"x must have shape (..., {dim}), as result.x has, not {x.shape}.")
    return x
