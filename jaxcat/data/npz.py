"""Data sets in NumPy's npz files."""

import numpy as np

from jaxcat.base import limits, npy
from jaxcat.base.errors import JaxcatError, either, unknown
from jaxcat.data.dataset import Dataset

_USUAL = {"data": ("x", "data", "features"), "label": ("y", "label", "labels", "target", "targets")}


def read(raw: bytes, name: str, data: object = None, label: object = None) -> Dataset:
    """The features and labels in an archive, under the given names or the usual ones."""
    arrays = npy.read_npz(raw, name)
    X = npy.sparse_parts(arrays, name, limits.FEATURES)
    if X is None:
        X = _pick(arrays, "data", data, name)
    elif label is None and not any(key.lower() in _USUAL["label"] for key in arrays):
        raise JaxcatError(
            f"{name} holds a sparse matrix but no labels. "
            + either(
                "Pass both as a pair: (scipy.sparse.load_npz(path), y).",
                "Save both as LIBSVM, with sklearn.datasets.dump_svmlight_file.",
            )
        )
    y = _pick(arrays, "label", label, name)
    try:
        return Dataset(X, y)
    except JaxcatError as error:
        raise JaxcatError(f"{name}: {error}") from None


def _pick(arrays: dict[str, np.ndarray], option: str, key: object, name: str) -> np.ndarray:
    if key is not None:
        if str(key) not in arrays:
            raise JaxcatError(f"{name}, {option}=: {unknown('array', key, arrays)}")
        return arrays[str(key)]
    found = [values for key, values in arrays.items() if key.lower() in _USUAL[option]]
    if not found and len(arrays) == 2:
        found = [values for values in arrays.values() if values.ndim == 1 + (option == "data")]
    if len(found) != 1:
        raise JaxcatError(
            f"{name} holds the arrays {', '.join(arrays)}. Name the features with data= and the "
            "labels with label=, or save them as X and y."
        )
    return found[0]
