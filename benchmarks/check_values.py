"""Reproduce every method's check values on the check problem, at L = 1 and scaled by 7.

    python benchmarks/check_values.py [counts floors hinge drift elsewhere] [--only NAME ...]

The expected values come from plain NumPy loops of each rule. The exit status is 1 if any is
missed. The tests import this file and run its quicker part.
"""

import argparse
import functools
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

import jaxcat as jc
from jaxcat import methods as m

AGENTS, DIM = 16, 10
SCALES = (1, 7)  # L = 1 alone would hide a misplaced L
TARGET = 1e-10
_I, _J = np.arange(1, AGENTS + 1)[:, None], np.arange(1, DIM + 1)
_U = np.sin(_I * _J + _I)

RING = jc.networks.ring(AGENTS)
DIRECTED = jc.networks.directed(
    [(i, (i + 1) % AGENTS) for i in range(AGENTS)]
    + [(i, (i + 5) % AGENTS) for i in range(2, AGENTS, 3)]
)

# (μ, whether each agent is normalised alone) of the four columns below.
COLUMNS = ((1e-2, False), (1e-4, False), (1e-2, True), (1e-4, True))


class Exact(NamedTuple):
    """The cost of a relative error of 1e-10 in each column, and the error after 20 iterations."""

    method: Any
    steps: tuple[int, ...]
    early: float
    rounds: tuple[int, ...] | None = None  # where they differ from the steps
    network: Any = RING
    early_step: int = 20


EXACT = {
    "MinibatchSGD": Exact(m.MinibatchSGD(), (1075, 100367, 1081, 103832), 0.1822376),
    "Nesterov": Exact(m.Nesterov(), (128, 1259, 129, 1297), 0.03295158),
    "EXTRA": Exact(m.EXTRA(), (1795, 167301, 1805, 173086), 0.2466214),
    "NIDS": Exact(m.NIDS(), (1075, 100371, 1081, 103838), 0.2026679),
    "D2": Exact(m.D2(), (1075, 100371, 1081, 103838), 0.2026679),
    "DIGing": Exact(m.DIGing(), (5396, 501854, 5426, 519180), 0.4570161),
    "PushPull": Exact(m.PushPull(), (3235, 301110, 3253, 311506), 0.3848595),
    "PushPull, directed": Exact(
        m.PushPull(), (20834, 1936587, 20950, 2003445), 0.7156157, network=DIRECTED
    ),
    "AccDNGD": Exact(m.AccDNGD(), (1520, 6584, 2018, 6780), 0.4247189),
    "AccGT": Exact(m.AccGT(), (1386, 10726, 1825, 11086), 0.4194047),
    "Mudag": Exact(m.Mudag(), (128, 1259, 129, 1297), 0.03295175, (2688, 51619, 2709, 53177)),
    "APAPC": Exact(m.APAPC(), (1113, 10295, 1119, 10651), 0.1871266),
    "OPAPC": Exact(m.OPAPC(), (291, 2660, 293, 2751), 0.1606607, (1455, 13300, 1465, 13755)),
    "APM": Exact(m.APM(), (128, 1259, 129, 1297), 0.03325321, (4864, 47018, 4931, 49532)),
    "CatalystEXTRA": Exact(m.CatalystEXTRA(), (2475, 60742, 2550, 62799), 0.2098073, early_step=75),
    "SSDA": Exact(m.SSDA(), (544, 6038, 591, 5925), 0.4927932),
    "MSDA": Exact(m.MSDA(), (144, 1604, 151, 1638), 0.07545856, (720, 8020, 755, 8190)),
}


class Floor(NamedTuple):
    """The relative error at which a method stalls at μ = 1e-2, for each step size times L."""

    method: Any
    errors: dict[float, float]
    random: bool = False  # then a time average, within 25%
    noise: float = 0.0  # in each entry of a gradient
    network: Any = RING


