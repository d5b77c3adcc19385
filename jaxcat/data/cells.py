"""What the text of a cell means: a number under some decimal mark, a gap, or a word."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from jaxcat.base.errors import JaxcatError

GAPS = {"", "NA", "N/A", "n/a", "NaN", "nan", "NAN", "NULL", "null", "<NA>", "NaT", "?"}
GAPS |= {"#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"}
# Among words these may be real categories; among numbers they cannot.
_GAPS_AMONG_NUMBERS = {"-", "--", "–", "—", ".", "na", "none", "nan", "-nan", "n/a", "null"}
_PLAIN = re.compile(r"[+-]?(([0-9]++\.?[0-9]*+|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)", re.I)
_DRESSED = re.compile(r"[-+(<>~$€£¥ ]*\d[\d.,' ]*+(e[+-]?\d+)?[-)%$€£¥ ]*", re.I)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?"),
    ",": re.compile(r"[+-]?[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]*)?"),
}
_SPACED = re.compile(r"[+-]?[1-9][0-9]{0,2}([ '’][0-9]{3})+([.,][0-9]*)?")
_LETTERED = re.compile(r"(?!.*inf).*[a-df-z]", re.I | re.A | re.S)  # as no number is
_EITHER_WAY = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


class Notation(NamedTuple):
    """A decimal mark, and whether the other mark groups thousands."""

    decimal: str = "."
    grouped: bool = False

    def number(self, cell: str) -> float | None:
        """The number in a tidy cell, or None."""
        if not cell.isascii():
            cell = re.sub("[−–]", "-", re.sub("[\xa0\u202f\uff0b-\uff19]", _narrow, cell))
        other = "," if self.decimal == "." else "."
        if other in cell:
            if not (self.grouped and _GROUPED[self.decimal].fullmatch(cell)):
                return None
            cell = cell.replace(other, "")
        elif _SPACED.fullmatch(cell):
            cell = re.sub("[ '’]", "", cell)
        cell = cell.replace(",", ".")
        return float(cell) if _PLAIN.fullmatch(cell) else None


def _narrow(match: re.Match[str]) -> str:
    return unicodedata.normalize("NFKC", match[0])


def between_blanks(line: str) -> list[str]:
    """The cells of a line that blanks set apart. Quotes hold a cell together."""
    if '"' not in line:
        return line.split()
    return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)]


def tidy(cell: str) -> str:
    """A cell without the differences that cannot be seen."""
    cell = cell.strip()
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell).strip("\u200b").strip()


def is_gap(cell: str, among_numbers: bool = False) -> bool:
    """Whether a tidy cell stands for a missing value."""
    return cell in GAPS or (among_numbers and cell.lower() in _GAPS_AMONG_NUMBERS)


def is_numeric(cell: str) -> bool:
    """Whether a tidy cell is a number in any notation, with a currency or percent sign or not."""
    if _DRESSED.fullmatch(cell):
        return True
    return not _LETTERED.match(cell) and any(
        Notation(mark, True).number(cell) is not None for mark in ".,"
    )


def is_word(cell: str) -> bool:
    """Whether a tidy cell is neither a number nor a gap."""
    return not is_gap(cell, among_numbers=True) and not is_numeric(cell)


def reads_either_way(cell: str) -> bool:
    """Whether a mark may be the decimal one or group thousands, as in 1,234."""
    return _EITHER_WAY.fullmatch(cell) is not None


def notation(
    columns: Sequence[Iterable[str]], place: Callable[[int], str], semicolons: bool
) -> Notation:
    """The notation that most cells can only be read in. `place` says where a row is."""
    votes: Counter[str] = Counter()
    grouped, unclear = set(), None
    for column in columns:
        enough = votes.total() + 20 + 2000 // len(columns)
        marked = ((row, c.strip()) for row, c in enumerate(column) if "." in c or "," in c)
        for row, cell in marked:
            if reads_either_way(cell):
                # Files that are separated by semicolons come from where 1.234 may be a thousand.
                if "," in cell or semicolons:
                    unclear = unclear or (cell, row)
                continue
            for mark in ".,":
                if Notation(mark, True).number(cell) is not None:
                    votes[mark] += 1
                    if Notation(mark).number(cell) is None:
                        grouped.add(mark)
            if votes.total() > enough:
                break
    if unclear and not votes:
        cell, row = unclear
        mark, other = (",", ".") if "," in cell else (".", ",")
        raise JaxcatError(
            f"{place(row)}: {cell!r} is ambiguous. Pass decimal={mark!r} to read it as "
            f"{cell.replace(',', '.')}, or decimal={other!r} for {cell.replace(mark, '')}."
        )
    mark = "," if votes[","] > votes["."] else "."
    return Notation(mark, mark in grouped)


def loosely(name: str) -> str:
    """A name without its case, its accents, a final period or the way it joins its words."""
    if name.isascii() and name.isalnum():
        return name.lower()
    if not name.isascii():
        name = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name))
    return re.sub(r"(?<=\w)[\s_-]+(?=\w)", " ", name.casefold().rstrip("."))


def warn_of_lookalikes(names: Iterable[str], where: str, what: str) -> None:
    """Warn of the first two names that may be one name in two spellings."""
    names = list(names)
    if len(set(map(loosely, names))) == len(names):
        return
    seen: dict[str, str] = {}
    for name in sorted(names):
        if (twin := seen.setdefault(loosely(name), name)) != name:
            warnings.warn(
                f"{where} holds both {twin!r} and {name!r}, which count as {what}. If they are "
                "one, correct the spelling.",
                stacklevel=2,
            )
            return
