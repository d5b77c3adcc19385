"""Check our DGD, EXTRA and NIDS against tvopt and decent-bench, then time them.

    python benchmarks/peers.py [--python PATH]

The peers are installed in .venv-peers, which is made on first use from Python 3.13. This file
runs again in there, so it imports jaxcat and the peers only inside functions.

Times are wall-clock microseconds per run and step, in float64, the best of a few turns. Ours
include the metrics; the peers record none. Gradients are exact, so that iterates can be compared.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

# Where these are set they slow NumPy down, which would flatter us.
for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(name, None)

import numpy as np  # noqa: E402

HOME = Path(__file__).resolve().parents[1] / ".venv-peers"
# tvopt asks for Sphinx, which it needs only for its manual.
INSTALLS = (["decent-bench==0.3.0"], ["--no-deps", "tvopt==0.2.7"])
METHODS = ("DGD", "EXTRA", "NIDS")
STEP_SIZE, PEER_STEPS = 0.3, 200
RUNS, STEPS, RECORD_EVERY = 256, 2000, 100
TURNS, TOLERANCE, TARGET = 3, 1e-9, 100


def best_time(call: Callable[[], Any]) -> float:
    """Seconds, after a first call that warms up and compiles."""
    times = []
    for _ in range(TURNS + 1):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return min(times[1:])


def tvopt_run(method: str, A: np.ndarray, b: np.ndarray, W: np.ndarray) -> Callable[[], Any]:
    from tvopt import costs, distributed_solvers, networks

    f = costs.SeparableCost([costs.Quadratic(*pair) for pair in zip(A, -b, strict=True)])
    problem = {"f": f, "network": networks.Network((W > 0) & ~np.eye(len(W), dtype=bool), W)}
    solve = getattr(
        distributed_solvers, {"DGD": "dpgm", "EXTRA": "pg_extra", "NIDS": "nids"}[method]
    )
    return lambda: solve(problem, STEP_SIZE, num_iter=PEER_STEPS)[:, 0].T


def decent_run(method: str, A: np.ndarray, b: np.ndarray, W: np.ndarray) -> Callable[[], Any]:
    import networkx as nx
    from decent_array import interoperability as iop
    from decent_bench import agents, costs, networks
    from decent_bench.algorithms import p2p

    iop.set_backend("numpy")
    pairs = zip(map(iop.from_numpy, A), map(iop.from_numpy, -b), strict=True)
    nodes = [agents.Agent(costs.QuadraticCost(*p), state_snapshot_period=PEER_STEPS) for p in pairs]
    network = networks.P2PNetwork(nx.from_numpy_array(W - np.diag(np.diag(W))), nodes)
    network.weights = iop.from_numpy(W)

    def run() -> np.ndarray:
        getattr(p2p, method)(step_size=STEP_SIZE).run(network, PEER_STEPS)
        return np.stack([iop.to_numpy(node.x) for node in nodes])

    return run


PEERS = {"tvopt": tvopt_run, "decent-bench": decent_run}


def work(folder: Path) -> None:
    """In the peers' environment: each one's final iterates and time for a step."""
    found = {}
    with np.load(folder / "problem.npz") as arrays:
        for peer, prepare in PEERS.items():
            for method in METHODS:
                run = prepare(method, arrays["A"], arrays["b"], arrays["W"])
                found[f"{peer} {method} x"] = run()
                found[f"{peer} {method} time"] = best_time(run) / PEER_STEPS
    np.savez(folder / "peers.npz", **found)


def environment(python: str | None) -> Path:
    """The peers' interpreter."""
    interpreter = HOME / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not interpreter.exists():
        base = shutil.which(python or "python3.13")
        probe = "import sys; sys.exit(sys.version_info < (3, 13))"
        if base is None or subprocess.run([base, "-c", probe]).returncode:
            sys.exit(
                f"decent-bench needs Python 3.13, and {python or 'python3.13'} is not a working "
                "one. Pass its path with --python."
            )
        subprocess.run([base, "-m", "venv", HOME], check=True)
    for arguments in INSTALLS:
        pip = [interpreter, "-m", "pip", "--disable-pip-version-check", "install", "-q"]
        done = subprocess.run([*pip, *arguments], capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"Installing {arguments[-1]} failed:\n{done.stderr}")
    return interpreter


def our_iterates(method: str, problem: Any, network: Any) -> np.ndarray:
    import jaxcat as jc

    steps, x0 = PEER_STEPS, None
    if method == "NIDS":  # the peers' first step, from zero, does not mix
        steps, x0 = steps - 1, STEP_SIZE * problem.b
    return jc.run(jc.methods.registry()[method](STEP_SIZE), problem, network, steps, x0=x0).x.values


def our_time(method: str, problem: Any, network: Any) -> float:
    import jaxcat as jc

    # Without noise seeds would all be one run, so the runs differ in their step size.
    over = {"step_size": np.geomspace(0.01, STEP_SIZE, RUNS)}
    options = {"over": over, "record_every": RECORD_EVERY, "progress": False}
    rule = jc.methods.registry()[method]()
    return best_time(lambda: jc.sweep(rule, problem, network, STEPS, **options)) / (RUNS * STEPS)


def compare(interpreter: Path) -> int:
    import jaxcat as jc

    problem = jc.problems.synthetic(agents=25, dim=50, condition=1e3, heterogeneity=0.1)
    network = jc.networks.ring(25)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "problem.npz"), A=problem.A, b=problem.b, W=network.matrix())
        subprocess.run([interpreter, __file__, "--work", folder], check=True)
        with np.load(Path(folder, "peers.npz")) as stored:
            theirs = dict(stored)

    print(f"The largest difference in the iterates after {PEER_STEPS} steps")
    agree = True
    for method in METHODS:
        x = our_iterates(method, problem, network)
        gaps = {peer: np.abs(x - theirs[f"{peer} {method} x"]).max() for peer in PEERS}
        agree = agree and all(gap <= TOLERANCE for gap in gaps.values())
        print(f"  {method:<6}", *(f"{peer} {gap:.1e}" for peer, gap in gaps.items()), sep="   ")
    if not agree:
        print(f"The iterates differ by more than {TOLERANCE:g}, so times would mean nothing.")
        return 1

    print(
        f"µs per run and step, ours in a sweep of {RUNS} runs (target: {TARGET}× the faster peer)"
    )
    for method in METHODS:
        ours = our_time(method, problem, network)
        times = {peer: float(theirs[f"{peer} {method} time"]) for peer in PEERS}
        ratio = min(times.values()) / ours
        cells = (f"{who} {1e6 * took:.1f}" for who, took in {**times, "jc.sweep": ours}.items())
        verdict = f"{ratio:.0f}×, {'met' if ratio >= TARGET else 'missed'}"
        print(f"  {method:<6}", *cells, verdict, sep="   ", flush=True)
    return 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--python", help="a Python 3.13, if python3.13 is not on the PATH")
    parser.add_argument("--work", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.work:
        work(options.work)
        return 0
    return compare(environment(options.python))


if __name__ == "__main__":
    sys.exit(main())
