"""Problems, networks and methods from descriptions, for flags and experiment files alike.

A description is a name, a compact spec such as "lossy(ring, 0.1)", or a table whose `kind` is the
name. Its other keys are the arguments of the public constructor of that name.
"""

import contextlib
import dataclasses
import inspect
import math
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jaxcat.base import checks, limits
from jaxcat.base.errors import JaxcatError, unknown
from jaxcat.cli import messages
from jaxcat.cli.catalogue import catalogue, find
from jaxcat.cli.sources import located, read_data, usual_loss
from jaxcat.cli.specs import Call, parse
from jaxcat.data import Dataset
from jaxcat.networks import Network
from jaxcat.problems import Problem

AGENTS = 16
# The arguments that are themselves described, and the kind of each.
_NESTED = {
    "algorithm": "method",
    "inner": "method",
    "network": "network",
    "compressor": "compressor",
}


def parameters(constructor: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The arguments that a description may give."""
    found = inspect.signature(constructor).parameters
    return {name: parameter for name, parameter in found.items() if not name.startswith("_")}


@dataclasses.dataclass(frozen=True)
class Builder:
    """Makes objects from descriptions.

    Attributes:
        folder: what relative paths start from, if not the working directory.
        agents: the size of a problem or a network whose description gives none.
        key: where in a file the description stands, for messages; None for flags.
        graph: arguments, such as `weights`, for each network that takes them.
    """

    folder: Path | None = None
    agents: int = AGENTS
    key: str | None = None
    graph: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def at(self, name: str) -> "Builder":
        """The builder for a part of the description."""
        if self.key is None:
            return self
        dot = "." if self.key and not name.startswith("[") else ""
        return dataclasses.replace(self, key=f"{self.key}{dot}{name}")

    def sized(self, agents: int) -> "Builder":
        """The builder for that many agents."""
        return dataclasses.replace(self, agents=checks.count("agents", agents, most=limits.NODES))

    def naming(self) -> contextlib.AbstractContextManager[None]:
        """Within this, a message begins with the key that it is about."""
        if not self.key:
            return contextlib.nullcontext()
        return messages.reworded(lambda message: f"{self.key}: {message}")

    def make(self, kind: str, spec: Any) -> Any:
        """The method, network, compressor or schedule that `spec` describes."""
        with self.naming():
            constructor, given = self._bound(kind, spec)
        arguments = {name: self.at(name).value(name, value) for name, value in given.items()}
        with self.naming():
            if kind == "network":
                arguments = self._network_defaults(constructor, arguments)
            return _called(kind, constructor, arguments)

    def value(self, name: str, value: Any) -> Any:
        """What an argument of this name means by `value`."""
        if value is None:
            return None
        if name in _NESTED:
            return self.make(_NESTED[name], value)
        if name == "networks" and isinstance(value, list):
            return [self.at(f"[{i}]").make("network", item) for i, item in enumerate(value)]
        if name == "step_size" and (isinstance(value, Call | Mapping) or "(" in str(value)):
            return self.make("schedule", value)
        if name == "data":
            return self.data(value)[0]
        with self.naming():
            if name == "optimizer":
                return _named("optimizer", value)
            if isinstance(value, Call):
                raise JaxcatError(f"{name} takes a plain value, not {value.name}(...).")
            return located(value, self.folder) if name == "path" else value

    def data(self, spec: Any) -> tuple[Dataset, Dataset | None]:
        """The training and test data that `spec` describes."""
        if isinstance(spec, tuple) and isinstance(spec[0], Dataset):
            return spec
        with self.naming():
            return read_data(spec, self.folder)

    def pair(self, problem: Any, network: Any) -> tuple[Problem, Network]:
        """A problem and a network of one size, which either of them may decide."""
        constructor, arguments = self.at("problem")._problem_parts(problem)
        split = arguments.get("split", "")
        by_rows = not isinstance(split, str) or split.startswith("column")
        if by_rows or "agents" in arguments or "agents" not in parameters(constructor):
            made = self.at("problem")._problem(constructor, arguments)
            return made, self.sized(made.agents).at("network").make("network", network)
        rows = len(arguments["data"]) if "data" in arguments else self.agents
        graph = self.sized(min(self.agents, rows)).at("network").make("network", network)
        return self.at("problem")._problem(constructor, arguments | {"agents": graph.agents}), graph

    def _problem_parts(self, spec: Any) -> tuple[Callable[..., Any], dict[str, Any]]:
        loaded = None
        if isinstance(spec, Mapping) and "data" in spec and "kind" not in spec:
            loaded = self.at("data").data(spec["data"])
            spec = {**spec, "kind": usual_loss(loaded[0])}
        with self.naming():
            constructor, arguments = self._bound("problem", spec)
            if "test" in arguments:
                raise JaxcatError("test belongs to the data: data = {source = ..., test = ...}.")
        if "data" in arguments:
            train, test = loaded or self.at("data").data(arguments["data"])
            arguments |= {"data": train} if test is None else {"data": train, "test": test}
        return constructor, arguments

    def _problem(self, constructor: Callable[..., Any], arguments: dict[str, Any]) -> Problem:
        with self.naming():
            return _called("problem", constructor, arguments)

    def _bound(self, kind: str, spec: Any) -> tuple[Callable[..., Any], dict[str, Any]]:
        """The constructor, and each argument under its name."""
        call = self._call(kind, spec)
        constructor = _named(kind, call.name)
        names = list(parameters(constructor))
        if len(call.positional) > len(names):
            raise JaxcatError(f"{call.name} takes only {', '.join(names) or 'its name'}.")
        given = dict(zip(names, call.positional, strict=False))
        for key, value in call.named.items():
            name = "n" if key == "agents" and "n" in names else key.replace("-", "_")
            if name not in names:
                raise unknown(f"argument of {constructor.__name__}", key, names)
            if name in given:
                raise JaxcatError(f"{call.name} is given {name} twice.")
            given[name] = value
        return constructor, given

    def _call(self, kind: str, spec: Any) -> Call:
        if isinstance(spec, Mapping):
            named = dict(spec)
            if kind == "network" and "path" in named:
                named.setdefault("kind", "load")
            if "kind" not in named:
                raise JaxcatError(f"kind is missing. Give one of {', '.join(catalogue(kind))}.")
            return Call(named.pop("kind"), [], named)
        if kind == "network" and isinstance(spec, str) and self._is_file(spec):
            return Call("load", [spec], {})
        spec = parse(spec) if isinstance(spec, str) else spec
        if not isinstance(spec, Call | str):
            raise JaxcatError(f"Expected a {kind}, such as {[*catalogue(kind)][-1]}, not {spec!r}.")
        return spec if isinstance(spec, Call) else Call(spec, [], {})

    def _is_file(self, text: str) -> bool:
        if find("network", text):
            return False
        looks_so = "(" not in text and re.search(r"[./\\]", text)
        return bool(looks_so) or os.path.exists(os.path.join(self.folder or "", text))

    def _network_defaults(self, constructor: Any, arguments: dict[str, Any]) -> dict[str, Any]:
        names = parameters(constructor)
        defaults = {name: value for name, value in self.graph.items() if name in names}
        if "n" in names:
            defaults["n"] = self.agents
        elif "rows" in names and not arguments.keys() & {"rows", "cols"}:  # as square as can be
            rows = max(r for r in range(1, math.isqrt(self.agents) + 1) if self.agents % r == 0)
            defaults |= {"rows": rows, "cols": self.agents // rows}
        return defaults | arguments


def _named(kind: str, name: Any) -> Callable[..., Any]:
    constructor = find(kind, name)
    if constructor is None:
        what = "network or file" if kind == "network" else kind
        raise unknown(what, name.name if isinstance(name, Call) else name, catalogue(kind))
    return constructor


def _called(kind: str, constructor: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    for name, parameter in parameters(constructor).items():
        if parameter.default is parameter.empty and name not in arguments:
            takes = ", ".join(parameters(constructor))
            raise JaxcatError(f"{constructor.__name__}({takes}) needs a value for {name}.")
    if kind == "schedule":  # optax checks nothing itself
        for name, value in arguments.items():
            if not isinstance(value, bool):
                checks.number(f"{name} of {constructor.__name__}", value)
        try:
            return constructor(**arguments)
        except ValueError as error:
            raise JaxcatError(str(error)) from None
    return constructor(**arguments)