FLOORS = {
    "DGD": Floor(m.DGD(), {1 / 3: 0.2347, 0.1: 0.07562, 0.01: 0.002245}),
    "DPSGD, noise": Floor(m.DPSGD(), {0.1: 0.076}, True, 0.1),
    "D2, noise": Floor(m.D2(), {0.1: 0.0014}, True, 0.1),
    "MinibatchSGD, noise": Floor(m.MinibatchSGD(), {0.1: 0.001}, True, 0.1),
    "LocalSGD": Floor(m.LocalSGD(), {0.1: 0.02031, 0.01: 0.0002933}),
    "FedAvg, 4 clients": Floor(m.FedAvg(clients=4), {0.1: 0.085}, True),
    "FedAvg, rand-2": Floor(m.FedAvg(compressor=m.RandK(2)), {0.1: 0.11}, True),
    "FedAvg, top-2": Floor(m.FedAvg(compressor=m.TopK(2)), {0.1: 0.42}, True),
    "OneShot": Floor(m.OneShot(), {1.0: 0.2056}),
    "SGP, directed": Floor(m.SGP(), {0.1: 0.01120, 0.01: 0.0001231}, network=DIRECTED),
    "CHOCO, top-2": Floor(m.CHOCO(compressor=m.TopK(2)), {0.1: 0.3039}),
    "CHOCO, rand-2": Floor(m.CHOCO(compressor=m.RandK(2)), {0.1: 0.3039}),
    "CHOCO, QSGD": Floor(m.CHOCO(compressor=m.QSGD(4)), {0.1: 0.1165}),
    "CHOCO, sign": Floor(m.CHOCO(compressor=m.Sign()), {0.1: 0.4560}),
    "CHOCO, sign, γ = 0.5": Floor(m.CHOCO(compressor=m.Sign(), gossip_step=0.5), {0.1: 0.1439}),
    "CHOCO, whole": Floor(m.CHOCO(compressor=None), {0.1: 0.06615}),
}


class Check(NamedTuple):
    """A measured value beside the expected one."""

    what: str
    found: float
    expected: float
    tolerance: float  # relative

    @property
    def ok(self) -> bool:
        return abs(self.found - self.expected) <= self.tolerance * self.expected


@functools.cache
def problem(mu: float = 1e-2, alone: bool = False, scale: float = 1, noise: float = 0.0) -> Any:
    """Sixteen unequal quadratics in ten dimensions, with L = scale and L/μ = 1/mu."""
    centres = 1 + 2 * np.cos(_I**2 * _J)
    spread = np.sqrt(np.maximum(mu ** ((DIM - _J) / (DIM - 1)) - mu, 0))
    unit = _U / np.linalg.norm(_U, axis=1, keepdims=True)
    B = np.outer(spread, spread) * (np.eye(DIM) + 4 * unit[:, :, None] * unit[:, None, :])
    tops = np.linalg.eigvalsh(B)[:, -1, None, None]
    A = scale * (mu * np.eye(DIM) + (1 - mu) * B / (tops if alone else tops.max()))
    return jc.problems.quadratic(A, np.einsum("nij,nj->ni", A, centres), scale * noise * DIM**0.5)


def relative(result: Any, task: Any) -> Any:
    """mean_i ‖x_i − x*‖²/‖x*‖²."""
    return result.error / (task.x_star**2).sum()


def _sweep(method: Any, network: Any, steps: int, points: list[Any], **options: Any) -> Any:
    first = points[0]["problem"][1]
    options = {"metrics": ["error"], "progress": False, **options}
    return jc.sweep(method, first, network, steps, points=points, **options)


