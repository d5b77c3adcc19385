"""The regulariser r of a composite problem: its value, its prox, and its part of the gap."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxcat.base import checks, code
from jaxcat.base.errors import JaxcatError, either
from jaxcat.base.host import eagerly
from jaxcat.base.pytree import pytree
from jaxcat.base.types import AnyArray, Real

NAMES = ("l1", "box", "ball", "regulariser")  # the arguments that every problem takes

Value: TypeAlias = Callable[[Array], Real]
Prox: TypeAlias = Callable[[Array, Array], Array]
Bound: TypeAlias = float | AnyArray

Penalty: TypeAlias = Real | None
Box: TypeAlias = Sequence[ArrayLike | None] | None
Own: TypeAlias = tuple[Value, Prox] | None

_ON_BOUNDARY = 8  # roundings, within which a point inside a constraint counts as on it


class Balance(NamedTuple):
    """The subgradient of r that cancels ∇f(x*): signs + normal + outward · x*."""

    signs: AnyArray  # (dim,), of the l1 term or of the user's own r
    normal: AnyArray  # (dim,), of the box: positive at an upper bound, negative at a lower one
    outward: Real  # of the ball


@pytree
class Regulariser:
    """l1·‖x‖₁, with x kept in a box or in a ball. A part that is None is absent."""

    l1: Real | None = None
    box: tuple[Bound, Bound] | None = None
    ball: Real | None = None

    @property
    def idle(self) -> bool:
        """Whether r is known to be zero everywhere."""
        alone = self.box is None and self.ball is None and self.l1 is not None
        return alone and not checks.is_traced(self.l1) and bool(self.l1 == 0)

    def arguments(self) -> dict[str, object]:
        """What `regulariser` makes this from."""
        return {"l1": self.l1, "box": self.box, "ball": self.ball}

    def prox(self, z: Array, t: Real) -> Array:
        """Row i is argmin r(x) + ‖x − z_i‖²/(2 t_i)."""
        # Shrinking and then projecting is the prox of the sum, for a box and for a ball about 0.
        if self.l1 is not None:
            reach = jnp.asarray(t * self.l1, z.dtype).reshape(-1, 1)
            z = z - jnp.clip(z, -reach, reach)
        if self.box is not None:
            z = jnp.clip(z, *(jnp.asarray(bound, z.dtype).reshape(1, -1) for bound in self.box))
        if self.ball is not None:
            squared = (z * z).sum(1, keepdims=True)
            outside = squared > self.ball**2
            z = z * jnp.where(outside, self.ball / jnp.sqrt(jnp.where(outside, squared, 1)), 1)
        return z

    def value(self, point: Array, agents: int) -> Array:
        """r at a point that may be the mean of that many rows, and so carry their rounding."""
        value = 0.0 if self.l1 is None else self.l1 * jnp.abs(point).sum()
        return jnp.where(self._outside(point, agents), jnp.inf, value).astype(point.dtype)

    def value_at_optimum(self, x: np.ndarray) -> float:
        """r at a feasible point on the host."""
        return 0.0 if self.l1 is None else float(self.l1) * float(np.abs(x).sum())

    def balance(self, x: np.ndarray, slope: np.ndarray) -> Balance:
        """The subgradient of r at x that comes nearest to cancelling `slope`."""
        l1, outward, normal = float(self.l1 or 0.0), 0.0, np.zeros_like(x)
        signs = np.where(x == 0, np.clip(-slope, -l1, l1), l1 * np.sign(x))
        rest = -slope - signs
        if self.box is not None:
            low, high = self.box
            normal = np.where(np.where(rest > 0, x >= high, x <= low), rest, 0.0)
        if self.ball is not None and x @ x >= (1 - 1e-12) * float(self.ball) ** 2:
            outward = max(float(rest @ x / (x @ x)), 0.0)
        return Balance(signs, normal, outward)

    def excess(self, point: Array, best: AnyArray, balance: Balance, agents: int) -> Array:
        """r(x) − r(x*) + ∇f(x*)ᵀ(x − x*), as a sum of terms of which none is negative."""
        near, total = _ON_BOUNDARY * float(jnp.finfo(point.dtype).eps), jnp.zeros((), point.dtype)
        if self.l1 is not None:
            size = jnp.abs(point)
            total += ((self.l1 - balance.signs * jnp.sign(point)) * size).sum()
            # This is zero, but makes the derivative in l1 that of f + r less that of f*.
            total -= (self.l1 - lax.stop_gradient(self.l1)) * jnp.abs(best).sum()
        if self.box is not None:
            low, high = self.box
            wall = jnp.where(balance.normal > 0, high, jnp.where(balance.normal < 0, low, 0))
            room = jnp.sign(balance.normal) * (wall - point)
            total += (jnp.abs(balance.normal) * _beyond(room, near * jnp.abs(wall))).sum()
        if self.ball is not None:
            room = _beyond(self.ball**2 - (point * point).sum(), 2 * near * self.ball**2)
            total += balance.outward / 2 * (((point - best) ** 2).sum() + room)
        return jnp.where(self._outside(point, agents), jnp.inf, total)

    def _outside(self, point: Array, agents: int) -> Array | bool:
        slack = _slack(point, agents)
        if self.box is not None:
            low, high = self.box
            below, above = point < low - slack * jnp.abs(low), point > high + slack * jnp.abs(high)
            return (below | above).any()
        return False if self.ball is None else (point**2).sum() > (1 + 2 * slack) * self.ball**2


@pytree
class OwnRegulariser(Regulariser):
    """The user's r, as functions of one flat x."""

    functions: Own = None

    def arguments(self) -> dict[str, object]:
        return {"regulariser": self.functions}

    def fingerprint(self, dim: int) -> str:
        """What the two functions compute now."""
        x, t = jax.ShapeDtypeStruct((dim,), np.float64), jax.ShapeDtypeStruct((), np.float64)
        with eagerly():
            return code.fingerprint(lambda x, t: (self.plain(x), self.one(x, t)), x, t)

    def one(self, z: Array, t: Real) -> Array:
        """The prox of one point."""
        assert self.functions is not None
        return jnp.asarray(self.functions[1](z, jnp.asarray(t, z.dtype)), z.dtype)

    def plain(self, point: Array) -> Array:
        """r, with no allowance for rounding."""
        assert self.functions is not None
        return jnp.asarray(self.functions[0](point), point.dtype)

    def prox(self, z: Array, t: Real) -> Array:
        return jax.vmap(self.one)(z, jnp.broadcast_to(t, (len(z), 1))[:, 0])

    def value(self, point: Array, agents: int) -> Array:
        # As t falls to zero, the prox becomes the projection on the points where r is finite.
        inside = self.one(lax.stop_gradient(point), float(jnp.finfo(point.dtype).eps) ** 2)
        near = ((inside - point) ** 2).sum() <= _slack(point, agents) ** 2 * (point**2).sum()
        value = self.plain(point)
        return jnp.where(jnp.isposinf(value) & near, self.plain(inside), value)

    def value_at_optimum(self, x: np.ndarray) -> float:
        with eagerly(), code.afresh(self):
            value = float(self.plain(jnp.asarray(x)))
        if not math.isfinite(value):
            raise JaxcatError(
                f"The regulariser's value is {value} at a point that its own prox returned. If it "
                "is a constraint, let value allow for rounding, as in norm <= radius * (1 + 1e-6)."
            )
        return value

    def balance(self, x: np.ndarray, slope: np.ndarray) -> Balance:
        return Balance(-slope, np.zeros_like(x), 0.0)

    def excess(self, point: Array, best: AnyArray, balance: Balance, agents: int) -> Array:
        change = self.value(point, agents) - self.value(jnp.asarray(best, point.dtype), agents)
        total = change - ((point - best) * balance.signs).sum()
        return total - lax.stop_gradient(jnp.minimum(total, 0))


