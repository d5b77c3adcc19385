"""A CPU's shorter ways through a step give the numbers of the plain one, and are taken."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.extend.core import jaxprs_in_params
from scipy import sparse

import jaxcat as jc
from jaxcat.engine.batching import parts, program

DSGD, RING = jc.methods.DSGD, jc.networks.ring(4)
RNG = np.random.default_rng(0)
ROWS = sparse.random_array((160, 500), density=0.01, rng=RNG).tocsr(), RNG.normal(size=160)


def operations(jaxpr, looped=False):
    """Each operation that lies within the loop over a record's steps."""
    for eqn in jaxpr.eqns:
        if looped > 1:
            yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from operations(inner, looped + (eqn.primitive.name == "while"))


@pytest.fixture
def steps_of(monkeypatch):
    """The operations in the steps of the first program that the test compiles."""
    found, trace = [], program.trace

    def watched(signature):
        traced = trace(signature)
        found.append(jax.make_jaxpr(traced.function)(*traced.inputs).jaxpr)
        return traced

    monkeypatch.setattr(program, "_programs", type(program._programs)())
    monkeypatch.setattr(program, "trace", watched)
    return lambda: list(operations(found[0]))


def perceptron(w, X, y):
    hidden = jnp.tanh(X @ w["a"] + w["b"][None])
    return ((hidden @ w["c"] - y[:, None]) ** 2).mean()


@pytest.mark.parametrize(
    ("method", "network"),
    [
        (DSGD(0.05), RING),
        (DSGD(0.01, optimizer=optax.adam), jc.networks.complete(4)),
        (jc.methods.Catalyst(DSGD(0.05), kappa=1.0, inner_steps=2), jc.networks.lossy(RING, 0.3)),
    ],
)
def test_a_models_weights_are_never_joined_within_a_step(steps_of, method, network):
    start = {"a": RNG.normal(size=(30, 40)) / 6, "b": np.zeros(40), "c": RNG.normal(size=(40, 3))}
    data = RNG.normal(size=(32, 30)), RNG.normal(size=32)
    problem = jc.problems.custom(perceptron, start, data, 4, batch_size=4, L=10.0, mu=0.01)
    ours, plain = (jc.run(method, problem, network, 6, batching=b) for b in ("serial", "vmap"))
    np.testing.assert_allclose(ours.x, plain.x, rtol=1e-9, atol=1e-13)
    joined = [eqn.outvars[0].aval for eqn in steps_of() if eqn.primitive.name == "concatenate"]
    assert joined and problem.dim not in [array.shape[-1] for array in joined]


def test_only_large_arrays_get_parts_of_their_own():
    assert parts.cuts_for([10, 2000, 5, 5, 3000, 7], 4) == (0, 10, 2010, 2020, 5020, 5027)
    assert parts.cuts_for([10, 20, 30], 4) == (0, 60)
    assert len(parts.cuts_for([5000] * 100, 4)) == 18


def awkward(x):
    """Operations that mix a row's columns, or that only look as if they took them one by one."""
    x = jnp.concatenate([2 * x[:, :2], x[:, 2:] - 1], axis=1)
    square = jnp.arange(36.0).reshape(6, 6) / 36
    along = lax.scan(lambda total, one: (total + one, total), 0.0, x[0])[1]
    rows = lax.scan(lambda last, row: (row, row - last), x[1], x)[1]
    turned = x[:, jnp.array([5, 0, 3, 1, 2, 4])] + x[jnp.array([1, 0, 5, 4, 2, 3])] + x.T
    across = jnp.concatenate([x[:, 1:4], x[:, 3::2], x[:, :1]], axis=1)
    chosen = lax.cond(x.sum() > 0, lambda: x * x[:, :1], lambda: jnp.ones_like(x))
    spread = lax.broadcast_in_dim(x[2], (6, 6), (0,)) + jnp.sort(x) + jnp.roll(x, 1, 0)
    x = jax.vmap(lambda r: lax.while_loop(lambda r: r @ r > 1, lambda r: r / 2, r))(x)
    products = x @ square + square @ x + square @ x.T + x @ x
    return jnp.tanh(along[None] + rows + turned + across + chosen + spread + products / 9)


@pytest.mark.parametrize("sign", [1, -1])
def test_any_operation_gives_the_same_on_parts(sign):
    def loop(x):
        return lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, awkward(c[1])), (0, x))[1]

    with jax.enable_x64(True):
        x = jnp.asarray(sign * RNG.random((6, 6)))
        [found] = parts.Parts((0, 2, 6), 6).call(jax.make_jaxpr(loop)(x), [x])
        np.testing.assert_allclose(found, loop(x), rtol=1e-12)


@pytest.mark.parametrize("batching", ["serial", "lanes"])
def test_sparse_steps_in_place_equal_the_plain_ones_whatever_the_shrinking(steps_of, batching):
    problem = jc.problems.least_squares(ROWS, 4, l2=0.5, batch_size=2)
    call = DSGD(), problem, RING, 9, {"step_size": [1e-3, 1.0, 2 - 1e-12, 2.0, 2.5]}
    options = {"x0": RNG.normal(size=500), "record_at": [1, 4]}
    ours, plain = (jc.sweep(*call, batching=b, **options) for b in (batching, "vmap"))
    for name in ("x", "gap", "consensus", "bits"):
        np.testing.assert_allclose(ours[name], plain[name], rtol=1e-9, atol=1e-13)
    assert sum(eqn.primitive.name == "scatter-add" for eqn in steps_of()) == 3


def test_a_noisy_link_gets_the_shrunk_message():
    problem = jc.problems.least_squares(ROWS, 4, l2=0.5, batch_size=2)
    call = DSGD(0.5), problem, jc.networks.noisy(RING, 0.1), 4
    np.testing.assert_allclose(jc.run(*call).x, jc.run(*call, batching="vmap").x, atol=1e-13)


def test_float32_keeps_a_small_l2_and_no_bit_depends_on_the_records():
    problem = jc.problems.least_squares(ROWS, 4, l2=1e-4, batch_size=1)
    unused = np.setdiff1d(np.arange(500), ROWS[0].indices)
    options = {"x0": np.ones(500), "dtype": "float32"}
    paired, singly = (
        jc.run(DSGD(0.1), problem, RING, 400, record_every=n, **options).x for n in (400, 1)
    )
    np.testing.assert_array_equal(paired, singly)
    np.testing.assert_allclose(1 - paired[:, unused], 1 - (1 - 1e-5) ** 400, rtol=2e-3)
