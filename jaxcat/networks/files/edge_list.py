"""Edge lists: two ids a line among any further columns, below an optional header or count."""

import re
import warnings
from dataclasses import replace
from decimal import Decimal
from typing import NamedTuple

from jaxcat.base.errors import JaxcatError
from jaxcat.data import cells, headers
from jaxcat.data.headers import Row
from jaxcat.data.table import EXACT
from jaxcat.networks.files import columns, graphs, names
from jaxcat.networks.files.contents import GraphFile
from jaxcat.networks.files.rows import Sheet, number

KONECT = re.compile(r"% *(sym|asym|bip)\b")
_DIRECTED = re.compile(
    r"^% *asym\b|(?<!not )(?<!non-)\bdirected\b(?!\W*(false|no|0)\b)", re.IGNORECASE
)
_FLOAT = re.compile(r"-?\d{1,30}(\.0+|,00?|([.,]\d{1,30})?[eE][+-]\d{1,2})")


class Layout(NamedTuple):
    """What the user says of an edge list. None leaves it to the file."""

    ends: object = None
    header: bool | None = None
    directed: bool | None = None
    bipartite: bool | None = None


def parse(sheet: Sheet, name: str, layout: Layout) -> GraphFile:
    """The graph in these rows."""
    rows, konect = sheet.rows, KONECT.match("".join(sheet.comments[:1]))
    if len(rows) == 1 and layout.header is None and names.name_the_ends(rows[0].cells):
        raise JaxcatError(
            f"{name} has a header but no edges. If that is an edge, pass header=False."
        )
    count = None if konect or layout.header is not None else _count_line(rows, name)
    top, body = names.find(sheet, rows if count is None else rows[1:], layout.header)
    if sheet.quoted and top is not None:
        top = headers.over_row_names(top, body)
    titles = [title.lower() for title in top.cells] if top else []
    ends = (0, 1)
    if layout.ends is not None and body:
        ends = columns.given(layout.ends, top, body, name)
    elif body and not konect:
        ends = columns.find(top, body, name)
        columns.doubt_index(rows[0], body, name)
    weight = next((titles.index(w) for w in ("weight", "value") if w in titles), max(ends) + 1)
    edges = [_edge(row, ends, weight, name) for row in body]
    graphs.check_ids(edges, name)

    if layout.bipartite is None and not konect:
        _doubt_sides(sheet, [titles[at] for at in ends if at < len(titles)], edges, name)
    if layout.bipartite or (layout.bipartite is None and konect and konect[1] == "bip"):
        edges = [e._replace(source=f"left {e.source}", target=f"right {e.target}") for e in edges]
    nodes = {end for edge in edges for end in (edge.source, edge.target)}
    if count is not None and count not in (len(nodes), len(edges)):
        nodes = _with_isolated(nodes, count, f"{name}, line {rows[0].line}")
    if layout.directed is None:
        _doubt_direction(sheet, titles, body, edges, name)
    graph = graphs.from_ids(nodes, edges, bool(layout.directed), name)
    if top is None and layout.header is None and edges and _stands_alone(edges):
        return replace(graph, hint=f"If line {edges[0].line} is a header, pass header=True.")
    if layout.ends is None and not konect and body and len(body[0].cells) > 2:
        told = f"If the ends are not in columns {ends[0]} and {ends[1]} (from 0), pass ends=."
        return replace(graph, hint=told)
    return graph


def _id(cell: str, name: str, line: int) -> str:
    """An id. NumPy, R and spreadsheets write whole numbers as 1.0, 1e+05 or 1.00E+00."""
    if (whole := graphs.whole(cell)) is not None:
        return str(whole)
    if not _FLOAT.fullmatch(cell) or (value := Decimal(cell.replace(",", "."))) != int(value):
        return graphs.node_id(cell)
    digits = len(value.as_tuple().digits)
    if "e" in cell.lower() and digits > 1 and abs(value) >= (1e11 if digits <= 11 else EXACT):
        raise JaxcatError(
            f"{name}, line {line}: the id {cell!r} has been rounded, so different nodes may have "
            "become one. Save the ids again as text, with all their digits."
        )
    return str(int(value))


