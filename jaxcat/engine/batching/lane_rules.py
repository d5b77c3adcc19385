"""How each primitive on the hot path acts on arrays whose last axis holds the runs.

A rule takes the equation, its operands, which of them have that axis, and its length. It
returns the result with the runs last, or None to leave the case to `jax.vmap`.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxcat.base.tracing import shaped
from jaxcat.engine.batching.block import Flags

Rule = Callable[[JaxprEqn, list[Array], Flags, int], Array | None]

ELEMENTWISE = (
    *("add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "clamp"),
    *("pow", "integer_pow", "square", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p"),
    *("logistic", "tanh", "erf_inv", "floor", "ceil", "round", "is_finite", "select_n"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "not", "convert_element_type"),
    *("shift_left", "shift_right_logical", "shift_right_arithmetic"),
)


def spread(value: Array, width: int) -> Array:
    """A value that all runs share, repeated along a new last axis."""
    shape = jnp.shape(value)
    return lax.broadcast_in_dim(value, (*shape, width), tuple(range(len(shape))))


def _all_spread(values: Sequence[Array], flags: Flags, width: int) -> list[Array]:
    return [v if flag else spread(v, width) for v, flag in zip(values, flags, strict=True)]


def _elementwise(eqn: JaxprEqn, values: list[Array], flags: Flags, width: int) -> Array | None:
    if eqn.params.get("sharding") is not None:
        return None
    shape = (*shaped(eqn.outvars[0]).shape, width)
    operands = [jnp.broadcast_to(value, shape) for value in _all_spread(values, flags, width)]
    return eqn.primitive.bind(*operands, **eqn.params)


def _broadcast(eqn: JaxprEqn, values: list[Array], flags: Flags, width: int) -> Array:
    shape, kept = eqn.params["shape"], eqn.params["broadcast_dimensions"]
    return lax.broadcast_in_dim(values[0], (*shape, width), (*kept, len(shape)))


def _reshape(eqn: JaxprEqn, values: list[Array], flags: Flags, width: int) -> Array | None:
    if eqn.primitive.name == "reshape" and eqn.params["dimensions"] is not None:
        return None
    return lax.reshape(values[0], (*shaped(eqn.outvars[0]).shape, width))


def _concatenate(eqn: JaxprEqn, values: list[Array], flags: Flags, width: int) -> Array:
    return lax.concatenate(_all_spread(values, flags, width), eqn.params["dimension"])


def _product(eqn: JaxprEqn, values: list[Array], flags: Flags, width: int) -> Array | None:
    if all(flags):
        return None
    contracted, batch = eqn.params["dimension_numbers"]
    options = {key: eqn.params[key] for key in ("precision", "preferred_element_type")}
    if flags[1]:
        return lax.dot_general(values[0], values[1], (contracted, batch), **options)
    # The shared operand goes first, so that the runs come out last.
    swapped = lax.dot_general(values[1], values[0], (contracted[::-1], batch[::-1]), **options)
    lead, last = len(batch[0]), swapped.ndim - 1
    split = jnp.ndim(values[1]) - len(contracted[1])
    return lax.transpose(swapped, (*range(lead), *range(split, last), *range(lead, split), last))


def _gather(eqn: JaxprEqn, values: list[Array], flags: Flags, width: int) -> Array | None:
    if flags[1]:
        return None
    layout = eqn.params["dimension_numbers"]
    changes = {
        "dimension_numbers": layout._replace(
            offset_dims=(*layout.offset_dims, shaped(eqn.outvars[0]).ndim)
        ),
        "slice_sizes": (*eqn.params["slice_sizes"], width),
    }
    return eqn.primitive.bind(*values, **{**eqn.params, **changes})


def _scatter(eqn: JaxprEqn, values: list[Array], flags: Flags, width: int) -> Array | None:
    if flags[1]:
        return None
    target, updates = _all_spread(values[::2], flags[::2], width)
    layout = eqn.params["dimension_numbers"]
    layout = layout._replace(update_window_dims=(*layout.update_window_dims, updates.ndim - 1))
    return eqn.primitive.bind(
        target, values[1], updates, **{**eqn.params, "dimension_numbers": layout}
    )


def _update_slice(eqn: JaxprEqn, values: list[Array], flags: Flags, width: int) -> Array | None:
    if any(flags[2:]) or len(values) == 2:
        return None
    target, update = _all_spread(values[:2], flags[:2], width)
    # Not through `lax`, which would count a negative start from the end for a second time.
    return eqn.primitive.bind(target, update, *values[2:], jnp.zeros_like(values[2]))


RULES: dict[str, Rule] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "concatenate": _concatenate,
    "dot_general": _product,
    "gather": _gather,
    "scatter-add": _scatter,
    "dynamic_update_slice": _update_slice,
}
