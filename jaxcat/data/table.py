"""Named columns from a file or a frame, and the reading of each as numbers or as text."""

from __future__ import annotations

import itertools
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcat.base.errors import JaxcatError, unknown
from jaxcat.data import cells, headers

if TYPE_CHECKING:
    from pandas import DataFrame

EXACT = 2**53  # from here on, float64 cannot tell neighbouring whole numbers apart


class Packed:
    """A column of text in one buffer, which takes an eighth of the memory of a list."""

    def __init__(self) -> None:
        self.buffer, self.count, self.last = bytearray(), 0, ""

    def extend(self, more: Sequence[str]) -> None:
        """Append cells. A file's text holds no NUL, so that can end each one."""
        self.buffer += ("\0".join(more) + "\0").encode(errors="surrogatepass")
        self.count, self.last = self.count + len(more), more[-1]

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[str]:
        return itertools.chain.from_iterable(self._pieces())

    def _pieces(self) -> Iterator[list[str]]:
        start = 0
        while start < len(self.buffer):
            end = self.buffer.index(0, min(start + 2**16, len(self.buffer) - 1))
            yield self.buffer[start:end].decode(errors="surrogatepass").split("\0")
            start = end + 1


class Gaps(NamedTuple):
    """The user's changes to the cells that mean missing."""

    added: frozenset[str]
    kept: frozenset[str]

    def hold(self, cell: str) -> bool:
        """Whether a tidy cell among words is missing."""
        return cell in self.added or (cells.is_gap(cell) and cell not in self.kept)


@dataclass
class Table:
    """Columns that are arrays of numbers, or cells of text that have yet to be read."""

    source: str
    names: list[str]
    columns: list[np.ndarray | Packed | list[str]]
    lines: np.ndarray | range | None = None  # of each row in the file; a frame has none
    semicolons: bool = False
    index: int = 0  # leading columns that hold row names
    unnamed: bool = False  # whether the header leaves out the name of the column after those
    recut: str = ""  # advice, where the separator was only guessed

    def place(self, row: int) -> str:
        """Where a row is, for a message."""
        if self.lines is None:
            return f"{self.source}, row {row} (from 0)"
        return f"{self.source}, line {self.lines[row]}"

    def skipping(self, row: int) -> str:
        """The option that leaves out a row of a file."""
        return "" if self.lines is None else f"skip=[{self.lines[row]}]"

    def find(self, key: object, option: str) -> int:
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
            if self.index and self.lines is not None and 0 <= int(text) < width:
                warnings.warn(
                    f"{self.source}: {option}={key} is column {self.names[int(text)]!r}, since "
                    "positions count row names that repeat or come second. Give it by name.",
                    stacklevel=2,
                )
            if -width <= int(text) < width:
                return int(text) % width
            raise JaxcatError(f"{self.source}: {option}={key}, but columns are 0 to {width - 1}.")
        raise JaxcatError(f"{self.source}, {option}=: {unknown('column', key, self.names)}")

    def find_all(self, keys: object, option: str) -> set[int]:
        """The positions of a list of columns, of one, or of several in a string with commas."""
        if isinstance(keys, str) and keys not in self.names:
            keys = keys.split(",")
        return {self.find(key, option) for key in as_list(keys)}

    def notation(self, positions: Collection[int]) -> cells.Notation:
        """The way in which these columns write numbers."""
        texts = [c for at in positions if not isinstance(c := self.columns[at], np.ndarray)]
        return cells.notation([c for c in texts if _has_marks(c)], self.place, self.semicolons)

    def cell(self, at: int, row: int) -> str:
        """One cell as it was written."""
        return cells.tidy(str(next(itertools.islice(self.columns[at], row, None))))

    def words(self, at: int, gaps: Gaps) -> np.ndarray:
        """A column as an array of strings, with "" where a cell is missing."""
        column = self.columns[at]
        texts = list(map(_spelled, column.tolist()) if isinstance(column, np.ndarray) else column)
        tidy = {cell: "" if gaps.hold(t := cells.tidy(cell)) else t for cell in set(texts)}
        return np.array([tidy[cell] for cell in texts], dtype=object)

    def read(
        self, at: int, notation: cells.Notation, gaps: Gaps, numeric: bool = False
    ) -> np.ndarray:
        """A column as floats with NaN for gaps, or as `words` if it is mostly words.

        Floats take the place of the text, so that a large table is not held twice.
        """
        column = self.columns[at]
        values = column if isinstance(column, np.ndarray) else _plain(column, notation)
        if values is None:
            values = self._with_care(at, notation, gaps, numeric)
        elif codes := [code for code in map(notation.number, gaps.added) if code is not None]:
            values = np.where(np.isin(values, codes), np.nan, values)
        if values.dtype != object:
            self.columns[at] = values = values.astype(np.float64, copy=False)
        return values

    def _with_care(
        self, at: int, notation: cells.Notation, gaps: Gaps, numeric: bool
    ) -> np.ndarray:
        words, name = self.words(at, gaps), self.names[at]
        counts = Counter(words.tolist())
        for gap in [word for word in counts if cells.is_gap(word, among_numbers=True)]:
            del counts[gap]
        if not numeric and _mostly_words(counts):
            return words
        numbers = {word: notation.number(word) for word in counts}
        odd = [word for word, number in numbers.items() if number is None]
        grouped = {word: notation._replace(grouped=True).number(word) for word in odd}
        if odd and None not in grouped.values():
            if all(map(cells.reads_either_way, odd)):
                warnings.warn(
                    f"{self.place(words.tolist().index(odd[0]))}: {odd[0]!r} is read as "
                    f"{grouped[odd[0]]:g}, since other numbers have {notation.decimal!r} as their "
                    f"decimal mark. Pass decimal={notation.decimal!r} to confirm that.",
                    stacklevel=2,
                )
            numbers, odd = numbers | grouped, []
        constant = len(set(words)) == 1 and words[0] not in gaps.kept
        if not odd and (counts or numeric or constant):
            return np.array([numbers.get(word, np.nan) for word in words])
        if not counts:
            return words
        cell = next(word for word in odd if grouped[word] is None)
        row, cell = words.tolist().index(cell), cell[:40]
        other = cells.Notation("," if notation.decimal == "." else ".")
        most = 2 * sum(counts[word] for word in odd) > counts.total()
        if most and all(other.number(word) is not None for word in counts):
            raise JaxcatError(
                f"{self.place(row)}: column {name!r} holds numbers such as {cell!r}, whose decimal "
                f"mark is not {notation.decimal!r}. Pass decimal={other.decimal!r}, or write all "
                "columns in one way."
            )
        skip = self.skipping(row) and f"{self.skipping(row)} to leave out the line, "
        raise JaxcatError(
            f"{self.place(row)}: column {name!r} holds numbers, but {cell!r} is not one with "
            f"{notation.decimal!r} as the decimal mark. Correct the cell, or pass {skip}"
            f"na=[{cell!r}] to read it as missing, or categorical=[{name!r}] to read the column "
            "as text."
        )


