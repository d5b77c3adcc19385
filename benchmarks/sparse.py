"""Peak memory of logistic regression on 20,000 rows by 50,000 features at 0.2% density.

    python benchmarks/sparse.py

One process makes the data, builds the problem, solves its optimum, and runs DSGD with exact
gradients and with minibatches. The exit status is 1 if its peak resident memory reaches 2 GB.
"""

import resource
import sys
import time

import numpy as np
from scipy import sparse, special

import jaxcat as jc

ROWS, FEATURES, DENSITY, AGENTS = 20_000, 50_000, 0.002, 16
LIMIT = 2e9


def report(stage: str, since: float, note: str = "") -> float:
    """Print a stage's time and the peak so far, and return that peak in bytes."""
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    print(f"{stage:<36}{time.perf_counter() - since:6.1f} s{peak / 1e9:7.2f} GB  {note}")
    return peak


def main() -> int:
    rng = np.random.default_rng(0)
    X = sparse.random_array((ROWS, FEATURES), density=DENSITY, format="csr", rng=rng)
    y = np.where(X @ rng.standard_normal(FEATURES) + rng.standard_normal(ROWS) > 0, 1.0, -1.0)

    since = time.perf_counter()
    problem = jc.problems.logistic((X, y), AGENTS, condition=1e4)
    report("build, with L", since)

    since = time.perf_counter()
    x = problem.x_star
    # The shards are equal, so f is the plain mean over rows.
    gradient = X.T @ (-y * special.expit(-y * (X @ x))) / ROWS + problem.mu * x
    report("optimum", since, f"‖∇f(x*)‖ = {np.linalg.norm(gradient):.0e}")

    for batch_size, steps in [(None, 100), (8, 500)]:
        since, varied = time.perf_counter(), problem.replace(batch_size=batch_size)
        network = jc.networks.ring(AGENTS)
        gap = jc.run(jc.methods.DSGD(), varied, network, steps, record_every=50).gap.values
        stage = f"{steps} steps, batch_size={batch_size}"
        peak = report(stage, since, f"gap {gap[0]:.3g} to {gap[-1]:.3g}")
    return int(peak >= LIMIT)


if __name__ == "__main__":
    sys.exit(main())
