"""The optimum of a linear model, to rounding error, in NumPy and SciPy."""

from collections.abc import Callable

import numpy as np

from jaxcat.base.errors import JaxcatError
from jaxcat.base.types import AnyArray
from jaxcat.data.arrays import is_sparse
from jaxcat.problems import composite
from jaxcat.problems.linear import shards as host
from jaxcat.problems.linear.elementary import Z
from jaxcat.problems.linear.losses import Hinge, Loss
from jaxcat.problems.linear.shards import Shards
from jaxcat.problems.linear.smooth import formed_hessian, is_stale, line, smooth
from jaxcat.problems.prox import Regulariser
from jaxcat.problems.rows import scale_rows
from jaxcat.problems.spectrum import EPS, split_spectrum


def minimise(
    data: Shards, loss: Loss, l2: float, r: Regulariser | None, near: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """x*, and each row's slope there.

    With many minimisers and no r, a smooth loss gets the shortest. The search starts `near`.
    """
    start = np.zeros((data.X.shape[1], *loss.outputs)) if near is None else near
    if isinstance(loss, Hinge):
        x, slopes, converged = _multipliers(
            data, l2, None if r is None else composite.Solver(r, start)
        )
    else:
        if r is None:
            x, converged = newton(data, loss, l2, start)
        else:
            x = composite.minimise(smooth(data, loss, l2), r, start.ravel()).reshape(start.shape)
            converged = True
        slopes = loss.slope(data.X @ x, data.y)
    if not converged:
        raise JaxcatError(
            "The optimum could not be solved to rounding error, because the problem is too badly "
            f"conditioned. Standardize the data, or pass a larger l2= than {l2:g}."
        )
    return x, slopes


def newton(
    data: Shards,
    loss: Loss,
    l2: float,
    x: np.ndarray | None = None,
    centre: float | np.ndarray = 0.0,
    enough: Callable[[np.ndarray], bool] | None = None,
) -> tuple[np.ndarray, bool]:
    """Minimise the loss plus (l2/2)‖x − centre‖². Also says whether the gradient vanished."""
    x = np.zeros((data.X.shape[1], *loss.outputs)) if x is None else x
    norms = np.sqrt(data.squared_norms)
    previous, initial, formed = np.inf, None, None
    for _ in range(300):
        z = data.X @ x
        slopes = loss.slope(z, data.y)
        gradient = data.pull(slopes) + l2 * (x - centre)
        size, length = float(np.linalg.norm(gradient)), np.linalg.norm(x)
        curvature = loss.curvature(z, data.y)
        errors = np.abs(slopes) + scale_rows(norms * length, curvature)
        rounding = EPS * (scale_rows(data.weights * norms, errors).sum() + l2 * length)
        # That estimate is generous, so go on for as long as steps still help.
        if size <= 1e-3 * rounding or previous / 4 < size <= 16 * rounding:
            return x, True
        previous, initial = size, initial or size
        if size < EPS**3 * initial or (enough is not None and enough(x)):
            break  # the infimum is at infinity
        if x.size <= host.DIRECT:
            if formed is None or is_stale(formed, curvature, 0.01):
                formed, (root, null) = curvature, split_spectrum(formed_hessian(data, loss, l2, z))
            step = -root @ (root.T @ gradient.ravel())
            step = (step - null @ (null.T @ step)).reshape(gradient.shape)
        else:
            tolerance = np.clip(np.sqrt(size / initial), 1e-4, 0.1)
            step = _iterative_step(data, loss, l2, z, gradient, tolerance)
        stride = composite.stride(line(data, loss, l2, z, x - centre, step))
        if stride == 0:
            return x, bool(size <= 1e3 * rounding)
        x = x + stride * step
    return x, False


def _iterative_step(
    data: Shards, loss: Loss, l2: float, z: np.ndarray, gradient: np.ndarray, tolerance: float
) -> np.ndarray:
    from scipy import sparse
    from scipy.sparse.linalg import LinearOperator, cg

    times = loss.hessian(z, data.y)

    def product(v: np.ndarray) -> np.ndarray:
        v = v.reshape(gradient.shape)
        return (data.pull(times(data.X @ v)) + l2 * v).ravel()

    jacobi = None
    if l2 > 0:  # otherwise it would lead away from the minimiser of least norm
        squares = data._replace(X=data.X.power(2) if is_sparse(data.X) else data.X**2)
        jacobi = sparse.diags_array(1 / (squares.pull(loss.curvature(z, data.y)) + l2).ravel())
    hessian = LinearOperator((gradient.size,) * 2, product, dtype=float)
    step = cg(hessian, -gradient.ravel(), rtol=tolerance, maxiter=2000, M=jacobi)[0]
    return step.reshape(gradient.shape)


class _RoundedHinge(Loss):
    """The hinge as the augmented Lagrangian sees it, with its kink rounded over 1/penalty."""

    bound = np.inf

    def __init__(self, dual: np.ndarray, penalty: float) -> None:
        self.dual, self.penalty = dual, penalty

    def slope(self, z: Z, y: AnyArray) -> Z:
        return -y * np.clip(self.dual + self.penalty * (1 - y * z), 0, 1)

    def curvature(self, z: Z, y: AnyArray) -> Z:
        dual = self.dual + self.penalty * (1 - y * z)
        return self.penalty * ((dual > 0) & (dual < 1))


def _multipliers(
    data: Shards, l2: float, solver: composite.Solver | None
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The proximal method of multipliers (Rockafellar, 1976), until the duality gap closes."""
    x, dual = np.zeros(data.X.shape[1]), np.zeros(len(data.y))
    squared_norms = data.squared_norms
    scale, penalty, previous = data.weights @ squared_norms, 1.0, np.inf
    for _ in range(200):
        rounded = _RoundedHinge(dual, penalty)
        pull = 0.0 if l2 > 0 else 1e-6 * scale / penalty
        centre = x if pull else np.zeros_like(x)
        if solver is None:
            x, solved = newton(data, rounded, l2 + pull, x, centre)
        else:
            x, solved = solver.solve(smooth(data, rounded, l2 + pull, centre))
        z = data.X @ x
        dual, shortfall = -data.y * rounded.slope(z, data.y), 1 - data.y * z
        gap = data.weights @ (np.maximum(shortfall, 0) - dual * shortfall)
        rounding = EPS * (1 + np.sqrt(scale) * np.linalg.norm(x))
        residual = np.linalg.norm(
            data.pull(data.y * dual) if solver is None else pull * (x - centre)
        )
        stationary = solved and (l2 > 0 or residual <= 1e-10 * np.sqrt(scale))
        if stationary and (gap <= rounding / 16 or previous / 2 < gap <= 64 * rounding):
            return x, -data.y * dual, True
        if gap > previous / 30:
            penalty = min(4 * penalty, 1e7)
        previous = gap
    return x, -data.y * dual, False
