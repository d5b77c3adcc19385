"""What every registered method must do. A new one is tested by being added."""

import dataclasses
import inspect
import json
import operator
import re

import jax
import numpy as np
import pytest

import jaxcat as jc
from benchmarks import pairs
from benchmarks.pairs import AGENTS, BATCHES, DIM, EXACT, FEATURES, RING
from jaxcat.base.describe import describe, flattened
from jaxcat.engine.planning.grid import with_settings
from jaxcat.engine.run.metrics import RESERVED

METHODS = jc.methods.registry()
NO_FIXED_LENGTH = {"APM"}

SERVER = {"MinibatchSGD", "Nesterov", "LocalSGD", "FedAvg", "OneShot", "FedProx", "FedOpt"}
SERVER |= {"SCAFFOLD", "Scaffnew", "FedDyn", "FedLT", "EF21", "DIANA"}
ESTIMATORS, ORACLES = {"SAGA", "SVRG"}, {"SSDA", "MSDA", "ADOM", "ADMM"}
DIRECTED = {"SGP", "PushPull", "Gossip"}
CHANGING = {*DIRECTED, *ESTIMATORS, "DSGD", "Catalyst", "DGD", "DPSGD", "Subgradient", "QGM"}
CHANGING |= {"DIGing", "KGT", "AccGT", "ADOM", "ADOMPlus"}
PROXIMAL = {"MinibatchSGD", "Nesterov", "FedLT", "EF21", "DIANA", "DSGD", "DGD", "DPSGD", "EXTRA"}
PROXIMAL |= {"NIDS", "D2", "Catalyst", "CatalystEXTRA", *ESTIMATORS}
CURVED = {"AccDNGD", "AccGT", "Mudag", "APAPC", "OPAPC", "APM", "CatalystEXTRA", "ADOMPlus"}
GOSSIPING = METHODS.keys() - SERVER - {"RelaySGD"}
TAKES = {
    "l1": PROXIMAL,
    **dict.fromkeys(ESTIMATORS, METHODS.keys() - ORACLES - ESTIMATORS - {"Gossip"}),
    **dict.fromkeys(["noisy", "compressed"], GOSSIPING),
    "delayed": GOSSIPING - NO_FIXED_LENGTH,
    **dict.fromkeys(["bursts", "one-way"], CHANGING),
}

each = pytest.mark.parametrize("name", METHODS)


def resolved(name, problem=None, network=RING):
    problem = problem or pairs.plain(name).problem
    return METHODS[name]().resolve(jc.Constants(problem, network, steps=6))


def one_feature(name):
    """The sample: the methods take turns with the features that they accept."""
    taken = [feature for feature in FEATURES if name in TAKES[feature]]
    return taken[list(METHODS).index(name) % len(taken)]


@each
def test_the_interface(name):
    cls, method = METHODS[name], resolved(name)
    assert not {field.name for field in dataclasses.fields(cls)} & set(RESERVED)
    assert "step_size" not in list(inspect.signature(cls).parameters)[1:]
    assert ">>>" in inspect.getdoc(cls) and "Reference:" in inspect.getdoc(cls)
    assert 1 <= len(method.tunable) <= 2
    constants = jc.Constants(pairs.plain(name).problem, RING, steps=6)
    assert method.resolve(constants) == method
    for key in method.tunable:
        value = operator.attrgetter(key)(method)
        assert isinstance(value, float) and value > 0
        changed = with_settings(cls(), {key: value / 2}).resolve(constants)
        assert operator.attrgetter(key)(changed) == value / 2
        if name == "Catalyst":  # its inner length follows from its step, so the tuner holds it
            changed = dataclasses.replace(changed, inner_steps=method.inner_steps)
        assert jax.tree.structure(changed) == jax.tree.structure(method)  # so one program tunes it
        with pytest.raises(jc.JaxcatError, match=key.split(".")[-1]):
            with_settings(cls(), {key: -1.0})


@each
def test_each_feature_is_taken_or_refused_by_name(name):
    reasons = {feature: pairs.refusal(name, feature) for feature in FEATURES}
    assert {key for key, why in reasons.items() if not why} == {
        feature for feature in FEATURES if name in TAKES[feature]
    }
    if name == "Gossip":  # its problem has no rows, so the estimator is what refuses
        reasons = {key: why for key, why in reasons.items() if key not in ESTIMATORS}
    assert all(name in why for why in reasons.values() if why)


@pytest.mark.parametrize(("name", "feature"), [(name, one_feature(name)) for name in METHODS])
def test_a_pair_in_a_sweep_is_its_lone_run(name, feature):
    # The methods take turns with the batchings too. benchmarks/batchings.py crosses them all.
    batching = ("lanes", "vmap", "serial")[list(METHODS).index(name) % 3]
    assert pairs.fault(name, feature, batching) is None


def test_the_sample_has_every_feature():
    assert {one_feature(name) for name in METHODS} == FEATURES.keys()


