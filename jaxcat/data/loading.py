"""Find out what a source is, and hand it to its reader."""

import difflib
import os
import warnings
from typing import Any

import numpy as np

from jaxcat.base import checks, npy
from jaxcat.base.errors import JaxcatError, unknown
from jaxcat.base.text import as_path, decode, read_bytes, suffix
from jaxcat.data import delimited, libsvm, npz
from jaxcat.data.arrays import feature_matrix, is_frame, label_vector
from jaxcat.data.dataset import Dataset, as_dataset
from jaxcat.data.encoding import encode
from jaxcat.data.table import Table, from_frame

BUNDLED = ("breast_cancer", "diabetes", "digits", "wine")
_COLUMNS = ("label", "drop", "text", "categorical", "missing", "na", "decimal")
_LAYOUT = ("delimiter", "header", "skip")
_OPTIONS = {
    "a LIBSVM file": ("format", "encoding", "features", "zero_based"),
    "a table": ("format", "encoding", *_COLUMNS, *_LAYOUT),
    "an npz file": ("data", "label"),
    "a frame or matrix": _COLUMNS,
    "a bundled set": (),
    "arrays": (),
}
OPTIONS = tuple(dict.fromkeys(name for names in _OPTIONS.values() for name in names))
_FORMATS = {"libsvm": "a LIBSVM file", "table": "a table", "csv": "a table", "tsv": "a table"}
_SUFFIXES = {".svm": "libsvm", ".libsvm": "libsvm", ".svmlight": "libsvm", ".csv": "table"}


def load(source: Any, **options: Any) -> Dataset:
    """Load a data set as it is: nothing is scaled, and no intercept is added.

    Args:
        source: the path of a LIBSVM file, a table (CSV, TSV), an npz or an npy file, compressed
            or not; "breast_cancer", "diabetes", "digits" or "wine"; a pandas frame; or (X, y).
        **options: what is not given is found from the file, and ambiguity is an error.

    Options for tables and frames:
        label: the label's column, by name or by position from 0. The last by default.
        drop: columns to leave out. A split by column can still use them.
        text: "onehot", "ordinal" or "drop", for columns of text.
        categorical: columns to encode as text, though they hold numbers.
        missing: "drop" the rows with missing cells, or fill with "mean", "median" or "zero".
        na: further cells that mean missing, such as -999.
        decimal: "." or ",".
        delimiter, header, skip: the separator; whether there is a header; a number of lines to
            skip at the top, or a list of line numbers.

    Other options:
        format: "libsvm" or "table".
        encoding: of a text file that is neither UTF-8 nor marked.
        features, zero_based: a LIBSVM file's width, and whether its indices count from 0.
        data, label: the names of X and y in an npz file.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("plants.csv").write_text("height;soil;grew\\n1,5;clay;yes\\n0,7;sand;no\\n")
        >>> data = jc.data.load("plants.csv", text="onehot")
        >>> data.features
        ('height', 'soil=clay', 'soil=sand')
        >>> data.X
        array([[1.5, 1. , 0. ],
               [0.7, 0. , 1. ]])
    """
    return _load([source], options)[0]


def load_pair(train: Any, test: Any, **options: Any) -> tuple[Dataset, Dataset]:
    """Load a training and a test set so that their columns mean the same.

    LIBSVM files get one width and one index base. Tables get the categories and the fill values
    of the training table. The options are those of `load`.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("train").write_text("1 1:2\\n-1 2:1\\n"), Path("test").write_text("1 3:5\\n")
        >>> train, test = jc.data.load_pair("train", "test")
        >>> train.X.shape, test.X.shape
        ((2, 3), (1, 3))
    """
    first, second = _load([train, test], options)
    if first.X.shape[1] != second.X.shape[1]:
        raise JaxcatError(
            f"The training set has {first.X.shape[1]} features and the test set "
            f"{second.X.shape[1]}. They must have the same."
        )
    return first, second


