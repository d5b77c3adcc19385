import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import jaxcat as jc
from jaxcat.theory.lemma import Lemma

PROBLEM = jc.problems.synthetic(4, 3, condition=25, noise=0.3, heterogeneity=0.2)
NETWORK = jc.networks.local(jc.networks.ring(4), 2)  # p = 8/9, τ = 2
X0 = -PROBLEM.x_star  # r₀ = 4
LARGEST = (8 / 9) / (96 * 3**0.5 * 2)


def test_step_counts_follow_theorems_1_and_3():
    epsilon = 1e-3 * 0.04 * 4
    deterministic = 25 * 2 / (8 / 9) * np.log(1e3)
    noise = 0.09 / (0.04 * 4 * epsilon)
    middle = (0.2 * 2 + 0.3 * 4 / 3) / (0.04 * 8 / 9 * epsilon**0.5)
    plain = jc.theory.dsgd_steps(PROBLEM, NETWORK, 1e-3, X0)
    assert plain == pytest.approx((deterministic, noise, middle))
    assert (plain.total, plain.dominant) == (pytest.approx(deterministic + noise + middle), "noise")
    fast = jc.theory.catalyst_steps(PROBLEM, NETWORK, 1e-3, X0)
    assert fast == pytest.approx((deterministic / 5, noise * 5, middle))


def test_the_theorems_take_the_smoothness_of_a_sample():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(40, 3)), rng.normal(size=40)
    problem = jc.problems.least_squares(data, agents=4, l2=0.1, batch_size=8)
    step = jc.theory.dsgd_step_size(problem, jc.networks.complete(4), 10)
    assert step == pytest.approx(1 / (96 * 3**0.5 * ((data[0] ** 2).sum(1).max() + 0.1)))


def test_the_explicit_bound_and_the_proofs_step():
    steps = 10**6
    eta = np.log(0.02**2 * 4 * steps**2 / (0.09 / 4)) / (0.02 * steps)
    assert jc.theory.dsgd_step_size(PROBLEM, NETWORK, steps, X0) == pytest.approx(eta)
    assert jc.theory.dsgd_step_size(PROBLEM, NETWORK, 100, X0) == pytest.approx(LARGEST)
    A = 0.09 + 18 * 2.25 * 0.04
    half = [4 / eta * np.exp(-0.02 * eta * steps), 0.09 / 4 * eta, 64 * 3 * A * 2.25 * eta**2]
    bound = jc.theory.dsgd_error(PROBLEM, NETWORK, steps, x0=X0)
    assert bound == pytest.approx(2 * np.array(half))


def test_without_noise_the_step_minimises_the_bound_and_leaves_no_floor():
    def bound(steps, eta=None):
        return jc.theory.dsgd_error(PROBLEM.replace(noise=0), NETWORK, steps, eta).total

    best = minimize_scalar(lambda u: bound(10**7, np.exp(u)), bounds=(-15, np.log(LARGEST)))
    assert bound(10**7) == pytest.approx(best.fun, rel=1e-6)
    assert bound(10**9) < 1e-3 * bound(10**7)


@pytest.mark.parametrize("k", [0, 1, 7, 400])
def test_theorem_2_equals_its_sum(k):
    gap = 2 * PROBLEM.x_star @ PROBLEM.mean_A @ PROBLEM.x_star
    j = np.arange(1, k + 1)
    errors = 4 * (0.9 ** (k - j) * (1 - 0.2 / 3) ** j * gap * (1 + 5)).sum()
    bound = jc.theory.catalyst_gap(PROBLEM, NETWORK, k, X0)
    assert bound == pytest.approx((2 * gap * 0.9**k, errors), rel=1e-9, abs=0)


scales = st.floats(-6, 3).map(lambda power: 10**power)


@given(scales, scales | st.just(0.0), scales | st.just(0.0), scales)
def test_fewest_steps_is_the_least_count_that_meets_the_target(r0, c, e, target):
    lemma = Lemma(r0, 0.5, c, e, 1e-3)
    steps = lemma.fewest_steps(target)
    assert sum(lemma.terms(steps, lemma.best_step(steps))) <= target * (1 + 1e-9)
    if steps > 1:
        etas = np.geomspace(1e-16, 1e-3, 20_000)
        assert sum(lemma.terms(steps - 1, etas)).min() > target * (1 - 1e-9)


FLAT = jc.problems.least_squares((np.ones((8, 2)), np.ones(8)), agents=4, l2=0.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.theory.dsgd_steps(FLAT, NETWORK, 0.1), "μ = 0"),
        (lambda: jc.theory.dsgd_steps(PROBLEM, NETWORK, 1), "accuracy"),
        (lambda: jc.theory.dsgd_steps(NETWORK, PROBLEM, 0.1), "a problem and a network"),
        (lambda: jc.theory.inspect(PROBLEM, jc.networks.ring(5)), "4 agents"),
        (lambda: jc.theory.inspect(PROBLEM, NETWORK, x0=[0, np.nan, 0]), "NaN"),
        (lambda: jc.theory.schedule(PROBLEM, NETWORK, 0.1, PROBLEM.x_star), "already the optimum"),
        (lambda: jc.theory.dsgd_error(PROBLEM, NETWORK, 10, 0.1), "says nothing"),
        (lambda: jc.theory.dsgd_error(PROBLEM, NETWORK, 10, x0=np.eye(4, 3)), "equal starting"),
        (lambda: jc.theory.catalyst_gap(PROBLEM, NETWORK, -1), "k must"),
        (lambda: jax.jit(lambda x: jc.theory.inspect(PROBLEM, NETWORK, x0=x))(X0), "traced"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jc.JaxcatError, match=message):
        call()