def _slack(point: Array, agents: int) -> float:
    """The relative error by which the mean of feasible rows can lie outside."""
    return (64 + agents) * float(jnp.finfo(point.dtype).eps)


def _beyond(room: Array, rounding: Real) -> Array:
    """`room`, or zero where it is only rounding. Its derivative stays."""
    return room - lax.stop_gradient(jnp.where(room > rounding, 0, room))


def regulariser(
    dim: int,
    l1: object = None,
    box: object = None,
    ball: object = None,
    regulariser: object = None,
) -> Regulariser | None:
    """The r that a problem's arguments ask for, or None."""
    parts = {"l1": l1, "box": box, "ball": ball}
    given = [name for name, part in parts.items() if part is not None]
    if regulariser is not None:
        if given:
            raise JaxcatError(
                f"Give regulariser or {given[0]}, not both: the prox of a sum does not follow "
                "from those of its terms. Write one regulariser for the sum."
            )
        return _own(dim, regulariser)
    if box is not None and ball is not None:
        raise JaxcatError(
            "Give box= or ball=, not both: the projection on their intersection has no closed form."
            + either(" Pass your own as regulariser=(value, prox).", "")
        )
    if not given:
        return None
    return Regulariser(
        None if l1 is None else checks.number("l1", l1, least=0),
        None if box is None else _box(dim, box),
        None if ball is None else checks.positive("ball", ball),
    )


