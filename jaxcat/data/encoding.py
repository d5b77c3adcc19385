"""From tables to data sets: choose the label, encode text and deal with missing cells."""

import re
import unicodedata
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxcat.base import checks, limits
from jaxcat.base.errors import JaxcatError
from jaxcat.data import cells
from jaxcat.data.dataset import Dataset
from jaxcat.data.table import Table, as_list, is_numbers

_FILLS: dict[str, Any] = {"mean": np.mean, "median": np.median, "zero": lambda _: 0.0}


@dataclass
class _Read:
    """A table's columns by position, each as floats or words, and the rows to keep."""

    table: Table
    columns: dict[int, np.ndarray]
    rows: np.ndarray


def encode(
    tables: list[Table],
    label: Any = None,
    drop: Any = None,
    text: str | None = None,
    categorical: Any = None,
    missing: str | None = None,
    na: Any = None,
    decimal: str | None = None,
) -> list[Dataset]:
    """A data set for each table. Categories and fill values come from the first alone."""
    for option, value, valid in (
        ("text", text, ("onehot", "ordinal", "drop")),
        ("missing", missing, ("drop", *_FILLS)),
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
    gaps = {cells.tidy(str(gap)) for gap in as_list(na)}
    wordy = train.find_all(categorical, "categorical")
    kinds = {at: "words" if at in wordy else "any" for at in range(len(train.names))}
    kinds |= dict.fromkeys(dropped, "dropped")
    reads = [_read(train, kinds, gaps, decimal)]
    for at in kinds.keys() - dropped:
        kinds[at] = "numbers" if is_numbers(reads[0].columns[at]) else "words"
    reads += [_read(_aligned(table, train), kinds, gaps, decimal) for table in tables[1:]]

    unused = {"dropped", "words"} if text == "drop" else {"dropped"}
    features = [at for at, kind in kinds.items() if at != target and kind not in unused]
    _check_features(reads[0], features, target, text, wordy, missing)
    for read in reads:
        _choose_rows(read, features, target, missing)
    return [_dataset(read, reads[0], features, target, text, missing) for read in reads]


def _aligned(table: Table, train: Table) -> Table:
    """The table with its columns in the training table's order."""
    if table.names == train.names:
        return table
    if sorted(table.names) != sorted(train.names) or len(set(train.names)) < len(train.names):
        odd = sorted(set(table.names) ^ set(train.names))[:8]
        raise JaxcatError(
            f"{train.source} and {table.source} must have the same columns, each named once; "
            f"they differ in {odd}."
        )
    columns = dict(zip(table.names, table.columns, strict=True))
    return replace(table, names=train.names, columns=[columns[name] for name in train.names])


def _read(table: Table, kinds: dict[int, str], gaps: set[str], decimal: str | None) -> _Read:
    counted = [at for at, kind in kinds.items() if kind in ("any", "numbers")]
    notation = cells.Notation(decimal, True) if decimal else table.notation(counted)
    columns = {}
    for at, kind in kinds.items():
        if kind in ("any", "numbers"):
            columns[at] = table.read(at, notation, gaps, numeric=kind == "numbers")
        else:
            columns[at] = table.words(at, gaps)
    return _Read(table, columns, np.arange(len(table.columns[0])))


def _gaps(column: np.ndarray) -> np.ndarray:
    return np.isnan(column) if is_numbers(column) else column == ""


def _listed(names: list[str]) -> str:
    return ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")


def _check_features(
    read: _Read, features: list[int], target: int, text: Any, wordy: set[int], missing: Any
) -> None:
    table = read.table
    if not features:
        raise JaxcatError(
            f"{table.source} has no features beside its label, {table.names[target][:40]!r}. "
            "If the cells are cut wrongly, pass delimiter=; if text was dropped, text='onehot'."
        )
    words = [at for at in features if not is_numbers(read.columns[at]) and at not in wordy]
    if words and text is None:
        row = int(_gaps(read.columns[words[0]]).argmin())
        holed = [repr(table.names[at]) for at in features if _gaps(read.columns[at]).any()]
        also = f" Cells are also missing in {_listed(holed)}: pass missing='drop' or 'mean'."
        raise JaxcatError(
            f"{table.source} has text in column {_listed([repr(table.names[at]) for at in words])}"
            f", such as {read.columns[words[0]][row][:40]!r} ({table.place(row).split(', ')[-1]})"
            ". Pass text='onehot' to encode text, text='drop' to leave it out, or label= if one "
            f"of these is the label (it is now {table.names[target]!r})."
            + (also if holed and missing is None else "")
        )


def _choose_rows(read: _Read, features: list[int], target: int, missing: str | None) -> None:
    table = read.table
    gaps = {at: _gaps(read.columns[at]) for at in (*features, target)}
    for at, holes in gaps.items():
        if holes.all() and (missing != "zero" or at == target) and len(holes) > 1:
            fix = "name another label=" if at == target else f"pass drop=[{table.names[at]!r}]"
            raise JaxcatError(f"{table.source}: column {table.names[at]!r} is empty; {fix}.")
    holed = [at for at in gaps if gaps[at].any() and (missing is None or at == target)]
    if holed and missing != "drop":
        row, at = min((int(gaps[at].argmax()), at) for at in holed)
        counts = _listed([f"{table.names[at]!r}: {gaps[at].sum()}" for at in holed])
        fill = (
            "a label is never filled" if at == target else "or 'mean', 'median' or 'zero' to fill"
        )
        raise JaxcatError(
            f"{table.place(row)}: column {table.names[at]!r} has a missing value or NaN (in all, "
            f"{counts}). Pass missing='drop' to leave out such rows; {fill}."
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
        if is_numbers(column) and np.isinf(column).any():
            raise JaxcatError(
                f"{table.place(read.rows[np.isinf(column).argmax()])}: column {table.names[at]!r} "
                "holds infinity. Correct the cell, or pass na=['inf', '-inf'] to call it missing."
            )


def _dataset(
    read: _Read, train: _Read, features: list[int], target: int, text: Any, missing: Any
) -> Dataset:
    table, blocks, names = read.table, [], []
    for at in features:
        column, known = read.columns[at][read.rows], train.columns[at][train.rows]
        known, name = known[~_gaps(known)], table.names[at]
        if is_numbers(column):
            holes = np.isnan(column)
            blocks.append(
                np.where(holes, _FILLS[missing](known), column) if holes.any() else column
            )
            names.append(name)
            continue
        levels = {level: code for code, level in enumerate(sorted(set(known)))}
        codes = np.array([levels.get(word, -1) for word in column])
        if read is train:
            _warn_of_lookalikes(levels, table, at)
        if text == "ordinal":
            blocks.append(codes)
            names.append(name)
            continue
        what = f"{table.source}: encoding the {len(levels):,} values of column {name!r}"
        limits.check_dense(what, len(codes), len(names) + len(levels), f"Pass drop=[{name!r}].")
        blocks.append(codes[:, None] == np.arange(len(levels)))
        names += [f"{name}={level}" for level in levels]
    y = read.columns[target][read.rows]
    if not is_numbers(y):
        _warn_of_lookalikes(set(y), table, target)
    # Whatever X no longer shows as it was stays at hand for a split by column.
    groups = {
        table.names[at]: _sortable(column[read.rows])
        for at, column in read.columns.items()
        if at not in features or not is_numbers(column) or np.isnan(column).any()
    }
    return Dataset(np.column_stack(blocks), y, tuple(names), groups)


def _sortable(column: np.ndarray) -> np.ndarray:
    """Whole numbers as numbers, so that site 2 comes before site 10."""
    if is_numbers(column) or not all(re.fullmatch("0|[1-9][0-9]{0,17}", w) for w in set(column)):
        return column
    return column.astype(np.int64)


def _warn_of_lookalikes(levels: Any, table: Table, at: int) -> None:
    seen: dict[str, str] = {}
    for level in sorted(levels):
        twin = seen.setdefault(unicodedata.normalize("NFKC", level).casefold().rstrip("."), level)
        if twin != level and len(level) > 2:
            warnings.warn(
                f"{table.source}: column {table.names[at]!r} holds both {twin!r} and {level!r}, "
                "which count as different values. If they are one, correct the spelling.",
                stacklevel=2,
            )
            return
