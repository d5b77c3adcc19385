"""The proof's schedule and the engine's theory metrics, against NumPy and against the bounds."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxcat as jc
from jaxcat.theory.proof import total_steps, within_budget
from jaxcat.theory.setting import setting_of

RING = jc.networks.ring(4)
THEORY = jc.methods.Catalyst(schedule="theory")
EXACT = jc.problems.synthetic(4, 3, condition=4, heterogeneity=0.02)
SKEWED = EXACT.replace(heterogeneity=2.0)  # its steps shrink from the first subproblem on
NOISY = EXACT.replace(noise=0.05)
SUBPROBLEM = ["gap", "distance", "subproblem", "subproblem_gap", "subproblem_target"]


def gap(problem, point):
    return (point - problem.x_star) @ problem.A.mean(0) @ (point - problem.x_star) / 2


def gradients(problem, X):
    return np.einsum("nij,nj->ni", problem.A, X) - problem.b


@pytest.mark.parametrize("problem", [EXACT, NOISY])
def test_each_length_is_the_least_that_theorem_1_allows(problem):
    plan = jc.theory.schedule(problem, RING, 1e-3)
    L_h, q, slowness = 1.75, 0.25, 9 / 8
    A = problem.sigma**2 + 18 * slowness * problem.zeta**2
    largest = 1 / (96 * 3**0.5 * slowness * L_h)
    for k in (1, 30, len(plan.lengths)):
        before, target = (5 / 6) ** np.array([k - 1, k]) * gap(problem, np.zeros(3))

        def error(eta, T, r0=2 * before / q**2):
            floor = problem.sigma**2 / 4 * eta + 192 * L_h * A * slowness * eta**2
            return 2 * (r0 / eta * np.exp(-eta * (T + 1) / 2) + floor)

        T, eta = plan.lengths[k - 1], plan.step_sizes[k - 1]
        assert plan.targets[k - 1] == pytest.approx(target)
        assert eta <= largest * (1 + 1e-12)
        assert error(eta, T) <= 2 * target / L_h
        shorter = minimize_scalar(
            lambda u, T=T: error(np.exp(u), T - 1), bounds=(-16, np.log(largest))
        )
        assert shorter.fun > 2 * target / L_h


def test_the_schedule_ends_when_theorem_2_gives_the_accuracy():
    plan = jc.theory.schedule(NOISY, RING, 1e-3)
    last, before = (jc.theory.catalyst_gap(NOISY, RING, len(plan.ends) - i).total for i in (0, 1))
    assert 2 * last <= 1e-3 * NOISY.mu < 2 * before


@pytest.mark.parametrize("condition", [4, 1e4])
def test_the_quick_total_agrees_with_the_listed_one(condition):
    problem = NOISY.replace(condition=condition)
    listed = jc.theory.schedule(problem, RING, 1e-3).steps
    assert total_steps(setting_of(problem, RING), 1e-3) == pytest.approx(listed, rel=1e-4)


def test_a_budget_gets_just_the_subproblems_that_it_begins():
    plan = jc.theory.schedule(NOISY, RING, 1e-2)
    for steps, count in [(0, 1), (plan.ends[0], 1), (plan.ends[0] + 1, 2), (plan.ends[20], 21)]:
        lengths, step_sizes = within_budget(jc.Constants(NOISY, RING, steps=int(steps)))
        assert lengths.tolist() == plan.lengths[:count].tolist()
        np.testing.assert_allclose(step_sizes, plan.step_sizes[:count])


def test_a_long_budget_outlasts_the_underflow_of_the_targets():
    problem = EXACT.replace(heterogeneity=0)
    lengths, _ = within_budget(jc.Constants(problem, RING, steps=10**8))
    assert (5 / 6) ** len(lengths) == 0
    assert set(lengths) == {jc.theory.schedule(problem, RING, 0.1).lengths[0]}


def test_the_run_and_its_metrics_equal_algorithm_4_in_numpy(capsys):
    plan, count = jc.theory.schedule(SKEWED, RING, 1e-2), 4
    assert plan.step_sizes[count - 1] < plan.step_sizes[0]
    ends = plan.ends[:count]
    result = jc.run(THEORY, SKEWED, RING, ends[-1], record_at=ends, metrics=SUBPROBLEM)
    assert f"finishes 4, at step {ends[-1]:,}" in capsys.readouterr().err

    W, kappa, beta = RING.matrix(), 0.75, 1 / 3
    X = Y = np.zeros((4, 3))
    for k in range(count):
        previous = X
        for _ in range(plan.lengths[k]):
            X = W @ (X - plan.step_sizes[k] * (gradients(SKEWED, X) + kappa * (X - Y)))
        hessian = SKEWED.A.mean(0) + kappa * np.eye(3)
        miss = X.mean(0) - np.linalg.solve(hessian, SKEWED.b.mean(0) + kappa * Y.mean(0))
        record = result.sel(step=ends[k])
        assert record.subproblem == k + 1
        np.testing.assert_allclose(record.gap, gap(SKEWED, X.mean(0)), rtol=1e-9)
        np.testing.assert_allclose(record.subproblem_gap, miss @ hessian @ miss / 2, atol=1e-15)
        np.testing.assert_allclose(record.subproblem_target, plan.targets[k], rtol=1e-12)
        Y = X + beta * (X - previous)
    np.testing.assert_allclose(result.x, X, atol=1e-11)


def test_the_subproblems_gap_in_the_middle_of_an_inner_run():
    result = jc.run(THEORY, EXACT, RING, 300, record_at=[], metrics=SUBPROBLEM)
    hessian = EXACT.A.mean(0) + 0.75 * np.eye(3)
    miss = result.x.values.mean(0) - np.linalg.solve(hessian, EXACT.b.mean(0))
    assert miss @ miss > 1e-3
    np.testing.assert_allclose(result.subproblem_gap[-1], miss @ hessian @ miss / 2, rtol=1e-10)


def test_the_weighted_error_equals_theorem_1s_sum():
    result = jc.run(jc.methods.DSGD(0.3), EXACT, RING, 40, metrics=["weighted_error"])
    X, W, gaps, expected = np.zeros((4, 3)), RING.matrix(), [], []
    for _ in range(40):
        gaps.append(gap(EXACT, X.mean(0)))
        X = W @ (X - 0.3 * gradients(EXACT, X))
        weights = (1 - 0.25 * 0.3 / 2) ** -np.arange(1.0, len(gaps) + 1)
        distance = ((X.mean(0) - EXACT.x_star) ** 2).sum()
        expected.append(np.average(gaps, weights=weights) + 0.25 * distance)
    np.testing.assert_allclose(result.weighted_error[1:], expected, rtol=1e-10)


def test_dsgd_stays_under_theorem_1():
    network, steps = jc.networks.lossy(RING, 0.2), 100_000
    eta = jc.theory.dsgd_step_size(NOISY, network, steps)
    options = {"seeds": 8, "record_every": 5000, "metrics": ["weighted_error"]}
    error = jc.sweep(jc.methods.DSGD(eta), NOISY, network, steps, **options).weighted_error
    bounds = [jc.theory.dsgd_error(NOISY, network, at, eta).total for at in error.step.values]
    assert bounds[-1] < 0.05 * error[0, 0]  # so a run that stood still would fail
    assert (error.mean("seed") <= bounds).all()


def test_catalyst_stays_under_theorem_2_and_reaches_every_target():
    problem = NOISY.replace(noise=0.005, heterogeneity=0.001)
    plan = jc.theory.schedule(problem, RING, 0.1)
    options = {"seeds": 4, "record_at": plan.ends, "metrics": SUBPROBLEM}
    mean = jc.sweep(THEORY, problem, RING, plan.steps, **options).sel(step=plan.ends).mean("seed")
    bounds = [jc.theory.catalyst_gap(problem, RING, k).total for k in mean.subproblem.values]
    assert (mean.gap <= bounds).all()
    assert (mean.subproblem_gap <= plan.targets).all()
    assert mean.distance[-1] <= 0.1


@pytest.mark.parametrize("condition", [1e4, 1e14])
def test_a_schedule_of_years_is_refused_with_its_count(condition):
    with pytest.raises(jc.JaxcatError, match=r"needs \S+e\+\d+ steps.*roughly \S+ years"):
        jc.run(THEORY, NOISY.replace(condition=condition), RING, steps=10_000)


def test_a_budget_of_years_is_refused_with_its_time():
    with pytest.raises(jc.JaxcatError, match=r"beyond the limit.*32 years"):
        jc.run(THEORY, NOISY, RING, steps=10**15)


def test_a_schedule_too_long_to_list_gives_its_count():
    with pytest.raises(jc.JaxcatError, match=r"subproblems and \S+ steps"):
        jc.theory.schedule(NOISY.replace(condition=1e12), RING, 1e-3)
