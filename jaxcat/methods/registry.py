"""The built-in methods by name, and which of them suit a problem and a network."""

import importlib
from typing import Any

from jaxcat.base.errors import JaxcatError
from jaxcat.methods.needs import needs_of
from jaxcat.networks.base import Network
from jaxcat.problems.base import Problem


def registry() -> dict[str, Any]:
    """Every built-in method's class, by name.

    Example:
        >>> jc.methods.registry()["DSGD"]()
        DSGD()
    """
    package = importlib.import_module("jaxcat.methods")
    exported = {name: getattr(package, name) for name in package.__all__}
    return {name: value for name, value in exported.items() if hasattr(value, "step")}


def applicable(problem: Problem, network: Network) -> list[str]:
    """The names of the built-in methods that can run on this problem and network.

    Example:
        >>> problem = jc.problems.synthetic(agents=4, dim=2, condition=10)
        >>> "Catalyst" in jc.methods.applicable(problem, jc.networks.ring(4))
        True
    """
    return [name for name, cls in registry().items() if not needs_of(cls()).unmet(problem, network)]


def check_pairing(method: Any, problem: Problem, network: Network) -> None:
    """Refuse a method that cannot work here, with the reason and the methods that can."""
    if reason := needs_of(method).unmet(problem, network):
        others = ", ".join(applicable(problem, network)) or "none of the built-in ones"
        raise JaxcatError(
            f"{type(method).__name__} needs {reason}. Methods that can run here: {others}."
        )