def _load(sources: list[Any], options: dict[str, Any]) -> list[Dataset]:
    for option in options.keys() - OPTIONS:
        raise unknown("option", option, OPTIONS)
    options = {option: value for option, value in options.items() if value is not None}
    kinds, names, contents = zip(*(_open(source, options) for source in sources), strict=True)
    kind = kinds[0]
    if kinds[-1] != kind:
        raise JaxcatError(f"{names[0]} is {kind} and {names[1]} is {kinds[1]}. Use one format.")
    for option in sorted(options.keys() - _OPTIONS[kind]):
        takes = ", ".join(_OPTIONS[kind]) or "no options"
        raise JaxcatError(f"{option}= does not apply to {names[0]}, {kind}, which takes {takes}.")

    def given(*wanted: str) -> dict[str, Any]:
        return {option: options[option] for option in wanted if option in options}

    files = list(zip(names, contents, strict=True))
    if kind == "a LIBSVM file":
        return libsvm.read(files, **given("features", "zero_based"))
    if kind == "an npz file":
        return [npz.read(raw, name, **options) for name, raw in files]
    if kind == "a table":
        tables = [delimited.read(text, name, **given(*_LAYOUT)) for name, text in files]
        return encode(tables, **given(*_COLUMNS))
    return encode(list(contents), **options) if kind == "a frame or matrix" else list(contents)


def _open(source: Any, options: dict[str, Any]) -> tuple[str, str, Any]:
    """A source's kind, its name for messages, and what its reader takes."""
    if isinstance(source, str) and source in BUNDLED:
        return "a bundled set", source, _bundled(source)
    if is_frame(source):
        return "a frame or matrix", "the source", from_frame(source)
    if isinstance(source, tuple | list) and len(source) == 2 and is_frame(source[0]):
        return "a frame or matrix", "the source", _labelled(*source)
    if isinstance(source, tuple | list) and any(isinstance(s, str | os.PathLike) for s in source):
        raise JaxcatError("load takes one path. jc.data.load_pair(train, test) takes two.")
    if not isinstance(source, str | os.PathLike):
        return "arrays", "the source", as_dataset(source)
    raw, name = _read(source), str(source)
    if npy.is_npz(raw):
        return "an npz file", name, raw
    if npy.is_npy(raw):
        return "a frame or matrix", name, _matrix(npy.read_npy(raw, name), name)
    text = decode(raw, name, options.get("encoding"))
    format = options.get("format") or _SUFFIXES.get(suffix(source))
    format = format or ("libsvm" if libsvm.looks_like_it(text) else "table")
    return _FORMATS[checks.choice("format", format, _FORMATS)], name, text


def _read(path: Any) -> bytes:
    try:
        return read_bytes(path)
    except FileNotFoundError as error:
        near = difflib.get_close_matches(as_path(path).stem.lower(), BUNDLED, n=1, cutoff=0.7)
        hint = f" Did you mean the bundled set {near[0]!r}?" if near else ""
        if not hint and str(path).isidentifier():
            hint = f" The bundled sets are {', '.join(BUNDLED)}."
        raise FileNotFoundError(f"{error}{hint}") from None


def _bundled(name: str) -> Dataset:
    from sklearn import datasets

    if os.path.isfile(name):
        warnings.warn(
            f"Loading the bundled set {name!r}. For the file, write './{name}'.", stacklevel=2
        )
    bunch = getattr(datasets, f"load_{name}")()
    return Dataset(bunch.data, bunch.target, tuple(bunch.feature_names))


def _labelled(frame: Any, y: Any) -> Table:
    table, labels = from_frame(frame), label_vector(y, len(frame))
    table.names.append("y")
    table.columns.append(labels if labels.dtype.kind == "f" else labels.tolist())
    return table


def _matrix(values: np.ndarray, name: str) -> Table:
    if values.ndim != 2 or values.dtype.kind not in "biuf":
        values = feature_matrix(values)
    names = [str(at) for at in range(values.shape[1])]
    return Table(name, names, list(values.astype(np.float64).T))
