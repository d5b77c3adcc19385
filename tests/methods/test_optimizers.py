import functools
import runpy
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcat as jc
from jaxcat.engine.storage import pieces
from jaxcat.methods import DSGD

STORED = Path(__file__).parent / "stored"
RNG = np.random.default_rng(0)
X, Y = RNG.standard_normal((8, 3)), RNG.standard_normal((8, 2))
START = {"W": RNG.standard_normal((3, 2)), "b": np.ones(2)}
MIXING = np.array([[0.75, 0.25], [0.25, 0.75]])


def loss(params, X, y):
    return ((X @ params["W"] + params["b"][None] - y) ** 2).mean()


def run(method, steps=5):
    problem = jc.problems.custom(loss, START, (X, Y), split=np.arange(8) // 4)
    result = jc.run(method, problem, jc.networks.from_matrix(MIXING), steps, metrics=[])
    return problem.params(result.x)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adamw(0.1, weight_decay=0.5, mask={"W": True, "b": False}),
        optax.contrib.muon(0.1),
        optax.noisy_sgd(0.1, key=3),
        optax.MultiSteps(optax.lamb(0.1), 2),
    ],
    ids=["mask", "muon", "noisy_sgd", "MultiSteps"],
)
def test_an_optimiser_does_what_it_does_in_a_plain_loop(optimizer):
    @jax.jit
    def local(params, state, X, y):
        update, state = optimizer.update(jax.grad(loss)(params, X, y), state, params)
        return optax.apply_updates(params, update), state

    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
        params = [jax.tree.map(jnp.asarray, START)] * 2
        states = [optimizer.init(params[0])] * 2
        for _ in range(5):
            shards = zip(params, states, np.split(X, 2), np.split(Y, 2), strict=True)
            moved, states = zip(*(local(*each) for each in shards), strict=True)
            params = [
                {k: a * np.array(moved[0][k]) + b * np.array(moved[1][k]) for k in START}
                for a, b in MIXING
            ]
    found = run(DSGD(optimizer=optimizer))
    for name in START:
        np.testing.assert_allclose(found[name], [each[name] for each in params], rtol=1e-9)


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.polyak_sgd])
def test_optimisers_that_need_the_loss_are_refused(optimizer):
    with pytest.raises(jc.JaxcatError, match=r"needs 'value'.*lbfgs.*polyak_sgd"):
        run(DSGD(optimizer=optimizer))


def test_lookahead_is_refused_by_name():
    with pytest.raises(jc.JaxcatError, match=r"optax\.lookahead"):
        run(DSGD(optimizer=optax.lookahead(optax.sgd(0.1), 3, 0.5)))


def test_a_released_checkpoint_with_an_optimiser_resumes(tmp_path):
    folder = shutil.copytree(STORED / "optimizers-v1", tmp_path / "checkpoint")
    [path] = folder.glob("piece-*")
    piece = pieces.read(path)
    piece["records.loss"][:, 0] = 123  # a run that started again would not report this
    pieces.write(path, piece)
    result = runpy.run_path(STORED / "make.py")["sweep"](20, checkpoint=folder)
    assert result.loss.values.flat[0] == 123
    np.testing.assert_allclose(result.x, np.load(STORED / "optimizers-v1.npy"), rtol=1e-10)


@pytest.mark.parametrize(
    "optimizer",
    [optax.scale_by_adam, functools.partial(optax.adam, learning_rate=0.1), lambda: optax.sgd(1)],
)
def test_a_constructor_without_a_learning_rate_is_refused(optimizer):
    with pytest.raises(jc.JaxcatError, match="no free learning_rate"):
        jc.methods.DSGD(0.1, optimizer=optimizer)


def test_the_step_size_is_the_learning_rate_wherever_that_stands():
    def made(scale=1.0, learning_rate=9.0):
        return optax.sgd(scale * learning_rate)

    method = jc.methods.DSGD(0.125, optimizer=made, options={"scale": 2.0})
    problem = jc.problems.quadratic([[[2.0]]], [[4.0]])
    assert jc.run(method, problem, jc.networks.ring(1), 2).x.item() == 1.5