def counts(name: str, column: int = 0) -> Iterator[Check]:
    """An exact method's cost to the target with its defaults, and its early error."""
    row, (mu, alone) = EXACT[name], COLUMNS[column]
    expected = row.steps[column]
    tasks = [problem(mu, alone, scale) for scale in SCALES]
    steps = round(1.02 * expected) + 2
    # Every step near the expected one, and enough before to see a run that gets there early.
    near = np.arange(max(expected - 2000, 0), min(expected + 2000, steps))
    record_at = np.unique([row.early_step, *near, *np.linspace(0, steps, 1000).astype(int)])
    points = [{"problem": (f"L = {task.L:.0f}", task)} for task in tasks]
    result = _sweep(row.method, row.network, steps, points, record_at=record_at.tolist())
    for number, task in enumerate(tasks):
        run = result.isel(point=number, seed=0)
        what = f"{name}, μ/L = {mu:g}{', variant' * alone}, {points[number]['problem'][0]}"
        errors = relative(run, task)
        at = run.isel(step=int(np.argmax(errors.values <= TARGET)))
        yield Check(f"{what}: steps", int(at.gradients + at.oracle_calls), expected, 0.01)
        yield Check(f"{what}: rounds", int(at.rounds), (row.rounds or row.steps)[column], 0.01)
        if column == 0:
            yield Check(f"{what}: early", float(errors.sel(step=row.early_step)), row.early, 1e-6)


