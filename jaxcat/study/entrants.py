"""Which methods take part in a comparison, and under what names."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxcat.base import checks
from jaxcat.base.errors import JaxcatError, unknown
from jaxcat.engine import arguments
from jaxcat.methods.base import Real, check_method, fill, method, parameter
from jaxcat.methods.context import Context
from jaxcat.methods.defaults import where
from jaxcat.methods.needs import Needs, needs_of
from jaxcat.methods.registry import registry
from jaxcat.problems.base import Problem
from jaxcat.theory.constants import Constants

DECAYING = "DSGD-decay"


class _State(NamedTuple):
    x: Array  # (agents, dim)
    t: Array  # steps taken


@method
class DecayingDSGD:
    """`DSGD(lambda t: step_size / (1 + rate * t))`, with both numbers open to tuning.

    Catalyst shrinks its steps, so a constant step alone would be too weak a baseline.
    """

    step_size: Real = None
    rate: Real = parameter(checks.positive)

    needs = Needs("doubly stochastic", smooth=True)
    tunable = ("step_size", "rate")

    def resolve(self, c: Constants) -> Self:
        rate = where(c.mu > 0, c.mu / c.L, 10 / (c.steps or 1))
        return fill(self, step_size=1 / c.L, rate=rate)

    def init(self, x: Array, ctx: Context) -> _State:
        return _State(x, jnp.zeros((), jnp.int32))

    def step(self, state: _State, ctx: Context) -> _State:
        size = self.step_size / (1 + self.rate * state.t.astype(state.x.dtype))
        return _State(ctx.gossip(state.x - size * ctx.gradient(state.x)), state.t + 1)


def _known() -> dict[str, Any]:
    return registry() | {DECAYING: DecayingDSGD}


def by_name(name: str) -> Any:
    """A built-in method with its defaults. Case does not matter."""
    for known, made in _known().items():
        if known.lower() == name.lower():
            return made()
    raise unknown("method", name, _known())


def _named(methods: Any) -> dict[str, Any]:
    def made(entry: Any) -> Any:
        return by_name(entry) if isinstance(entry, str) else check_method("each of methods", entry)

    def name(entry: Any) -> str:
        return DECAYING if isinstance(entry, DecayingDSGD) else type(entry).__name__

    if isinstance(methods, Mapping):
        pairs = [(str(key), made(entry)) for key, entry in methods.items()]
    else:
        several = isinstance(methods, Sequence) and not isinstance(methods, str)
        listed = [made(entry) for entry in (methods if several else [methods])]
        names = [name(entry) for entry in listed]
        pairs = [
            (n if names.count(n) == 1 else repr(m), m) for n, m in zip(names, listed, strict=True)
        ]
    if not pairs:
        raise JaxcatError("methods is empty. Name some, or pass None for all that apply.")
    if len(dict(pairs)) < len(pairs):
        raise JaxcatError("Two of methods have the same name. Pass a dict of name: method.")
    return dict(pairs)


def entrants(
    methods: Any, problem: Problem, constants: Constants
) -> tuple[dict[str, Any], dict[str, str]]:
    """The methods by name, and the reason for each built-in one that is left out.

    One that was asked for, and cannot run, is refused.
    """
    named, skipped = _named(sorted(_known(), key=str.lower) if methods is None else methods), {}
    for name, entry in named.items():
        if methods is None and (reason := needs_of(entry).unmet(problem, constants.network)):
            skipped[name] = f"needs {reason}"
            continue
        try:
            arguments.ready(entry, problem, constants)
        except JaxcatError as error:
            if methods is not None:
                raise
            skipped[name] = str(error)
    if len(skipped) == len(named):
        raise JaxcatError(f"No built-in method can run here. Subgradient: {skipped['Subgradient']}")
    return {name: entry for name, entry in named.items() if name not in skipped}, skipped
