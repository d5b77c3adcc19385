"""A user's graphs, matrices and lists of pairs, checked and turned into arrays."""

from __future__ import annotations

import sys
from collections.abc import Hashable
from typing import TYPE_CHECKING, TypeGuard

import numpy as np

from jaxcat.base import checks, limits
from jaxcat.base.errors import JaxcatError, either
from jaxcat.networks.files import matrices
from jaxcat.networks.links import check_links, size

if TYPE_CHECKING:
    from networkx import Graph
    from scipy.sparse import csr_array


def is_graph(value: object) -> TypeGuard[Graph]:
    """Whether it is a networkx graph, without paying to import networkx."""
    return "networkx" in sys.modules and isinstance(value, sys.modules["networkx"].Graph)


def graph_arcs(graph: Graph) -> tuple[list[Hashable], np.ndarray]:
    """The nodes in the graph's own order, and (sender, receiver) pairs of their places."""
    place = {node: at for at, node in enumerate(graph)}
    size("The graph's number of nodes", len(place))
    arcs = np.array([(place[u], place[v]) for u, v in graph.edges()], int).reshape(-1, 2)
    return list(place), arcs if graph.is_directed() else np.concatenate([arcs, arcs[:, ::-1]])


def is_two_way(arcs: np.ndarray) -> bool:
    """Whether every arc has its reverse."""
    codes = arcs.astype(np.int64) @ [[2**32, 1], [1, 2**32]]
    return bool(np.isin(codes[:, 0], codes[:, 1]).all())


def matrix_of(name: str, values: object) -> np.ndarray | csr_array:
    """A sparse matrix as it is, and anything else as an array, if it is not too large to copy."""
    from scipy import sparse

    if is_graph(values):
        raise JaxcatError(f"{name} is a networkx graph. Use jc.networks.from_graph.")
    if sparse.issparse(values):
        return values
    if len(shape := checks.shape_of(values) or ()) == 2:
        fix = "Pass a SciPy sparse matrix, or use complete(n) for equal weights."
        limits.check_dense(f"Copying {name}", shape[0], shape[1], fix)
    return _array(name, values)


def entries_in(matrix: np.ndarray | csr_array) -> int:
    """How many of its entries are not zero, at most."""
    return int(np.count_nonzero(matrix) if isinstance(matrix, np.ndarray) else matrix.nnz)


def square_matrix(name: str, matrix: np.ndarray | csr_array) -> csr_array:
    """What `matrix_of` gave, as a finite CSR array."""
    from scipy import sparse

    if matrix.ndim == 2 and matrix.size:
        check_links(name, matrix.shape[0], entries_in(matrix) / 2, each=400)
        if isinstance(matrix, np.ndarray):  # without a dense copy in float64
            where = matrix.nonzero()
            matrix = sparse.csr_array((matrix[where].astype(np.float64), where), matrix.shape)
    return matrices.checked(matrix, name)


def listed_arcs(graph: object) -> tuple[int, np.ndarray]:
    """The number of agents and the arcs, from an adjacency matrix or a list of pairs."""
    values = matrix_of("graph", graph)
    two_columns = isinstance(values, np.ndarray) and values.shape[1:] == (2,)
    if two_columns and (len(values) != 2 or values.max() > 1):
        if not values.size or not (np.isfinite(values) & (values >= 0)).all() or (values % 1).any():
            raise JaxcatError("graph must list pairs of agents, as whole numbers from 0.")
        return size("The number of agents", values.max() + 1), values.astype(int)
    matrix = square_matrix("graph", values).tocoo()
    if (matrix.data != 1).any():
        raise JaxcatError(
            "graph must hold only 0 and 1, with 1 at (i, j) when i sends to j. For a mixing "
            "matrix W, pass (W > 0).T, or use from_matrix if it is doubly stochastic."
        )
    return matrix.shape[0], np.stack(matrix.coords, axis=1)


def _array(name: str, values: object) -> np.ndarray:
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise JaxcatError(
            f"{name} must be an array of real numbers with rows of one length, not {values!r:.60}. "
            + either("For a file, use jc.networks.load.", "Give a file as the network itself.")
        )
    return array