def floors(name: str, smallest_step: float = 0.0) -> Iterator[Check]:
    """Where an inexact method stalls."""
    row = FLOORS[name]
    cells = [(scale, step) for scale in SCALES for step in row.errors if step >= smallest_step]
    tasks = [problem(scale=scale, noise=row.noise) for scale, _ in cells]
    points = [
        {"problem": (f"L = {scale}", task), "step_size": step / scale}
        for (scale, step), task in zip(cells, tasks, strict=True)
    ]
    steps = round((4000 if row.random else 1500) / min(step for _, step in cells))
    result = _sweep(row.method, row.network, steps, points)
    for number, (scale, step) in enumerate(cells):
        errors = relative(result.isel(point=number, seed=0), tasks[number])
        found = errors.sel(step=slice(steps // 4, None)).mean() if row.random else errors[-1]
        what = f"{name}, ηL = {step:.2g}, L = {scale}: floor"
        yield Check(what, float(found), row.errors[step], 0.25 if row.random else 0.002)


def hinge(steps: int = 100_000) -> Iterator[Check]:
    """The subgradient method on one row for each agent."""
    task = jc.problems.hinge((_U, (-1) ** _I[:, 0]), AGENTS, l2=0.1, split="contiguous")
    yield Check("hinge: f*", task.f_star, 0.102164, 1e-5)
    points = [{"step_size": None, "power": None}, {"step_size": 0.1, "power": 0.0}]
    gap = jc.sweep(m.Subgradient(), task, RING, steps, points=points, progress=False).gap[:, 0]
    for step, expected in {10_000: 2.8e-3, 100_000: 2.8e-4}.items():
        if step <= steps:
            yield Check(f"hinge: gap at {step}", float(gap[0].sel(step=step)), expected, 0.25)
    yield Check("hinge: gap of a constant step", float(gap[1, -100:].mean()), 0.14, 0.25)


def drift(name: str, steps: int = 100_000) -> tuple[float, float]:
    """The worst relative error in float32 over steps 30% to 50% of a run, and over its last 20%."""
    row, task = EXACT[name], problem()
    options = {"dtype": "float32", "metrics": ["error"], "progress": False}
    errors = relative(jc.run(row.method, task, row.network, steps, **options), task)
    spans = (slice(0.3 * steps, 0.5 * steps), slice(0.8 * steps, steps))
    settled, last = (float(errors.sel(step=span).max(skipna=False)) for span in spans)
    return settled, last


def steady(settled: float, last: float) -> bool:
    """Whether an error stays at float32's floor. A steady leak would have quadrupled it."""
    return last < 1e-7 and last <= max(2 * settled, 1e-11)


def matchings(agents: int) -> Any:
    """A ring's two perfect matchings in turn."""
    pairs = np.kron(np.eye(agents // 2), np.full((2, 2), 0.5))
    return jc.networks.cycle([pairs, np.roll(pairs, 1, axis=(0, 1))])


def other_networks() -> dict[str, Any]:
    """Networks that differ from the ring in size, in spectrum, over time, or in direction."""
    make, loop = jc.networks, [(i, (i + 1) % 8) for i in range(8)]
    return {
        "one agent": make.ring(1),
        "two agents": make.ring(2),
        "complete": make.complete(8),
        "star": make.star(8),
        "path": make.path(8),
        "bipartite": make.from_graph(nx.complete_bipartite_graph(4, 4)),
        "random": make.erdos_renyi(8, 0.5),
        "Chebyshev": make.chebyshev(make.path(8)),
        "matchings": matchings(8),
        "lossy": make.lossy(make.ring(8), 0.3),
        "pairwise": make.pairwise(make.complete(8)),
        "local": make.local(make.ring(8), 5),
        "one peer": make.one_peer_exponential(8),
        "directed ring": make.directed(loop),
        "directed hub": make.directed(loop + [(i, 0) for i in range(1, 7)]),
    }


@functools.cache
def logistic(agents: int) -> Any:
    """Real data, sorted by label so that the agents disagree, with L/μ = 100."""
    data = jc.data.load("breast_cancer").standardize()
    rows = (data.X[::6, :6], data.y[::6])
    return jc.problems.logistic(rows, agents, condition=100, split="sorted")


def elsewhere(method: Any, networks: dict[str, Any], steps: int = 200_000) -> dict[str, float]:
    """The steps to the target on logistic regression, or NaN, for each network that suits."""
    points = [
        {"problem": (name, logistic(network.agents)), "network": (name, network)}
        for name, network in networks.items()
        if not method.needs.unmet(logistic(network.agents), network)
    ]
    goal = TARGET * min((point["problem"][1].x_star ** 2).sum() for point in points)
    result = _sweep(method, points[0]["network"][1], steps, points, stop={"error": goal})
    reached = result.stopped_at.where(result.error.min("step") <= goal).isel(seed=0)
    return dict(zip(result.network.values.tolist(), reached.values.tolist(), strict=True))


def main() -> int:
    parts = ("counts", "floors", "hinge", "drift", "elsewhere")
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=parts, help=f"any of {', '.join(parts)}")
    parser.add_argument("--only", nargs="+", help="the methods to check, by name")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}: choose from {', '.join(parts)}")

    def chosen(part: str, names: Any) -> list[str]:
        wanted = (name for name in names if not options.only or name.split(",")[0] in options.only)
        return list(wanted) if part in options.parts else []

    groups = [counts(name, at) for name in chosen("counts", EXACT) for at in range(len(COLUMNS))]
    groups += [floors(name) for name in chosen("floors", FLOORS)]
    groups += [hinge() for _ in chosen("hinge", ["Subgradient"])]
    passed = []
    for check in (check for group in groups for check in group):
        passed.append(check.ok)
        line = f"{check.what:<62}{check.found:>12.7g}{check.expected:>12.7g}"
        print(line + "  MISSED" * (not check.ok), flush=True)
    for name in chosen("drift", EXACT):
        settled, last = drift(name)
        passed.append(steady(settled, last))
        line = f"{name + ': float32 error, settled and last':<62}{settled:>12.1e}{last:>12.1e}"
        print(line + "  MISSED" * (not passed[-1]), flush=True)
    for name in chosen("elsewhere", [name for name in EXACT if "," not in name]):
        costs = elsewhere(EXACT[name].method, other_networks())
        passed += [bool(np.isfinite(cost)) for cost in costs.values()]
        cells = (f"{where} {cost:.0f}".replace(" nan", " MISSED") for where, cost in costs.items())
        print(f"{name}, logistic: {', '.join(cells)}", flush=True)
    print(f"{sum(passed)} of {len(passed)} checks hold.")
    return 0 if passed and all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