@pytest.mark.parametrize("name", ["RelaySGD", "FedOpt", "SVRG"])
def test_the_defaults_are_recorded(name):
    result = jc.run(METHODS[name](), *pairs.plain(name)[1:], metrics=[])
    assert flattened(json.loads(result.settings)["method"]) == flattened(describe(resolved(name)))


@each
def test_derivatives_match_finite_differences(name):
    method, problem, network, _ = pairs.resolved(pairs.plain(name))
    leaves, tree = jax.tree.flatten(method)
    turns = np.random.default_rng(0).uniform(-1, 1, len(leaves))

    def end(change):
        """The iterates' size, after every float has been changed by its own share."""
        moved = [
            leaf * (1 + change * turn) if isinstance(leaf, float) else leaf
            for leaf, turn in zip(leaves, turns, strict=True)
        ]
        trace = jc.simulate(tree.unflatten(moved), problem, network, 4, record_every=4, metrics=[])
        return (trace.x**2).sum()

    with jax.enable_x64(True):
        if name in NO_FIXED_LENGTH:
            with pytest.raises(jc.JaxcatError, match="no fixed length"):
                jax.eval_shape(jax.grad(end), 0.0)
            return
        both = jax.jit(jax.value_and_grad(end))
        found, expected = both(0.0)[1], (both(1e-6)[0] - both(-1e-6)[0]) / 2e-6
    assert expected and float(found) == pytest.approx(float(expected), rel=1e-4)


WIDE = jc.problems.synthetic(AGENTS, 20, 10, heterogeneity=1)  # whose gradient is a product


@each
def test_it_lowers_for_accelerators(name):
    problem = WIDE if pairs.plain(name).problem is EXACT else pairs.plain(name).problem
    run = jax.jit(lambda method: jc.simulate(method, problem, RING, 30, metrics=[]).x)
    text = jax.export.export(run, platforms=["cuda", "tpu"])(resolved(name, problem)).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products or problem is not WIDE
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert not re.search(r"custom_call @\S*callback|stablehlo\.(send|recv|infeed|outfeed)", text)


@each
def test_defaults_under_a_trace(name):
    """With traced weights, only a loop's length may be asked for."""

    def settings(weights):
        return jax.tree.leaves(resolved(name, network=RING.with_weights(weights)))

    try:
        with jax.enable_x64(True):
            found = jax.jvp(settings, [RING.link_weights], [RING.link_weights])[0]
    except jc.JaxcatError as error:
        length = re.search(r"Pass (\w+) yourself", str(error))[1]
        assert isinstance(getattr(resolved(name), length), int)
    else:
        for traced, plain in zip(found, jax.tree.leaves(resolved(name)), strict=True):
            np.testing.assert_allclose(traced, plain, rtol=1e-9)


@pytest.mark.parametrize("condition", [1, 100])
@pytest.mark.parametrize("agents", [1, 2, 5])
def test_defaults_exist_where_one_round_averages(agents, condition):
    problem, network = jc.problems.synthetic(agents, 2, condition), jc.networks.complete(agents)
    for name in jc.methods.applicable(problem, network):
        leaves = jax.tree.leaves(resolved(name, problem, network))
        assert all(np.isfinite(leaf).all() for leaf in leaves), name


LOOP = [(i, (i + 1) % AGENTS) for i in range(AGENTS)]
ROWS = (np.random.default_rng(0).normal(size=(12, DIM)), np.arange(12) % 2)
FLAT = jc.problems.quadratic(np.tile(np.diag([1.0, 0.0]), (AGENTS, 1, 1)), np.zeros((AGENTS, 2)))
USUAL = METHODS.keys() - ESTIMATORS - {"Gossip"}  # the others need problems of their own kinds


@pytest.mark.parametrize(
    ("problem", "network", "reason", "allowed"),
    [
        (EXACT, jc.networks.directed([*LOOP, (0, 2)]), "unbalanced", SERVER | DIRECTED),
        (EXACT, jc.networks.lossy(RING, 0.2), "a fixed network", SERVER | CHANGING),
        (EXACT, jc.networks.directed(LOOP), "symmetric", {*SERVER, *CHANGING, "AccDNGD"}),
        (EXACT, jc.networks.chebyshev(RING, 2), "a plain graph", USUAL - {"RelaySGD"}),
        (jc.problems.hinge(ROWS, AGENTS, l2=0.1), RING, "smooth", {"Subgradient", "DSGD"}),
        (FLAT, RING, "μ > 0", USUAL - CURVED - ORACLES),
        (BATCHES, RING, "exact gradients", USUAL - ORACLES),
    ],
    ids=["directed", "changing", "asymmetric", "Chebyshev", "non-smooth", "flat", "batches"],
)
def test_a_refusal_names_the_reason_and_the_alternatives(problem, network, reason, allowed):
    others = jc.methods.applicable(problem, network)
    assert set(others) - ESTIMATORS == allowed & USUAL
    for name in USUAL - allowed:
        with pytest.raises(jc.JaxcatError, match=f"^{name} needs .*{reason}") as refusal:
            jc.run(METHODS[name](), problem, network, 6)
        assert ", ".join(others) in str(refusal.value)
