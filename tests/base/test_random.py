import jax
import numpy as np
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxcat.base.random import GRADIENT, METHOD, Draws, threefry


def test_threefry_is_jaxs_own():
    words = np.random.default_rng(0).integers(0, 2**32, (4, 50), dtype=np.uint32)
    key = jax.numpy.asarray(words[:2, 0])
    ours = threefry((key[0], key[1]), (words[2], words[3]))
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, words[2:].ravel()))


def test_draws_have_their_distributions():
    draws = Draws(3, 7, GRADIENT)
    assert stats.kstest(np.ravel(draws.normal(200, 200)), "norm").pvalue > 1e-3
    assert stats.kstest(np.ravel(draws.uniform(200, 200)), "uniform").pvalue > 1e-3
    whole = np.asarray(draws.integers(np.array([1, 7]), 7000))
    assert not whole[0].any()
    assert stats.chisquare(np.bincount(whole[1], minlength=7)).pvalue > 1e-3


def test_seeds_steps_streams_and_agents_are_independent():
    kinds = [(0, 0, GRADIENT), (1, 0, GRADIENT), (0, 1, GRADIENT), (0, 0, METHOD)]
    rows = np.concatenate([Draws(*kind).normal(2, 10_000) for kind in kinds])
    assert np.abs(np.corrcoef(rows) - np.eye(8)).max() < 0.04


def test_an_agents_draws_depend_on_neither_the_others_nor_the_precision():
    few = Draws(5, 9, GRADIENT).normal(2, 6)
    with jax.enable_x64(True):
        many = Draws(5, 9, GRADIENT).normal(40, 6)
    np.testing.assert_array_equal(few, np.asarray(many)[:2])
