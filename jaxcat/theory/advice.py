"""Which of DSGD and Catalyst to expect to win, from the theorems' terms with fitted weights."""

from typing import Any, NamedTuple

from jaxcat.networks.base import Network
from jaxcat.problems.base import Problem
from jaxcat.theory.bounds import Terms, step_counts
from jaxcat.theory.setting import Setting, setting_of

ACCURACY = 1e-4


class Weights(NamedTuple):
    """Measured steps, per unit of each of Theorem 1's terms, for both methods when tuned."""

    dsgd: Terms
    catalyst: Terms  # its deterministic term is Theorem 3's
    penalty: float  # Catalyst's noise term grows as (L/μ)^penalty, where Theorem 3 has ½

    def steps(self, s: Setting, accuracy: float) -> tuple[float, float]:
        """The steps expected of DSGD and of Catalyst."""
        plain, fast = step_counts(s, accuracy)
        fast = fast._replace(noise=plain.noise * (s.L / s.mu) ** self.penalty)
        return _weighted(self.dsgd, plain), _weighted(self.catalyst, fast)


def _weighted(weights: Terms, terms: Terms) -> float:
    return sum(weight * term for weight, term in zip(weights, terms, strict=True))


THEOREMS = Weights(Terms(1, 1, 1), Terms(1, 1, 1), 0.5)
# `jaxcat reproduce` fits these to half of its map, and prints the refit beside them.
FITTED = Weights(Terms(0.0416, 0.146, 0.00461), Terms(0.404, 0.181, 7.97e-5), 0.0)


class Inspection(NamedTuple):
    """What `inspect` finds. Printing it gives the report."""

    setting: Setting
    p_error: float  # 0 where p is exact
    accuracy: float
    dsgd: Terms  # Theorem 1
    catalyst: Terms  # Theorem 3
    speedup: float  # DSGD's expected steps over Catalyst's, by the fitted weights

    @property
    def winner(self) -> str:
        return "Catalyst" if self.speedup > 1 else "DSGD"

    def __repr__(self) -> str:
        s, factor = self.setting, max(self.speedup, 1 / self.speedup)
        estimate = f" ± {self.p_error:.2g} (estimated)" if self.p_error else ""
        margin = f"by about {factor:.1f}× in steps" if factor >= 1.5 else "but it is a close call"
        terms = zip(Terms._fields, self.dsgd, self.catalyst, strict=True)
        lines = [
            f"L = {s.L:.4g}, μ = {s.mu:.4g}, L/μ = {s.L / s.mu:.4g}, "
            f"σ̄ = {s.sigma:.4g}, ζ̄ = {s.zeta:.4g} (L is that of a sampled loss)",
            f"n = {s.agents}, p = {s.p:.4g}{estimate}, τ = {s.tau}",
            "",
            f"Steps to a relative squared distance of {self.accuracy:g} "
            f"(ε = {s.epsilon(self.accuracy):.3g}), up to constants:",
            f"  {'':<14}{'DSGD (Theorem 1)':>18}{'Catalyst (Theorem 3)':>23}",
            *(f"  {name:<14}{plain:>18.3g}{fast:>23.3g}" for name, plain, fast in terms),
            f"  {'dominant':<14}{self.dsgd.dominant:>18}{self.catalyst.dominant:>23}",
            "",
            f"Expect {self.winner} to win, {margin}, with both methods tuned.",
            "That weighs the terms by constants fitted to quadratics on a ring.",
        ]
        return "\n".join(lines)


def inspect(
    problem: Problem, network: Network, accuracy: float = ACCURACY, x0: Any = None
) -> Inspection:
    """The constants, the terms of Theorems 1 and 3, and which method to expect to win.

    Args:
        accuracy: The target for ‖x̄ − x*‖², as a share of its value at the start.

    Example:
        >>> quiet = jc.problems.synthetic(agents=8, dim=5, condition=1e4)
        >>> jc.theory.inspect(quiet, jc.networks.ring(8)).winner
        'Catalyst'
        >>> jc.theory.inspect(quiet.replace(noise=1.0), jc.networks.ring(8)).dsgd.dominant
        'noise'
    """
    s = setting_of(problem, network, x0)
    plain, fast = FITTED.steps(s, accuracy)
    return Inspection(s, network.p_error, accuracy, *step_counts(s, accuracy), plain / fast)
