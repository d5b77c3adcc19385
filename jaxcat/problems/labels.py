"""Class labels, and held-out data that must match the training data."""

from typing import Any

import numpy as np

from jaxcat.base.errors import JaxcatError
from jaxcat.data.dataset import Dataset, as_dataset


def listing(classes: np.ndarray) -> str:
    """The first few labels, for a message."""
    shown = [repr(c) if isinstance(c, str) else f"{c:g}" for c in classes[:6].tolist()]
    return ", ".join(shown + ["..."] * (len(classes) > 6))


def class_numbers(y: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Each label's place among the sorted classes of the training data."""
    alike = (y.dtype.kind == "f") == (classes.dtype.kind == "f")
    known = np.isin(y, classes) if alike else np.zeros(len(y), dtype=bool)
    if not known.all():
        row = int(known.argmin())
        raise JaxcatError(
            f"test has the label {listing(y[row : row + 1])} in row {row}, but the training "
            f"data has only {listing(classes)}. Label both alike."
        )
    return np.searchsorted(classes, y).astype(np.int32)


def held_out(test: Any, train: Dataset) -> Dataset:
    """`test` as a Dataset with the training data's features."""
    try:
        test = as_dataset(test)
    except JaxcatError as error:
        raise JaxcatError(f"test: {error} data.train_test(0.2) holds rows out.") from None
    if test.X.shape[1] != train.X.shape[1]:
        raise JaxcatError(
            f"test has {test.X.shape[1]} features and data has {train.X.shape[1]}. "
            "jc.data.load_pair(train, test) loads two files to one width."
        )
    names, wanted = test.features or (), train.features or ()
    if names != wanted and sorted(names) == sorted(wanted):
        raise JaxcatError("test has the columns of data in another order. Put them in one order.")
    return test
