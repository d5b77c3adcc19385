"""p against closed forms, against sums over every outcome, and against sampling."""

import itertools

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcat import networks as nets
from jaxcat.networks import eigen, moments, rate, sampling

GRAPH = nx.Graph([(0, 1), (1, 2), (2, 3), (0, 2)])
BASE = nets.from_graph(GRAPH)


# A law is a list of (probability, W without its diagonal).
def fixed(network):
    W = network.matrix()
    return [(1.0, W - np.diag(np.diag(W)))]


def links_of(W):
    return list(zip(*np.nonzero(np.triu(W)), strict=True))


def only(W, links):
    mask = np.zeros_like(W)
    for i, j in links:
        mask[i, j] = mask[j, i] = 1
    return W * mask


def subsets(count, down):
    for up in itertools.product([0, 1], repeat=count):
        yield (1 - down) ** sum(up) * down ** (count - sum(up)), up


def lossy(law, drop):
    return [
        (chance * weight, only(W, itertools.compress(links_of(W), up)))
        for chance, W in law
        for weight, up in subsets(len(links_of(W)), drop)
    ]


def offline(law, down):
    return [(a * b, W * np.outer(up, up)) for a, W in law for b, up in subsets(len(W), down)]


def pairwise(law):
    choices = [(a, W, [[link] for link in links_of(W)] or [[]]) for a, W in law]
    return [(a / len(all_), only(0 * W + 0.5, one)) for a, W, all_ in choices for one in all_]


def matching(law):
    def greedy(order):
        taken = []
        for link in order:
            taken += [link] * all(set(link).isdisjoint(other) for other in taken)
        return taken

    orders = [(a, W, list(itertools.permutations(links_of(W)))) for a, W in law]
    return [(a / len(all_), only(0 * W + 0.5, greedy(o))) for a, W, all_ in orders for o in all_]


def exact(*laws):
    n = len(laws[0][0][1])
    M = np.eye(n) - 1 / n
    for law in laws[::-1]:
        full = [(chance, W + np.diag(1 - W.sum(axis=1))) for chance, W in law]
        M = sum(chance * W.T @ M @ W for chance, W in full)
    return 1 - np.linalg.eigvalsh(M)[-1]


@given(st.floats(0, 0.9), st.floats(0, 0.9))
def test_nested_and_cycled_failures_are_exact(drop, down):
    law, star = fixed(BASE), nets.star(4)
    cases = [
        (nets.lossy(BASE, drop), lossy(law, drop)),
        (nets.offline(nets.lossy(BASE, drop), down), offline(lossy(law, drop), down)),
        (nets.lossy(nets.offline(BASE, down), drop), lossy(offline(law, down), drop)),
        (nets.offline(nets.pairwise(BASE), down), offline(pairwise(law), down)),
        (nets.pairwise(nets.lossy(BASE, drop)), pairwise(lossy(law, drop))),
    ]
    for network, outcomes in cases:
        assert (network.p, network.p_error) == pytest.approx((exact(outcomes), 0), abs=1e-12)
        cycled = nets.cycle([network, star, network])
        assert cycled.p == pytest.approx(exact(outcomes, fixed(star), outcomes), abs=1e-12)


def test_wrapped_schedules_are_exact():
    star = nets.star(4)
    network = nets.lossy(nets.cycle([nets.local(BASE, 2), star]), 0.3)
    a, b = lossy(fixed(BASE), 0.3), lossy(fixed(star), 0.3)
    assert (network.p, network.tau) == pytest.approx((exact(b, a, b), 4), abs=1e-12)
    fast = nets.chebyshev(star, 2)
    network = nets.cycle([nets.lossy(BASE, 0.3), fast])
    assert network.p == pytest.approx(exact(a, fixed(fast)), abs=1e-12)


@pytest.mark.parametrize(
    "base", [nets.ring(5), nets.ring(6), nets.complete(4), nets.star(4), nets.path(2)]
)
def test_matchings_with_a_formula(base):
    network = nets.matching(base)
    assert (network.p, network.p_error) == pytest.approx((exact(matching(fixed(base))), 0))


def test_cycled_matchings_of_a_complete_graph():
    full = nets.complete(4)
    network = nets.cycle([nets.offline(nets.matching(full), 0.2), BASE])
    assert network.p == pytest.approx(exact(offline(matching(fixed(full)), 0.2), fixed(BASE)))


@pytest.mark.parametrize("n", [2, 3, 6, 8, 11])
def test_known_values(n):
    assert nets.pairwise(nets.complete(n)).p == pytest.approx(1 / (n - 1), abs=1e-12)
    assert nets.local(nets.ring(n), 7).p == nets.ring(n).p
    network, identity = nets.one_peer_exponential(n), np.eye(n)
    laws = [[(1, np.roll(identity, 2**k, axis=0) / 2)] for k in range(network.tau)]
    assert network.p == pytest.approx(exact(*laws), abs=1e-12)
    assert nets.cycle([network]).p == pytest.approx(network.p, abs=1e-12)


