"""jaxcat."""

from jaxcat import data
from jaxcat.base.errors import JaxcatError

__all__ = ["JaxcatError", "data"]
