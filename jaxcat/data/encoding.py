"""From tables to data sets: choose the label, encode text and deal with missing cells."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxcat.base import checks, limits
from jaxcat.base.errors import JaxcatError
from jaxcat.data import cells, doubts
from jaxcat.data.table import EXACT, Gaps, Table, as_list

_FILLS: dict[object, Callable[[np.ndarray], float]] = {
    "mean": np.mean,
    "median": np.median,
    "zero": lambda _: 0.0,
}


class Encoded(NamedTuple):
    """The arguments of a `Dataset`."""

    X: np.ndarray
    y: np.ndarray
    features: tuple[str, ...]
    groups: dict[str, np.ndarray]


@dataclass
class _Read:
    """A table's columns by position, each as floats or words, and the rows to keep."""

    table: Table
    columns: dict[int, np.ndarray]
    rows: np.ndarray | slice


def encode(
    tables: list[Table],
    label: object = None,
    drop: object = None,
    text: object = None,
    categorical: object = None,
    missing: object = None,
    na: object = None,
    keep: object = None,
    decimal: object = None,
) -> list[Encoded]:
    """Features and labels from each table. Categories and fill values come from the first alone."""
    for option, value, valid in (
        ("text", text, ("onehot", "ordinal", "drop")),
        ("missing", missing, ("drop", *map(str, _FILLS))),
        ("decimal", decimal, (".", ",")),
    ):
        if value is not None:
            checks.choice(f"{option}= value", value, valid)
    train = tables[0]
    if not train.columns or not len(train.columns[0]):
        raise JaxcatError(f"{train.source} is empty: it has no rows of data.")
    target = len(train.names) - 1 if label is None else train.find(label, "label")
    dropped = train.find_all(drop, "drop")
    if target in dropped:
        raise JaxcatError(
            f"{train.source}: column {train.names[target]!r} is the label, so it cannot be "
            "dropped. Name another with label=."
        )
    gaps = Gaps(*(frozenset(cells.tidy(str(c)) for c in as_list(given)) for given in (na, keep)))
    for cell in sorted(gaps.kept):
        if cell in gaps.added or not cell or not cells.is_gap(cell, among_numbers=True):
            raise JaxcatError(
                f"keep={cell!r} has no effect: it takes a word that would mean missing, such as "
                "'NA', and that is not also given as missing."
            )
    wordy = train.find_all(categorical, "categorical")
    used = [at for at in range(len(train.names)) if at >= train.index or at in {target, *wordy}]
    kinds = {at: "words" if at in wordy else "any" for at in used}
    kinds = dict(sorted((kinds | dict.fromkeys(dropped, "dropped")).items()))
    reads = [_read(train, kinds, gaps, decimal)]
    for at in kinds.keys() - dropped:
        kinds[at] = "numbers" if _is_numbers(reads[0].columns[at]) else "words"
    reads += [_read(_aligned(table, train), kinds, gaps, decimal) for table in tables[1:]]

    unused = {"dropped", "words"} if text == "drop" else {"dropped"}
    features = [at for at, kind in kinds.items() if at != target and kind not in unused]
    if label is None:
        doubts.about_label(train, reads[0].columns[target], dropped)
    _check_features(reads[0], features, target, wordy, label, text, missing)
    for read in reads:
        _choose_rows(read, features, target, missing)
    doubts.about_columns(train, {at: reads[0].columns[at] for at in features}, gaps)
    return [_encoded(read, reads[0], features, target, text, missing) for read in reads]


def _aligned(table: Table, train: Table) -> Table:
    """The table with its columns in the training table's order."""
    if table.names == train.names:
        return table
    names, wanted = table.names[table.index :], train.names[train.index :]
    if names != wanted and (sorted(names) != sorted(wanted) or len(set(wanted)) < len(wanted)):
        odd = sorted(set(names) ^ set(wanted))[:8]
        raise JaxcatError(
            f"{train.source} and {table.source} must have the same columns, each named once; "
            f"they differ in {odd}."
        )
    columns = table.columns[table.index :]
    if names != wanted:
        columns = [columns[names.index(name)] for name in wanted]
    no_index = [""] * len(columns[0])
    return replace(table, names=train.names, columns=[*[no_index] * train.index, *columns])


def _read(table: Table, kinds: dict[int, str], gaps: Gaps, decimal: object) -> _Read:
    counted = [at for at, kind in kinds.items() if kind in ("any", "numbers")]
    notation = cells.Notation(str(decimal), True) if decimal else table.notation(counted)
    columns = {}
    for at, kind in kinds.items():
        column = table.columns[at]
        if kind in ("any", "numbers"):
            columns[at] = table.read(at, notation, gaps, numeric=kind == "numbers")
        elif kind == "dropped" and isinstance(column, np.ndarray) and is_rounded(column):
            columns[at] = column  # as floats, a split by this column can see that they are
        else:
            columns[at] = table.words(at, gaps)
    return _Read(table, columns, slice(None))


def is_rounded(column: np.ndarray) -> bool:
    """Whether these are floats so large that different ids may have become one."""
    return _is_numbers(column) and bool((np.abs(column) >= EXACT).any())


def _is_numbers(column: np.ndarray) -> bool:
    return column.dtype.kind == "f"


