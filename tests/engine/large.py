"""The sweep that the tests of memory, checkpoints, devices and clusters all compare."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import jaxcat as jc

STEPS, SEEDS, STEP_SIZES = 900, 3, [0.05, 0.2, 0.4, 30.0]  # the last diverges
RUNS = SEEDS * len(STEP_SIZES)
PROBLEM = jc.problems.synthetic(agents=4, dim=3, condition=30, noise=0.1, heterogeneity=0.2)
NETWORK = jc.networks.lossy(jc.networks.ring(4), drop=0.3)


def sweep(steps=STEPS, **changes):
    """Catalyst with noise on a lossy network. Its bursts of 7 steps straddle the records."""
    arguments = {
        "method": jc.methods.Catalyst(inner_steps=7),
        "problem": PROBLEM,
        "network": NETWORK,
        "over": {"inner.step_size": STEP_SIZES},
        "seeds": SEEDS,
        "record_every": 2,
        "progress": False,
    }
    return jc.sweep(steps=steps, **(arguments | changes))


def assert_same(result, expected):
    """The same variables and labels, and the same numbers to 1e-10."""
    assert set(result.variables) == set(expected.variables)
    for name, wanted in expected.variables.items():
        assert result[name].dims == wanted.dims
        if wanted.dtype.kind == "f":
            np.testing.assert_allclose(result[name], wanted, rtol=1e-10, atol=1e-20, err_msg=name)
        else:
            np.testing.assert_array_equal(result[name], wanted, err_msg=name)


def python(script, *arguments, **environment):
    """Start a script in a new process, which can import this module."""
    root = str(Path(__file__).resolve().parents[2])
    return subprocess.Popen(
        [sys.executable, "-c", script, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": root} | environment,
        stdout=subprocess.PIPE,
        text=True,
    )


def output(script, *arguments, **environment):
    """What a script prints. It must succeed."""
    with python(script, *arguments, **environment) as process:
        printed = process.stdout.read()
    assert process.returncode == 0
    return printed
