"""Which two columns of an edge list hold its ends, and which rows are not edges at all."""

import itertools
import re
import warnings
from collections import Counter

from jaxcat.base.errors import JaxcatError
from jaxcat.data import cells, foreign, headers
from jaxcat.data.headers import Row
from jaxcat.data.table import Table, as_list
from jaxcat.networks.files import graphs, names
from jaxcat.networks.files.rows import is_fraction

Ends = tuple[int, int]

ADJACENCY_LIST = (
    "an adjacency list, with a node and its neighbours on each line. Read it with "
    "networkx.read_adjlist and save it with networkx.write_edgelist"
)
METIS = (
    "a METIS file, whose line i + 1 lists the neighbours of node i. Write one line 'i j' for each "
    "neighbour j"
)
SIF = (
    "a SIF file, with a relation between the ends. Write a line for each pair of nodes, or pass "
    "ends=[0, 2] if no line has more"
)


def column(rows: list[Row], at: int) -> list[str]:
    """A column's cells, with "" where a row is too short."""
    return [row.cells[at] if at < len(row.cells) else "" for row in rows]


def given(ends: object, top: Row | None, body: list[Row], name: str) -> Ends:
    """The positions of the columns that the user named."""
    width = max(len(row.cells) for row in body)
    titles = [*(top.cells if top else []), *[""] * width][:width]
    table = Table(name, [title or str(at) for at, title in enumerate(titles)], [], lines=range(0))
    found = [table.find(end, "ends") for end in as_list(ends)]
    if len(found) != 2 or found[0] == found[1]:
        raise JaxcatError(f"ends must be two columns, by name or position from 0, not {ends!r}.")
    return found[0], found[1]


def refuse_lists(rows: list[Row], name: str) -> None:
    """Refuse rows that list each node's neighbours, which their symmetry gives away."""
    first, *rest = (row.cells[: headers.extent(row)] or [""] for row in rows)
    if 1 < len(first) < 5 and first[0] == str(len(rest)) and all(map(str.isdecimal, first)):
        # The digits of METIS's third number announce sizes, node weights and edge weights.
        size, weighted, step = (digit == "1" for digit in "".join(first[2:3]).zfill(3)[-3:])
        start = size + weighted * int(first[3] if len(first) > 3 else 1)
        if _mutual({str(node): row[start :: 1 + step] for node, row in enumerate(rest, 1)}):
            raise foreign.looks_like(name, METIS, "network")
    lists = {row[0].rstrip(":"): row[1:] for row in (first, *rest)}
    colons = all(row[0].endswith(":") for row in (first, *rest))
    if len(lists) == len(rows) and max(map(len, lists.values())) > 1 and (colons or _mutual(lists)):
        raise foreign.looks_like(name, ADJACENCY_LIST, "network")


def _mutual(lists: dict[str, list[str]]) -> bool:
    arcs = [(node, other) for node, others in lists.items() for other in others]
    return len(arcs) > 2 and sorted(arcs) == sorted((j, i) for i, j in arcs if i != j)


def find(top: Row | None, body: list[Row], name: str) -> Ends:
    """The positions of the ends: as the header names them, or else as the cells suggest."""
    widths = Counter(len(row.cells) for row in body)
    width = min(widths, key=lambda count: (-widths[count], count))
    titles = top.cells[: headers.extent(top)] if top else []
    if len(titles) == width - 1 and len(set(column(body, 0))) == len(body):
        titles = []  # the header may have left out the row names, or the last column's name
    width = max(width, len(titles), 2)
    titles += ["?"] * (width - len(titles))
    index = headers.index_width(titles[:-2], (column(body, at) for at in range(width)))
    usable = [at for at in range(index, width) if names.may_be_end(titles[at])]
    usable = usable if len(usable) > 1 else list(range(index, width))
    ends = _by_name(titles, body, usable) or _by_cells(titles, body, usable, name)
    _check_widths(body, width, top is not None, name)
    return ends


def doubt_index(top: Row, body: list[Row], name: str) -> None:
    """Warn where the first row is that of one column, saved with its index."""
    first = column(body, 0)
    if (
        len(top.cells) == 2
        and headers.counts_up(first)
        and headers.index_width(top.cells[:1], [first])
    ):
        warnings.warn(
            f"{name}: the first column has no name and counts up, as a saved index does. It is "
            "read as one end of each edge. Pass ends=[0, 1] to confirm that.",
            stacklevel=2,
        )


