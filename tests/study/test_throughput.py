import jax
import numpy as np
import pytest

import jaxcat as jc
from jaxcat.study import throughput
from jaxcat.study.throughput import Case


def test_each_axis_varies_through_the_centre_with_the_smallest_case_first():
    found = throughput.cases({"runs": [1, 8, 64], "agents": [4], "dim": [2, 3]}, ["float32"])
    assert [case[:3] for case in found] == [(1, 4, 3), (8, 4, 2), (8, 4, 3), (64, 4, 3)]


@pytest.mark.parametrize("runs", [1, 7, 12, 256])
def test_a_workload_has_the_runs_asked_for(runs):
    call = throughput.workload(Case(runs, 4, 3, "float32"))
    assert len(set(call["over"]["step_size"])) * call["seeds"] == runs


def test_no_two_runs_are_alike():
    result = jc.sweep(steps=20, **throughput.workload(Case(6, 4, 3, "float32")))
    assert len(np.unique(result.distance.isel(step=-1))) == 6


def test_a_peak_counts_only_if_this_case_raised_it(monkeypatch):
    monkeypatch.setattr(throughput, "_device_peak", iter([100, 700, 700, 700]).__next__)
    found = [throughput.measure(Case(6, 4, 3, "float32"), 0.01) for _ in range(2)]
    assert [case["device_peak_bytes"] for case in found] == [700, None]
    assert jax.config.jax_enable_compilation_cache


def test_a_device_that_rounds_to_float32_lacks_float64(monkeypatch):
    monkeypatch.setattr(throughput, "einsum", lambda _, a, b: (a @ b).astype("float32"))
    assert throughput.lacks("float32") is None and "lose digits" in throughput.lacks("float64")
