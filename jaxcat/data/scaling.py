"""Column means and deviations, and the affine maps that standardizing builds from them."""

from typing import NamedTuple

import numpy as np

from jaxcat.base import limits
from jaxcat.base.errors import either
from jaxcat.data.arrays import Matrix, is_sparse


class Scaling(NamedTuple):
    """The map x ↦ (x − shift) / scale, for each column."""

    shift: np.ndarray
    scale: np.ndarray

    def then(self, other: "Scaling") -> "Scaling":
        """This map, followed by the other."""
        return Scaling(self.shift + other.shift * self.scale, self.scale * other.scale)

    def inverse(self) -> "Scaling":
        """The map that undoes this one."""
        return Scaling(-self.shift / self.scale, 1 / self.scale)

    def apply(self, X: Matrix) -> Matrix:
        """The mapped matrix. A sparse one stays sparse unless it is shifted."""
        if is_sparse(X) and not self.shift.any():
            X = X.copy()
            X.data /= self.scale[X.indices]
            return X
        if is_sparse(X):
            how = either("Use standardize(center=False)", "Add center=False")
            fix = f"{how}, which only scales, and keeps the data sparse."
            limits.check_dense("Centring this sparse data", X.shape[0], X.shape[1], fix)
            X = X.toarray()
        return (X - self.shift) / self.scale


def fit(X: Matrix, center: bool) -> Scaling:
    """The map to population deviation 1, and to mean 0 if `center`."""
    low, high = X.min(axis=0), X.max(axis=0)
    if is_sparse(low) and is_sparse(high):
        low, high = low.toarray().ravel(), high.toarray().ravel()
    # In units of each column's largest value, squares neither overflow nor vanish.
    unit = np.maximum(np.abs(low), np.abs(high))
    unit = np.ldexp(1.0, np.frexp(unit)[1] - 1)
    mean, deviation = _moments(Scaling(np.zeros_like(unit), unit).apply(X))
    # Rounding gives a constant column a tiny deviation, which must not be divided by.
    constant = low == high
    shift = np.where(constant, low, mean * unit) if center else np.zeros_like(unit)
    return Scaling(shift, np.where(constant, 1.0, deviation * unit))


def _moments(X: Matrix) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(X, np.ndarray):
        return X.mean(axis=0), X.std(axis=0)
    rows, width = X.shape
    mean = np.bincount(X.indices, X.data, width) / rows
    stored = np.bincount(X.indices, (X.data - mean[X.indices]) ** 2, width)
    zeros = rows - np.bincount(X.indices, minlength=width)
    return mean, np.sqrt((stored + zeros * mean**2) / rows)
