"""What a metric may look at."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcat.base.arrays import mean_row
from jaxcat.base.metric import Memory
from jaxcat.problems.base import Problem


class View(NamedTuple):
    """A run between two iterations."""

    method: Any  # a metric that a method offers knows which one it is
    problem: Problem
    state: Any
    memory: Memory
    point: Array | None = None  # stands in for the mean, as one agent's iterate does in per_agent

    @property
    def mean(self) -> Array:
        """x̄, (dim,)."""
        return mean_row(self.state.x) if self.point is None else self.point

    def gradient(self, point: Array) -> Array:
        """∇f at one point, (dim,)."""
        rows = jnp.broadcast_to(point, (self.problem.agents, self.problem.dim))
        return mean_row(self.problem.gradient(rows))
