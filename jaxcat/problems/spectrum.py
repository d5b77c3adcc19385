"""The low end of a Hessian's spectrum, on the host."""

import warnings
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from jaxcat.base.errors import JaxcatError

Times: TypeAlias = Callable[[np.ndarray], np.ndarray]  # multiplies a flat vector by a matrix

EPS = float(np.finfo(np.float64).eps)
_FORMED = 300  # up to this side, a product for each column costs less than iterating


def split_spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a semidefinite matrix: R with R Rᵀ an inverse on its range, and its null space."""
    # Scaling first keeps a feature with small units from being taken for a null direction.
    scale = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))[:, None]
    values, vectors = np.linalg.eigh(matrix / scale / scale.T)
    kept = values > max(len(values), 16) * EPS * values[-1]
    vectors = vectors / scale
    return vectors[:, kept] / np.sqrt(values[kept]), np.linalg.qr(vectors[:, ~kept])[0]


def smallest_of(matrix: np.ndarray) -> float:
    """The smallest eigenvalue of a semidefinite matrix, or exactly 0 if it is singular."""
    root, null = split_spectrum(matrix)
    return 0.0 if null.size else 1 / float(np.linalg.eigvalsh(root.T @ root)[-1])


def smallest(
    times: Times, dim: int, diagonal: np.ndarray | None = None, negligible: float = 0.0
) -> float:
    """The smallest eigenvalue of a symmetric matrix that is known by its products.

    Args:
        diagonal: The matrix's own, if it is positive. It speeds the search.
        negligible: An absolute error that does not matter.
    """
    from scipy import sparse
    from scipy.sparse.linalg import lobpcg

    def block(vectors: np.ndarray) -> np.ndarray:
        return np.stack([times(np.array(vector)) for vector in vectors.T], axis=1)

    if dim <= _FORMED:
        values = np.linalg.eigvalsh(block(np.eye(dim)))
        return float(values[0]) if abs(values[0]) > 4 * dim * EPS * abs(values).max() else 0.0
    rng = np.random.default_rng(0)
    vectors, jacobi = rng.standard_normal((dim, 3)), None
    size = float(np.linalg.norm(times(vectors[:, 0].copy())) / np.linalg.norm(vectors[:, 0]))
    if diagonal is not None:
        vectors, jacobi = vectors / diagonal[:, None], sparse.diags_array(1 / diagonal)
    rounding = 1e3 * EPS * size
    for _ in range(60):
        with warnings.catch_warnings(action="ignore"):  # it has not met a tolerance of its own
            values, vectors = lobpcg(
                block, vectors, M=jacobi, largest=False, tol=rounding / 4, maxiter=50
            )
        lowest = vectors[:, values.argmin()] / np.linalg.norm(vectors[:, values.argmin()])
        image = times(lowest)
        value = float(lowest @ image)
        # An eigenvalue lies within the residual of this value, and as a rule within its square.
        residual = float(np.linalg.norm(image - value * lowest))
        if residual <= 1e-5 * abs(value) + negligible + rounding:
            return value if abs(value) > residual + rounding else 0.0
    raise JaxcatError(
        f"mu_star could not be found: the search stopped at {value:.3g}, with a residual of "
        f"{residual:.3g}. The Hessian at x* is too badly conditioned. Standardize the data, or "
        "pass a larger l2=. mu is a lower bound."
    )
