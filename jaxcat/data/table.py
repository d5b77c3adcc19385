"""Named columns from a file or a frame, and the reading of each as numbers or as text."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcat.base.errors import JaxcatError, unknown
from jaxcat.data import cells


@dataclass
class Table:
    """Columns that are float arrays, or cells of text that have yet to be read."""

    source: str
    names: list[str]
    columns: list[Any]
    lines: Sequence[int] | None = None  # of each row in the file; a frame has none
    semicolons: bool = False

    def place(self, row: int) -> str:
        """Where a row is, for a message."""
        if self.lines is None:
            return f"{self.source}, row {row} (from 0)"
        return f"{self.source}, line {self.lines[row]}"

    def find(self, key: Any, option: str) -> int:
        """The position of a column given by name, loosely spelled if need be, or by position."""
        text, width = cells.tidy(str(key)), len(self.names)
        by_position = isinstance(key, int | np.integer) and self.lines is not None
        for spell in () if by_position else (str, _loosely):
            found = [at for at, name in enumerate(self.names) if spell(name) == spell(text)]
            if len(found) > 1:
                raise JaxcatError(
                    f"{self.source}: {option}={key!r} names the columns at {found}. "
                    "Give the position instead."
                )
            if found:
                return found[0]
        if re.fullmatch(r"-?[0-9]{1,9}", text):
            if -width <= int(text) < width:
                return int(text) % width
            raise JaxcatError(f"{self.source}: {option}={key}, but columns are 0 to {width - 1}.")
        raise JaxcatError(f"{self.source}, {option}=: {unknown('column', key, self.names)}")

    def find_all(self, keys: Any, option: str) -> set[int]:
        """The positions of a list of columns, of one, or of several in a string with commas."""
        if isinstance(keys, str) and keys not in self.names:
            keys = keys.split(",")
        return {self.find(key, option) for key in as_list(keys)}

    def notation(self, positions: Collection[int]) -> cells.Notation:
        """The way in which these columns write numbers."""
        texts = [self.columns[at] for at in positions if not is_numbers(self.columns[at])]

        def marked() -> Iterator[tuple[str, int]]:
            for row, values in enumerate(zip(*texts, strict=True)):
                line = row if self.lines is None else self.lines[row]
                yield from ((cell.strip(), line) for cell in values if "." in cell or "," in cell)

        return cells.notation(marked(), self.source, self.semicolons)

    def words(self, at: int, gaps: Collection[str]) -> np.ndarray:
        """A column as an array of strings, with "" where a cell is missing."""
        column = self.columns[at]
        if is_numbers(column):
            column = ["" if np.isnan(value) else f"{value:.15g}" for value in column]
        tidy = {cell: cells.tidy(cell) for cell in set(column)}
        tidy = {cell: "" if cells.is_gap(t) or t in gaps else t for cell, t in tidy.items()}
        return np.array([tidy[cell] for cell in column], dtype=object)

    def read(
        self, at: int, notation: cells.Notation, gaps: Collection[str], numeric: bool = False
    ) -> np.ndarray:
        """A column as floats with NaN for gaps, or as `words` if it is mostly words."""
        column = self.columns[at]
        values = column if is_numbers(column) else _plain_numbers(column, notation)
        if values is not None:
            codes = [notation.number(gap) for gap in gaps]
            return np.where(np.isin(values, [c for c in codes if c is not None]), np.nan, values)
        words = self.words(at, gaps)
        counts = Counter(word for word in words if not cells.is_gap(word, among_numbers=True))
        numbers = {word: notation.number(word) for word in counts}
        odd = {word for word, number in numbers.items() if number is None}
        if not odd and (counts or numeric or len(set(words)) == 1):
            return np.array([numbers.get(word, np.nan) for word in words])
        texts = sum(counts[word] for word in odd if not cells.is_numeric(word))
        if not numeric and (2 * texts > counts.total() or not counts):
            return words
        row = next(row for row, word in enumerate(words) if word in odd)
        name, cell = self.names[at], words[row][:40]
        skip = "" if self.lines is None else f"skip=[{self.lines[row]}] to leave out the line, "
        raise JaxcatError(
            f"{self.place(row)}: column {name!r} holds numbers, but {cell!r} is not one with "
            f"decimal={notation.decimal!r}. Correct the cell, or pass {skip}na=[{cell!r}] to read "
            f"it as missing, or categorical=[{name!r}] to read the column as text."
        )


def is_numbers(column: Any) -> bool:
    """Whether a column holds floats."""
    return isinstance(column, np.ndarray) and column.dtype.kind == "f"


def as_list(value: Any) -> list:
    """An option that takes one value or several, as a list."""
    if value is None:
        return []
    several = isinstance(value, Collection) and not isinstance(value, str)
    return list(value) if several else [value]


def from_frame(frame: Any) -> Table:
    """A pandas frame's columns. Its index is not data."""
    columns: list[Any] = []
    for name, column in frame.items():
        if column.dtype.kind == "c":
            raise JaxcatError(
                f"The frame's column {name!r} is complex. Convert it to real numbers."
            )
        if column.dtype.kind in "biuf":
            columns.append(column.to_numpy(dtype=np.float64, na_value=np.nan))
        else:
            gaps = column.isna()
            columns.append(["" if gap else str(v) for v, gap in zip(column, gaps, strict=True)])
    return Table("The frame", [cells.tidy(str(name)) for name in frame.columns], columns)


def _plain_numbers(column: Sequence[str], notation: cells.Notation) -> np.ndarray | None:
    """The common case, converted at once: nothing but digits, signs and the decimal mark."""
    if not re.fullmatch(rf"[0-9eE+\- {notation.decimal}]*", "".join(column)):
        return None
    if notation.decimal == ",":
        column = [cell.replace(",", ".") for cell in column]
    try:
        return np.array(column, dtype=np.float64)
    except ValueError:
        return None


def _loosely(name: str) -> str:
    return re.sub(r"[\s_]+", " ", name.casefold())
