"""Tell a table's title, header and data apart, or say that they cannot be told apart."""

from collections import Counter
from typing import NamedTuple

from jaxcat.base.errors import JaxcatError
from jaxcat.data import cells

_SAMPLE = 200


class Row(NamedTuple):
    line: int
    cells: list[str]


def extent(row: Row) -> int:
    """The number of cells up to the last that is filled."""
    count = len(row.cells)
    while count and not row.cells[count - 1].strip():
        count -= 1
    return count


def find(
    rows: list[Row], width: int, header: bool | None, name: str
) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and the rows of data below it."""
    sample = [Row(row.line, [cells.tidy(cell) for cell in row.cells]) for row in rows[:_SAMPLE]]
    columns = _Columns(sample, width)
    first = next((at for at, row in enumerate(sample) if columns.fit(row)), len(sample))
    titles = 0
    while titles < len(sample) - 1 and columns.is_title(sample[titles]):
        titles += 1
    if header is False:
        return None, rows[titles:]
    above = [at for at in range(titles, first) if columns.could_name(sample[at])]
    if not above:
        if header or columns.has_header_of_numbers(sample[titles], name):
            return rows[titles], rows[titles + 1 :]
        return None, rows[titles:]
    most = max(_filled(sample[at]) for at in above)
    fullest = [at for at in above if _filled(sample[at]) == most]
    # Of two full rows, the second is the header only if a blank line sets it off from the first.
    apart = [at for at in fullest[1:] if sample[at].line > sample[at - 1].line + 1]
    double_spaced = first < len(sample) and sample[first].line > sample[first - 1].line + 1
    at = apart[-1] if apart and columns.numeric and not double_spaced else fullest[0]
    if header is None:
        columns.check_not_data(sample[at], name)
    return rows[at], rows[at + 1 :]


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _is_word(cell: str) -> bool:
    return not cells.is_gap(cell, among_numbers=True) and not cells.is_numeric(cell)


class _Columns:
    """What the lower rows of a sample, which are surely data, say about each column."""

    def __init__(self, sample: list[Row], width: int) -> None:
        full = [row.cells for row in sample if len(row.cells) >= width] or [sample[-1].cells]
        self.counts = [Counter(column) for column in zip(*full, strict=False)]
        lower = list(zip(*full[len(full) // 2 :][-20:], strict=False))
        self.used = [at for at, column in enumerate(lower) if any(column)]
        self.numeric = [
            at
            for at in self.used
            if sum(map(cells.is_numeric, lower[at])) >= max(1, sum(map(_is_word, lower[at])))
        ]

    def spans(self, row: Row) -> bool:
        return len(row.cells) > max(self.used, default=0)

    def is_title(self, row: Row) -> bool:
        """A lone word where the data has several cells, and not a row of data with gaps."""
        if len(self.used) < 2 or _filled(row) != 1 or not any(map(_is_word, row.cells)):
            return False
        at = extent(row) - 1
        return not self.spans(row) or at >= len(self.counts) or self.counts[at][row.cells[at]] < 2

    def fit(self, row: Row) -> bool:
        """Whether the row looks like the data."""
        if not self.spans(row):
            return False
        if not self.numeric:
            return 2 * sum(self.counts[at][row.cells[at]] > 1 for at in self.used) > len(self.used)
        values = [row.cells[at] for at in self.numeric]
        return any(map(cells.is_numeric, values)) and not any(map(_is_word, values))

    def could_name(self, row: Row) -> bool:
        where = [at for at in self.numeric or self.used if at < len(row.cells)]
        return any(_is_word(row.cells[at]) for at in where)

    def check_not_data(self, row: Row, name: str) -> None:
        """A row of words and numbers is a header only if the numbers count up, as years do."""
        numbers = [cell for cell in row.cells if cells.is_numeric(cell)]
        if not self.numeric or 2 * len(numbers) < len(self.numeric):
            return
        whole = [int(cell) for cell in numbers if cell.isdecimal() and len(cell) < 10]
        rising = len(whole) == len(numbers) and whole == sorted(set(whole))
        if not (rising and (len(whole) > 1 or whole == [0])):
            raise _ambiguous(row, name)

    def has_header_of_numbers(self, row: Row, name: str) -> bool:
        """Whether a first row that fits the data is in fact pandas' default header."""
        names = row.cells[: extent(row)]
        counting = [str(at) for at in range(len(names))]
        if len(names) > 2 and names == ["", *counting[:-1]] and self.counts[0][""] == 1:
            return True
        # A word that never recurs, above a column of categories that all do, may be its name.
        lonely = any(
            _is_word(cell)
            and counts[cell] == 1
            and counts.total() > 5 * len(counts)
            and list(counts.values()).count(1) == 1
            for cell, counts in zip(names, self.counts, strict=False)
        )
        if (len(names) > 2 and names == counting) or (lonely and self.numeric):
            raise _ambiguous(row, name)
        return False


def _ambiguous(row: Row, name: str) -> JaxcatError:
    return JaxcatError(
        f"{name}, line {row.line}: {', '.join(row.cells)[:60]!r} may be a header or a row of "
        "data. Pass header=True or header=False."
    )
