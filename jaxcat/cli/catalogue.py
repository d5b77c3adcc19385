"""Everything that a flag or an experiment file can name. Nothing else is ever called."""

import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any

from jaxcat import methods, networks, problems

Catalogue = dict[str, Callable[..., Any]]

OPTIMIZERS = (
    *("adabelief", "adadelta", "adagrad", "adam", "adamax", "adamw", "amsgrad"),
    *("lamb", "lion", "nadam", "radam", "rmsprop", "sgd", "sign_sgd", "yogi"),
)
SCHEDULES = (
    *("constant_schedule", "cosine_decay_schedule", "exponential_decay", "linear_schedule"),
    *("polynomial_schedule", "warmup_cosine_decay_schedule", "warmup_exponential_decay_schedule"),
)
_NEED_PYTHON = ("custom", "from_function", "from_graph")  # they take functions or objects


def _constructors(package: ModuleType) -> Catalogue:
    public = {name: getattr(package, name) for name in package.__all__ if name not in _NEED_PYTHON}
    return {name: value for name, value in public.items() if inspect.isfunction(value)}


def _compressors() -> Catalogue:
    public = {name: getattr(methods, name) for name in methods.__all__}
    return {name: value for name, value in public.items() if hasattr(value, "compress")}


def _optax(names: tuple[str, ...]) -> Catalogue:
    import optax

    return {name: getattr(optax, name) for name in names}


_KINDS: dict[str, Callable[[], Catalogue]] = {
    "problem": lambda: _constructors(problems),
    "network": lambda: _constructors(networks),
    "method": methods.registry,
    "compressor": _compressors,
    "optimizer": lambda: _optax(OPTIMIZERS),
    "schedule": lambda: _optax(SCHEDULES),
}


def catalogue(kind: str) -> Catalogue:
    """The constructors of one kind of thing, by name."""
    return _KINDS[kind]()


def find(kind: str, name: Any) -> Callable[..., Any] | None:
    """The constructor of that name, whatever its case, hyphens and underscores."""

    def plain(word: Any) -> str:
        return str(word).lower().replace("-", "").replace("_", "")

    return next((made for key, made in catalogue(kind).items() if plain(key) == plain(name)), None)