def _by_name(titles: list[str], body: list[Row], usable: list[int]) -> Ends | None:
    for i, j, sure in names.pairs(titles):
        if sure:
            return i, j
        if {i, j} == set(usable[:2]):
            return None  # as V1 and V2, they may say nothing
        first, second = (set(column(body, at)) for at in usable[:2])
        own = len(first) == len(body) or not first & second
        if own and _could_be_ids(column(body, i)) and set(column(body, i)) & set(column(body, j)):
            return i, j
    return None


def _could_be_ids(values: list[str]) -> bool:
    dated = re.compile(r"\d+([-/.])\d+\1\d+([ T].*)?|\d+:\d\d.*")
    return not any(not v or is_fraction(v) or dated.fullmatch(v) for v in values[: headers.SAMPLE])


def _by_cells(titles: list[str], body: list[Row], usable: list[int], name: str) -> Ends:
    """The first two columns, unless the first looks less like an end than the third does."""
    if len(usable) < 3 or not _could_be_ids(column(body, usable[2])):
        return usable[0], usable[1]
    i, j, k = usable[:3]
    a, b, c = (column(body, at) for at in (i, j, k))
    A, B, C = set(a), set(b), set(c)
    doubt = (
        f"{name}: the ends may be columns {i} and {j}, or columns {j} and {k} after an id or a "
        f"time (columns count from 0). Pass ends=[{i}, {j}] or ends=[{j}, {k}]."
    )
    if not A & B:
        wordy = all(map(cells.is_word, B))
        if wordy and not B & C and (A & C or (len(B) < len(C) and all(map(cells.is_word, C)))):
            if titles[j] == "?":
                raise JaxcatError(
                    f"{name} looks like {SIF}. If the ends come first, pass ends=[0, 1]."
                )
            return (i, k) if A & C else (i, j)
        if len(A) == len(a) and len(B) > 1 and B & C:
            return j, k
        if len(C) > 2 and 2 * len(B & C) > max(len(B), len(C)):
            raise JaxcatError(doubt)
        return i, j
    numbers = [n for n in map(graphs.whole, a) if n is not None]
    rising = len(numbers) == len(a) and all(m < n for m, n in itertools.pairwise(numbers))
    if not rising or any(graphs.whole(cell) is None for cell in C):
        return i, j
    # A path or a ring with whole weights also begins with numbers that rise.
    simple = len({(u, v) for u, v in zip(b, c, strict=True) if u != v}) == len(b)
    shared, loops = 2 * len(B & C) >= len(C), any(u == v for u, v in zip(a, b, strict=True))
    if len(C) < 3 and not (simple and loops):
        return i, j
    if simple and (shared or loops) and names.words(titles[i]) in (["id"], ["no"], ["x"]):
        return j, k
    path = a[1:] == b[:-1] and not (B == C and a != c)
    if (simple and shared and not path) or (loops and (simple or shared)):
        raise JaxcatError(doubt)
    if shared and (simple or not path):
        warnings.warn(f"{doubt} The first two are taken.", stacklevel=2)
    return i, j


def _check_widths(body: list[Row], width: int, named: bool, name: str) -> None:
    """In rows of unequal length, a further cell may be a neighbour, or part of a name."""
    if all(len(row.cells) == width for row in body):
        return
    nodes = {cell for row in body for cell in row.cells[:2]}
    wordy = any(map(cells.is_word, nodes))

    def node_like(cell: str) -> bool:
        return graphs.whole(cell) is not None or (wordy and cells.is_word(cell))

    long = [row for row in body if any(map(node_like, row.cells[width:]))]
    if not wordy and any(is_fraction(row.cells[2]) for row in body if len(row.cells) == 3):
        long = [row for row in long if len(row.cells) > 3]
    if not long and not named and any(len(row.cells) < width for row in body):
        further = {cell for row in body for cell in row.cells[2:]}
        listed = further <= nodes and len({row.cells[0] for row in body}) == len(body)
        if listed or (wordy and any(map(cells.is_word, column(body, 2)))):
            long, width = [row for row in body if len(row.cells) > 2], 2
    if long:
        raise JaxcatError(
            f"{name}, line {long[0].line}: {long[0].cells[width][:40]!r} may be a weight or a "
            "node, as other lines have fewer cells. Give each edge a line of its own, and quote "
            "names that hold the separator; an adjacency list, METIS or SIF file must be "
            "converted. Pass ends=[0, 1] to ignore all but the first two cells."
        )
