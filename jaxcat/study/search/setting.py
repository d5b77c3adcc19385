"""What `tune` and `compare` are asked, checked, and what follows for one problem and network."""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcat.base import checks, code
from jaxcat.base.describe import describe
from jaxcat.base.errors import JaxcatError, either, unknown
from jaxcat.base.recipe import name_of
from jaxcat.base.types import AnyArray
from jaxcat.engine.planning.grid import Grid
from jaxcat.engine.planning.request import Request, check_seeds
from jaxcat.engine.run import arguments, metrics
from jaxcat.engine.run.costs import Cost, check_budget, check_cost
from jaxcat.engine.run.own_metrics import Function, OwnMetric
from jaxcat.engine.storage import manifest
from jaxcat.engine.sweep import DivergenceWarning, planned, sweep
from jaxcat.methods import DSGD
from jaxcat.methods.accounts import TRAFFIC
from jaxcat.methods.base import Method
from jaxcat.methods.view import View
from jaxcat.networks.base import Network
from jaxcat.problems.base import Problem
from jaxcat.study.accuracy import check_accuracies
from jaxcat.study.reading import TO_ZERO, Measure
from jaxcat.theory.constants import check_x0, constants_of

if TYPE_CHECKING:
    import xarray as xr

MAX_GRIDS = 12
SEEDS = 5
AskedMetric = str | Function | OwnMetric | None

_FIRST_TUNING_SEED = 1_000_000
_RANDOM_TUNING_SEEDS = 3
_RECORD_RATIO = 1.02
_SENT = ("rounds", "bits", TRAFFIC)
# A study decides these for its sweeps. It hands on every other option of `sweep`.
_DECIDED = "method problem network steps record_every record_at stop out overwrite"


@dataclasses.dataclass
class Brief:
    """The arguments that `tune` and `compare` share. See `tune` for their meanings."""

    steps: int
    accuracy: float | Sequence[float] | None
    metric: AskedMetric
    cost: Cost
    relative: bool | None
    stay: bool | None
    seeds: int | Sequence[int]
    tuning_seeds: int | Sequence[int] | None
    max_grids: int
    budget: Mapping[Cost, float] | None
    options: dict[str, Any]

    def __post_init__(self) -> None:
        valid = inspect.signature(sweep).parameters.keys() - _DECIDED.split()
        for name in self.options.keys() - valid:
            raise unknown("option", name, sorted({*valid, *vars(self)} - {"options", "steps"}))
        self.steps = checks.count("steps", arguments.check_steps(self.steps))
        self.max_grids = checks.count("max_grids", self.max_grids)
        self.cost = check_cost(self.cost)
        if self.stay is not None and checks.flag("stay", self.stay) and self.accuracy is None:
            raise JaxcatError("stay=True needs an accuracy at which to stay. Pass accuracy=.")
        limits = check_budget(self.budget)
        if self.accuracy is not None:
            limits += check_budget({self.cost: 1})
        self.sends = any(name in _SENT for limit in limits for name in limit.prices)
        if len(seeds := check_seeds(self.seeds)) > 10**5:
            raise JaxcatError(f"seeds asks for {len(seeds):,} runs of each method. Ask for fewer.")
        self.final_seeds = list(seeds)
        if shared := set(seeds) & set(self.search_seeds(random=True)):
            raise JaxcatError(
                f"Seed {min(shared)} is in both seeds and tuning_seeds, which would flatter the "
                "result. Choose other tuning_seeds."
            )

    def search_seeds(self, random: bool) -> list[int]:
        """The seeds that tune a method, given whether anything in its runs is random."""
        asked = self.tuning_seeds
        if isinstance(asked, Iterable) and not checks.is_scalar(asked):
            try:
                return list(check_seeds(asked))
            except JaxcatError as error:
                raise JaxcatError(str(error).replace("seeds", "tuning_seeds", 1)) from None
        usual = _RANDOM_TUNING_SEEDS if random else 1
        count = usual if asked is None else checks.count("tuning_seeds", asked, most=10**5)
        return list(range(_FIRST_TUNING_SEED, _FIRST_TUNING_SEED + count))


@dataclasses.dataclass(frozen=True)
class _Named(OwnMetric):
    """A user's metric that keeps its name in a list, where the usual metrics are not added."""

    label: str = ""

    @property
    def name(self) -> str:
        return self.label


