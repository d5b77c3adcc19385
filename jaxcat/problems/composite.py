"""The minimiser of f + r on the host, to rounding error.

This is the proximal method of multipliers (Rockafellar, 1976) on f(x) + r(z) with x = z.
Eliminating z rounds off r's corners, so each subproblem is smooth and Newton's method solves it.
Unlike a proximal gradient method, it takes about as many steps at any condition number.
"""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxcat.base import code
from jaxcat.base.errors import JaxcatError
from jaxcat.base.host import eagerly, on_host
from jaxcat.problems.prox import OwnRegulariser, Regulariser
from jaxcat.problems.spectrum import EPS, Times

Hessian: TypeAlias = np.ndarray | Times  # a matrix, or the function that multiplies by it

_ROUNDS, _NEWTON_STEPS = 120, 60
_FLAT = 1e-100  # of f's usual curvature; below it, squared gradients soon underflow


class Smooth(NamedTuple):
    """What the solver needs to know of f. Every vector is flat."""

    gradient: Callable[[np.ndarray], np.ndarray]
    hessian: Callable[[np.ndarray], Hessian]
    scale: float | np.ndarray  # the curvature's size: L, or one number for each coordinate
    noise: Callable[[np.ndarray], np.ndarray] | None = None  # the gradient's rounding error
    diagonal: Callable[[np.ndarray], np.ndarray] | None = None  # of the Hessian
    # From x and a step, the function t ↦ ∇f(x + t·step)ᵀstep, if there is a cheap one.
    along: Callable[[np.ndarray, np.ndarray], Callable[[float], float]] | None = None


class _Term(abc.ABC):
    """A part of r, rounded off over 1/penalty about the multiplier's estimate."""

    def __init__(self) -> None:
        self.penalty: float | np.ndarray = 1.0
        self.multiplier: float | np.ndarray = 0.0

    def tighten(self, share: float, scale: np.ndarray, x: np.ndarray) -> None:
        """Set the penalty to a share of f's curvature."""
        self.penalty = min(share, 10.0) * float(scale.max())

    def shifted(self, x: np.ndarray) -> np.ndarray:
        return x + self.multiplier / self.penalty

    @abc.abstractmethod
    def prox(self, w: np.ndarray) -> np.ndarray:
        """With t = 1/penalty."""

    def pull(self, x: np.ndarray) -> np.ndarray:
        """The gradient of the rounded term."""
        w = self.shifted(x)
        return self.penalty * (w - self.prox(w))

    @abc.abstractmethod
    def stiffness(self, x: np.ndarray) -> tuple[float | np.ndarray, Times | None]:
        """Its Hessian, as a diagonal less a product. The product takes rows of vectors."""


class _Separable(_Term):
    def __init__(self, r: Regulariser) -> None:
        super().__init__()
        self.l1, (self.low, self.high) = float(r.l1 or 0.0), r.box or (-np.inf, np.inf)

    def tighten(self, share: float, scale: np.ndarray, x: np.ndarray) -> None:
        self.penalty = share * scale

    def _shrunk(self, w: np.ndarray) -> np.ndarray:
        return w - np.clip(w, -self.l1 / self.penalty, self.l1 / self.penalty)

    def prox(self, w: np.ndarray) -> np.ndarray:
        return np.clip(self._shrunk(w), self.low, self.high)

    def pull(self, x: np.ndarray) -> np.ndarray:
        # Written so that a large penalty does not magnify the rounding of x.
        free = np.clip(self.multiplier + self.penalty * x, -self.l1, self.l1)
        least, most = (self.multiplier + self.penalty * (x - at) for at in (self.high, self.low))
        return np.clip(free, least, most)

    def stiffness(self, x: np.ndarray) -> tuple[np.ndarray, None]:
        shrunk = self._shrunk(self.shifted(x))
        held = ((shrunk == 0) & (self.l1 > 0)) | (shrunk <= self.low) | (shrunk >= self.high)
        return self.penalty * held, None


class _Ball(_Term):
    def __init__(self, radius: float) -> None:
        super().__init__()
        self.radius = radius

    def tighten(self, share: float, scale: np.ndarray, x: np.ndarray) -> None:
        # A wall much stiffer than f is along x would make Newton's steps creep round the sphere.
        along = x @ x / (x @ (x / scale)) if x.any() else scale.min()
        self.penalty = min(share, 30.0) * float(
            along + np.linalg.norm(self.multiplier) / self.radius
        )

    def prox(self, w: np.ndarray) -> np.ndarray:
        return w * (self.radius / max(self.radius, float(np.linalg.norm(w))))

    def pull(self, x: np.ndarray) -> np.ndarray:
        w = self.shifted(x)
        return self.penalty * (1 - self.radius / max(self.radius, float(np.linalg.norm(w)))) * w

    def stiffness(self, x: np.ndarray) -> tuple[float | np.ndarray, Times | None]:
        w = self.shifted(x)
        if (length := float(np.linalg.norm(w))) <= self.radius:
            return 0.0, None
        along = self.penalty * self.radius / length**3 * w
        return self.penalty * (1 - self.radius / length), lambda v: -(v @ w)[..., None] * along


