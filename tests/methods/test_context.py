"""A user's own methods, through everything that the context offers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcat as jc

PROBLEM = jc.problems.synthetic(5, 3, 10, noise=0.2, heterogeneity=0.5)
NETWORK = jc.networks.lossy(jc.networks.ring(5), 0.3)


class State(NamedTuple):
    x: Any


def from_step(step):
    @jc.method
    class Mine:
        step_size: float = 0.3

        def init(self, x, ctx):
            return State(x)

        def step(self, state, ctx):
            return State(step(self, state.x, ctx))

    return Mine()


def descend(self, x, ctx):
    return ctx.gossip(x - self.step_size * ctx.gradient(x))


def test_nested_repeats_see_each_steps_own_noise_and_network():
    def burst(self, x, ctx):
        return ctx.repeat(2, lambda x: ctx.repeat(3, lambda x: descend(self, x, ctx), x), x)

    nested = jc.run(from_step(burst), PROBLEM, NETWORK, 24, seed=1, record_every=10)
    flat = jc.run(jc.methods.DSGD(0.3), PROBLEM, NETWORK, 24, seed=1)
    np.testing.assert_allclose(nested.x, flat.x, rtol=1e-12)
    assert nested.gradients.values.tolist() == nested.rounds.values.tolist() == [0, 12, 24, 24]


def test_a_loop_whose_length_differs_between_runs():
    def burst(self, x, ctx):
        return ctx.repeat((10 * self.step_size).astype(int), lambda x: descend(self, x, ctx), x)

    over = {"step_size": [0.25, 0.35]}
    grid = jc.sweep(from_step(burst), PROBLEM, NETWORK, 12, over, record_every=5)
    np.testing.assert_allclose(grid.x, jc.sweep(jc.methods.DSGD(), PROBLEM, NETWORK, 12, over).x)
    assert grid.gradients[:, 0].values.tolist() == [[0, 6, 10, 12], [0, 6, 12, 12]]


def test_a_pytree_is_one_round_under_one_matrix():
    def two(self, x, ctx):
        first, second = ctx.gossip((x, {"a": x[:, 0]}))
        return first + second["a"][:, None]

    x0 = np.arange(15.0).reshape(5, 3)
    result = jc.run(from_step(two), PROBLEM, NETWORK, 1, seed=3, x0=x0)
    np.testing.assert_allclose(result.x, NETWORK.matrix(0, seed=3) @ (x0 + x0[:, :1]))
    assert [result[cost][-1] for cost in ("gradients", "rounds", "bits")] == [0, 1, 4 * 64]


def test_keys_are_fresh_and_follow_the_seed():
    def walk(self, x, ctx):
        return x + self.step_size * jax.random.normal(ctx.key(), x.shape, jnp.float32)

    grid = jc.sweep(from_step(walk), PROBLEM, NETWORK, 100, {"step_size": [1, 2]}, seeds=20)
    np.testing.assert_allclose(grid.x[1], 2 * grid.x[0])
    assert 8.5 < grid.x[0].std("seed").mean() < 11


def test_bits_stay_true_in_float32():
    def send(self, x, ctx):
        return ctx.gossip(x, bits=1001)

    result = jc.run(from_step(send), PROBLEM, NETWORK, 200_000, dtype="float32")
    assert result.bits[-1] == pytest.approx(200_200_000, rel=1e-7)


def own_scan(self, x, ctx):
    return jax.lax.scan(lambda x, _: (descend(self, x, ctx), None), x, length=2)[0]


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (own_scan, "ctx.repeat"),
        (lambda self, x, ctx: ctx.gradient(x[0]), "one row per agent"),
        (lambda self, x, ctx: ctx.gossip(x.T), "one row for each"),
        (lambda self, x, ctx: x[:2], "same structure"),
    ],
)
def test_mistakes_in_a_method_are_explained(step, message):
    with pytest.raises(jc.JaxcatError, match=message):
        jc.run(from_step(step), PROBLEM, NETWORK, 5)