class Setting:
    """A brief on one problem and network. `like` is another setting whose metric it shares.

    Attributes:
        levels: The accuracies, from the loosest. Without any, the goal is the last value.
        unit: What the metric is divided by.
        recorded, judged: `metrics=` for the final runs, and for the runs of the search.
    """

    def __init__(
        self, brief: Brief, problem: Problem, network: Network, like: "Setting | None" = None
    ) -> None:
        self.brief, self.problem, self.network = brief, problem, network
        x0 = check_x0(brief.options.get("x0"))
        self.constants = constants_of(problem, network, x0, brief.steps)
        name, own = self._choose_metrics(like.measure.metric if like else None)
        relative = name in TO_ZERO if brief.relative is None else brief.relative
        rises = bool(metrics.rising_names(((name, own),), DSGD(), problem))
        self.measure: Measure = Measure(name, brief.cost, checks.flag("relative", relative), rises)
        accuracy = brief.accuracy
        self.levels = [] if accuracy is None else check_accuracies(accuracy, self.measure)
        self.unit = self._unit(own, problem.start if x0 is None else x0)
        # One ladder for every budget, so that a shortened run records the same steps.
        rungs = _RECORD_RATIO ** np.arange(math.ceil(math.log(brief.steps, _RECORD_RATIO)))
        self.ladder = np.unique(rungs.astype(np.int64))

    def _choose_metrics(self, usual: str | None) -> tuple[str, metrics.Asked]:
        problem, metric, asked = self.problem, self.brief.metric, self.brief.options.get("metrics")
        chosen = _own_metrics(asked)
        known = [*TO_ZERO[3 * (problem.x_star is None) :], "loss", *problem.metrics()]
        if metric is None or isinstance(metric, str):
            valid = [*known, *chosen]
            name = checks.choice("metric", (usual or known[0]) if metric is None else metric, valid)
            own = chosen.get(name)
        elif callable(metric) or isinstance(metric, OwnMetric):
            own, name = metric, _name(metric) if _name(metric).isidentifier() else "metric"
        else:
            raise unknown("metric", metric, known)
        listed: str | OwnMetric = name
        if own is not None:
            whole = own if isinstance(own, OwnMetric) else OwnMetric(own)
            listed = _Named(whole.metric, whole.per_agent, whole.rises, name)
        counted = [TRAFFIC] * (self.brief.cost == TRAFFIC)
        self.judged = [listed, *counted]
        self.recorded: metrics.AskedMetrics
        if asked is None or isinstance(asked, Mapping):
            self.recorded = {**(asked or {}), name: own, **dict.fromkeys(counted)}
        elif isinstance(asked, list | tuple):
            self.recorded = [*asked, *self.judged]
        else:
            raise JaxcatError(
                f"metrics must be a list of names or a dict of functions, not {asked!r}."
            )
        return name, own

    def _unit(self, own: metrics.Asked, x0: object) -> float:
        name, relative, problem = self.measure.metric, self.measure.relative, self.problem
        if own is None and not relative:
            return 1.0

        def first(problem: Problem, x: AnyArray, asked: metrics.Metrics) -> jax.Array:
            return metrics.evaluate(asked, View(DSGD(), problem, SimpleNamespace(x=x), {}))[name]

        x = np.broadcast_to(np.asarray(x0, np.float64), (problem.agents, problem.dim))
        with jax.enable_x64(True):
            start = np.asarray(code.jit(first, static_argnums=2)(problem, x, ((name, own),)))
        if start.ndim:
            raise JaxcatError(
                f"The metric {name} is an array of shape {start.shape}, and tuning needs one "
                "number. Tune for its mean or its largest entry, and record it with metrics=."
            )
        if relative and not 0 < start < math.inf:
            raise JaxcatError(
                f"{name} does not start above zero and finite, so nothing is relative to its "
                "start. " + either("Pass relative=False, or another x0.", "Choose another metric.")
            )
        return float(start) if relative else 1.0

    def stop(self, level: float | None) -> str | dict[str, float]:
        """`stop=` for a level: a little beyond, so that rounding cannot stop a run short of it."""
        if level is None:
            return "diverged"
        return {self.measure.metric: (level - self.measure.sign * 1e-5 * abs(level)) * self.unit}

    def sweep(self, method: Method, **more: Any) -> "xr.Dataset":
        """A sweep in this setting. Candidates may well diverge, so that is no news."""
        brief = self.brief
        given = {"progress": False, "budget": brief.budget, **brief.options, **more}
        with warnings.catch_warnings(action="ignore", category=DivergenceWarning):
            return sweep(method, self.problem, self.network, brief.steps, **given)

    def identity(self, method: Method) -> object:
        """All that decides the numbers of a method's runs here, as a checkpoint describes it."""
        brief, grid = self.brief, Grid(method, self.problem, self.network, None, None)
        options = {key: brief.options[key] for key in brief.options.keys() & {"x0", "dtype"}}
        request = Request(grid, brief.steps, metrics=self.judged, budget=brief.budget, **options)
        with planned(request) as plan:
            experiment = manifest.identity(plan)
        return [experiment, brief.steps, describe(self.measure)]


def _name(metric: Function | OwnMetric) -> str:
    return metric.name if isinstance(metric, OwnMetric) else name_of(metric)


def _own_metrics(asked: object) -> dict[str, metrics.Asked]:
    """The user's functions in `metrics=`, which `metric=` may name."""
    if isinstance(asked, list | tuple):
        asked = {_name(one): one for one in asked if not isinstance(one, str)}
    return {k: v for k, v in asked.items() if v is not None} if isinstance(asked, Mapping) else {}
