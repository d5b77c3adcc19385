"""The cases of gpu_check.py, which runs this in the compiler's environment."""

import contextlib
import math
import re
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import optax
from jax.experimental import topologies
from loops import Program
from scipy import sparse

import jaxcat as jc
from jaxcat.engine.batching import program
from jaxcat.engine.batching.devices import Place
from jaxcat.engine.planning.grid import Grid
from jaxcat.engine.planning.plan import Plan
from jaxcat.engine.planning.request import Request
from jaxcat.engine.run import driver
from jaxcat.methods.registry import contestants
from jaxcat.study.speed import plain, workloads

AGENTS, SETTINGS, SEEDS, EVERY = 16, 32, 32, 100
SIZES = np.geomspace(0.001, 0.1, SETTINGS)
nets, problems, DSGD = jc.networks, jc.problems, jc.methods.DSGD
RING = nets.ring(AGENTS)
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(1600, 40)), np.arange(1600) % 2
POOL = SimpleNamespace(workers=1, memory=int(0.6 * 79e9), wide=True, device="A100")


def quadratic(agents=AGENTS, **options):
    return problems.synthetic(agents, 32, 100, **{"noise": 0.1} | options)


def logistic(**options):
    return problems.logistic((X, Y), AGENTS, l2=0.01, **options)


def sparse_rows(**options):
    rows = sparse.random_array((1600, 5000), density=0.004, format="csr", rng=0)
    return problems.logistic((rows, Y), AGENTS, l2=0.01, **options)


PROBLEMS = {
    "logistic, full gradients": logistic,
    "logistic, batches": lambda: logistic(batch_size=8),
    "logistic, l1": lambda: logistic(l1=0.01),
    "least squares": lambda: problems.least_squares((X, X[:, 0]), AGENTS, l2=0.01, batch_size=8),
    "hinge": lambda: problems.hinge((X, Y), AGENTS, l2=0.01, batch_size=8),
    "multinomial": lambda: problems.multinomial((X, np.arange(1600) % 10), AGENTS, l2=0.01),
    "sparse rows, full gradients": sparse_rows,
    "sparse rows, batches": lambda: sparse_rows(batch_size=1),
}
NETWORKS = {
    "complete": lambda: nets.complete(AGENTS),
    "dense": lambda: nets.erdos_renyi(100, 0.5),
    "star": lambda: nets.star(100),
    "lossy": lambda: nets.lossy(RING, 0.2),
    "offline": lambda: nets.offline(RING, 0.2),
    "local": lambda: nets.local(RING, 4),
    "cycle": lambda: nets.cycle([RING, nets.star(AGENTS)]),
    "long cycle": lambda: nets.cycle([nets.erdos_renyi(40, 0.2, seed=s) for s in range(24)]),
    "pairwise": lambda: nets.pairwise(RING),
    "matching": lambda: nets.matching(RING),
    "large matching": lambda: nets.matching(nets.torus(16, 16)),
    "one peer": lambda: nets.one_peer_exponential(AGENTS),
    "Chebyshev": lambda: nets.chebyshev(RING),
    "noisy": lambda: nets.noisy(RING, 0.01),
    "compressed": lambda: nets.compressed(RING, jc.methods.TopK(4)),
    "delayed": lambda: nets.delayed(RING, 3),
}


def cases():
    """Each name, with a function for its method, problem, network and any plain script."""

    def raced(made):
        work = made(SIZES, SEEDS, 10 * EVERY, EVERY, "float32")
        return DSGD(), work.problem, work.network, work

    def on_any(method):
        for problem in (quadratic, lambda: quadratic(noise=0), lambda: logistic(batch_size=8)):
            with contextlib.suppress(jc.JaxcatError):
                plan_of(method, made := problem(), RING)
                return method, made, RING, None
        return method, problems.averaging(X[:AGENTS]), RING, None

    yield "DSGD", lambda: raced(workloads.quadratics(AGENTS, 32))
    yield "DSGD, MLP", lambda: raced(workloads.perceptron(64))
    yield "DSGD, Adam", lambda: (DSGD(optimizer=optax.adam), quadratic(), RING, None)
    for name, made in PROBLEMS.items():
        yield f"DSGD, {name}", lambda made=made: (DSGD(), made(), RING, None)
    for name, made in NETWORKS.items():
        yield f"DSGD, {name}", lambda m=made: (DSGD(), quadratic((net := m()).agents), net, None)
    arcs = [*((i, (i + 1) % AGENTS) for i in range(AGENTS)), (0, 2)]
    yield (
        "PushPull, directed",
        lambda: (jc.methods.PushPull(), quadratic(), nets.directed(arcs), None),
    )
    for name, kind in contestants().items():
        if name != "DSGD":
            yield name, lambda kind=kind: on_any(kind())


