import jax
import numpy as np
import pytest

import jaxcat as jc

RING = jc.networks.ring(8)


@pytest.mark.parametrize(
    ("condition", "noise", "winner"),
    [(3000, 0.0, "Catalyst"), (2, 0.0, "DSGD"), (100, 0.5, "DSGD")],
)
def test_the_advice_names_the_winner_of_a_race(condition, noise, winner):
    problem = jc.problems.synthetic(8, 6, condition, noise=noise, seed=3)
    assert jc.theory.inspect(problem, RING, 1e-2).winner == winner

    def plain(t):
        return 1 / (1 + problem.mu * t * (noise > 0))

    methods = {"DSGD": jc.methods.DSGD(plain if noise else None), "Catalyst": jc.methods.Catalyst()}
    race = jc.sweep(methods["DSGD"], problem, RING, 6000, {"algorithm": methods}, 8, record_every=3)
    last_above = race.step.where(race.distance.mean("seed") > 1e-2).max("step")
    assert last_above.idxmin("algorithm") == winner


def test_an_estimated_p_is_labelled():
    problem = jc.problems.synthetic(4, 2, 10)
    random = jc.networks.from_function(
        lambda step, key: jax.random.bernoulli(key, np.float32(0.6), (4,)) / 3, jc.networks.ring(4)
    )
    assert f"± {random.p_error:.2g} (estimated)" in str(jc.theory.inspect(problem, random))
    assert "p = 0.8889, τ = 1" in str(jc.theory.inspect(problem, jc.networks.ring(4)))


def test_an_unknown_optimum_is_refused():
    data = np.ones((8, 2)), np.ones(8)
    problem = jc.problems.custom(
        lambda w, X, y: ((X @ w - y) ** 2).mean() + w @ w, np.zeros(2), data, 8, L=6.0, mu=2.0
    )
    with pytest.raises(jc.JaxcatError, match=r"x\* is unknown"):
        jc.theory.inspect(problem, RING)
