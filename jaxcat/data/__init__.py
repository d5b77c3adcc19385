"""Data sets from files, frames and arrays, and their splits across agents."""

from jaxcat.data.dataset import Dataset
from jaxcat.data.loading import load, load_pair
from jaxcat.data.splits import by_column, dirichlet, quantity

__all__ = ["Dataset", "by_column", "dirichlet", "load", "load_pair", "quantity"]
