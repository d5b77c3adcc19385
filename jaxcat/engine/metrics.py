"""What can be recorded about a run, and which of it a call asks for."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcat.base.errors import JaxcatError, unknown
from jaxcat.problems.base import Problem

COSTS = ("gradients", "oracle_calls", "rounds", "bits")
RESERVED = (*COSTS, "x", "status", "stopped_at", "diverged", "step", "seed", "agent", "dim")

# Each metric's name, and the user's function for it if it is not built in.
Metrics = tuple[tuple[str, Callable[[Any], Array] | None], ...]


class View(NamedTuple):
    """What a metric may look at."""

    method: Any
    problem: Problem
    state: Any
    memory: dict[str, Array]

    @property
    def mean(self) -> Array:
        return self.state.x.mean(axis=0)


def _full_gradient(problem: Problem, point: Array) -> Array:
    return problem.gradient(jnp.broadcast_to(point, (problem.agents, problem.dim))).mean(axis=0)


def _distance(view: View) -> Array:
    return ((view.mean - lax.stop_gradient(view.problem.x_star)) ** 2).sum()


def _consensus(view: View) -> Array:
    return ((view.state.x - view.mean) ** 2).sum() / view.problem.agents


def _subproblem_gap(view: View) -> Array:
    """h_k(x̄) − h_k*, with the minimiser found by Nesterov's method."""
    _, kappa, y = view.method.subproblem(view.state)
    problem, centre = view.problem, y.mean(axis=0)
    root = jnp.sqrt((problem.L + kappa) / (problem.mu + kappa))

    def descend(_: Array, points: tuple[Array, Array]) -> tuple[Array, Array]:
        x, ahead = points
        slope = _full_gradient(problem, ahead) + kappa * (ahead - centre)
        new = ahead - slope / (problem.L + kappa)
        return new, new + (root - 1) / (root + 1) * (new - x)

    best, _ = lax.fori_loop(0, jnp.ceil(50 * root).astype(jnp.int32), descend, (view.mean,) * 2)
    pull = ((view.mean - best) * (view.mean + best - 2 * centre)).sum()
    return problem.gap(view.mean) - problem.gap(best) + kappa / 2 * pull


def _subproblem_target(view: View) -> Array:
    """ε_k = (1 − √q/3)^k (f(x̄₀) − f*)."""
    k, kappa, _ = view.method.subproblem(view.state)
    q = view.problem.mu / (view.problem.mu + kappa)
    return (1 - jnp.sqrt(q) / 3) ** k.astype(q.dtype) * view.memory["start_gap"]


_ALWAYS: dict[str, Callable[[View], Array]] = {
    "consensus": _consensus,
    "loss": lambda view: view.problem.loss(view.mean),
    "gradient_norm": lambda view: jnp.sqrt((_full_gradient(view.problem, view.mean) ** 2).sum()),
}
_WITH_OPTIMUM: dict[str, Callable[[View], Array]] = {
    "distance": _distance,
    "gap": lambda view: view.problem.gap(view.mean),
    "error": lambda view: _distance(view) + _consensus(view),
    "weighted_error": lambda view: view.memory["weighted_gap"] + view.problem.mu * _distance(view),
    "subproblem": lambda view: view.method.subproblem(view.state)[0],
    "subproblem_gap": _subproblem_gap,
    "subproblem_target": _subproblem_target,
}
_BUILT_IN = _ALWAYS | _WITH_OPTIMUM


def choose(asked: Any, method: Any, problem: Problem) -> Metrics:
    """The metrics that `metrics=asked` means here: a list is all, a dict adds to the defaults."""
    known = problem.x_star is not None
    own = problem.metrics()
    usual = ("distance", "gap", "consensus") if known else ("loss", "gradient_norm", "consensus")
    chosen: dict[str, Any] = dict.fromkeys([*usual, *own])
    if isinstance(asked, Mapping):
        chosen.update(asked)
    elif isinstance(asked, Sequence) and not isinstance(asked, str):
        chosen = {str(getattr(m, "__name__", m)): m if callable(m) else None for m in asked}
    elif asked is not None:
        raise JaxcatError(
            "metrics must be a list of names, such as ['distance'], or a dict of functions "
            f"to record as well, not {asked!r}."
        )
    for name, function in chosen.items():
        if function is None:
            _check_built_in(name, method, problem)
        elif not (isinstance(name, str) and name.isidentifier() and callable(function)):
            raise JaxcatError(
                f"The metric {name!r} needs a plain name and a function, as in "
                "metrics={'norm': lambda x: (x**2).sum()}."
            )
        elif name in (*RESERVED, *_BUILT_IN, *own):
            raise JaxcatError(
                f"The name {name!r} is taken in a result. Call your metric otherwise."
            )
    return tuple(chosen.items())


def _check_built_in(name: str, method: Any, problem: Problem) -> None:
    if name in COSTS:
        raise JaxcatError(f"{name} is always recorded. Leave it out of metrics.")
    if name not in (valid := [*_BUILT_IN, *problem.metrics()]):
        raise unknown("metric", name, valid)
    if name in _WITH_OPTIMUM and problem.x_star is None:
        raise JaxcatError(
            f"The metric {name} needs x*, which this problem does not have. Record loss or "
            "gradient_norm, or give the problem x_star."
        )
    if name.startswith("subproblem") and not hasattr(method, "subproblem"):
        raise JaxcatError(
            f"The metric {name} needs a method with subproblems, not {type(method).__name__}."
        )
    step_size = getattr(method, "step_size", None)
    if name == "weighted_error" and (step_size is None or callable(step_size)):
        raise JaxcatError("The metric weighted_error needs a method with a constant step_size.")


def first_memory(metrics: Metrics, view: View) -> dict[str, Array]:
    """What the metrics that depend on the past must carry from the start."""
    memory, names = {}, dict(metrics)
    if "subproblem_target" in names:
        memory["start_gap"] = view.problem.gap(view.mean)
    if "weighted_error" in names:
        memory["weighted_gap"] = view.problem.gap(view.mean)
        memory["weight"] = jnp.zeros((), view.state.x.dtype)
    return memory


def remember(view: View) -> dict[str, Array]:
    """The memory after the iterate in `view` has been added to it."""
    memory = view.memory
    if "weight" not in memory:
        return memory
    # Theorem 1's weights overflow, so keep their sum in units of the newest one.
    weight = 1 + memory["weight"] * (1 - view.problem.mu * view.method.step_size / 2)
    change = (view.problem.gap(view.mean) - memory["weighted_gap"]) / weight
    return {**memory, "weight": weight, "weighted_gap": memory["weighted_gap"] + change}


def evaluate(metrics: Metrics, view: View) -> dict[str, Array]:
    """Each metric's value, as a scalar of x's type."""
    values = {}
    for name, function in metrics:
        if function is not None:
            value = function(view.problem.params(view.mean))
        elif name in _BUILT_IN:
            value = _BUILT_IN[name](view)
        else:
            value = view.problem.metrics()[name](view.mean)
        if [jnp.shape(leaf) for leaf in jax.tree.leaves(value)] != [()]:
            raise JaxcatError(f"The metric {name} must return one number, not {value!r}.")
        values[name] = jnp.asarray(value).astype(view.state.x.dtype)
    return values
