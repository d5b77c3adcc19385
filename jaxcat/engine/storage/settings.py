"""A result's attributes: all that is needed to repeat it."""

import json
import platform

import jax
import numpy as np

from jaxcat._version import __version__
from jaxcat.base.describe import as_in_release_1, describe, digest, flattened
from jaxcat.base.types import Json
from jaxcat.engine.batching.devices import NUMERIC_SETTINGS, jax_settings
from jaxcat.engine.planning.grid import describe_all
from jaxcat.engine.planning.plan import Plan
from jaxcat.engine.storage.netcdf import FORMAT_VERSION


def _used(plan: Plan) -> dict[str, np.ndarray]:
    """Each number of the resolved methods, for every cell. NaN where a method lacks it."""
    used: dict[str, np.ndarray] = {}
    for family in plan.families:
        method = family.run.method
        with as_in_release_1():
            described = flattened(describe(method))
        values: dict[str, object] = {k: v for k, v in described.items() if type(v) in (int, float)}
        for leaf, (path, _) in enumerate(jax.tree.leaves_with_path(method)):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            if leaf in family.varying and name in values:
                values[name] = family.varying[leaf][0]
        for name, value in values.items():
            used.setdefault(name, np.full(plan.request.grid.size, np.nan))[family.cells] = value
    return used


def _without(description: Json, names: set[str], prefix: str = "") -> Json:
    if not isinstance(description, dict):
        return description
    return {
        key: _without(value, names, f"{prefix}{key}.")
        for key, value in description.items()
        if prefix + key not in names
    }


def _unusual_jax() -> dict[str, Json]:
    """Those of JAX's settings that change a run's numbers, and have been changed."""
    now = {name.removeprefix("jax_"): value for name, value in jax_settings()}
    usual = NUMERIC_SETTINGS.items()
    return {name: describe(now[name]) for name, value in usual if now.get(name, value) != value}


def experiment(plan: Plan) -> dict[str, Json]:
    """The settings that decide each run's numbers: all but the budget, the seeds and the records.

    "method" holds the values used. Those that differ between cells without being swept, such
    as a derived default, are under "used", as one flat list over the cells.
    """
    request, grid = plan.request, plan.request.grid
    settings: dict[str, Json] = {}
    used = _used(plan)
    if "algorithm" not in grid.keys:
        used = {name: values for name, values in used.items() if (values != values[0]).any()}
        settings["method"] = _without(describe(plan.families[0].run.method), {*used, *grid.keys})
    settings |= {k: describe(grid.base[k]) for k in ("problem", "network") if k not in grid.keys}
    settings |= grid.description()
    if used := {name: values for name, values in used.items() if name not in grid.keys}:
        settings["used"] = {name: describe_all(values) for name, values in used.items()}
    x0 = request.x0
    own = {name: f for job in plan.jobs for name, f in job.spec.metrics if f is not None}
    return settings | {
        "x0": describe(x0) if x0 is None or x0.size > 1000 else x0.tolist(),
        "dtype": request.dtype,
        "metrics": plan.variables.metrics,
        **({"own_metrics": describe(own)} if own else {}),
        "stop": describe(request.stop),
        **({"budget": describe(request.limits)} if request.limits else {}),
        **({"jax": unusual} if (unusual := _unusual_jax()) else {}),
    }


def attributes(plan: Plan, settings: dict[str, Json], single: bool) -> dict[str, str | int]:
    """A result's attributes, given the settings of its `experiment`."""
    request = plan.request
    seeds: Json = len(request.seeds) if isinstance(request.seeds, range) else [*request.seeds]
    settings = settings | {
        "steps": request.steps,
        **({"seed": request.seeds[0]} if single else {"seeds": seeds}),
        "record_every": int(request.points[1])
        if request.steps and request.record_at is None
        else None,
    }
    if "problem" in request.grid.keys or not isinstance(only := settings["problem"], dict):
        problems = [describe(problem) for problem in request.grid.choices("problem")]
    else:
        problems = [only]
    return {
        "format_version": FORMAT_VERSION,
        "settings": json.dumps(settings, ensure_ascii=False),
        "data_hash": digest([problem.get("data", problem) for problem in problems]),
        "jaxcat_version": __version__,
        "jax_version": jax.__version__,
        "numpy_version": np.__version__,
        "python_version": platform.python_version(),
        "device": plan.pool.device,
    }
