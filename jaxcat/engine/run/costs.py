"""What a run has spent: a count that the engine keeps, or time simulated from the counts."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcat.base import checks
from jaxcat.base.errors import JaxcatError, either
from jaxcat.base.pytree import pytree
from jaxcat.base.types import Real
from jaxcat.methods.accounts import TRAFFIC

COSTS = ("gradients", "oracle_calls", "rounds", "bits")  # always recorded; traffic is on request
Counts = Mapping[Any, Any]  # a result, or a dict of arrays

_LABELS = {
    "gradients": "gradients per agent",
    "oracle_calls": "oracle calls per agent",
    "rounds": "communication rounds",
    "bits": "bits sent per agent",
    TRAFFIC: "bits over all links, per agent",
}


@dataclasses.dataclass(frozen=True)
class SimulatedTime:
    """A cost in seconds, for agents in lockstep that do not send while they compute::

        compute · gradients + oracle · oracle_calls + latency · rounds + bits / bandwidth

    Attributes:
        compute: The seconds that one gradient takes.
        latency: The seconds that a round takes, whatever its size.
        bandwidth: In bits per second. By default there is no limit.
        oracle: The seconds that an oracle call takes. The default, `compute`, is a lower bound.

    Example:
        >>> time = jc.SimulatedTime(compute=0.01, latency=0.1)
        >>> problem = jc.problems.synthetic(agents=4, dim=3, condition=10)
        >>> result = jc.run(jc.methods.DSGD(), problem, jc.networks.ring(4), steps=200)
        >>> float(time(result)[-1])
        22.0
    """

    compute: float = 0.0
    latency: float = 0.0
    bandwidth: float | None = None
    oracle: float | None = None

    def __post_init__(self) -> None:
        for name in ("compute", "latency", *["oracle"] * (self.oracle is not None)):
            self.__dict__[name] = checks.number(name, getattr(self, name), least=0)
        if self.bandwidth is not None:
            self.__dict__["bandwidth"] = checks.positive("bandwidth", self.bandwidth)
        elif not self.latency:
            checks.positive("compute, with neither latency nor bandwidth,", self.compute)

    @property
    def prices(self) -> dict[str, float]:
        """The seconds for one of each count that is not free."""
        prices = {
            "gradients": self.compute,
            "oracle_calls": self.compute if self.oracle is None else self.oracle,
            "rounds": self.latency,
            "bits": 1 / self.bandwidth if self.bandwidth else 0,
        }
        return {name: price for name, price in prices.items() if price}

    def __call__(self, counts: Counts) -> Any:
        """The seconds at each record of a result."""
        return sum(price * counts[name] for name, price in self.prices.items())


Cost = str | SimulatedTime


def check_cost(cost: object) -> Cost:
    """`cost`, if it is one."""
    if isinstance(cost, SimulatedTime):
        return cost
    if isinstance(cost, str) and cost == "time":
        raise JaxcatError(
            "Time needs prices. "
            + either(
                "Pass cost=jc.SimulatedTime(compute, latency, ...).",
                f"Give them in Python, or choose one of {', '.join(_LABELS)}.",
            )
        )
    return checks.choice("cost", cost, _LABELS)


def spent(counts: Counts, cost: Cost) -> Any:
    """The cost at each record. As in `steps`, an oracle call stands in for a gradient."""
    if isinstance(cost, SimulatedTime):
        return cost(counts)
    return counts["gradients"] + counts["oracle_calls"] if cost == "gradients" else counts[cost]


def cost_label(cost: Cost) -> str:
    """The cost in words."""
    return "simulated seconds" if isinstance(cost, SimulatedTime) else _LABELS[cost]


def stored_cost(value: object) -> Cost:
    """A cost from a result's settings."""
    if isinstance(value, Mapping):
        return SimulatedTime(**{key: item for key, item in value.items() if key != "name"})
    return check_cost(value)


@pytree
class Limit:
    """A run ends with the iteration at which Σ price · count reaches the amount."""

    prices: dict[str, Real]
    amount: Real

    def is_reached(self, counts: Mapping[str, Array]) -> Array:
        total = jnp.stack([price * counts[name] for name, price in self.prices.items()]).sum()
        # Ten rounds of 0.1 s reach a second, although their sum is rounded to just below it.
        return total >= self.amount * (1 - 2 * jnp.finfo(total.dtype).eps)


def check_budget(budget: object) -> tuple[Limit, ...]:
    """The limits that `budget={cost: amount}` sets."""
    if budget is None:
        return ()
    if not isinstance(budget, Mapping) or not budget:
        raise JaxcatError(
            f"budget must be a dict of costs, such as {{'rounds': 500}}, not {budget!r}."
        )
    limits = []
    for cost, amount in budget.items():
        if cost == "time":
            raise JaxcatError(
                "A budget of time needs prices, as in budget={jc.SimulatedTime(0.01, 0.1): 60}."
            )
        if isinstance(cost := check_cost(cost), SimulatedTime):
            prices = cost.prices
        else:
            prices = dict.fromkeys([cost, *["oracle_calls"] * (cost == "gradients")], 1.0)
        limits.append(Limit({**prices}, checks.positive(f"budget[{cost!r}]", amount)))
    return tuple(limits)