def test_directed_rate():
    arcs = [(i, (i + 1) % 16) for i in range(16)] + [(i, (i + 5) % 16) for i in range(2, 16, 3)]
    for network in (nets.directed(arcs), nets.local(nets.directed(arcs), 3)):
        assert np.sqrt(1 - network.p) == pytest.approx(0.864005, abs=1e-6)
    twice = nets.cycle([nets.directed(arcs), nets.directed(arcs)])
    assert np.sqrt(1 - twice.p) == pytest.approx(0.864005**2, abs=1e-6)


def test_an_estimate_holds_the_truth_within_its_error_bar():
    def coin(step, key):
        return jax.random.bernoulli(key, np.float32(0.6), (4,)) * BASE.link_weights

    law = fixed(BASE)
    for network, truth in [
        (nets.cycle([nets.matching(BASE), BASE]), exact(matching(law), law)),
        (nets.from_function(coin, BASE), exact(lossy(law, 0.4))),
    ]:
        assert abs(network.p - truth) <= network.p_error < 0.1 * truth


@pytest.mark.parametrize(
    "network",
    [nets.offline(nets.lossy(nets.grid(3, 3), 0.3), 0.2), nets.pairwise(nets.complete(30))],
    ids=["failures", "one eigenvalue repeated, where the bias is worst"],
)
def test_the_draws_have_the_rate_of_the_formula(network, monkeypatch):
    formula = network.p
    monkeypatch.setattr(type(network), "moments", lambda *_: None)
    estimate, error = sampling.sampled_rate(rate.blocks(network)[0])
    assert abs(estimate - formula) <= error < 0.5 * formula


def test_too_few_samples_give_a_wide_error_bar(monkeypatch):
    monkeypatch.setattr(sampling, "_SAMPLES", (4, 4))
    network = nets.pairwise(nets.offline(nets.star(8), 0.1))
    truth = exact(pairwise(offline(fixed(nets.star(8)), 0.1)))
    assert abs(network.p - truth) <= network.p_error
    assert 0 < network.p <= network.p_error


def test_a_function_of_the_step_alone():
    shift = (np.eye(4) + np.roll(np.eye(4), 1, axis=0)) / 2
    table = jnp.asarray(np.stack([nets.complete(4, "lazy").matrix(), shift]))
    network = nets.from_function(lambda step, key: table[step % 2], 4, period=2)
    W = np.asarray(table[1] @ table[0], float)
    assert network.p == pytest.approx(1 - np.linalg.norm(W - 0.25, 2) ** 2)
    assert (network.random, network.symmetric, network.p_error) == (False, False, 0)
    # Without its period, the blocks differ: p is the worst one's, and is marked as an estimate.
    network = nets.from_function(lambda step, key: table[step % 2], 4)
    assert (network.p, network.p_error, network.fixed) == pytest.approx((0.5, 0.25, False))


def test_a_long_ring_keeps_its_digits():
    n = 30_001
    ring, low = nets.ring(n), 4 / 3 * np.sin(np.pi / n) ** 2
    assert ring.p == pytest.approx(low * (2 - low), rel=1e-9, abs=0)
    assert ring.spectrum.largest == pytest.approx(4 / 3 * np.cos(np.pi / 2 / n) ** 2, rel=1e-12)
    assert nets.pairwise(ring).p == pytest.approx(1.5 * low / n, rel=1e-9, abs=0)
    assert sum(leaf.size for leaf in jax.tree.leaves(ring)) < 20 * n


def test_a_large_star_is_never_squared():
    n = 20_000
    assert nets.lossy(nets.star(n), 0.5).p == pytest.approx(1 / n - 0.75 / n**2, rel=1e-8)
    assert sum(leaf.size for leaf in jax.tree.leaves(nets.star(n))) < 20 * n


@pytest.mark.parametrize("narrow", [0, 2500], ids=["lanczos", "shift-invert"])
def test_sparse_solvers_agree_with_dense_ones(narrow, monkeypatch):
    def values():
        graph = nx.barabasi_albert_graph(80, 2, seed=1)
        base, arcs = nets.from_graph(graph), [*graph.edges, *((i, i - 1) for i in range(1, 80))]
        cycled = nets.cycle([base, nets.one_peer_exponential(80)])
        return [*base.spectrum, nets.offline(base, 0.3).p, cycled.p, nets.directed(arcs).p]

    dense = values()
    monkeypatch.setattr(eigen, "DENSE", 10)
    monkeypatch.setattr(eigen, "_NARROW", narrow)
    np.testing.assert_allclose(values(), dense, rtol=1e-9)
    monkeypatch.setattr(moments, "_ENTRIES", 0)
    monkeypatch.setattr(moments, "_GROWTH", 0)
    np.testing.assert_allclose(values(), dense, rtol=1e-9)