def _box(dim: int, box: object) -> tuple[Bound, Bound]:
    if not isinstance(box, tuple | list | np.ndarray | Array) or _length(box) != 2:
        raise JaxcatError(f"box must be a pair (low, high), not {box!r:.60}.")
    low, high = _bound(dim, "low", box[0], -math.inf), _bound(dim, "high", box[1], math.inf)
    if not checks.is_traced((low, high)):
        lows, highs = np.broadcast_arrays(np.ravel(low), np.ravel(high))
        if (empty := (lows > highs) | np.isposinf(lows) | np.isneginf(highs)).any():
            at = int(empty.argmax())
            place = f" at entry {at}" * (len(empty) > 1)
            raise JaxcatError(
                f"box is empty{place}: no number lies from low, {lows[at]:g}, up to high, "
                f"{highs[at]:g}. Give the lower bound first."
            )
    return low, high


def _length(pair: Sequence[object] | AnyArray) -> int:
    return 0 if checks.is_scalar(pair) else len(pair)


def _bound(dim: int, name: str, value: object, absent: float) -> Bound:
    if value is None:
        return absent
    wanted = f"box's {name} must be a number, None, or an array of shape ({dim},)"
    try:
        bound = value if isinstance(value, jax.core.Tracer) else np.array(value)
    except (ValueError, TypeError):
        raise JaxcatError(f"{wanted}, not {value!r:.60}.") from None
    if bound.shape not in ((), (dim,)):
        raise JaxcatError(f"{wanted}, not one of shape {bound.shape}.")
    if not isinstance(bound, np.ndarray):
        return bound * 1.0
    if bound.dtype.kind not in "fiu" or np.isnan(bound).any():
        raise JaxcatError(f"{wanted}, not {value!r:.60}.")
    return bound.astype(np.float64) if bound.ndim else float(bound)


def _own(dim: int, pair: object) -> OwnRegulariser:
    if not (isinstance(pair, tuple | list) and len(pair) == 2 and all(map(callable, pair))):
        raise JaxcatError(
            "regulariser must be a pair of functions (value, prox), called as value(x) and "
            f"prox(z, t), not {pair!r:.60}. For a multiple of ‖x‖₁, pass l1."
        )
    x, t = jax.ShapeDtypeStruct((dim,), np.float64), jax.ShapeDtypeStruct((), np.float64)
    calls = [("value(x)", (x,), ()), ("prox(z, t)", (x, t), (dim,))]
    for function, (call, inputs, shape) in zip(pair, calls, strict=True):
        try:
            with eagerly(), code.afresh(function):
                answer = jax.eval_shape(functools.partial(function), *inputs)
        except Exception as error:
            raise JaxcatError(
                f"The regulariser's {call} fails for a vector of shape ({dim},): "
                f"{type(error).__name__}: {str(error).partition(chr(10))[0]} It must be written "
                "with jax.numpy, and the pair's order is (value, prox)."
            ) from error
        if checks.shape_of(answer) != shape:
            raise JaxcatError(
                f"The regulariser's {call} must return "
                f"{f'an array of shape {shape}' if shape else 'one number'}, not "
                f"{jax.tree.map(np.shape, answer)}."
            )
    return OwnRegulariser(functions=(_hashable(pair[0]), _hashable(pair[1])))


def _hashable(function: Callable[..., Array]) -> Callable[..., Array]:
    """A static field is hashed, which a callable dataclass or a module with arrays cannot be."""
    try:
        hash(function)
    except TypeError:
        return functools.partial(function)
    return function
