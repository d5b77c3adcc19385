"""The numbers in the paper's theorems, for a problem and a network that meet its assumptions."""

from typing import NamedTuple

from jax.typing import ArrayLike

from jaxcat.base import checks
from jaxcat.base.errors import JaxcatError, either
from jaxcat.networks.base import Network
from jaxcat.problems.base import Problem
from jaxcat.theory.constants import Constants, check_x0, constants_of


class Setting(NamedTuple):
    """The constants of Assumptions 1 to 4, and the start."""

    L: float  # of a sampled loss
    mu: float
    sigma: float
    zeta: float
    p: float
    tau: int
    agents: int
    start_distance: float  # r₀
    start_gap: float  # Δ

    def epsilon(self, accuracy: float) -> float:
        """The theorems' ε at which ‖x̄ − x*‖² has fallen to `accuracy` times its start."""
        accuracy = checks.number("accuracy", accuracy, least=1e-100, below=1)
        self.require_a_start()
        return accuracy * self.mu * self.start_distance

    def require_a_start(self) -> None:
        """Refuse a start at the optimum, from which no relative accuracy can be reached."""
        if min(self.start_distance, self.start_gap) <= 0:
            raise JaxcatError(
                "The start is already the optimum, so every target would be 0. Pass another x0."
            )


def from_constants(c: Constants) -> Setting:
    """The setting, or the assumption that fails."""
    if not c.smooth:
        raise JaxcatError("The theorems need a smooth loss, and this one is not smooth (L = ∞).")
    if c.composite:
        raise JaxcatError(
            "The theorems are about f alone, and this problem has a regulariser or a constraint. "
            f"Leave out l1=, box= and ball={either(', and any regulariser', '')}."
        )
    if not c.network.ideal:
        raise JaxcatError(
            "The theorems need messages to arrive as they were sent, and these links are noisy, "
            "compressed or delayed. Use the network without those wrappers."
        )
    if not c.network.doubly_stochastic:
        raise JaxcatError(
            f"The theorems need every W_t doubly stochastic, which {c.network!r} is not. "
            "Use an undirected network."
        )
    _require_concrete((c.mu, c.network))
    if c.mu <= 0:
        raise JaxcatError(
            "The theorems need every f_i strongly convex, but μ = 0. Add a regulariser, such as "
            "l2=1e-3."
        )
    if c.start_distance is None or c.start_gap is None or c.sigma is None or c.zeta is None:
        raise JaxcatError(
            "The theorems need σ̄, ζ̄ and the distance to x*, but this problem's x* is unknown. "
            "Give the problem x_star."
        )
    own, start = (c.L_sample, c.mu, c.sigma, c.zeta, c.p), (c.start_distance, c.start_gap)
    _require_concrete((own, start))
    L, mu, sigma, zeta, p, distance, gap = map(float, (*own, *start))
    return Setting(max(L, mu), mu, sigma, zeta, p, c.tau, c.agents, distance, gap)


def setting_of(problem: Problem, network: Network, x0: ArrayLike | None = None) -> Setting:
    """The setting of a user's arguments."""
    if not (isinstance(problem, Problem) and isinstance(network, Network)):
        raise JaxcatError(
            "The first two arguments are a problem and a network, not a "
            f"{type(problem).__name__} and a {type(network).__name__}."
        )
    return from_constants(constants_of(problem, network, check_x0(x0), None))


def _require_concrete(values: object) -> None:
    if checks.is_traced(values):
        raise JaxcatError(
            "The theorems' bounds and schedule are worked out on the host, but the problem, the "
            "network or x0 is being traced. Call this outside jit, vmap and grad."
        )
