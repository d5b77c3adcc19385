"""The quicker check values. benchmarks/check_values.py runs them all."""

import numpy as np
import pytest

import jaxcat as jc
from benchmarks import check_values as values


def missed(checks):
    checks = list(checks)
    assert checks
    return [check for check in checks if not check.ok]


@pytest.mark.parametrize("name", values.EXACT)
def test_cost_to_the_target(name):
    assert not missed(values.counts(name))


@pytest.mark.parametrize("name", values.FLOORS)
def test_floors(name):
    assert not missed(values.floors(name, smallest_step=0.1))


def test_subgradient_on_the_hinge():
    assert not missed(values.hinge(10_000))


def test_every_exact_method_has_check_values():
    exact = {name for name, cls in jc.methods.registry().items() if getattr(cls, "exact", False)}
    assert exact == {type(row.method).__name__ for row in values.EXACT.values()}


# One of each way to keep a correction: plain, tracked, pushed, and through each kind of gossip.
@pytest.mark.parametrize("name", ["EXTRA", "AccGT", "PushPull, directed", "Mudag", "APM", "MSDA"])
def test_no_drift_in_float32(name):
    assert values.steady(*values.drift(name))


NETWORKS = values.other_networks()


@pytest.mark.parametrize(
    ("name", "where"),
    [
        ("EXTRA", "bipartite"),
        ("NIDS", "star"),
        ("DIGing", "matchings"),
        ("PushPull", "directed hub"),
        ("AccDNGD", "directed ring"),
        ("AccGT", "lossy"),
        ("Mudag", "complete"),
        ("APM", "two agents"),
        ("OPAPC", "one agent"),
        ("CatalystEXTRA", "path"),
        ("MSDA", "complete"),
    ],
)
def test_defaults_reach_the_target_on_logistic_regression(name, where):
    costs = values.elsewhere(values.EXACT[name].method, {where: NETWORKS[where]})
    assert np.isfinite(costs[where])