class _Own(_Term):
    def __init__(self, r: OwnRegulariser, dim: int) -> None:
        super().__init__()

        def derivative(w: jax.Array, t: jax.Array, v: jax.Array) -> jax.Array:
            return jax.jvp(lambda w: r.one(w, t), (w,), (v,))[1]

        # Each is traced now, so that the solver's many calls need no check of the user's code.
        x, t = jax.ShapeDtypeStruct((dim,), np.float64), jax.ShapeDtypeStruct((), np.float64)
        with eagerly(), code.afresh(r):
            self._prox = jax.jit(jaxpr_as_fun(jax.make_jaxpr(lambda w, t: r.one(w, t))(x, t)))
            try:
                moved = jaxpr_as_fun(jax.make_jaxpr(derivative)(x, t, x))
            except (TypeError, ValueError, NotImplementedError) as error:
                raise JaxcatError(
                    "x* is found by Newton's method, which needs jax.jvp of the regulariser's "
                    f"prox, and that fails: {str(error).partition(chr(10))[0]} Write it without "
                    "callbacks or custom_vjp."
                ) from error
        self._derivative = jax.jit(jax.vmap(moved, (None, None, 0)))

    def prox(self, w: np.ndarray) -> np.ndarray:
        with eagerly():
            return np.array(self._prox(w, np.float64(1 / self.penalty))[0])

    def stiffness(self, x: np.ndarray) -> tuple[float | np.ndarray, Times]:
        w = self.shifted(x)

        def product(v: np.ndarray) -> np.ndarray:
            with eagerly():
                (moved,) = self._derivative(w, np.float64(1 / self.penalty), np.atleast_2d(v))
                moved = np.array(moved)
            # A norm has no derivative at zero, where a prox that uses one holds x still.
            return self.penalty * np.nan_to_num(moved, nan=0, posinf=0, neginf=0).reshape(v.shape)

        return self.penalty, product


