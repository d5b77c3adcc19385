"""`tune`: one method's best parameters."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxcat.base import checks
from jaxcat.base.describe import describe
from jaxcat.base.errors import JaxcatError, either
from jaxcat.base.types import PathLike
from jaxcat.engine.progress import bar
from jaxcat.engine.run.costs import Cost
from jaxcat.methods.base import Method, check_method
from jaxcat.networks.base import Network
from jaxcat.problems.base import Problem
from jaxcat.study import reading
from jaxcat.study.entrants import by_name, entrants
from jaxcat.study.search.cells import Cells, Over, Points
from jaxcat.study.search.memory import Memory
from jaxcat.study.search.setting import MAX_GRIDS, SEEDS, AskedMetric, Brief
from jaxcat.study.search.tuner import Found, Tuner

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@dataclasses.dataclass(frozen=True, eq=False)
class Tuned:
    """What `jc.tune` found.

    With `over=`, the method and each parameter are arrays over its dimensions, as in
    `tuned.method.sel(agents=8).item()`, and the trials and the notes name their cell.

    Attributes:
        method: The best method, with every default filled in.
        parameters: Its tuned values, by key.
        result: Its runs on seeds that the tuning never saw.
        trials: Each candidate, best first, with the number of tuning seeds that `missed` the
            accuracy and the others' mean `cost`, or its `final` value if the goal is the budget
            or no seed got there. `cut_short` marks those that were ended once they had fallen
            behind, whose numbers hold only for as long as they ran.
        notes: What kept the search from a clear minimum: a plateau, a bound or `max_grids`.
    """

    method: Any  # a Method, or a DataArray of them
    parameters: dict[str, Any]  # floats and counts, or DataArrays
    result: "xr.Dataset" = dataclasses.field(repr=False)
    trials: "pd.DataFrame" = dataclasses.field(repr=False)
    notes: list[str]


def _rows(tuner: Tuner, found: Found) -> list[dict[str, float]]:
    setting, rows = tuner.setting, []
    for values, trial in found.trials:
        outcome = {"missed": min(trial.misses, len(tuner.seeds)), "cost": trial.cost}
        ending = {"final": setting.measure.sign * trial.final, "cut_short": trial.cut}
        rows.append({**values, **(outcome if setting.levels else {}), **ending})
    return rows


def _warn(tuner: Tuner, found: Found, where: str) -> None:
    levels, brief = tuner.setting.levels, tuner.setting.brief
    if found.notes == ["every candidate diverged"]:
        run = either("jc.run", "jaxcat run")
        text = (
            f"Every candidate diverged. Check the problem with {run}, or start from smaller steps."
        )
    elif levels and found.trials[0][1].misses >= len(tuner.seeds):
        within = "the budget" if brief.budget else f"{brief.steps:,} steps"
        text = (
            f"No candidate reached {levels[0]:g}{' and stayed there' * tuner.stay} in {within}, "
            "so the best is the one that ends nearest. Raise steps, or loosen accuracy."
        )
    else:
        return
    warnings.warn(where + text, RuntimeWarning, stacklevel=3)


def tune(
    method: Method | str,
    problem: Problem,
    network: Network,
    steps: int,
    *,
    accuracy: float | None = None,
    metric: AskedMetric = None,
    cost: Cost = "gradients",
    relative: bool | None = None,
    parameters: Sequence[str] | None = None,
    seeds: int | Sequence[int] = SEEDS,
    tuning_seeds: int | Sequence[int] | None = None,
    max_grids: int = MAX_GRIDS,
    progress: bool = True,
    stay: bool | None = None,
    over: Over = None,
    points: Points = None,
    budget: Mapping[Cost, float] | None = None,
    checkpoint: PathLike | None = None,
    **options: Any,
) -> Tuned:
    """Find a method's best parameters: the best final value, or the least cost to an accuracy.

    A first grid spans about six decades of each parameter around the method's own values, which
    are always tried. Later grids sample around the best point of several valleys, down to steps
    of 4%, until they gain less than 1%. Runs that cannot win are ended early.

    Args:
        method: A method, or a built-in one's name.
        accuracy: The target. Without one, the goal is the metric's best value at the end.
        metric: As in `jc.cost_to_reach`, or a function of your own, or its name in `metrics=`.
        cost, relative: As in `jc.cost_to_reach`.
        parameters: The keys to tune, such as "inner.step_size": up to four positive floats, and
            any counts. By default the method's `tunable`, and a `decay` that you have not set.
            If the cost or the budget counts communication, loop lengths that you have not set
            (`local_steps`, `gossip_rounds`, `inner_steps`) are tuned too.
        seeds: Those of the result: a count, or a list.
        tuning_seeds: Those of the search, which must be others. By default three, or one if
            nothing in the problem, the network or the method is random.
        max_grids: The most grids to try, for each accuracy and each loop length.
        stay: Whether a run counts only from when it stays at the accuracy to the end of the
            budget. By default it does if anything in the run is random.
        over, points: As in `jc.sweep`, with keys that vary the problem or the network. Each cell
            is tuned apart, and the result gains their dimensions.
        budget: Limits on any cost, such as {"rounds": 500}, as in `jc.sweep`.
        checkpoint: A folder. The same call goes on from the grids and runs that it has finished.
        options: `x0`, `dtype`, `metrics`, `iterates`, `batching`, `memory_limit`, `devices`,
            `shard` and `cluster`, as in `jc.sweep`.

    Example:
        >>> problem = jc.problems.synthetic(agents=4, dim=3, condition=10)
        >>> tuned = jc.tune(jc.methods.DSGD(), problem, jc.networks.ring(4), steps=50)
        >>> 1.6 < tuned.parameters["step_size"] < 1.9, tuned.result.sizes["seed"]
        (True, 5)
    """
    import pandas as pd

    given = by_name(method) if isinstance(method, str) else check_method("method", method)
    if accuracy is not None and not checks.is_scalar(accuracy):
        raise JaxcatError(
            f"accuracy must be one number, not {accuracy!r}. jc.compare takes several."
        )
    brief = Brief(
        steps,
        accuracy,
        metric,
        cost,
        relative,
        stay,
        seeds,
        tuning_seeds,
        max_grids,
        budget,
        options,
    )
    cells, memory = Cells(brief, problem, network, over, points), Memory(checkpoint)
    entrants([given], cells)
    tuners = [Tuner(setting, given, memory, parameters) for setting in cells.settings]
    if not all(tuner.keys for tuner in tuners):
        raise JaxcatError(
            f"{given!r} has nothing to tune: it needs a positive float, such as step_size, that "
            "it lets change. Name one with parameters=[...], or use jc.sweep."
        )
    found, parts, rows, notes = [], [], [], []
    for tuner, place, label in zip(tuners, cells.places, cells.labels, strict=True):
        where = f"With {label}: " * bool(label)
        with bar(brief.max_grids, checks.flag("progress", progress), f"tuning {label}") as shown:
            tuner.advance = shown.update
            (best,) = tuner.find()
        _warn(tuner, best, where)
        found.append(best)
        parts.append(tuner.final_runs([best.method], progress=progress))
        rows += [place | row for row in _rows(tuner, best)]
        notes += [where + note for note in best.notes]

    result, values = cells.joined(parts), [best.parameters for best in found]
    if any(tuner.stay for tuner in tuners):
        result["must_stay"] = cells.array([tuner.stay for tuner in tuners])
    tuning = {"seeds": max((tuner.seeds for tuner in tuners), key=len), "notes": notes}
    if not cells.grid.axes:
        result = cells.described(result, (), tuning=tuning | {"parameters": values[0]})
        return Tuned(found[0].method, values[0], result, pd.DataFrame(rows), notes)
    result["curve_parameters"] = cells.array([reading.listed(one) for one in values])
    result = cells.described(
        result, (), tuning=tuning | {"parameters": values}, method=describe(given)
    )
    keys = dict.fromkeys(key for one in values for key in one)
    arrays = {key: cells.array([one.get(key, float("nan")) for one in values]) for key in keys}
    methods = cells.array([best.method for best in found], object)
    return Tuned(methods, arrays, result, pd.DataFrame(rows), notes)
