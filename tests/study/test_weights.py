import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import optimize

import jaxcat as jc
from jaxcat.methods import DSGD
from jaxcat.study.weights import _weights

PROBLEM = jc.problems.synthetic(agents=4, dim=2, condition=3, noise=0.1, heterogeneity=0.5)
PATH, KITE = jc.networks.path(4), np.array([(0, 1), (0, 2), (0, 3), (1, 2), (3, 4)])
STEP, STEPS = 0.3, 20


def expected_error(weights):
    """E mean_i ‖x_i − x*‖² after the run, from the exact mean and covariance."""
    W = np.eye(4)
    for (i, j), weight in zip(PATH.edges, weights, strict=True):
        W[np.ix_([i, j], [i, j])] += weight * np.array([[-1, 1], [1, -1]])
    mix, hessian = np.kron(W, np.eye(2)), np.einsum("ij,iab->iajb", np.eye(4), PROBLEM.A)
    move = mix @ (np.eye(8) - STEP * hessian.reshape(8, 8))
    mean, covariance = np.zeros(8), np.zeros((8, 8))
    for _ in range(STEPS):
        mean = move @ mean + STEP * mix @ PROBLEM.b.ravel()
        covariance = move @ covariance @ move.T + (STEP * 0.1) ** 2 / 2 * mix @ mix.T
    return (((mean - np.tile(PROBLEM.x_star, 4)) ** 2).sum() + np.trace(covariance)) / 4


def test_it_finds_what_a_constrained_solver_does():
    learned = jc.learn_weights(DSGD(STEP), PROBLEM, PATH, STEPS)
    best = optimize.minimize(
        lambda weights: np.log(expected_error(weights)),
        PATH.link_weights,
        bounds=[(0, 1)] * 3,
        constraints=optimize.LinearConstraint([[1, 1, 0], [0, 1, 1]], ub=1),
    )
    found = expected_error(learned.link_weights)
    assert found < 1.05 * np.exp(best.fun) < 0.8 * expected_error(PATH.link_weights)
    W = learned.matrix()
    assert W.min() >= 0 and (W == W.T).all() and ((W > 0) == (PATH.matrix() > 0)).all()
    np.testing.assert_allclose(W.sum(axis=0), 1, atol=1e-14)


@given(arrays(float, 10, elements=st.floats(-20, 20)))
def test_any_parameters_give_a_doubly_stochastic_matrix(logs):
    with jax.enable_x64(True):
        weights = np.asarray(_weights(logs, KITE))
    assert weights.min() > 0
    assert np.bincount(KITE.ravel(), np.repeat(weights, 2)).max() <= 1 + 1e-15


def test_weights_that_end_worse_are_not_returned():
    with pytest.warns(UserWarning, match="did not lower error"):
        kept = jc.learn_weights(DSGD(STEP), PROBLEM, PATH, STEPS, iterations=3, learning_rate=1e4)
    np.testing.assert_allclose(kept.link_weights, PATH.link_weights)


def test_a_run_that_diverges_is_refused():
    with pytest.raises(jc.JaxcatError, match=r"diverges .* Lower step_size"):
        jc.learn_weights(DSGD(50.0), PROBLEM, PATH, STEPS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"network": jc.networks.lossy(PATH, 0.1)}, "changes from step to step"),
        ({"network": jc.networks.path(1)}, "no weights to learn"),
        ({"network": jc.networks.path(5)}, "agents"),
        ({"metric": "eror"}, "Did you mean 'error'"),
        ({"metric": len}, "metric must be a name"),
        ({"iterations": 0}, "iterations must be"),
        ({"learning_rate": -1}, "learning_rate must be"),
    ],
)
def test_bad_arguments(change, message):
    call = {"method": DSGD(STEP), "problem": PROBLEM, "network": PATH, "steps": STEPS}
    with pytest.raises(jc.JaxcatError, match=message):
        jc.learn_weights(**call | change)
