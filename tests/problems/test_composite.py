"""Regularisers and constraints: the optimum against other solvers, and the gap against its sum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse
from sklearn.linear_model import ElasticNet

import jaxcat as jc

RNG = np.random.default_rng(0)
X = RNG.normal(size=(48, 7)) * np.geomspace(1, 5, 7)[None]
Y = X @ np.array([1.0, 0, 0, -0.5, 0, 0.1, 0]) + RNG.normal(size=48)
RING = jc.networks.ring(4)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("l1", "l2"), [(0.5, 0.0), (0.3, 0.2)], ids=["lasso", "elastic net"])
def test_the_optimum_and_a_run_equal_scikit_learns(form, l1, l2):
    fit = ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), fit_intercept=False, tol=1e-14).fit(X, Y)
    problem = jc.problems.least_squares((form(X), Y), 4, l2=l2, l1=l1)
    np.testing.assert_allclose(problem.x_star, fit.coef_, atol=1e-9)
    assert ((problem.x_star == 0) == (fit.coef_ == 0)).all() and (fit.coef_ == 0).any()
    result = jc.run(jc.methods.NIDS(), problem, RING, 3000, record_every=3000)
    np.testing.assert_allclose(result.x, np.tile(fit.coef_, (4, 1)), atol=1e-8)


def test_a_box_equals_bounded_least_squares():
    low, high = np.linspace(-0.3, 0, 7), 0.4
    problem = jc.problems.least_squares((X, Y), 4, box=(low, high))
    expected = optimize.lsq_linear(X, Y, (low, high), method="bvls").x
    np.testing.assert_allclose(problem.x_star, expected, atol=1e-10)


@pytest.mark.parametrize("radius", [0.01, 0.3])
def test_a_ball_equals_the_ridge_of_that_norm(radius):
    def ridge(l2):
        return np.linalg.solve(X.T @ X / 48 + l2 * np.eye(7), X.T @ Y / 48)

    l2 = optimize.brentq(lambda l2: np.linalg.norm(ridge(l2)) - radius, 0, 1e6, xtol=1e-13)
    problem = jc.problems.least_squares((X, Y), 4, ball=radius)
    np.testing.assert_allclose(problem.x_star, ridge(l2), atol=1e-10)


def test_logistic_regression_meets_the_conditions_of_optimality():
    x = jc.problems.logistic((X, Y > 0), 4, l1=0.05).x_star
    signs = np.where(Y > 0, 1, -1)
    slope = -X.T @ (signs / (1 + np.exp(signs * (X @ x)))) / 48
    np.testing.assert_allclose(slope[x != 0], -0.05 * np.sign(x[x != 0]), atol=1e-12)
    assert (x == 0).any() and (abs(slope[x == 0]) <= 0.05).all()


def test_the_gap_is_that_of_the_sum_and_l1_can_be_swept():
    problem = jc.problems.least_squares((X, Y), 4, l1=0.5)
    grid = jc.sweep(jc.methods.DSGD(), problem, RING, 5, {"problem.l1": [0.1, 2.0]})
    for l1 in (0.1, 2.0):
        run, best = grid.sel({"problem.l1": l1, "seed": 0}), problem.replace(l1=l1).x_star
        values = [
            ((X @ x - Y) ** 2).mean() / 2 + l1 * abs(x).sum() for x in (run.x.values.mean(0), best)
        ]
        assert run.gap[-1] == pytest.approx(values[0] - values[1], rel=1e-9)


def test_a_users_regulariser_equals_the_built_in_one():
    own = (
        lambda x: 0.5 * jnp.abs(x).sum(),
        lambda z, t: jnp.sign(z) * jax.nn.relu(abs(z) - 0.5 * t),
    )
    runs = [
        jc.run(jc.methods.PGEXTRA(), jc.problems.least_squares((X, Y), 4, **r), RING, 20)
        for r in ({"regulariser": own}, {"l1": 0.5})
    ]
    for name in ("x", "distance", "gap"):
        np.testing.assert_allclose(runs[0][name], runs[1][name], rtol=1e-7)


@pytest.mark.parametrize(
    ("r", "message"),
    [
        ({"box": (0, 1), "ball": 1}, "box= or ball="),
        ({"box": (1, 0)}, "empty"),
        ({"l1": -1}, "l1"),
        ({"l1": 1, "regulariser": (jnp.sum, jnp.subtract)}, "not both"),
    ],
)
def test_what_makes_no_sense_is_refused(r, message):
    with pytest.raises(jc.JaxcatError, match=message):
        jc.problems.least_squares((X, Y), 4, **r)


def test_gossip_averages_by_powers_of_the_matrix():
    values = RNG.normal(size=(4, 3))
    problem = jc.problems.averaging(values)
    result = jc.run(jc.methods.Gossip(), problem, RING, 3)
    np.testing.assert_allclose(result.x, np.linalg.matrix_power(RING.matrix(), 3) @ values)
    np.testing.assert_allclose(problem.x_star, values.mean(0))
