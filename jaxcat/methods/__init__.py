"""The methods. `Name()` works for each: what is left out is derived from the constants."""

from jaxcat.methods.base import fill
from jaxcat.methods.catalyst import Catalyst
from jaxcat.methods.dsgd import DSGD
from jaxcat.methods.needs import Needs
from jaxcat.methods.registry import applicable, registry

__all__ = ["DSGD", "Catalyst", "Needs", "applicable", "fill", "registry"]
