"""Lines of fields, the common ground of edge lists and matrices written as text."""

import csv
import re
from typing import NamedTuple

from jaxcat.base.errors import JaxcatError

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?(?<!,)|\.\d+)([eE][+-]?\d+)?")
_COMMENT = re.compile(r"^\s*(#(?!N/A|[A-Z/0]+[!?])|%|//|sep=.$).*|\s#(\s.*|$)|(?<=\d)\s+[#%].*")
_ATTRIBUTES = re.compile(r"""[ \t,;]"?(\{.*\})"?$""")


class Row(NamedTuple):
    line: int
    fields: list[str]
    attributes: str | None = None  # the dict that networkx writes after an edge


def number(text: str) -> float | None:
    """The number in a field, with either decimal mark or as a fraction, or None."""
    top, slash, bottom = text.replace("−", "-").partition("/")
    if not _NUMBER.fullmatch(top) or (slash and not re.fullmatch(r"[1-9][0-9]{0,15}", bottom)):
        return None
    return float(top.replace(",", ".")) / int(bottom or 1)


def split(text: str, name: str) -> list[Row]:
    """The fields of each line that is neither blank nor a comment."""
    lines = []
    for at, line in enumerate(text.split("\n"), 1):
        line = _COMMENT.sub("", line).rstrip()
        attributes = _ATTRIBUTES.search(line)
        line = line[: attributes.start()] if attributes else line
        if line.strip(' \t,;"'):
            lines.append((at, line, attributes[1] if attributes else None))
    if not lines:
        raise JaxcatError(f"{name} is empty but for comments.")
    # The first line may be a count or a header, so the others decide.
    separator = _separator([line.strip() for _, line, _ in lines[1:200] or lines])
    rows = []
    for at, line, rest in lines:
        if line.count('"') % 2:
            raise JaxcatError(f"{name}, line {at}: a quote is not closed on its line.")
        try:
            rows.append(Row(at, _fields(line, separator), rest))
        except csv.Error as error:
            raise JaxcatError(f"{name}, line {at}: {error}.") from None
    return rows


def _separator(lines: list[str]) -> str | None:
    words = [line.split() for line in lines]
    if all(len(row) > 1 and None not in map(number, row) for row in words):
        return None
    for separator in "\t;|":
        if all(separator in line for line in lines):
            return separator
    # In "a b 0,5" the comma is a decimal mark.
    weighted = all(len(r) == 3 and "," not in r[0] + r[1] and number(r[2]) for r in words)
    return "," if not weighted and 2 * sum("," in line for line in lines) > len(lines) else None


def _fields(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)] or [""]
    fields = [
        f.strip() for f in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    ]
    while len(fields) > 1 and not fields[-1]:
        fields.pop()
    return [field for field in fields if field] or [""] if separator == "\t" else fields
