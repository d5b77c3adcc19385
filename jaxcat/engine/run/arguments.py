"""Checks of the arguments that `simulate`, `run` and `sweep` share."""

import contextlib
from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from jaxcat.base import checks
from jaxcat.base.errors import JaxcatError
from jaxcat.methods.base import Method, check_method
from jaxcat.methods.registry import check_pairing
from jaxcat.networks.base import Network
from jaxcat.problems.base import Problem
from jaxcat.theory.constants import Constants
from jaxcat.theory.duration import in_words, rough_seconds

T = TypeVar("T")

MAX_STEPS = 2_000_000_000  # the counters are 32-bit
MAX_RECORDS = 50_000_000
_USUAL_RECORDS = 500


def check_steps(steps: object) -> int:
    """The budget, as an int."""
    steps = checks.count("steps", steps, least=0)
    if steps > MAX_STEPS:
        raise JaxcatError(
            f"steps={steps:,} is beyond the limit of {MAX_STEPS:,} for one run, and would "
            f"take {in_words(rough_seconds(min(steps, 10**300)))} at a microsecond a step. "
            "Ask for fewer."
        )
    return steps


def check_dtype(dtype: object) -> str:
    """The precision, as "float64" or "float32"."""
    with contextlib.suppress(TypeError):
        dtype = np.dtype(dtype).name  # type: ignore[call-overload]
    return checks.choice("dtype", dtype, ("float64", "float32"))


def recorded_steps(steps: int, record_every: object, record_at: object = None) -> np.ndarray:
    """The `step` coordinate. It always holds the start and the end."""
    if record_at is not None:
        if record_every is not None:
            raise JaxcatError("Give record_every or record_at, not both.")
        if not isinstance(record_at, Iterable) or np.ndim(record_at) != 1:  # type: ignore[arg-type]
            raise JaxcatError(f"record_at must be a list of steps, not {record_at!r}.")
        points = [checks.count("each step of record_at", at, 0, steps) for at in record_at]
        return np.unique(np.array([0, *points, steps], np.int64))
    if record_every is None:
        # Each rung divides the next, so a longer run's points lie on a shorter run's grid.
        ladder = (base * 10**power for power in range(10) for base in (1, 5))
        record_every = next(every for every in ladder if steps <= _USUAL_RECORDS * every)
    every = checks.count("record_every", record_every)
    if steps // every > MAX_RECORDS:
        raise JaxcatError(
            f"Recording every {every} of {steps:,} steps needs {56e-9 * steps / every:.1f} GB of "
            f"memory for each run. Pass record_every={-(-steps // MAX_RECORDS)} or more."
        )
    return np.append(np.arange(0, steps, every, dtype=np.int64), steps)


def check_kind(name: str, value: T) -> T:
    """`value`, if it is the kind of object that the argument `name` takes."""
    if name not in ("problem", "network"):
        check_method(name, value)
    elif not isinstance(value, Problem if name == "problem" else Network):
        raise JaxcatError(
            f"{name} must come from jc.{name}s, not be a {type(value).__name__}. The arguments "
            "are, in order: method, problem, network, steps."
        )
    return value


def ready(method: Method, problem: Problem, constants: Constants) -> tuple[Method, Problem]:
    """The method with its defaults, and the problem in the form that it calls for."""
    check_pairing(method, problem, constants.network)
    method = method.resolve(constants)
    problem = problem.for_conjugate() if method.needs.conjugate else problem
    return method, problem.for_local() if method.needs.local else problem