def _gaps(column: np.ndarray) -> np.ndarray:
    return np.isnan(column) if _is_numbers(column) else column == ""


def _listed(names: list[str]) -> str:
    return ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")


def _check_features(
    read: _Read,
    features: list[int],
    target: int,
    wordy: set[int],
    label: object,
    text: object,
    missing: object,
) -> None:
    table = read.table
    if not features:
        raise JaxcatError(
            f"{table.source} has no features beside its label, {table.names[target][:40]!r}."
            + (" To use its columns of text, pass text='onehot'." if text == "drop" else "")
            + table.recut
        )
    words = [at for at in features if not _is_numbers(read.columns[at]) and at not in wordy]
    if words and text is None:
        row = int(_gaps(read.columns[words[0]]).argmin())
        other = f" If the label is one of these, and not {table.names[target]!r}, pass label=."
        holed = [repr(table.names[at]) for at in features if _gaps(read.columns[at]).any()]
        also = f" Cells are also missing in {_listed(holed)}: pass missing='drop' or 'mean'."
        raise JaxcatError(
            f"{table.source} has text in column {_listed([repr(table.names[at]) for at in words])}"
            f", such as {read.columns[words[0]][row][:40]!r} ({table.place(row).split(', ')[-1]})"
            ". Pass text='onehot' to encode text, or text='drop' to leave it out."
            + (other if label is None else "")
            + (also if holed and missing is None else "")
        )


def _choose_rows(read: _Read, features: list[int], target: int, missing: object) -> None:
    table = read.table
    gaps = {at: _gaps(read.columns[at]) for at in (*features, target)}
    for at, holes in gaps.items():
        if holes.all() and (missing != "zero" or at == target) and len(holes) > 1:
            fix = "Name another label=" if at == target else f"Pass drop=[{table.names[at]!r}]"
            raise JaxcatError(f"{table.source}: column {table.names[at]!r} is empty. {fix}.")
    holed = [at for at in gaps if gaps[at].any() and (missing is None or at == target)]
    if holed and missing != "drop":
        row, at = min((int(gaps[at].argmax()), at) for at in holed)
        counts = _listed([f"{table.names[at]!r}: {gaps[at].sum()}" for at in holed])
        fill = (
            "a label is never filled" if at == target else "or 'mean', 'median' or 'zero' to fill"
        )
        cell = "" if _is_numbers(read.columns[at]) else table.cell(at, row)
        real = f" If {cell!r} is a real value, pass keep=[{cell!r}]." if cell in cells.GAPS else ""
        raise JaxcatError(
            f"{table.place(row)}: column {table.names[at]!r} has a missing value or NaN (in all, "
            f"{counts}). Pass missing='drop' to leave out such rows; {fill}."
            + (real if cell else "")
        )
    if missing == "drop":
        read.rows = np.flatnonzero(~np.any(list(gaps.values()), axis=0))
        if not len(read.rows):
            raise JaxcatError(
                f"{table.source}: every row has a missing cell, so missing='drop' leaves none. "
                "Pass missing='mean', or drop= the emptiest columns."
            )
    for at in gaps:
        column = read.columns[at][read.rows]
        if _is_numbers(column) and np.isinf(column).any():
            row = np.arange(len(gaps[at]))[read.rows][np.isinf(column).argmax()]
            raise JaxcatError(
                f"{table.place(row)}: column {table.names[at]!r} "
                "holds infinity. Correct the cell, or pass na=['inf', '-inf'] to call it missing."
            )


def _encoded(
    read: _Read, train: _Read, features: list[int], target: int, text: object, missing: object
) -> Encoded:
    table, blocks, names = read.table, [], []
    for at in features:
        column, known = read.columns[at][read.rows], train.columns[at][train.rows]
        name = table.names[at]
        if _is_numbers(column):
            if (holes := np.isnan(column)).any():
                column = np.where(holes, _FILLS[missing](known[~_gaps(known)]), column)
            blocks.append(column)
            names.append(name)
            continue
        levels = {level: code for code, level in enumerate(sorted(set(known) - {""}))}
        codes = np.array([levels.get(word, -1) for word in column])
        if text == "ordinal":
            blocks.append(codes)
            names.append(name)
            continue
        what = f"{table.source}: encoding the {len(levels):,} values of column {name!r}"
        limits.check_dense(what, len(codes), len(names) + len(levels), f"Pass drop=[{name!r}].")
        blocks.append(codes[:, None] == np.arange(len(levels)))
        names += [f"{name}={level}" for level in levels]
    y = read.columns[target][read.rows]
    doubts.about_spelling(table, target, y)
    # Whatever X no longer shows as it was stays at hand for a split by column.
    groups = {
        table.names[at]: _sortable(column[read.rows])
        for at, column in read.columns.items()
        if at not in features or not _is_numbers(column) or np.isnan(column).any()
    }
    return Encoded(np.column_stack(blocks), y, tuple(names), groups)


def _sortable(column: np.ndarray) -> np.ndarray:
    """Whole numbers as numbers, so that site 2 comes before site 10."""
    if _is_numbers(column) or not all(re.fullmatch("0|[1-9][0-9]{0,17}", w) for w in set(column)):
        return column
    return column.astype(np.int64)