def plan_of(method, problem, network, metrics=None):
    swept = {key: SIZES for key in method.tunable if key.endswith("step_size")}
    grid = Grid(method, problem, network, dict(list(swept.items())[:1]) or None, None)
    seeds = SEEDS * SETTINGS // grid.size
    options = {"record_every": EVERY, "dtype": "float32", "metrics": metrics}
    return Plan(Request(grid, 10 * EVERY, seeds=seeds, **options), POOL, "16GB", None, False)


def script_kernels(work, place) -> float:
    script, records, every, *arrays = work.script_arguments()
    sharding = place.sharding((), 1)
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), arrays
    )
    compiled = Program(plain.sweep.lower(script, records, every, *shapes).compile().as_text())
    return compiled.cost(compiled.loop("steps").called[0]).kernels


def steps_in_a_scan(job) -> int:
    """At least. An iteration whose length is not known counts as one step."""
    seed = np.uint32(0)
    carry = jax.eval_shape(lambda run: driver.begin(run, seed, job.spec), job.run)
    least = driver.work_of(job.run, seed, job.spec, carry).least
    return math.ceil(job.layout.stride / least) * least if least else 1


def examine(name, made, place) -> tuple[list[str], bool]:
    """The table's cells, and whether all is as it must be."""
    method, problem, network, work = made()
    plan = plan_of(method, problem, network, work and work.metrics)
    job, began = plan.jobs[0], time.perf_counter()
    executable = program.lower(job.signature(job.layout, place))[1].compile()
    took, use = time.perf_counter() - began, executable.memory_analysis()
    needed = use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes
    needed -= use.alias_size_in_bytes

    compiled = Program(executable.as_text())
    scan = compiled.cost(compiled.loop("advance").called[0])
    least = steps_in_a_scan(job)
    waits = (1 + scan.loops + scan.conditionals) / least
    kernels = f"{scan.kernels / least:.1f}"
    if work:
        kernels += f" (plain script: {script_kernels(work, place):.0f})"
    inside = [word for word, found in zip(("loop", "conditional"), scan[1:], strict=True) if found]
    cells = [f"{1 / waits:.3g}", " and ".join(inside) or "none", kernels]
    cells += [f"{needed / 1e6:,.1f}", f"{plan.working_bytes / 1e6:,.1f}", f"{took:.1f}"]
    patient = waits <= 1 / 32 or not re.match(r"(DSGD|Catalyst)\b", name)
    return cells, patient and needed <= plan.working_bytes


def main() -> int:
    jax.devices()
    target = (Path(__file__).parent / "target.txtpb").read_text()
    a100 = topologies.get_topology_desc("a100", "cuda", target_config=target, topology="1x1x1")
    place, failed = Place((a100.devices[0],)), []
    print(f"JAX {jax.__version__}; {SETTINGS * SEEDS:,} runs in float32, recorded every {EVERY}\n")
    print(
        "| Case | Steps for each wait | Waits inside a step | Kernels in a step "
        "| Compiler (MB) | Estimate (MB) | Compiling (s) |\n|---|---:|---|---:|---:|---:|---:|"
    )
    for name, made in cases():
        if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
            continue
        try:
            cells, fine = examine(name, made, place)
        except Exception as error:
            cells, fine = [f"{type(error).__name__}: {error}".splitlines()[0][:200]], False
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
        failed += [name] * (not fine)
    print(f"\nFailed: {'; '.join(failed)}." if failed else "\nAll cases pass.")
    return int(bool(failed))


sys.exit(main())
