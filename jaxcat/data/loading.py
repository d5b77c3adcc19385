"""Find out what a source is, and hand it to its reader."""

from typing import Any

from jaxcat.data.dataset import Dataset


def load(source: Any, **options: Any) -> Dataset:
    """Load a bundled data set."""
    from sklearn import datasets

    bunch = getattr(datasets, f"load_{source}")()
    return Dataset(bunch.data, bunch.target, tuple(bunch.feature_names))
