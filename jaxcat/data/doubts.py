"""Warnings about a table that can be read as asked, but may not mean what the user thinks."""

import re
import warnings

import numpy as np

from jaxcat.data import cells
from jaxcat.data.table import Gaps, Table

_LABEL = re.compile(r"labels?|targets?", re.IGNORECASE)
_LABEL_IF_FIRST = re.compile(r"labels?|targets?|y|class|outcome|response", re.IGNORECASE)
_ID = re.compile(r"(?i:(.*[\s_.])?(id|index|uuid))|.*[a-z]I[dD]")


def about_label(table: Table, y: np.ndarray, dropped: set[int]) -> None:
    """Warn if the last column, which is the label by default, does not look like one."""
    *others, last = (name for at, name in enumerate(table.names) if at >= table.index)
    if _LABEL_IF_FIRST.fullmatch(last):
        return
    kept = [name for at, name in enumerate(others, table.index) if at not in dropped]
    likely = [*filter(_LABEL.fullmatch, kept), *filter(_LABEL_IF_FIRST.fullmatch, kept[:1])]
    taken = f"{table.source}: the last column, {last!r}, is taken as the label"
    if likely:
        _warn(
            f"{taken}, and {likely[0]!r} as a feature. Pass label={likely[0]!r} to change that, "
            f"or label={last!r} to confirm it."
        )
    elif _ID.fullmatch(last) and len(set(y.tolist())) == len(y) > 2:
        _warn(
            f"{taken}, but it looks like an id for each row. Name the label with label=. Pass "
            f"drop=[{last!r}] to leave the ids out."
        )


def about_columns(table: Table, features: dict[int, np.ndarray], gaps: Gaps) -> None:
    """Warn of features that may be row numbers, and of words that may be read wrongly."""
    first = table.index
    if first in features and _may_be_index(table, features[first]) and len(features) > 1:
        _warn(
            f"{table.source}: column {table.names[first]!r} is taken as a feature, but it may be "
            f"a saved index. Pass drop=[{table.names[first]!r}] to leave it out."
        )
    for at, column in features.items():
        about_spelling(table, at, column)
        levels = set(column) if column.dtype == object else set()
        codes = len(levels) > 1 and all(re.fullmatch("([A-Z]{2})?", level) for level in levels)
        if codes and "NA" not in gaps.added | gaps.kept and "NA" in set(table.columns[at]):
            _warn(
                f"{table.source}: 'NA' is read as missing in column {table.names[at]!r}, among "
                "codes of two letters. Pass keep=['NA'] if it is one of them, or na=['NA'] if not."
            )


def about_spelling(table: Table, at: int, column: np.ndarray) -> None:
    """Warn of a word in two spellings. Short codes, such as Aa and AA, differ on purpose."""
    if column.dtype == object:
        words = (word for word in dict.fromkeys(column.tolist()) if len(word) > 2)
        where = f"{table.source}: column {table.names[at]!r}"
        cells.warn_of_lookalikes(words, where, "different values")


def _may_be_index(table: Table, column: np.ndarray) -> bool:
    name = table.names[table.index]
    if table.unnamed or name in ("index", "level_0"):
        return True
    # R calls a saved index X when it reads one, and a file without a header has no names at all.
    generic = re.fullmatch(r"X(\.\d+)?", name) or (name == "0" and table.lines is not None)
    if not generic or column.dtype == object or len(column) < 4:
        return False
    return bool(column[0] in (0, 1) and (np.diff(column) == 1).all())


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)
