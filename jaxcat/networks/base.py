"""What the engine and the methods ask of any network."""

from typing import Any, NamedTuple

from jax import Array

from jaxcat.base.recipe import Built


class Clock(NamedTuple):
    """Which W_t is meant. Each field is a scalar, traced or not."""

    seed: Any  # uint32
    step: Any  # int32: t, which chooses the random draws
    turn: Any  # int32: the place in a schedule. It starts as t, and each wrapper divides it.


class Spectrum(NamedTuple):
    """The ends of the spectrum of Λ = I − W, for a fixed symmetric W."""

    smallest: Any  # 1 − λ₂
    largest: Any  # 1 − λₙ


class Network(Built):
    """The mixing matrices W_t of n agents.

    Attributes:
        agents: n.
        p: The consensus rate: τ rounds shrink the expected squared disagreement by 1 − p.
        p_error: The error bar of an estimated p, and 0 where p is exact.
        tau: τ, one full period of the schedule, or 1.
        fixed: Whether W_t is the same at every step.
        symmetric: Whether every W_t is symmetric.
        doubly_stochastic: Whether every W_t is. If not, it has a row- and a column-stochastic form.
        random: Whether W_t depends on the seed.
    """

    agents: int
    p: Any
    p_error: float
    tau: int
    fixed: bool
    symmetric: bool
    doubly_stochastic: bool
    random: bool
    spectrum: Spectrum

    @property
    def workspace(self) -> int:
        """About how many rows of x one run holds at once inside a round."""
        return self.agents

    def laplacian(self, x: Array, clock: Clock, column: bool = False) -> Array:
        """x − W_t x for x of shape (agents, width). Each column is treated alone.

        W_t is the row-stochastic form, for which equal rows give exactly zero, unless `column`.
        """
        raise NotImplementedError

    def rounds(self, clock: Clock) -> Any:
        """How many rounds W_t costs: an int or an int32 scalar, 0 for an identity by design."""
        return 1
