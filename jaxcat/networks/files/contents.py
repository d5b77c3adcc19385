"""What a network file can hold."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class GraphFile:
    """A simple graph.

    Attributes:
        nodes: the ids, in agent order.
        edges: (m, 2) distinct pairs of agents, sorted, without self-loops; i < j if undirected.
        weights: (m,) where the file gives them.
        directed: whether the file itself says so.
    """

    nodes: tuple[str, ...]
    edges: np.ndarray
    weights: np.ndarray | None = None
    directed: bool = False


@dataclass(frozen=True, eq=False)
class MatrixFile:
    """A square, finite mixing matrix, as a SciPy CSR array."""

    matrix: Any
