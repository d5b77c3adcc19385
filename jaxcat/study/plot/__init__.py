"""Figures fit for a paper. Each returns a matplotlib Figure: save it with `savefig`."""

from jaxcat.study.plot.curves import convergence

__all__ = ["convergence"]
