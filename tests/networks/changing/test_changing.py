"""Changing networks: what each W_t is, and that gossip applies it."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

from jaxcat import networks as nets
from jaxcat.networks.base import Clock

RING = nets.ring(6)
HALVES = [nx.Graph([(i, (i + 1) % 6) for i in range(start, 6, 2)]) for start in (0, 1)]
ARCS = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0), (0, 3)]


def jitter(step, key):
    return jax.random.uniform(key, (6,), jnp.float32) / 2


KINDS = {
    "nested": lambda: nets.local(nets.offline(nets.lossy(nets.complete(6), 0.3), 0.2), 2),
    "pairs": lambda: nets.cycle([nets.pairwise(RING), nets.matching(nets.star(6))]),
    "wrapped cycle": lambda: nets.lossy(nets.cycle([nets.local(RING, 2), HALVES[0]]), 0.2),
    "one peer": lambda: nets.one_peer_exponential(6),
    "function": lambda: nets.from_function(jitter, RING),
    "chebyshev": lambda: nets.chebyshev(nets.star(6), 3),
    "dense": lambda: nets.lossy(nets.complete(16), 0.5),
    "directed": lambda: nets.local(nets.directed(ARCS), 2),
}


def over_steps(network, steps, function):
    steps = np.arange(steps, dtype=np.int32)
    return jax.jit(lambda net: jax.vmap(lambda t: function(net, Clock(7, t, t)))(steps))(network)


def matrices(network, steps):
    identity = np.eye(network.agents, dtype=np.float32)
    return identity - np.asarray(over_steps(network, steps, lambda n, c: n.laplacian(identity, c)))


@pytest.mark.parametrize("kind", KINDS)
def test_float32_gossip_replays_from_matrix_and_lowers(kind):
    network = KINDS[kind]()
    x = np.random.default_rng(0).normal(size=(network.agents, 2)).astype(np.float32)
    gossip = jax.jit(lambda net, x, t: x - net.laplacian(x, Clock(np.uint32(5), t, t), True))
    for step in range(8):
        W = network.matrix(step, seed=5, column=True)
        np.testing.assert_allclose(gossip(network, x, step), W @ x, atol=2e-6)
        np.testing.assert_allclose(W.sum(axis=0), 1, atol=1e-14)
        assert not network.symmetric or np.allclose(W, W.T, atol=1e-14)
    text = jax.export.export(gossip, platforms=["cuda", "tpu"])(network, x, 0).mlir_module()
    assert "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_schedules_nest():
    a, b, identity = RING.matrix(), nets.star(6).matrix(), np.eye(6)
    network = nets.local(nets.cycle([RING, nets.star(6)]), 2)
    assert network.tau == 4
    np.testing.assert_allclose(matrices(network, 8), [identity, a, identity, b] * 2, atol=1e-6)
    network = nets.cycle([nets.local(RING, 2), nets.chebyshev(RING, 3)])
    assert over_steps(network, 8, lambda n, c: n.rounds(c)).tolist() == [0, 3, 1, 3] * 2
    network = nets.lossy(nets.cycle([nets.local(RING, 2), nets.star(6)]), 0.0)
    np.testing.assert_allclose(matrices(network, 4), [identity, b, a, b], atol=1e-6)


def test_a_cycle_matches_graphs_by_their_ids():
    network = nets.cycle([nets.from_graph(nx.path_graph("abc")), nx.Graph([("c", "a")])])
    assert network.nodes == ("a", "b", "c")
    assert network.matrix(1)[0].tolist() == [0.5, 0, 0.5]


def test_pairs_are_drawn_among_links_that_are_up():
    np.testing.assert_array_equal(
        matrices(nets.pairwise(RING), 20), matrices(nets.pairwise(nets.local(RING, 1)), 20)
    )
    base = nets.lossy(RING, 0.8)
    up, used = (matrices(net, 50)[:, *RING.edges.T] > 0 for net in (base, nets.pairwise(base)))
    assert (used <= up).all()
    np.testing.assert_array_equal(used.sum(axis=1), up.any(axis=1))


def test_nested_losses_are_independent_and_may_lose_everything():
    up = matrices(nets.lossy(nets.lossy(RING, 0.5), 0.4), 4000)[:, *RING.edges.T] > 0
    np.testing.assert_allclose(up.mean(axis=0), 0.3, atol=0.03)
    assert (~up.any(axis=1)).mean() == pytest.approx(0.7**6, abs=0.02)


def test_matchings_are_maximal():
    graph = nx.lollipop_graph(5, 4)
    for W in matrices(nets.matching(nets.from_graph(graph)), 50):
        assert set(np.unique(W)) <= {0, 0.5, 1}
        assert nx.is_maximal_matching(graph, set(zip(*np.nonzero(np.triu(W, 1)), strict=True)))


def test_one_agent_may_be_wrapped_in_anything():
    alone = nets.ring(1)
    parts = [nets.pairwise(alone), nets.matching(alone), nets.chebyshev(alone)]
    network = nets.cycle([*parts, nets.offline(nets.lossy(alone, 0.5), 0.5)])
    assert network.p == 1
    assert matrices(network, 4).ravel().tolist() == [1] * 4


@pytest.mark.parametrize("n", [7, 20, 300], ids=["slots", "dense", "hubs"])
def test_directed_weights(n):
    sends = np.eye(n) + np.roll(np.eye(n), 1, axis=1)
    sends[0] = 1
    network = nets.directed(sends)
    R, C = sends.T / sends.sum(axis=0)[:, None], sends.T / sends.sum(axis=1)
    x = np.random.default_rng(0).normal(size=(n, 2)).astype(np.float32)
    both = jax.jit(lambda net: [net.laplacian(x, Clock(0, 0, 0), c) for c in (False, True)])
    np.testing.assert_allclose(both(network), [x - R @ x, x - C @ x], atol=1e-5)
    np.testing.assert_allclose([network.matrix(), network.matrix(column=True)], [R, C], atol=1e-14)
    assert not network.doubly_stochastic
    same = nets.directed(nx.DiGraph(sends))
    np.testing.assert_array_equal(same.matrix(), network.matrix())


@pytest.mark.parametrize("rounds", [1, 2, 5])
def test_chebyshev_is_its_polynomial(rounds):
    base = nets.path(9)
    values, vectors = np.linalg.eigh(np.eye(9) - base.matrix())
    T, low, high = np.polynomial.Chebyshev.basis(rounds), values[1], values[-1]
    factors = T((high + low - 2 * values) / (high - low)) / T((high + low) / (high - low))
    network = nets.chebyshev(base, rounds)
    np.testing.assert_allclose(network.matrix(), (vectors * factors) @ vectors.T, atol=1e-12)
    np.testing.assert_allclose(network.spectrum, [1 - factors[1:].max(), 1 - factors.min()])
    assert network.p == pytest.approx(1 - np.abs(factors[1:]).max() ** 2)


def test_chebyshev_defaults():
    network = nets.chebyshev(nets.ring(16))
    low, high = network.spectrum
    assert network.rounds(Clock(0, 0, 0)) == 5
    assert (high, high / low) == pytest.approx((1.271957, 1.747089), abs=1e-6)
    np.testing.assert_allclose(nets.chebyshev(nets.complete(4)).matrix(), 0.25)


def test_replace_reaches_inside_and_shares_arrays():
    network = nets.local(nets.lossy(nets.ring(8), 0.2), 5)
    assert {"period", "drop", "n", "agents", "weights"} <= set(network.options())
    changed = network.replace(drop=0.5, agents=16, period=2)
    assert repr(changed) == "local(network=lossy(network=ring(n=16), drop=0.5), period=2)"
    for base in (network, nets.lossy(nets.complete(5), 0.2), nets.lossy(nets.cycle(HALVES), 0.2)):
        pairs = zip(jax.tree.leaves(base), jax.tree.leaves(base.replace(drop=0.5)), strict=True)
        assert [(a, b) for a, b in pairs if a is not b] == [(0.2, 0.5)]
    mixed = nets.cycle([nets.lossy(RING, 0.1), RING]).replace(drop=0.3, agents=4)
    assert mixed.p == nets.cycle([nets.lossy(nets.ring(4), 0.3), nets.ring(4)]).p


def graphs_of_every_form():
    """With slots of several depths, with hubs, and dense."""
    graphs = [nx.gnp_random_graph(80, chance, seed=1) for chance in np.geomspace(0.01, 0.6, 16)]
    return nets.cycle([*graphs, nx.star_graph(79), nx.cycle_graph(80)])


@pytest.mark.parametrize("build", [graphs_of_every_form, lambda: nets.matching(nets.torus(9, 9))])
def test_an_accelerator_gets_the_same_matrices_with_no_branch_or_open_loop(build, monkeypatch):
    network = build()
    wanted = np.stack([network.matrix(step, seed=7) for step in range(20)])
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())
    np.testing.assert_allclose(matrices(network, 20), wanted, atol=1e-6)
    x = np.ones((network.agents, 2), np.float32)
    text = str(jax.make_jaxpr(lambda net, t: net.laplacian(x, Clock(7, t, t)))(network, 0))
    assert "cond[" not in text and "while[" not in text
