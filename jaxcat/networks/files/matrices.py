"""Square matrices: read from text, checked, and turned into graphs."""

from typing import Any

import numpy as np

from jaxcat.base.errors import JaxcatError
from jaxcat.networks.files import graphs
from jaxcat.networks.files.contents import GraphFile
from jaxcat.networks.files.rows import Row, number


def looks_like_one(rows: list[Row], name: str) -> bool:
    """Whether rows of text are a matrix and not an edge list."""
    rows = _unlabelled(rows)
    values = [[number(field) for field in row.fields] for row in rows[:50]]
    ends = [value for row in values for value in row[:2]]
    numbers = [value for value in ends if value is not None]
    if 2 * len(numbers) <= len(ends):
        return False
    if not all(value.is_integer() for value in numbers):
        return True
    if len(rows[0].fields) > 3:
        return None not in values[0]
    square = all(len(row.fields) == len(rows) for row in rows)
    if square and len(rows) > 1 and set(ends) <= {0, 1}:
        raise JaxcatError(
            f"{name} may be a {len(rows)} × {len(rows)} matrix or a list of {len(rows)} edges. "
            "Pass format='matrix', format='adjacency' or format='edges'."
        )
    return square and values == [[1]]


def parse(rows: list[Row], name: str) -> Any:
    """The matrix in rows of text."""
    rows = _unlabelled(rows)
    values = []
    for row in rows:
        if len(row.fields) != len(rows):
            raise JaxcatError(
                f"{name}, line {row.line}: {len(row.fields)} values in a matrix of {len(rows)} "
                "rows, which must be square. For an edge list, pass format='edges', with two ids "
                "and at most a weight on each line."
            )
        numbers = [number(field) for field in row.fields]
        if None in numbers:
            field = row.fields[numbers.index(None)]
            raise JaxcatError(f"{name}, line {row.line}: {field[:40]!r} is not a finite number.")
        values.append(np.array(numbers))
    return checked(np.array(values), name)


def _unlabelled(rows: list[Row]) -> list[Row]:
    """Without the names that pandas, R and spreadsheets put above and beside a matrix."""
    while len(rows) > 2 and len(rows[0].fields) == 1 and number(rows[0].fields[0]) is None:
        rows = rows[1:]  # a title
    names, body = [field for field in rows[0].fields if field], rows[1:]
    if len(body) < 2 or len(names) != len(body):
        return rows
    if all(len(row.fields) == len(body) + 1 for row in body):
        beside = [row.fields[0] for row in body] == names
        corner = len(names) < len(rows[0].fields) or len(names) > 2
        beside = beside and len(set(names)) == len(names) and not _fractional(names)
        return [r._replace(fields=r.fields[1:]) for r in body] if beside and corner else rows
    counted = names == [str(at) for at in range(len(names))]
    named = all(number(field) is None for field in names)
    fractional = any(_fractional(row.fields[:2]) for row in body)
    return body if (counted or named) and (fractional or len(names) > 3) else rows


def _fractional(fields: list[str]) -> bool:
    return any((number(field) or 0) % 1 for field in fields)


def checked(values: Any, name: str) -> Any:
    """A dense or sparse array as a square, finite CSR array."""
    from scipy import sparse

    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise JaxcatError(f"{name} must hold a square matrix, not one of shape {values.shape}.")
    if values.dtype.kind not in "biuf":
        raise JaxcatError(f"{name} must hold real numbers, not {values.dtype}.")
    graphs.check_nodes(values.shape[0], name)
    matrix = sparse.csr_array(values.astype(np.float64))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        row = matrix.tocoo().row[np.isfinite(matrix.data).argmin()]
        raise JaxcatError(f"{name}: row {row} (from 0) holds a value that is not finite.")
    return matrix


def mixes(matrix: Any) -> bool:
    """Whether the rows or the columns sum to about 1.

    The tolerance is loose, so that a mixing matrix saved with few digits is checked as one and
    not quietly given other weights.
    """
    return any(np.abs(matrix.sum(axis=axis) - 1).max() <= 0.05 for axis in (0, 1))


def graph(matrix: Any, first: int = 0, weighted: bool = True) -> GraphFile:
    """The graph with an edge from i to j at each nonzero (i, j)."""
    pattern = matrix != 0
    entries = matrix.tocoo()
    # One triangle is how an undirected graph is often stored; as a directed one it cannot mix.
    triangle = (entries.row <= entries.col).all() or (entries.row >= entries.col).all()
    directed = not triangle and (pattern != pattern.T).nnz > 0
    nodes = tuple(map(str, range(first, first + matrix.shape[0])))
    pairs = np.stack([entries.row, entries.col], axis=1)
    return graphs.simple(nodes, pairs, entries.data if weighted else None, bool(directed))