class Solver:
    """Minimises f + r. A second call, for a nearby f, starts from where the first ended."""

    def __init__(self, r: Regulariser, start: np.ndarray) -> None:
        self.r, self.x = on_host(r), np.array(start, np.float64)
        self.terms: list[_Term] = []
        if isinstance(r, OwnRegulariser):
            self.terms.append(_Own(r, len(start)))
        if r.l1 is not None or r.box is not None:
            self.terms.append(_Separable(self.r))
        if r.ball is not None:
            self.terms.append(_Ball(float(r.ball)))
        self.share, self.pull = 0.1, 0.1  # the penalty and the proximal weight, over the scale

    def solve(self, f: Smooth) -> tuple[np.ndarray, bool]:
        """The best point found, and whether its residual is at rounding error."""
        units = np.broadcast_to(f.scale, self.x.shape)
        scale = units = np.where(units > 0, units, units.max() or 1.0)
        typical = np.abs(f.gradient(np.zeros_like(self.x))) + units * np.abs(self.x)
        best, least, idle = self.x, np.inf, 0
        for _ in range(_ROUNDS):
            curvature = scale
            for term in reversed(self.terms):
                term.tighten(self.share, curvature, self.x)
                if isinstance(term, _Ball):  # pressing on it acts as a ridge penalty does
                    curvature = scale + np.linalg.norm(term.multiplier) / term.radius
            self._newton(f, scale)
            z = self._feasible()
            for term in self.terms:
                term.multiplier = term.pull(self.x)
            residual, rounding = self._residual(f, z, scale)
            # Rounding grows with x, and must not come to excuse a point that is running away.
            most = 1e-9 * _norm(typical + np.abs(f.gradient(z)), scale)
            ratio = residual / min(rounding, most) if residual else 0.0
            if f.diagonal is not None:  # on separable data the loss flattens exponentially
                scale = units * min(1e3 * (f.diagonal(self.x) / units).max(), 1.0)
            if not (np.isfinite(ratio) and (scale / units).max() > _FLAT):
                break
            idle = 0 if ratio < least / 2 else idle + 1
            if ratio < least:
                best, least = z, ratio
            if least <= 0.1 or (least <= 4 and idle) or (least <= 1e3 and idle >= 6):
                break
            self.share = min(3 * self.share, 1e3)
            if ratio > 1e3 or idle:
                self.pull = max(self.pull / 5, 1e-15)
        return best, least <= 1e3

    def _feasible(self) -> np.ndarray:
        """The z that goes with x: it has r's exact zeros, and lies exactly on its boundaries."""
        first, last = self.terms[0], self.terms[-1]
        z = first.prox(first.shifted(self.x))
        if last is not first and isinstance(last, _Ball):
            pressed = last.pull(self.x).any() and z.any()
            return z * (last.radius / np.linalg.norm(z)) if pressed else last.prox(z)
        return z

    def _residual(self, f: Smooth, z: np.ndarray, scale: np.ndarray) -> tuple[float, float]:
        """How far z is from meeting the conditions for a minimum, and how near rounding lets it."""
        slope, noise = f.gradient(z), self._noise(f, z, scale)
        if isinstance(own := self.terms[0], _Own):
            own.penalty = largest = float(scale.max())
            residual = largest * (z - own.prox(z - slope / largest))
            noise = noise + EPS * (np.abs(slope) + largest * np.abs(z))
            return _norm(residual, largest), _norm(noise, largest)
        signs, normal, outward = self.r.balance(z, slope)
        if outward:
            noise = noise + np.abs(z) * (noise @ np.abs(z) / (z @ z))
        residual = slope + np.asarray(signs + normal + outward * z)
        return _norm(residual, scale), _norm(noise + EPS * np.abs(slope), scale)

    def _noise(self, f: Smooth, x: np.ndarray, scale: np.ndarray) -> np.ndarray:
        if f.noise is not None:
            return f.noise(x)
        # Without a better estimate: the gradient is a sum of terms as large as these.
        typical = np.abs(f.gradient(np.zeros_like(x))).max() + scale * np.abs(x).max()
        return 4 * EPS * typical

    def _newton(self, f: Smooth, scale: np.ndarray) -> None:
        """Minimise f, the rounded r, and a weak pull towards the present x."""
        centre, weight = self.x, self.pull * scale

        def added(x: np.ndarray) -> np.ndarray:
            return sum((term.pull(x) for term in self.terms), weight * (x - centre))

        goal, rounding, previous = None, _norm(self._noise(f, centre, scale), scale), np.inf
        for _ in range(_NEWTON_STEPS):
            x = self.x
            gradient = f.gradient(x) + added(x)
            size = _norm(gradient, scale)
            goal = max(1e-3 * size, 0.02 * rounding) if goal is None else goal
            if not size > goal or previous / 2 < size <= 1e3 * rounding:
                return
            previous, step = size, self._step(f, gradient, weight, scale)
            line = f.along(x, step) if f.along else functools.partial(_slope, f.gradient, x, step)
            fraction = stride(lambda t: line(t) + _slope(added, x, step, t))  # noqa: B023
            self.x = x + fraction * step
            if np.abs(fraction * step).max() <= EPS / 4 * np.abs(x).max():
                return

    def _step(
        self, f: Smooth, gradient: np.ndarray, weight: np.ndarray, scale: np.ndarray
    ) -> np.ndarray:
        from scipy import linalg, sparse
        from scipy.sparse.linalg import LinearOperator, cg

        parts = [term.stiffness(self.x) for term in self.terms]
        diagonal = sum((part for part, _ in parts), weight)
        products = [product for _, product in parts if product is not None]
        hessian, size = f.hessian(self.x), len(gradient)
        if isinstance(hessian, np.ndarray):
            matrix = hessian + np.diag(diagonal) - sum(less(np.eye(size)) for less in products)
            matrix = (matrix + matrix.T) / 2
            # Rounding can leave a singular matrix slightly indefinite.
            for lift in (0.0, 1e-15, 1e-13, 1e-10, 1e-6):
                try:
                    lifted = matrix + np.diag(lift * (np.abs(np.diag(matrix)) + scale))
                    return -linalg.cho_solve(linalg.cho_factor(lifted), gradient)
                except (linalg.LinAlgError, ValueError):
                    continue
            return -gradient / (scale + diagonal)

        def times(v: np.ndarray) -> np.ndarray:
            return hessian(v) + diagonal * v - sum(less(v) for less in products)

        jacobi = 1 / (diagonal + (scale if f.diagonal is None else f.diagonal(self.x)))
        operator = LinearOperator((size, size), times, dtype=float)
        step = cg(operator, -gradient, rtol=1e-4, maxiter=2000, M=sparse.diags_array(jacobi))[0]
        return step if step @ gradient < 0 else -jacobi * gradient


def _norm(slope: np.ndarray, scale: float | np.ndarray) -> float:
    """A gradient's length, which does not depend on the units of the coordinates."""
    return float(np.linalg.norm(slope / np.sqrt(scale)))


def _slope(gradient: Times, x: np.ndarray, step: np.ndarray, t: float) -> float:
    return float(gradient(x + t * step) @ step)


def stride(slope: Callable[[float], float]) -> float:
    """The best fraction of a step. Slopes find it where values differ only by rounding."""
    from scipy.optimize import brentq

    if not (start := slope(0.0)) < 0:
        return 0.0
    if (end := slope(1.0)) <= -1e-6 * start:
        return 1.0
    return brentq(slope, 0.0, 1.0, xtol=1e-300, rtol=1e-8, disp=False) if end > 0 else 0.0


def minimise(f: Smooth, r: Regulariser, start: np.ndarray) -> np.ndarray:
    """The minimiser of f + r. It is refused unless its residual is at rounding error."""
    with np.errstate(over="ignore", invalid="ignore"):
        x, solved = Solver(r, start).solve(f)
    if not solved:
        own = ", and check that prox is the prox of a convex r" * isinstance(r, OwnRegulariser)
        raise JaxcatError(
            "The minimiser of f + r could not be solved to rounding error. Either there is none, "
            "because f + r goes on falling in some direction, or f is too flat or too badly "
            f"conditioned there. Add curvature, such as l2=1e-3, or standardize the data{own}."
        )
    return x
