"""CSV and its relatives: find the separator, cut the rows, and make them a table."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from jaxcat.base import checks
from jaxcat.base.errors import JaxcatError
from jaxcat.data import cells, headers
from jaxcat.data.headers import Row
from jaxcat.data.table import Table, as_list

_SPELLED = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}
_SUMMARY = re.compile(
    r"(grand )?(totals?|totaal|totale|sum|summe|suma|gesamt|average|mean):?", re.I
)


def read(
    text: str, name: str, delimiter: Any = None, header: Any = None, skip: Any = None
) -> Table:
    """The table in a text. What is left as None is found from the text."""
    header = None if header is None else checks.flag("header", header)
    lines = text.split("\n")
    for at in _skipped(skip, len(lines)):
        lines[at] = ""
    stated, comment = _take_preamble(lines)
    if delimiter is None:
        delimiter = stated or _find_delimiter(lines, name)
    delimiter = _SPELLED.get(str(delimiter), delimiter)
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
        raise JaxcatError(f"delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    rows = list(_rows(lines, delimiter, name))
    if not rows:
        raise JaxcatError(f"{name} is empty: it has no rows of data.")
    width = _usual_width(rows[:200])[0]
    rows = [r for r in rows if len(r.cells) >= width or not _is_comment(r)] or rows
    top, body = headers.find(rows, width, header, name)
    if not body:
        raise JaxcatError(f"{name} has a header but no rows of data.")
    if top is None and header is None:
        # numpy.savetxt writes the header as a comment.
        noted = _cut(comment, delimiter)
        top = Row(0, noted) if len(noted) == width else None
    table = _table(top, body, width, name)
    table.semicolons = delimiter == ";"
    if skip is None:
        _refuse_totals(table)
    return table


def _skipped(skip: Any, count: int) -> Iterable[int]:
    if skip is None or isinstance(skip, list | tuple | range | set):
        return [checks.count("each line in skip", at, most=count) - 1 for at in as_list(skip)]
    return range(checks.count("skip", skip, least=0, most=count))


def _take_preamble(lines: list[str]) -> tuple[str | None, str]:
    """Blank out Excel's sep= line and the comments on top. Give the separator and last comment."""
    stated, comment = None, ""
    for at, line in enumerate(lines):
        if found := re.fullmatch(r'"?sep=(.)"? *', line):
            stated = found[1]
        elif re.match(r"#+( |$)", line):
            comment = line.lstrip("# ")
        elif line.strip():
            break
        lines[at] = ""
    return stated, comment


def _is_comment(row: Row) -> bool:
    return re.match(r"#+( |$)", row.cells[0]) is not None


def _rows(lines: list[str], delimiter: str, name: str) -> Iterator[Row]:
    if delimiter == " ":
        cut = (Row(at, _cut(line, " ")) for at, line in enumerate(lines, 1))
        yield from (row for row in cut if row.cells and not _is_comment(row))
        return
    # Spaces after a closing quote are harmless, but the strict reader would stop at them.
    padding = re.compile(rf'(?<=[^"{re.escape(delimiter)} ]") +(?={re.escape(delimiter)}|$)')
    ended = ((padding.sub("", line) if '" ' in line else line) + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=True)
    at = 1
    try:
        for fields in reader:
            if any(field.strip() for field in fields):
                yield Row(at, fields)
            at = reader.line_num + 1
    except csv.Error as error:
        raise JaxcatError(
            f"{name}, line {at}: the row cannot be cut into cells ({error}). Check its quotes."
        ) from None


def _cut(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)]
    return line.split(delimiter)


def _usual_width(rows: list[Row]) -> tuple[int, int]:
    """The commonest number of cells above 1, and how many rows have it. Later rows win a tie."""
    widths = Counter(len(row.cells) for row in reversed(rows) if len(row.cells) > 1)
    return widths.most_common(1)[0] if widths else (1, 0)


def _find_delimiter(lines: list[str], name: str) -> str:
    def regular_rows(delimiter: str) -> int:
        try:
            rows = list(itertools.islice(_rows(lines, delimiter, name), 200))
        except JaxcatError:
            # Quotes that fit no separator are a fault to report later, at their own line.
            bare = [re.sub(r'"[^"]*"|"', "x", line) for line in lines[:200]]
            rows = [Row(0, line.split(delimiter)) for line in bare]
        return _usual_width(rows)[1]

    # A comma or a space may lie inside cells, so the others win a tie.
    scores = {delimiter: regular_rows(delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=lambda delimiter: scores[delimiter])
    return " " if regular_rows(" ") > 2 * scores[best] else best if scores[best] else ","


def _table(top: Row | None, body: list[Row], width: int, name: str) -> Table:
    names = [cells.tidy(cell) for cell in top.cells] if top else []
    # Rows may differ in their trailing separators, but not in what they hold.
    needed = max(headers.extent(row) for row in ([top] if top else body[:200]))
    needed = needed if top else min(needed, width)
    for row in body:
        if len(row.cells) < needed or headers.extent(row) > max(needed, len(names)):
            raise JaxcatError(
                f"{name}, line {row.line}: the row has {len(row.cells)} cells, where the table "
                f"has {needed}. Correct it, or pass skip=[{row.line}] to leave it out. If the "
                "cells are cut wrongly, pass delimiter=."
            )
    columns = list(itertools.zip_longest(*(row.cells for row in body), fillvalue=""))
    names += [""] * (len(columns) - len(names))
    kept = [at for at, column in enumerate(columns) if names[at] or "".join(column).strip()]
    if top and names[kept[0]] in ("", "Unnamed: 0") and _is_index(columns[kept[0]]):
        kept = kept[1:]
    names = [names[at] or str(position) for position, at in enumerate(kept)]
    return Table(name, names, [columns[at] for at in kept], [row.line for row in body])


def _is_index(column: tuple[str, ...]) -> bool:
    """Whether an unnamed first column holds the row names that pandas and R write."""
    fractions = any(cells.is_numeric(cell) and not cell.strip().isdigit() for cell in column)
    return not fractions and len(set(column)) == len(column)


def _refuse_totals(table: Table) -> None:
    for column in table.columns:
        last = column[-1].strip()
        if len(column) > 2 and _SUMMARY.fullmatch(last) and column.count(column[-1]) == 1:
            line = (table.lines or [0])[-1]
            raise JaxcatError(
                f"{table.place(-1)}: {last!r} looks like a row of totals. Pass skip=[{line}] to "
                "leave it out, or skip=0 if it is data."
            )
