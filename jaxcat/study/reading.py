"""What tables and figures read from any result: its settings, cells, metrics and spread."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcat.base import checks
from jaxcat.base.errors import JaxcatError, either, unknown
from jaxcat.engine.run.costs import COSTS, Cost, check_cost, stored_cost
from jaxcat.engine.run.metrics import RISING
from jaxcat.methods.accounts import TRAFFIC
from jaxcat.methods.registry import entries

if TYPE_CHECKING:
    import xarray as xr

TO_ZERO = ("error", "distance", "gap", "gradient_norm")  # these are relative by default
_PREFERRED = (*TO_ZERO, "loss")
TUNING_VARIABLES = ("must_stay", "mean_holds", "tuned_parameters", "curve_parameters", "same_as")
_BAND = 0.1  # the share of the seeds that may lie beyond each end of a spread


def check_result(result: object) -> "xr.Dataset":
    """`result`, if it is one."""
    import xarray as xr

    if not isinstance(result, xr.Dataset):
        raise JaxcatError(
            "result must come from jc.run, jc.sweep, jc.compare or jc.load, not be a "
            f"{type(result).__name__}."
        )
    if not result.sizes.get("step") or any(name not in result for name in (*COSTS, "status")):
        raise JaxcatError(
            "result has lost its steps, its costs or its status. Pass it whole, or a part chosen "
            "with .sel: the seeds are summarised for you."
        )
    if not result.status.size:
        raise JaxcatError("result holds no runs. Select a part that is not empty.")
    return result


def settings_of(result: "xr.Dataset") -> dict[str, Any]:
    """The settings, or nothing if an operation has dropped the attributes."""
    try:
        settings = json.loads(result.attrs.get("settings", "{}"))
    except (TypeError, ValueError) as error:
        raise JaxcatError(f"The result's settings are damaged: {error}") from error
    return settings if isinstance(settings, dict) else {}


def is_comparison(result: "xr.Dataset") -> bool:
    """Whether it comes from `jc.compare`."""
    return "reached_rounds" in result


def counts_of(result: "xr.Dataset") -> list[str]:
    """The costs that were recorded."""
    return [*COSTS, *[TRAFFIC] * (TRAFFIC in result)]


def metrics_of(result: "xr.Dataset") -> list[str]:
    """The metrics that are one number at each record, the most telling first."""
    plain, counts = {*result.status.dims, "step"}, counts_of(result)
    names = [
        str(name)
        for name, values in result.data_vars.items()
        if "step" in values.dims and plain >= set(values.dims) and name not in counts
    ]
    if {"distance", "consensus"} <= set(names):
        names.append("error")
    return list(dict.fromkeys([*(name for name in _PREFERRED if name in names), *names]))


def values_of(result: "xr.Dataset", metric: str) -> "xr.DataArray":
    """A metric at each record."""
    return result[metric] if metric in result else result.distance + result.consensus


def rises(result: "xr.Dataset", metric: str) -> bool:
    """Whether higher is better. Older results say so only by the metric's name."""
    marked = metric in result and result[metric].attrs.get("better") == "higher"
    return marked or metric in RISING


