"""A user's graphs, matrices and lists of pairs, checked and turned into arrays."""

import sys
from typing import Any

import numpy as np

from jaxcat.base.errors import JaxcatError
from jaxcat.networks.files import matrices
from jaxcat.networks.links import size


def is_graph(value: Any) -> bool:
    """Whether it is a networkx graph, without paying to import networkx."""
    return "networkx" in sys.modules and isinstance(value, sys.modules["networkx"].Graph)


def graph_arcs(graph: Any) -> tuple[list[Any], np.ndarray]:
    """The nodes in the graph's own order, and (sender, receiver) pairs of their places."""
    place = {node: at for at, node in enumerate(graph)}
    size("The graph's number of nodes", len(place))
    arcs = np.array([(place[u], place[v]) for u, v in graph.edges()], int).reshape(-1, 2)
    return list(place), arcs if graph.is_directed() else np.concatenate([arcs, arcs[:, ::-1]])


def is_two_way(arcs: np.ndarray) -> bool:
    """Whether every arc has its reverse."""
    codes = arcs.astype(np.int64) @ [[2**32, 1], [1, 2**32]]
    return bool(np.isin(codes[:, 0], codes[:, 1]).all())


def square_matrix(name: str, values: Any) -> Any:
    """A dense or sparse matrix as a finite CSR array."""
    from scipy import sparse

    if is_graph(values):
        raise JaxcatError(f"{name} is a networkx graph. Use jc.networks.from_graph.")
    return matrices.checked(values if sparse.issparse(values) else _array(name, values), name)


def listed_arcs(values: Any) -> tuple[int, np.ndarray]:
    """The number of agents and the arcs, from an adjacency matrix or a list of pairs."""
    from scipy import sparse

    if not sparse.issparse(values):
        values = _array("graph", values)
        if values.shape[1:] == (2,) and (len(values) != 2 or values.max() > 1):
            if (
                not values.size
                or not (np.isfinite(values) & (values >= 0)).all()
                or (values % 1).any()
            ):
                raise JaxcatError("graph must list pairs of agents, as whole numbers from 0.")
            return size("The number of agents", values.max() + 1), values.astype(int)
    matrix = square_matrix("graph", values).tocoo()
    if (matrix.data != 1).any():
        raise JaxcatError(
            "graph must hold only 0 and 1, with 1 at (i, j) when i sends to j. For a mixing "
            "matrix W, pass (W > 0).T, or use from_matrix if it is doubly stochastic."
        )
    return matrix.shape[0], np.stack(matrix.coords, axis=1)


def _array(name: str, values: Any) -> np.ndarray:
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise JaxcatError(
            f"{name} must be an array of real numbers with rows of one length, not {values!r:.60}. "
            "For a file, use jc.networks.load."
        )
    return array
