"""CSV and its relatives: find the separator, cut the rows, and make them a table."""

import csv
import itertools
import operator
import re
import warnings
from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcat.base import checks
from jaxcat.base.errors import JaxcatError
from jaxcat.base.text import Blocks
from jaxcat.data import cells, headers
from jaxcat.data.headers import SAMPLE, Row
from jaxcat.data.table import Packed, Table, as_list

_Lines = Callable[[], Iterator[str]]
_AT_ONCE = 50_000  # cells that are held as strings of their own
_SPELLED = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}
_SUMMARY = re.compile(
    r"(grand )?(totals?|totaal|totale|sum|summe|suma|gesamt|average|mean):?", re.I
)


class _Rest(NamedTuple):
    """The lines below those that decided the layout."""

    lines: Iterator[str]
    start: int  # the number of the first
    delimiter: str
    width: int  # the usual number of cells
    recut: str  # as in `Table`


def read(
    blocks: Blocks, name: str, delimiter: object = None, header: object = None, skip: object = None
) -> Table:
    """The table in a text. What is left as None is found from the text."""
    header = None if header is None else checks.flag("header", header)
    lines, stated, comment = _below_preamble(blocks, _skipped(skip, blocks))
    recut = " If the cells are cut wrongly, pass delimiter=." * (delimiter is None)
    if delimiter is None:
        delimiter = stated or _find_delimiter(lines, name)
    delimiter = _SPELLED.get(str(delimiter), delimiter)
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
        raise JaxcatError(f"delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    numbers = itertools.count(1)  # `_rows` reads no line ahead, so this ends below the rows taken
    unread = map(operator.itemgetter(0), zip(lines(), numbers, strict=False))
    rows = _rows(unread, delimiter, name)
    first = list(itertools.islice(rows, SAMPLE))
    width = _usual_width(first)[0]
    rows = _without_comments(itertools.chain(first, rows), width)
    if not (first := list(itertools.islice(rows, 2 * SAMPLE))):
        raise JaxcatError(f"{name} is empty: it has no rows of data.")
    top, body = headers.find(first, width, header, name)
    if not body:
        raise JaxcatError(f"{name} has a header but no rows of data.")
    if top is not None:
        top = _over_row_names(top, body, lines, name)
    elif header is None and len(noted := _cut(comment, delimiter)) == width:
        top = Row(0, noted)  # numpy.savetxt writes the header as a comment
    table = _table(top, body, _Rest(unread, next(numbers), delimiter, width, recut), name)
    table.semicolons = delimiter == ";"
    if skip is None:
        _refuse_totals(table)
    return table


def _skipped(skip: object, blocks: Blocks) -> Container[int]:
    if skip is None:
        return ()
    count = 1 + sum(block.count("\n") + 1 for block in blocks())
    if isinstance(skip, list | tuple | range | set):
        return {checks.count("each line in skip", at, most=count) - 1 for at in as_list(skip)}
    return range(checks.count("skip", skip, least=0, most=count))


def _below_preamble(blocks: Blocks, skipped: Container[int]) -> tuple[_Lines, str | None, str]:
    """The lines with Excel's sep= and the comments on top blank, the sep, and the last comment."""
    stated, comment, start = None, "", 0

    def lines() -> Iterator[str]:
        every = itertools.chain.from_iterable(block.split("\n") for block in blocks())
        return ("" if at < start or at in skipped else line for at, line in enumerate(every))

    for line in lines():
        if found := re.fullmatch(r'"?sep=(.)"? *', line):
            stated = found[1]
        elif re.match(r"#+( |$)", line):
            comment = line.lstrip("# ")
        elif line.strip():
            break
        start += 1
    return lines, stated, comment


def _is_comment(row: Row) -> bool:
    return re.match(r"#+( |$)", row.cells[0]) is not None


def _without_comments(rows: Iterable[Row], width: int) -> Iterator[Row]:
    return (row for row in rows if len(row.cells) >= width or not _is_comment(row))


def _rows(lines: Iterable[str], delimiter: str, name: str, start: int = 1) -> Iterator[Row]:
    if delimiter == " ":
        cut = (Row(at, _cut(line, " ")) for at, line in enumerate(lines, start))
        yield from (row for row in cut if row.cells and not _is_comment(row))
        return
    # Spaces after a closing quote are harmless, but the strict reader would stop at them.
    padding = re.compile(rf'(?<=[^"{re.escape(delimiter)} ]") +(?={re.escape(delimiter)}|$)')
    ended = ((padding.sub("", line) if '" ' in line else line) + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=True)
    at = start
    try:
        for fields in reader:
            if any(map(str.strip, fields)):
                yield Row(at, fields)
            at = reader.line_num + start
    except csv.Error as error:
        raise JaxcatError(
            f"{name}, line {at}: the row cannot be cut into cells ({error}). Check its quotes."
        ) from None


def _cut(line: str, delimiter: str) -> list[str]:
    return cells.between_blanks(line) if delimiter == " " else line.split(delimiter)


def _usual_width(rows: list[Row]) -> tuple[int, int]:
    """The commonest number of cells above 1, and how many rows have it. Later rows win a tie."""
    widths = Counter(len(row.cells) for row in reversed(rows) if len(row.cells) > 1)
    return widths.most_common(1)[0] if widths else (1, 0)


def _find_delimiter(lines: _Lines, name: str) -> str:
    def sample(delimiter: str) -> list[Row]:
        try:
            return list(itertools.islice(_rows(lines(), delimiter, name), SAMPLE))
        except JaxcatError:
            # Quotes that fit no separator are a fault to report later, at their own line.
            bare = (re.sub(r'"[^"]*"|"', "x", line) for line in itertools.islice(lines(), SAMPLE))
            return [Row(0, line.split(delimiter)) for line in bare]

    # A comma or a space may lie inside cells, so the others win a tie.
    scores = {delimiter: _usual_width(sample(delimiter))[1] for delimiter in "\t;|,"}
    best, blanks = max(scores, key=lambda delimiter: scores[delimiter]), sample(" ")
    regular = _usual_width(blanks)[1]
    if best == "\t" and regular >= scores[best] > 0 and _tabs_are_blanks(sample(best), blanks):
        return " "
    return " " if regular > 2 * scores[best] else best if scores[best] else ","


def _tabs_are_blanks(by_tabs: list[Row], by_blanks: list[Row]) -> bool:
    """Whether tabs only align the columns: they leave numbers together, or rows uneven."""

    def joined(cell: str) -> bool:
        words = cell.split()
        numbers = sum(map(cells.is_numeric, words))
        several = numbers == len(words) or numbers > 1 or (numbers > 0 and "  " in cell)
        return several and all(cells.Notation(mark).number(cell) is None for mark in ".,")

    if len({len(row.cells) for row in by_blanks[len(by_blanks) // 2 :]}) > 1:
        return False
    spaced = (c.strip() for row in by_tabs[len(by_tabs) // 2 :] for c in row.cells if " " in c)
    if any(" " in cell and joined(cell) for cell in spaced):
        return True
    even = len({len(row.cells) for row in by_blanks}) == 1
    return even and len({len(row.cells) for row in by_tabs}) > 1


def _over_row_names(top: Row, body: list[Row], lines: _Lines, name: str) -> Row:
    """As `headers.over_row_names`, with a warning where a name may simply have been lost."""
    whole = headers.over_row_names(top, body)
    first = [row.cells[0].strip() for row in body]
    quoted = next(itertools.islice(lines(), body[0].line - 1, None)).lstrip().startswith('"')
    short = f"{name}, line {top.line}: the header is one cell shorter than the rows"
    if whole != top and all(map(str.isdigit, first)) and not (quoted or headers.counts_up(first)):
        warnings.warn(
            f"{short}, so the first column is left out as row names, as in R. If it is data, add "
            "its name.",
            stacklevel=2,
        )
    longer = all(len(row.cells) == len(top.cells) + 1 for row in body)
    if whole == top and longer and quoted and headers.counts_up(first):
        warnings.warn(
            f"{short}, whose empty last cell is left out. If the first column holds R's row names "
            "instead, begin the header with a name for them.",
            stacklevel=2,
        )
    return whole


def _table(top: Row | None, body: list[Row], rest: _Rest, name: str) -> Table:
    names = [cells.tidy(cell) for cell in top.cells] if top else []
    # Rows may differ in their trailing separators, but not in what they hold.
    longest = max(map(headers.extent, body[:SAMPLE]))
    needed = headers.extent(top) if top else min(longest, rest.width)
    columns, lines = _columns(body, rest, needed, max(needed, len(names)), name)
    names += [""] * (len(columns) - len(names))
    kept = [at for at, column in enumerate(columns) if names[at] or any(map(str.strip, column))]
    names, columns = [names[at] for at in kept], [columns[at] for at in kept]
    index = headers.index_width(names[:-1], columns) if top else 0
    if index and names[0] in ("", "Unnamed: 0") and len(set(columns[0])) == len(lines):
        names, columns, index = names[1:], columns[1:], index - 1  # positions do not count it
    unnamed = top is not None and not names[index]
    names = [n or (f"Unnamed: {at}" if at < index else str(at)) for at, n in enumerate(names)]
    return Table(name, names, list(columns), lines, index=index, unnamed=unnamed, recut=rest.recut)


def _columns(
    body: list[Row], rest: _Rest, least: int, most: int, name: str
) -> tuple[list[Packed], np.ndarray]:
    """The columns, and each row's line."""
    columns, lines = [Packed() for _ in range(most)], []
    size, start = 16 + _AT_ONCE // max(most, 1), rest.start

    def add(turned: Iterable[Sequence[str]], numbers: Iterable[int]) -> None:
        for column, more in zip(columns, turned, strict=False):
            column.extend(more)
        lines.append(np.fromiter(numbers, int))

    def add_rows(rows: Iterator[Row]) -> None:
        while batch := list(itertools.islice(rows, size)):
            filled = (_filled(row, least, most, name, rest.recut) for row in batch)
            add(zip(*filled, strict=False), (row.line for row in batch))

    add_rows(iter(body))
    while texts := list(itertools.islice(rest.lines, size)):
        if (every := _plain_cells(texts, rest.delimiter, most)) is not None:
            add((every[at::most] for at in range(most)), range(start, start + len(texts)))
        else:
            # A quoted cell may go on beyond these lines.
            more = rest.lines if any('"' in text for text in texts) else ()
            rows = _rows(itertools.chain(texts, more), rest.delimiter, name, start)
            add_rows(_without_comments(rows, rest.width))
        start += len(texts)
    return columns, np.concatenate(lines)


def _plain_cells(lines: list[str], delimiter: str, width: int) -> list[str] | None:
    """All their cells at once, if each line is a full row with nothing to unquote or leave out."""
    text = delimiter.join(lines)
    if delimiter == " " or any(sign in text for sign in ('"', "#", "\r", f"{delimiter} ")):
        return None
    if set(map(operator.methodcaller("count", delimiter), lines)) != {width - 1} or text[:1] == " ":
        return None
    every = text.split(delimiter)
    return every if all(map(str.strip, every[::width])) else None


def _filled(row: Row, least: int, most: int, name: str, recut: str) -> list[str]:
    if len(row.cells) == most:
        return row.cells
    if len(row.cells) < least or headers.extent(row) > most:
        raise JaxcatError(
            f"{name}, line {row.line}: the row has {len(row.cells)} cells, where the table "
            f"has {least}. Correct it, or pass skip=[{row.line}] to leave it out.{recut}"
        )
    return row.cells + [""] * (most - len(row.cells))


def _refuse_totals(table: Table) -> None:
    for column in table.columns:
        last = column.last if isinstance(column, Packed) and len(column) > 2 else ""
        if _SUMMARY.fullmatch(last.strip()) and list(column).count(last) == 1:
            raise JaxcatError(
                f"{table.place(-1)}: {last.strip()!r} looks like a row of totals. Pass "
                f"{table.skipping(-1)} to leave it out, or skip=0 if it is data."
            )
