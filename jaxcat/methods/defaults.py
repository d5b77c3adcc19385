"""Formulas that the defaults of several methods share. They take floats, traced or not."""

import math
from functools import partial
from typing import Any, TypeVar

import jax.numpy as jnp

from jaxcat.base import checks
from jaxcat.methods.base import fill
from jaxcat.methods.mixing import caution, headroom
from jaxcat.theory.constants import Constants

M = TypeVar("M")

_TRIED_CONDITION = 1e4  # up to this L/μ, accelerated tracking is stable with a step that ignores it

check_fraction = partial(checks.number, least=0, most=1)


def where(condition: Any, yes: Any, no: Any) -> Any:
    """`yes` if `condition`, else `no`. It stays on the host unless the condition is traced."""
    return (
        jnp.where(condition, yes, no) if checks.is_traced(condition) else yes if condition else no
    )


def least(first: Any, second: Any) -> Any:
    """The smaller of two floats."""
    return where(first < second, first, second)


def whole(length: float) -> int:
    """A loop's length: rounded up, but not by rounding error, and at least 1."""
    return max(1, math.ceil(length * (1 - 1e-12)))


def with_momentum(method: M) -> M:
    """`method` with Nesterov's momentum for its `mu` and `step_size`, unless one is given."""
    root = least(1.0, method.mu * method.step_size) ** 0.5  # type: ignore[attr-defined]
    return fill(method, momentum=(1 - root) / (1 + root))


def descent_step(c: Constants) -> Any:
    """(1 + λ⁻)/(2L): half of the step at which X' = W X − η G(X) turns unstable."""
    return headroom(c.network) / (2 * c.L)


def accelerated_tracking_step(c: Constants) -> Any:
    """(1 + λ⁻)³/(8L), and less where momentum would amplify the tracking error."""
    stiffness = least(1.0, _TRIED_CONDITION * c.mu / c.L)
    return headroom(c.network) ** 3 * caution(c.network) * stiffness / (8 * c.L)
