import json

import numpy as np
import pytest
import xarray as xr

import jaxcat as jc


def _made(distance, over=None, status="ok", consensus=0.0, **settings):
    distance, over = np.asarray(distance, float), over or {}
    dims, step = (*over, "seed", "step"), 10 * np.arange(distance.shape[-1])
    like = np.ones_like(distance)
    variables = {
        "distance": distance,
        "consensus": consensus * like,
        "gradients": step * like,
        "oracle_calls": 0 * like,
        "rounds": 3 * step * like,
        "bits": 640 * step * like,
    }
    variables = {name: (dims, values) for name, values in variables.items()}
    variables["status"] = (dims[:-1], np.broadcast_to(status, distance.shape[:-1]).copy())
    coordinates = {**over, "seed": np.arange(distance.shape[-2]), "step": step}
    return xr.Dataset(variables, coordinates, {"settings": json.dumps(settings)})


@pytest.fixture(scope="session")
def made():
    """A result written by hand: `distance` is (*over, seed, step), recorded every 10 steps."""
    return _made


@pytest.fixture(scope="session")
def setting():
    problem = jc.problems.synthetic(agents=4, dim=3, condition=30, heterogeneity=0.3)
    return problem, jc.networks.ring(4)


@pytest.fixture(scope="session")
def compared(setting):
    return jc.compare(["DSGD", "MinibatchSGD"], *setting, 1500, accuracy=[1e-1, 1e-3], seeds=2)


@pytest.fixture(scope="session")
def awkward(made):
    """Labels that mean something to HTML, LaTeX, Markdown, spreadsheets or matplotlib."""
    names = ["<script>document.title='x'</script>", r"_a $\oops{$ & 50% | *b*", "=1+1", "[x]\ny"]
    return made(np.tile([1, 0.1, 1e-3], (4, 1, 1)), {"algorithm": names}, note=names[0])