def as_list(value: object) -> list[object]:
    """An option that takes one value or several, as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, Collection) and not isinstance(value, str) else [value]


def from_frame(frame: DataFrame) -> Table:
    """A pandas frame's columns. Its index is not data, and nor is one that was saved in it."""
    columns: list[np.ndarray | Packed | list[str]] = []
    for name, column in frame.items():
        kind, gaps = column.dtype.kind, column.isna()
        if kind == "c":
            raise JaxcatError(
                f"The frame's column {name!r} is complex. Convert it to real numbers."
            )
        if kind in "iu" and not gaps.any():  # long ids would not survive as floats
            columns.append(column.to_numpy(dtype=f"{kind}8"))
        elif kind in "bf":
            columns.append(column.to_numpy(dtype=np.float64, na_value=np.nan))
        else:
            columns.append(["" if gap else str(v) for v, gap in zip(column, gaps, strict=True)])
    names = [cells.tidy(str(name)) for name in frame.columns]
    index = headers.index_width(names[:-1], (map(str, column) for column in columns))
    return Table("The frame", names, columns, index=index)


def _spelled(value: float) -> str:
    if value != value:
        return ""
    return str(int(value)) if 1e15 <= abs(value) < np.inf else f"{value:.15g}"


def _mostly_words(counts: Counter[str]) -> bool:
    """It stops once it knows, since a column of ids has a word for each row."""
    half = counts.total() / 2
    texts = (n for word, n in counts.items() if not cells.is_numeric(word))
    return any(total > half for total in itertools.accumulate(texts))


def _has_marks(column: Packed | list[str]) -> bool:
    return not isinstance(column, Packed) or b"." in column.buffer or b"," in column.buffer


def _plain(column: Packed | list[str], notation: cells.Notation) -> np.ndarray | None:
    """The common case, converted at once: digits, signs, the decimal mark and the usual gaps."""
    text = column.buffer[:-1] if isinstance(column, Packed) else _joined(column)
    if (values := _floats(text, len(column), notation.decimal)) is not None:
        return values
    filled = [cell not in cells.GAPS for cell in column]
    some = list(itertools.compress(column, filled))
    if not 0 < len(some) < len(column):
        return None
    if (numbers := _floats(_joined(some), len(some), notation.decimal)) is None:
        return None
    values = np.full(len(column), np.nan)
    values[np.array(filled)] = numbers
    return values


def _joined(column: list[str]) -> bytes:
    return "\0".join(column).encode(errors="replace")


def _floats(text: bytes | bytearray, count: int, decimal: str) -> np.ndarray | None:
    """The `count` numbers that NULs set apart, or None if any is not plainly written."""
    if not text.strip() or text.translate(None, f"0123456789eE+- \0{decimal}".encode()):
        return None
    line = text.translate(bytes.maketrans(b"\0,", b";.")).decode()
    try:
        values = np.loadtxt([line], delimiter=";", ndmin=1)
    except ValueError:
        return None
    return values if len(values) == count else None


def _loosely(name: str) -> str:
    return re.sub(r"[\s_]+", " ", name.casefold())
