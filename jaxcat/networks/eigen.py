"""Extreme eigenvalues of Laplacian-like matrices, without an n × n array for large n.

"Laplacian-like" means symmetric and positive semidefinite, with rows that sum to zero. Each is
a SciPy sparse array, or a LinearOperator with eigenvalues of at most 1.
"""

from typing import Any

import numpy as np

from jaxcat.base.errors import JaxcatError

DENSE = 500  # agents, up to which LAPACK is quicker than iterating
_NARROW = 2500  # a sparse factorisation is cheap if no breadth-first level is wider
_RESTARTS = 300


def laplacian_of(weights: Any) -> Any:
    """diag(row sums) − weights."""
    from scipy import sparse

    return (sparse.diags_array(weights.sum(axis=1)) - weights).tocsr()


def smallest(matrix: Any) -> tuple[float, np.ndarray]:
    """The least eigenvalue on vectors that sum to zero, and its unit vector."""
    from scipy import sparse

    n, stored = matrix.shape[0], sparse.issparse(matrix)
    top = _bound(matrix) if stored else 1.0
    if _is_dense(matrix):
        full = matrix.toarray() if stored else matrix @ np.eye(n)
        vector = np.linalg.eigh(full + (2 * top or 1) / n)[1][:, 0]
    else:
        found = None
        if not (stored and _is_narrow(matrix)):
            found = _lanczos(lambda v: top * _centred(v) - matrix @ v, n, patient=not stored)
        if found is None:
            solve = _solver(matrix + 1e-14 * top * sparse.eye_array(n))
            found = _lanczos(lambda v: _centred(solve(_centred(v))), n)
        vector = _centred(found) / np.linalg.norm(_centred(found))
    if not stored:
        return max(float(vector @ (matrix @ vector)), 0.0), vector
    # A sum over differences keeps the digits of an eigenvalue that is far below the others.
    entries = matrix.tocoo()
    value = -entries.data @ (vector[entries.row] - vector[entries.col]) ** 2 / 2
    return max(float(value), 0.0), vector


def largest(matrix: Any) -> float:
    """The greatest eigenvalue of a sparse matrix."""
    from scipy import sparse

    n = matrix.shape[0]
    if _is_dense(matrix):
        return float(np.linalg.eigvalsh(matrix.toarray())[-1])
    vector = None if _is_narrow(matrix) else _lanczos(lambda v: matrix @ v, n, patient=False)
    if vector is None:
        vector = _lanczos(_solver((1 + 1e-12) * _bound(matrix) * sparse.eye_array(n) - matrix), n)
    return float(vector @ (matrix @ vector))


def second_modulus(factors: list[Any]) -> float:
    """The second largest eigenvalue modulus of a product of stochastic matrices, first to last."""
    from scipy import sparse
    from scipy.sparse import linalg

    def product(v: Any) -> Any:
        for factor in factors:
            v = factor @ v
        return v

    n = factors[0].shape[0]
    if n <= DENSE:
        return float(np.sort(np.abs(np.linalg.eigvals(product(np.eye(n)))))[-2])
    options = {"k": 6, "v0": _start(n), "ncv": 40, "tol": 1e-11, "return_eigenvectors": False}
    try:
        values = linalg.eigs(operator(product, n), maxiter=_RESTARTS // 5, **options)
    except linalg.ArpackNoConvergence:
        # Slow mixing crowds the largest eigenvalues near 1, where inversion finds them.
        values = linalg.eigs(product(sparse.eye_array(n)).tocsc(), sigma=1 + 1e-6, **options)
    return float(np.sort(np.abs(values))[-2])


def operator(apply: Any, n: int) -> Any:
    """A function of one vector as a LinearOperator."""
    from scipy.sparse.linalg import LinearOperator

    return LinearOperator((n, n), lambda v: apply(v.ravel()), dtype=np.float64)


def _centred(vector: Any) -> np.ndarray:
    return vector - vector.mean()


def _start(n: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(n)


def _bound(matrix: Any) -> float:
    return float(abs(matrix).sum(axis=1).max())


def _is_dense(matrix: Any) -> bool:
    n = matrix.shape[0]
    return n <= DENSE or (n <= 4 * DENSE and getattr(matrix, "nnz", 0) > n * n / 8)


def _is_narrow(matrix: Any) -> bool:
    """Whether the graph is like a ring or a mesh, where Lanczos is slow and factors are thin."""
    from scipy.sparse import csgraph

    levels = csgraph.dijkstra(abs(matrix), directed=False, indices=0, unweighted=True)
    return bool(np.bincount(levels[np.isfinite(levels)].astype(int)).max() <= _NARROW)


def _solver(matrix: Any) -> Any:
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve


def _lanczos(apply: Any, n: int, patient: bool = True) -> Any:
    """The top eigenvector. If it comes slowly: None, or an error where there is no other way."""
    from scipy.sparse.linalg import ArpackNoConvergence, eigsh

    restarts = _RESTARTS * (20 if patient else 1)
    try:
        found = eigsh(operator(apply, n), 1, which="LA", v0=_start(n), tol=1e-9, maxiter=restarts)
    except ArpackNoConvergence:
        if not patient:
            return None
        raise JaxcatError(
            f"The spectrum of this network of {n:,} agents did not converge: it mixes too slowly. "
            "Give the method its parameters, so that it does not ask for p."
        ) from None
    return found[1][:, 0]
