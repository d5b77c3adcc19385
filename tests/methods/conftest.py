import networkx as nx
import numpy as np
import pytest

import jaxcat as jc


@pytest.fixture(scope="session")
def irregular():
    """Unequal agents on an irregular graph, from unequal starting rows: (A, b, W, x0)."""
    rng = np.random.default_rng(0)
    graph = nx.lollipop_graph(4, 3)
    W = np.zeros((7, 7))
    for i, j in graph.edges:
        W[i, j] = W[j, i] = 1 / (1 + max(graph.degree[i], graph.degree[j]))
    W += np.diag(1 - W.sum(axis=1))
    np.testing.assert_allclose(jc.networks.from_graph(graph).matrix(), W, atol=1e-15)
    root = rng.normal(size=(7, 5, 5))
    A = root @ root.mT + 0.05 * np.eye(5)
    return A, rng.normal(size=(7, 5)), W, rng.normal(size=(7, 5))