class Measure(NamedTuple):
    """How runs are judged."""

    metric: str
    cost: Cost
    relative: bool
    rises: bool = False

    @property
    def label(self) -> str:
        known = self.metric in (*_PREFERRED, *RISING)
        name = self.metric.replace("_", " ") if known else self.metric
        name = "squared distance" if name == "distance" else name
        return f"relative {name}" if self.relative else name

    @property
    def sign(self) -> int:
        """The factor that makes lower better."""
        return -1 if self.rises else 1

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that ask for this measure."""
        return {"metric": self.metric, "cost": self.cost, "relative": self.relative}


def _check_metric(result: "xr.Dataset", metric: object) -> str:
    names = metrics_of(result)
    if isinstance(metric, str) and metric in names:
        return metric
    if isinstance(metric, str) and metric in result and "step" in result[metric].dims:
        extra = [dim for dim in result[metric].dims if dim not in (*result.status.dims, "step")]
        if extra:
            raise JaxcatError(
                f"{metric} is an array over {extra[0]}, and this needs one number for each record. "
                f"Choose a part with result.isel({extra[0]}=0), or reduce it, as in "
                f"result.assign(worst=result[{metric!r}].max({extra[0]!r}))."
            )
    raise unknown("recorded metric", metric, names)


def measure_of(result: "xr.Dataset", metric: object, cost: object, relative: object) -> Measure:
    """The measure asked for. What is left out is what the result was tuned for, if it was."""
    names, tuning = metrics_of(check_result(result)), settings_of(result).get("tuning", {})
    if metric is None and names:
        metric = tuning["metric"] if tuning.get("metric") in names else names[0]
    name = _check_metric(result, metric)
    cost = stored_cost(tuning.get("cost", "gradients")) if cost is None else check_cost(cost)
    if cost == TRAFFIC and TRAFFIC not in result:
        raise JaxcatError(
            "This result has no traffic, which is recorded only on request. Run it again with "
            + either(
                "'traffic' in metrics=, or with cost='traffic' in jc.tune or jc.compare.",
                "jaxcat compare --cost traffic, or with traffic among an experiment's metrics.",
            )
        )
    if relative is None and name == tuning.get("metric") and "relative" in tuning:
        relative = tuning["relative"]
    elif relative is None:
        from_zero = bool((values_of(result.isel(step=0), name) <= 0).any())
        absolute = tuning.get("metric") in TO_ZERO and not tuning.get("relative", True)
        relative = name in TO_ZERO and not from_zero and not absolute
    return Measure(name, cost, checks.flag("relative", relative), rises(result, name))


def scaled(result: "xr.Dataset", measure: Measure) -> "xr.DataArray":
    """The metric at each record, over its first value if the measure is relative."""
    values = values_of(result, measure.metric)
    if not measure.relative:
        return values
    start = values.isel(step=0, drop=True)
    if (start <= 0).any():
        raise JaxcatError(
            f"{measure.metric} does not start above zero, so nothing is relative to its start. "
            "Pass relative=False."
        )
    return values / start


def cell_dims(result: "xr.Dataset") -> list[str]:
    """The dimensions of the settings that were swept."""
    return [str(dim) for dim in result.status.dims if dim != "seed"]


def with_seeds(result: "xr.Dataset") -> "xr.Dataset":
    """The result without its iterates, and with a dimension of seeds even if it has one run."""
    result = result.drop_vars(["x", "model_state"], errors="ignore")
    if "seed" in result.dims:
        return result
    # What a comparison says of a method's tuning is not said of each seed.
    shared = {name: result[name].variable for name in TUNING_VARIABLES if name in result}
    return result.drop_vars(shared).expand_dims("seed").assign(shared)


def short(value: object) -> str:
    """A label or a parameter's value, as text."""
    if isinstance(value, float | np.floating):
        return "default" if np.isnan(value) else f"{value:.4g}"
    return str(value)


def keys_along(result: "xr.Dataset", dim: str) -> list[str]:
    """The coordinates that label a dimension: its own, or the keys of a list of points."""
    if dim in result.coords:
        return [dim]
    return [str(key) for key, at in result.coords.items() if at.dims == (dim,)] or [dim]


def labels_along(result: "xr.Dataset", dim: str, named: bool = True) -> list[str]:
    """Each position's label, such as "step_size = 0.1" or "DSGD"."""
    keys = keys_along(result, dim)

    def part(key: str, value: object) -> str:
        bare = key in ("algorithm", "problem", "network") or not (named or len(keys) > 1)
        return short(value) if bare else f"{key} = {short(value)}"

    columns = [[part(key, value) for value in result[key].values] for key in keys]
    return [", ".join(parts) for parts in zip(*columns, strict=True)]


def _uses_server(description: object) -> bool:
    if not isinstance(description, Mapping):
        return False
    if "inner" in description:
        return _uses_server(description["inner"])
    made = entries().get(description.get("name", ""))
    return made is not None and made().needs.network == "server"


def described_methods(result: "xr.Dataset") -> dict[str, object]:
    """The description of the method behind each label of `algorithm`, where it is known."""
    settings = settings_of(result)
    listed = settings.get("points", {}).get("algorithm")
    if isinstance(listed, list) and len(listed) == result.algorithm.size:
        return dict(zip(map(str, result.algorithm.values.flat), listed, strict=True))
    return settings.get("over", {}).get("algorithm", {})


def remarks(result: "xr.Dataset") -> "xr.DataArray":
    """For each cell, what sets its costs apart: a server, or oracle calls for gradients."""
    import xarray as xr

    settings = settings_of(result)
    server: bool | xr.DataArray = _uses_server(settings.get("method"))
    if "algorithm" in result.coords:
        names = [name for name, one in described_methods(result).items() if _uses_server(one)]
        server = result.algorithm.isin(settings.get("servers", names) or [None])
    # A stopped run has no last record, and any method that calls the oracle does so at once.
    oracle = (with_seeds(result).oracle_calls.isel(step=slice(3)) > 0).any(("seed", "step"))
    words = np.array(["", "server", "oracle calls", "server, oracle calls"])
    code = (2 * oracle + server).transpose(*cell_dims(result))
    return xr.DataArray(words[code.values], dims=code.dims)


def spread(values: np.ndarray, axis: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The median, and the 10th and 90th percentiles rounded outwards. An inf or a NaN counts."""
    ranked = np.moveaxis(np.sort(values, axis), axis, 0)
    last = len(ranked) - 1
    beyond = int(_BAND * last)
    three = (ranked[last // 2] + ranked[-1 - last // 2]) / 2, ranked[beyond], ranked[-1 - beyond]
    median, low, high = (np.where(np.isnan(ranked[-1]), np.nan, part) for part in three)
    return median, low, high


def listed(values: Mapping[str, object]) -> str:
    """Named values as text, such as "step_size = 0.1, kappa = 2"."""
    return ", ".join(f"{key} = {short(value)}" for key, value in values.items())
