"""What makes a class a method, and how its defaults are filled in."""

import dataclasses
import numbers
import re
from collections.abc import Callable
from typing import Any, Protocol, TypeVar, dataclass_transform

from jax import Array

from jaxcat.base import checks
from jaxcat.base.errors import JaxcatError
from jaxcat.base.pytree import pytree, replace
from jaxcat.base.recipe import call_text
from jaxcat.methods.context import Context
from jaxcat.theory.constants import Constants

M = TypeVar("M")

# The types of parameters that are None until resolved, and may be traced after.
Real = float | Any
Count = int | Any


class Method(Protocol):
    """`init` and `step` over a state whose `x` has shape (agents, dim). See `method`."""

    def init(self, x: Array, ctx: Context) -> Any: ...

    def step(self, state: Any, ctx: Context) -> Any: ...


def parameter(check: Callable[[str, Any], Any], default: Any = None) -> Any:
    """A method's field, whose value passes through `check(name, value)` unless it is None."""
    return dataclasses.field(default=default, metadata={"check": check})


def _as_float(name: str, value: Any) -> Any:
    # A whole number would be static, and so could be neither swept cheaply nor differentiated.
    return checks.number(name, value) if isinstance(value, numbers.Real) else value


def _as_int(name: str, value: Any) -> Any:
    return checks.count(name, value, least=-(2**31)) if isinstance(value, numbers.Real) else value


def _check_of(field: dataclasses.Field) -> Callable[[str, Any], Any]:
    if "check" in field.metadata:
        return field.metadata["check"]
    if field.name == "step_size":
        return checks.positive
    if re.search(r"\b(float|Real)\b", str(field.type)):
        return _as_float
    return _as_int if re.search(r"\b(int|Count)\b", str(field.type)) else lambda _, value: value


def _repr(self: Any) -> str:
    given = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.repr}
    return call_text(type(self).__name__, {k: v for k, v in given.items() if v is not None})


@dataclass_transform(frozen_default=True)
def method(cls: type[M]) -> type[M]:
    """Turn a class with `init(x, ctx)` and `step(state, ctx)` into a method.

    It becomes a frozen dataclass and a pytree. Its floats are leaves, which a sweep varies
    without compiling again; its ints, strings and functions are static. The state is a named
    tuple whose `x` has shape (agents, dim). The class may also have:

    - `resolve(self, constants)`, which returns a copy with defaults filled in (see `Constants`);
    - `needs`, a `jc.methods.Needs`; without it a method is taken to run on anything;
    - `positions`, the state's fields that Catalyst's warm start moves, by default `("x",)`;
    - `exact = True`, if a constant step reaches x* when gradients have no noise;
    - `tunable`, one or two positive float fields that `jc.tune` searches on a log scale;
    - `advice`, a sentence for the user on what to change when it diverges.

    Example:
        >>> from typing import NamedTuple
        >>> class State(NamedTuple):
        ...     x: object
        >>> @jc.method
        ... class MixThenDescend:
        ...     step_size: float
        ...     def init(self, x, ctx):
        ...         return State(x)
        ...     def step(self, state, ctx):
        ...         x = ctx.gossip(state.x)
        ...         return State(x - self.step_size * ctx.gradient(x))
        >>> problem = jc.problems.synthetic(agents=4, dim=3, condition=10)
        >>> result = jc.run(MixThenDescend(1.0), problem, jc.networks.ring(4), steps=200)
        >>> bool(result.distance[-1] < 1e-10)
        True
    """
    for name in ("init", "step"):
        if not callable(getattr(cls, name, None)):
            raise JaxcatError(
                f"{cls.__name__} has no {name}. A method needs init(self, x, ctx) and "
                "step(self, state, ctx)."
            )
    own = getattr(cls, "__post_init__", None)
    own = getattr(own, "own", own)  # a subclass checks its inherited fields itself
    field_checks: list[tuple[str, Callable[[str, Any], Any]]] = []

    def check_fields(self: Any) -> None:
        for name, check in field_checks:
            if self.__dict__[name] is not None:
                self.__dict__[name] = check(name, self.__dict__[name])
        if own:
            own(self)

    check_fields.own = own  # type: ignore[attr-defined]
    cls.__post_init__ = check_fields  # type: ignore[attr-defined]
    if "__repr__" not in cls.__dict__:
        cls.__repr__ = _repr  # type: ignore[method-assign,assignment]
    made: Any = pytree(cls, eq=True)
    field_checks.extend((field.name, _check_of(field)) for field in dataclasses.fields(made))
    return made


def check_method(name: str, value: Any) -> Any:
    """`value`, if it is a method."""
    if isinstance(value, type) and hasattr(value, "step"):
        raise JaxcatError(f"{name} is the class {value.__name__}. Call it: {value.__name__}().")
    if not (hasattr(value, "__pytree_fields__") and hasattr(value, "step")):
        raise JaxcatError(
            f"{name} must be a method, such as jc.methods.DSGD(), or an instance of a class "
            f"decorated with @jc.method, not {type(value).__name__}."
        )
    return value


def fill(method: M, **defaults: Any) -> M:
    """A copy of `method` whose fields that are None take these defaults.

    A default may be a function of no arguments, called only if it is needed.

    Example:
        >>> jc.methods.fill(jc.methods.DSGD(), step_size=lambda: 1 / 4)
        DSGD(step_size=0.25)
    """
    missing = {
        name: value() if callable(value) else value
        for name, value in defaults.items()
        if getattr(method, name) is None
    }
    return replace(method, **missing) if missing else method


def resolved(method: Any, constants: Constants) -> Any:
    """`method` with every default derived."""
    return method.resolve(constants) if hasattr(method, "resolve") else method
