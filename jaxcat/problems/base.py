"""What the engine and the methods ask of any problem."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcat.base.random import Draws
from jaxcat.base.recipe import Built


class Optimum(NamedTuple):
    """The minimiser of f and its value."""

    x: Any  # (dim,)
    value: Any


class Problem(Built):
    """Minimise f(x) = (1/n) Σ f_i(x), where agent i sees only gradients of f_i.

    Attributes:
        agents: n.
        dim: The length of x.
        L: The largest smoothness of an f_i.
        L_sample: The largest smoothness of a sampled loss.
        mu: The smallest strong convexity of an f_i.
        sigma: σ̄, where σ̄² = mean_i E‖∇F_i(x*, ξ) − ∇f_i(x*)‖².
        zeta: ζ̄, where ζ̄² = mean_i ‖∇f_i(x*)‖².
        x_star: The minimiser of f, or None where it is unknown.
        f_star: f(x*), or None.
    """

    agents: int
    dim: int
    L: Any
    L_sample: Any
    mu: Any
    sigma: Any
    zeta: Any
    x_star: Any
    f_star: Any
    batch_size: int | None
    smooth: ClassVar[bool] = True

    @property
    def random(self) -> bool:
        """Whether gradients are noisy. True when that depends on a traced value."""
        raise NotImplementedError

    @property
    def start(self) -> Any:
        """The default x0, (dim,)."""
        return np.zeros(self.dim)

    @property
    def workspace(self) -> int:
        """About how many floats one run holds at once inside a gradient or a metric."""
        return self.agents * self.dim

    def gradient(self, x: Array, draws: Draws | None = None) -> Array:
        """Row i is ∇F_i(x_i, ξ_i), or the exact ∇f_i(x_i) without `draws`. (agents, dim)."""
        raise NotImplementedError

    def losses(self, x: Array) -> Array:
        """f_i(x_i) for x of shape (agents, dim)."""
        raise NotImplementedError

    def loss(self, point: Array) -> Array:
        """f at one point of shape (dim,)."""
        return self.losses(jnp.broadcast_to(point, (self.agents, self.dim))).mean()

    def gap(self, point: Array) -> Array:
        """f(point) − f*."""
        return self.loss(point) - self.f_star

    def conjugate(self, u: Array, guess: Array) -> Array:
        """Row i is the x that solves ∇f_i(x) = u_i, searched from `guess`."""
        raise NotImplementedError

    def for_conjugate(self) -> Self:
        """This problem with whatever makes `conjugate` cheap computed ahead."""
        return self

    def params(self, x: Any) -> Any:
        """The model's parameters in their own structure, from x of shape (..., dim)."""
        return x

    def metrics(self) -> dict[str, Callable[[Array], Array]]:
        """Further metrics of the mean iterate that are recorded by default."""
        return {}
