"""The conjugate oracle of a smooth, strongly convex problem, by Newton's method."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcat.problems.base import Problem

_NEWTON_STEPS, _HALVINGS = 100, 40


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(1)


def _conjugate_gradients(times: Callable[[Array], Array], target: Array, tolerance: float) -> Array:
    """Solve every agent's positive definite system at once."""
    goal = tolerance**2 * _dot(target, target)

    def unfinished(state: Any) -> Array:
        count, _, _, _, size = state
        return (count < min(10 * target.shape[1], 2000)) & (size > goal).any()

    def iterate(state: Any) -> Any:
        count, x, residual, direction, size = state
        image = times(direction)
        curvature = _dot(direction, image)
        active = (size > goal) & (curvature > 0)
        stride = jnp.where(active, size / jnp.where(active, curvature, 1), 0)[:, None]
        x, residual = x + stride * direction, residual - stride * image
        new = jnp.where(active, _dot(residual, residual), 0)
        return (
            count + 1,
            x,
            residual,
            residual + (new / jnp.where(active, size, 1))[:, None] * direction,
            new,
        )

    start = (0, jnp.zeros_like(target), target, target, _dot(target, target))
    return lax.while_loop(unfinished, iterate, start)[1]


def _newton(problem: Problem, u: Array, guess: Array, hessians: Any, smoothness: Any) -> Array:
    eps = float(jnp.finfo(u.dtype).eps)

    def evaluate(x: Array) -> tuple[Array, Array, Array]:
        """f_i(x) − u_iᵀx, its rounding error, and its gradient."""
        losses = problem.losses(x)
        slack = 16 * eps * (jnp.abs(losses) + _dot(jnp.abs(u), jnp.abs(x)))
        return losses - _dot(u, x), slack, problem.gradient(x) - u

    def iterate(state: Any) -> Any:
        count, active, x, (value, slack, residual) = state
        wanted = jnp.where(active[:, None], -residual, 0)
        if hessians is None:
            step = _conjugate_gradients(jax.linearize(problem.gradient, x)[1], wanted, 1e-4)
        else:
            # Not linalg.solve: on CPUs, two threads' batched LAPACK calls wait on each other.
            formed = hessians(x)
            step = _conjugate_gradients(lambda v: (formed * v[:, None]).sum(2), wanted, eps**0.5)
        decrement, size = _dot(wanted, step), _dot(residual, residual)

        def attempt(search: Any) -> Any:
            halvings, stride, accepted, _ = search
            stride = jnp.where(accepted, stride, stride / 2)
            there = evaluate(x + stride[:, None] * step)
            lower = there[0] <= value - 1e-4 * stride * decrement + slack
            return (
                halvings + 1,
                stride,
                ~active | lower | (_dot(there[2], there[2]) < size / 100),
                there,
            )

        search = (0, jnp.full_like(value, 2), jnp.zeros_like(active), (value, slack, residual))
        _, stride, accepted, there = lax.while_loop(
            lambda search: (search[0] < _HALVINGS) & ~search[2].all(), attempt, search
        )
        x = x + jnp.where(accepted, stride, 0)[:, None] * step
        new = _dot(there[2], there[2])
        floor = eps**2 * (_dot(u, u) + smoothness**2 * _dot(x, x))
        # Once values cannot tell the points apart, a residual that stops falling is rounding.
        stalled = (stride * decrement <= slack) & (new > size / 4)
        return count + 1, active & accepted & (new > floor) & ~stalled, x, there

    start = (0, jnp.ones(len(u), bool), guess, evaluate(guess))
    return lax.while_loop(lambda s: (s[0] < _NEWTON_STEPS) & s[1].any(), iterate, start)[2]


def conjugate(
    problem: Problem,
    u: Array,
    guess: Array,
    hessians: Callable[[Array], Array] | None = None,
    smoothness: Any = 0.0,
) -> Array:
    """Row i solves ∇f_i(x) = u_i. Derivatives come from the implicit function theorem.

    Args:
        hessians: Gives every agent's Hessian. Without it, each product takes a pass over the data.
        smoothness: L, where it is known. It saves the step that finds rounding has been reached.
    """
    problem.require_conjugate()
    tolerance = 16 * float(jnp.finfo(u.dtype).eps)

    def tangent(times: Any, target: Array) -> Array:
        return lax.custom_linear_solve(
            times, target, lambda f, b: _conjugate_gradients(f, b, tolerance), symmetric=True
        )

    return lax.custom_root(
        lambda x: problem.gradient(x) - u,
        jnp.asarray(guess, u.dtype),
        lambda _, start: _newton(problem, u, start, hessians, smoothness),
        tangent,
    )
