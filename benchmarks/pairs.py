"""Cross every method with a regulariser, each estimator and each kind of link.

    python benchmarks/pairs.py [--only NAME ...]

A pair must be refused by name, or else run, equal its lone run within a sweep, and end elsewhere
than it does without the feature. The exit status is 1 if any fails. The tests take a sample.
"""

import argparse
import collections
import functools
import operator
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxcat as jc
from jaxcat import methods as m
from jaxcat import networks
from jaxcat.engine.run.arguments import ready
from jaxcat.engine.run.costs import COSTS
from jaxcat.methods.registry import check_pairing
from jaxcat.networks import Network
from jaxcat.problems import Problem

AGENTS, DIM, SEED = 4, 3, 1
RING = networks.ring(AGENTS)
_RNG = np.random.default_rng(0)
_DATA = _RNG.normal(size=(4 * AGENTS, DIM)), _RNG.normal(size=4 * AGENTS)
EXACT = jc.problems.least_squares(_DATA, AGENTS, l2=0.5)
BATCHES = EXACT.replace(batch_size=2)
AVERAGING = jc.problems.averaging(_RNG.normal(size=(AGENTS, DIM)))
# Short loops, and coins that soon come up heads.
_BRIEF = {"local_steps": 2, "inner_steps": 2, "gossip_rounds": 2, "probability": 0.7}
_BRIEF["max_step"] = 5.0  # by default it hides Subgradient's step in so short a run
_ESTIMATORS = {"SAGA", "SVRG"}


class Setting(NamedTuple):
    method: jc.Method
    problem: Problem
    network: Network
    steps: int


Feature = Callable[[Setting], Setting]


def _link(wrap: Callable[..., Network], *arguments: object, **options: object) -> Feature:
    network = wrap(RING, *arguments, **options)
    return lambda plain: plain._replace(network=network)


_with_l1 = functools.cache(lambda problem: problem.replace(l1=0.05))

FEATURES: dict[str, Feature] = {
    "l1": lambda plain: plain._replace(problem=_with_l1(plain.problem)),
    "SAGA": lambda plain: plain._replace(method=m.SAGA(plain.method)),
    "SVRG": lambda plain: plain._replace(method=m.SVRG(plain.method)),
    "noisy": _link(networks.noisy, 0.1),
    "compressed": _link(networks.compressed, m.TopK(1)),
    "delayed": _link(networks.delayed, 1),
    "bursts": _link(networks.lossy, 0.4, burst=3),
    "one-way": _link(networks.lossy, 0.4, one_way=True),
}


def plain(name: str, feature: str | None = None) -> Setting:
    """The pair's setting before its feature is added."""
    made = m.registry()[name]
    method = made(**{key: n for key, n in _BRIEF.items() if key in made.__dataclass_fields__})
    if name == "Gossip":
        return Setting(method, AVERAGING, RING, 6)
    if {name, feature} & _ESTIMATORS:
        return Setting(method, BATCHES, RING, 12)
    return Setting(method, EXACT, RING, 6)


def resolved(setting: Setting) -> Setting:
    """The setting with the method's defaults filled in."""
    method, problem, network, steps = setting
    constants = jc.Constants(problem, network, steps=steps)
    return setting._replace(method=ready(method, problem, constants)[0])


def refusal(name: str, feature: str) -> str | None:
    """Why a pair is refused, or None. Nothing is run."""
    try:
        method, problem, network, _ = FEATURES[feature](plain(name, feature))
        check_pairing(method, problem, network)
    except jc.JaxcatError as error:
        return str(error).partition(" Methods that can run")[0]
    return None


def _lone(setting: Setting) -> tuple[list[np.ndarray], dict[str, float]]:
    """x after each iteration of a lone run, and its costs."""
    run, path = jc.start(*setting[:3], SEED, metrics=["traffic"]), []
    while run.steps < setting.steps:
        run = run.step()
        path.append(run.x)
    return path, run.metrics()


def fault(name: str, feature: str | None, batching: str = "auto") -> str | None:
    """What is wrong with a pair that is not refused, or with the method alone."""
    without = plain(name, feature)
    setting = resolved(FEATURES[feature](without) if feature else without)
    method, key = setting.method, setting.method.tunable[0]
    over = {key: [factor * operator.attrgetter(key)(method) for factor in (0.9, 1.0)]}
    options = {"metrics": ["traffic"], "progress": False, "batching": batching}
    swept = jc.sweep(*setting, over, SEED + 1, **options)
    end, (path, costs) = swept[{key: 1, "seed": SEED, "step": -1}], _lone(setting)
    if not np.allclose(end.x, path[-1], 1e-9, 1e-12):
        return "The sweep's iterates differ from the lone run's."
    if not all(np.isclose(end[cost], costs[cost]) for cost in (*COSTS, "traffic")):
        return "The sweep's costs differ from the lone run's."
    if not costs["rounds"]:
        return "The agents never talk."
    if np.allclose(swept.x[0, SEED], end.x, 1e-9, 1e-12):
        return f"{key} is ignored."
    if feature is None:
        return None
    other, _ = _lone(without._replace(method=method.inner if feature in _ESTIMATORS else method))
    ignored = np.allclose(path[-1], other[len(path) - 1], 1e-9, 1e-12)
    return f"{feature} is ignored." if ignored else None


def verdict(name: str, feature: str) -> str:
    """Either "runs" or "refused", or a sentence that says what is wrong."""
    if reason := refusal(name, feature):
        # Gossip's problem has no rows, so there it is the estimator that refuses.
        who = feature if name == "Gossip" and feature in _ESTIMATORS else name
        return "refused" if who in reason else f"It is refused, but not by name: {reason}"
    return fault(name, feature) or "runs"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=m.registry(), metavar="NAME")
    only, counts = parser.parse_args().only, collections.Counter()
    print(f"{'':<15}", *(f"{feature:<11}" for feature in FEATURES))
    for name in only or m.registry():
        found = {feature: verdict(name, feature) for feature in FEATURES}
        faults = {key: text for key, text in found.items() if text not in ("runs", "refused")}
        found |= dict.fromkeys(faults, "FAILS")
        counts.update(found.values())
        print(f"{name:<15}", *(f"{text:<11}" for text in found.values()), flush=True)
        for feature, text in faults.items():
            print(f"    {feature}: {text}")
    print(", ".join(f"{text}: {count}" for text, count in counts.items()))
    return 1 if counts["FAILS"] else 0


if __name__ == "__main__":
    sys.exit(main())
