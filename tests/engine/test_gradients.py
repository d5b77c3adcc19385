"""`simulate` inside a user's own grad, jit and vmap."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxcat as jc
from jaxcat.methods import DSGD, Catalyst

PROBLEM = jc.problems.synthetic(agents=5, dim=3, condition=20, noise=0.2, heterogeneity=0.3)
PATH = jc.networks.path(5)
X0 = np.random.default_rng(0).normal(size=(5, 3))


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


def end(method, problem=PROBLEM, network=PATH, x0=None, seed=3, steps=24):
    return jc.simulate(method, problem, network, steps, seed, x0, steps, metrics=["error"]).error[
        -1
    ]


def check_gradient(function, point):
    """Compare every entry with a central difference."""
    flat, unflatten = ravel_pytree(point)
    both = jax.jit(jax.value_and_grad(lambda flat: function(**unflatten(flat))))
    flat, moves = np.asarray(flat), 1e-6 * np.eye(len(flat))
    expected = np.array([float(both(flat + h)[0]) - float(both(flat - h)[0]) for h in moves]) / 2e-6
    np.testing.assert_allclose(both(flat)[1], expected, rtol=1e-5, atol=1e-9)
    for name, slopes in unflatten(expected).items():
        assert np.abs(slopes).max() > 1e-6, f"{name} has no effect"


def test_the_noise_the_weights_and_the_start():
    def error(noise, heterogeneity, weights, x0):
        problem = PROBLEM.replace(noise=noise, heterogeneity=heterogeneity)
        # 230 steps cross two of the pauses at which the derivative stores a state.
        return end(DSGD(0.1), problem, PATH.with_weights(weights), x0, steps=230)

    point = {"noise": 0.2, "heterogeneity": 0.3, "weights": PATH.link_weights, "x0": X0}
    check_gradient(error, point)


def test_a_traced_matrix():
    def error(W):
        return end(DSGD(0.3), network=jc.networks.from_matrix(W))

    check_gradient(error, {"W": PATH.matrix()})


def test_the_floats_of_catalyst_and_weights_under_failing_links():
    def error(step_size, kappa, decay, mu, weights):
        method = Catalyst(DSGD(step_size), kappa, inner_steps=3, decay=decay, mu=mu)
        return end(method, network=jc.networks.lossy(PATH.with_weights(weights), 0.2))

    floats = {"step_size": 0.3, "kappa": 0.8, "decay": 0.5, "mu": 0.05}
    check_gradient(error, floats | {"weights": PATH.link_weights})


def test_the_memory_of_a_gradient_grows_as_the_root_of_the_steps():
    problem, ring = jc.problems.synthetic(16, 16, 10, noise=0.1), jc.networks.ring(16)
    slope = jax.jit(jax.grad(lambda size: end(DSGD(size), problem, ring, steps=10_000)))
    scratch = slope.lower(0.1).compile().memory_analysis().temp_size_in_bytes
    assert scratch < 1000 * (8 * 16 * 16)  # keeping every step would take 10,000 states


def test_every_argument_may_be_traced_and_batched():
    sizes, noises, drops = [0.1, 0.3, 0.5], [0.0, 0.1, 0.4], [0.5, 0.0, 0.2]
    lanes = [
        (DSGD(size), PROBLEM.replace(noise=noise), jc.networks.lossy(PATH, drop), seed * X0, seed)
        for seed, (size, noise, drop) in enumerate(zip(sizes, noises, drops, strict=True))
    ]

    def simulate(method, problem, network, x0, seed):
        return jc.simulate(method, problem, network, 20, seed, x0)

    batch = jax.jit(jax.vmap(simulate))(*jax.tree.map(lambda *leaves: np.stack(leaves), *lanes))
    assert batch.status.tolist() == ["ok"] * 3
    for lane, (method, problem, network, x0, seed) in enumerate(lanes):
        alone = jc.run(method, problem, network, 20, seed, x0)
        for name in ("x", "distance", "gap", "consensus", "rounds"):
            np.testing.assert_allclose(batch.arrays[name][lane], alone[name], 1e-10, 1e-14)


@pytest.mark.parametrize(
    ("function", "value", "message"),
    [
        (lambda n: end(DSGD(0.1), steps=n), 10, "steps sets the program's shape"),
        (lambda n: end(Catalyst(inner_steps=n)), 3, "inner_steps sets the program's shape"),
        (lambda w: end(Catalyst(), network=PATH.with_weights(w)), PATH.link_weights, "inner_steps"),
        (
            lambda w: end(jc.methods.OPAPC(), network=PATH.with_weights(w)),
            PATH.link_weights,
            "Pass gossip_rounds",
        ),
        (lambda size: jc.run(DSGD(size), PROBLEM, PATH, 10), 0.1, "Use jc.simulate"),
    ],
    ids=["steps", "inner steps", "default inner steps", "default rounds", "run"],
)
def test_a_traced_loop_length_is_refused_with_the_fix(function, value, message):
    with pytest.raises(jc.JaxcatError, match=message):
        jax.jit(function)(value)


def test_a_schedule_may_hold_traced_values():
    check_gradient(lambda first: end(DSGD(lambda t: first / (1 + t))), {"first": 0.3})
    with pytest.raises(jc.JaxcatError, match="Pass inner_steps"):
        jax.jit(lambda first: end(Catalyst(DSGD(lambda t: first / (1 + t)))))(0.3)


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
@pytest.mark.parametrize("transform", [jax.jit, lambda function: function])
def test_a_key_is_not_a_seed(make_key, transform):
    with pytest.raises(jc.JaxcatError, match="seed must be"):
        transform(lambda key: end(DSGD(), seed=key))(make_key(0))


def test_x0_may_be_a_list_with_a_traced_entry():
    check_gradient(lambda first: end(DSGD(), x0=[first, 2, 3], steps=3), {"first": 0.3})
