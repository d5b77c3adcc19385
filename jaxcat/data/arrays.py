"""Turn whatever holds features and labels into checked, private float64 arrays."""

from __future__ import annotations

import numbers
import sys
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import numpy as np

from jaxcat.base import limits
from jaxcat.base.errors import JaxcatError

if TYPE_CHECKING:
    from pandas import DataFrame
    from scipy.sparse import csr_array

Matrix: TypeAlias = "np.ndarray | csr_array"


def is_sparse(value: object) -> TypeGuard[csr_array]:
    """Whether this is a SciPy sparse array, found without importing SciPy."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(value)


def is_frame(value: object) -> TypeGuard[DataFrame]:
    """Whether this is a pandas frame, found without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def feature_matrix(given: object, names: tuple[str, ...] | None = None) -> Matrix:
    """A copy of X as a finite float64 matrix: NumPy, or CSR where X is sparse."""
    X: Matrix = given if is_sparse(given) else _array("X", given)
    if X.ndim != 2:
        fix = " For one feature, pass X.reshape(-1, 1)." if X.ndim == 1 else ""
        raise JaxcatError(f"X must have shape (rows, features), not {X.shape}.{fix}")
    if 0 in X.shape:
        raise JaxcatError(f"X is empty: it has {X.shape[0]} rows and {X.shape[1]} features.")
    if X.shape[1] > limits.FEATURES:
        raise JaxcatError(f"X has {X.shape[1]:,} features; the limit is {limits.FEATURES:,}.")
    if names is not None and len(names) != X.shape[1]:
        raise JaxcatError(f"There are {len(names)} feature names for {X.shape[1]} features.")
    _check_real("X", X)
    X = _csr(X) if is_sparse(X) else _floats(X, names)
    bad = ~np.isfinite(X.data if is_sparse(X) else X)
    if bad.any():
        at = int(bad.argmax())
        if is_sparse(X):
            row, column = int(np.searchsorted(X.indptr, at, side="right")) - 1, X.indices[at]
        else:
            row, column = divmod(at, X.shape[1])
        raise _not_finite("X", X[row, column], _place(row, column, names))
    return X


def label_vector(given: object, rows: int) -> np.ndarray:
    """A copy of y with one label per row: finite float64, or text."""
    y = _array("y", given.toarray() if is_sparse(given) else given)
    if y.ndim == 2 and y.shape[1] == 1:
        y = y[:, 0]
    if y.shape != (rows,):
        raise JaxcatError(
            f"X has {rows} rows, so y must have shape ({rows},), one label per row, not {y.shape}."
        )
    _check_real("y", y)
    if y.dtype.kind in "US":
        return y.astype(str)
    if y.dtype.kind in "OT":
        cells = y.tolist()
        if set(map(type, cells)) == {str}:
            return np.array(cells)
        for row, cell in enumerate(cells):
            if not isinstance(cell, str | numbers.Number | np.bool_) or cell != cell:
                raise _not_finite("y", np.nan, f"row {row}")
        if any(isinstance(cell, str) for cell in cells):
            return np.array([str(cell) for cell in cells])
    y = _floats(y[:, None], ("y",))[:, 0]
    if not np.isfinite(y).all():
        row = int(np.isfinite(y).argmin())
        raise _not_finite("y", y[row], f"row {row}")
    return y


def _array(name: str, value: object) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        row = np.argwhere(np.atleast_1d(value.mask))[0, 0]
        raise _not_finite(name, np.nan, f"row {row}, which is masked")
    try:
        return np.asarray(value)
    except (ValueError, TypeError) as error:
        raise JaxcatError(
            f"{name} must be an array of known values, with rows of equal length: {error}"
        ) from None


def _check_real(name: str, values: Matrix) -> None:
    kinds = {"c": "complex numbers", "M": "dates", "m": "durations"}
    if values.dtype.kind in kinds:
        raise JaxcatError(f"{name} holds {kinds[values.dtype.kind]}. Convert them to real numbers.")


def _csr(X: csr_array) -> csr_array:
    from scipy import sparse

    X = sparse.csr_array(X, dtype=np.float64, copy=True)
    X.sum_duplicates()
    X.eliminate_zeros()
    return X


def _floats(X: np.ndarray, names: tuple[str, ...] | None) -> np.ndarray:
    try:
        return np.array(X, dtype=np.float64, order="C")
    except (ValueError, TypeError, OverflowError):
        for (row, column), cell in np.ndenumerate(X):
            try:
                float(cell)
            except (ValueError, TypeError, OverflowError):
                raise JaxcatError(
                    f"The data holds {str(cell)!r} in {_place(row, column, names)}, which is not "
                    "a real number (rows count from 0). jc.data.load(frame, text='onehot', "
                    "missing='drop') encodes text and drops rows with missing cells."
                ) from None
        raise JaxcatError(f"X must hold real numbers, not {X.dtype}.") from None


def _place(row: int, column: int, names: tuple[str, ...] | None) -> str:
    return f"row {row}, column {repr(names[column]) if names else column}"


def _not_finite(name: str, value: float, place: str) -> JaxcatError:
    what = "NaN (a missing value)" if np.isnan(value) else "infinity"
    return JaxcatError(
        f"{name} holds {what} in {place} (rows count from 0). "
        "Data must be finite: drop the row or fill the value."
    )