def _edge(row: Row, ends: columns.Ends, weight: int, name: str) -> graphs.Edge:
    pair = [row.cells[at] for at in ends if at < len(row.cells)]
    if len(pair) < 2 or not all(end.strip("-<>=:") for end in pair):
        raise JaxcatError(
            f"{name}, line {row.line}: an edge is two node ids, then any further cells, not "
            f"{' '.join(row.cells).strip()[:60]!r}. Give it both ends, or begin the line with #."
        )
    source, target = (_id(end, name, row.line) for end in pair)
    given = graphs.weight(number(row.cells[weight])) if weight < len(row.cells) else None
    return graphs.Edge(source, target, given, row.line)


def _stands_alone(edges: list[graphs.Edge]) -> bool:
    first = set(edges[0][:2])
    wordy = all(map(cells.is_word, edges[0][:2]))
    return wordy and all(first.isdisjoint(edge[:2]) for edge in edges[1:])


def _doubt_sides(sheet: Sheet, titles: list[str], edges: list[graphs.Edge], name: str) -> None:
    """Warn where the two columns are said to hold different things, and yet share ids."""
    said = re.search(r"(?<!non-)(?<!not )\bbipartite\b", " ".join(sheet.comments), re.IGNORECASE)
    rated = re.match(r"(user|customer)\w* (item|movie|product|book)", " ".join(titles))
    if (said or rated) and (both := {e.source for e in edges} & {e.target for e in edges}):
        warnings.warn(
            f"{name} seems to be bipartite, but {min(both)!r} stands on both sides and counts as "
            "one node. Pass bipartite=True if each side has its own ids, or bipartite=False.",
            stacklevel=2,
        )


def _doubt_direction(
    sheet: Sheet, titles: list[str], body: list[Row], edges: list[graphs.Edge], name: str
) -> None:
    said = any(map(_DIRECTED.search, sheet.comments))
    for title, values in (("type", {"directed"}), ("directed", {"true", "1", "yes"})):
        if title in titles:  # as Gephi writes
            said |= any(c.lower() in values for c in columns.column(body, titles.index(title)))
    if said and {(e.source, e.target) for e in edges} != {(e.target, e.source) for e in edges}:
        warnings.warn(
            f"{name} says that it is directed, but its links are read as two-way. Pass "
            "directed=True to keep their direction, or undirected=True to confirm this.",
            stacklevel=2,
        )


def _count_line(rows: list[Row], name: str) -> int | None:
    """The count on a first line of the form "nodes", "nodes edges" or "nodes nodes edges"."""
    first, rest = rows[0], rows[1:]
    fields = first.cells[: headers.extent(first)]
    counts = [n for n in map(graphs.whole, fields) if n is not None and n >= 0]
    if not counts or len(counts) != len(fields):
        return None
    if len(counts) == 1:
        return counts[0]
    square = len(counts) == 2 or counts[:-1] == [counts[0]] * 2
    if not rest or not square or len(rest) not in (counts[-1], 2 * counts[-1]):
        return None
    if all(headers.extent(row) != len(counts) for row in rest):
        return counts[0]
    nodes = {_id(end, name, row.line) for row in rest for end in row.cells[:2]}
    ends = {str(count) for count in counts[:2]}
    if counts[0] >= len(nodes) and not ends & nodes:
        return counts[0]  # as an edge, it would touch nothing else
    if counts[0] != len(nodes) or (counts[-1] != len(rest) and len(ends) == 2):
        return None
    if len(ends) == 1:
        return counts[0]
    raise JaxcatError(
        f"{name}, line {first.line}: {' '.join(fields)!r} may be an edge, or the counts of "
        "nodes and edges. Put # before it if it is a count, or move it down if it is an edge."
    )


def _with_isolated(nodes: set[str], count: int, where: str) -> set[str]:
    graphs.check_nodes(count, where)
    start = 1 if str(count) in nodes else 0
    numbers = [graphs.whole(node) for node in nodes]
    if not all(n is not None and start <= n < start + count for n in numbers):
        raise JaxcatError(
            f"{where}: the count says {count} nodes, but the edges name {len(nodes)}, and not all "
            "within that range. Correct the count, or put # before it."
        )
    return {str(node) for node in range(start, start + count)}
