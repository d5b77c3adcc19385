"""Edge lists: two ids a line and perhaps a weight, below an optional header or count line."""

import re

from jaxcat.base.errors import JaxcatError
from jaxcat.networks.files import graphs
from jaxcat.networks.files.contents import GraphFile
from jaxcat.networks.files.rows import Row, number

_HEADER = re.compile(
    r"(source|src|from|start|tail|origin)\w* (target|dst|dest|to|end|head)\w*"
    r"|(node|id|vertex|agent)_?(1 \3_?2|a \3_?b|i \3_?j|u \3_?v)"
)


def parse(rows: list[Row], name: str) -> GraphFile:
    """The undirected graph in these rows."""
    rows = _below_title(rows)
    count = _count_line(rows, name)
    body = rows if count is None else rows[1:]
    if body and _is_header(body):
        body = _by_header(body)
    edges = [_edge(row, name) for row in body]
    _check_widths(body, name)
    nodes = {end for edge in edges for end in (edge.source, edge.target)}
    if count is not None and count not in (len(nodes), len(edges)):
        nodes = _with_isolated(nodes, count, f"{name}, line {rows[0].line}")
    return graphs.from_ids(nodes, edges, False, name)


def _below_title(rows: list[Row]) -> list[Row]:
    """Without the lone cells that a spreadsheet has above its header."""
    start = next((at for at, row in enumerate(rows) if len(row.fields) > 1), 0)
    titled = all(number(row.fields[0]) is None for row in rows[:start])
    return rows[start:] if titled and _is_header(rows[start:]) else rows


def _id(field: str) -> str:
    """An id. numpy.savetxt and spreadsheets write node 1 as 1.0 or 1.000e+00."""
    if (whole := graphs.whole(field)) is not None:
        return str(whole)
    value = number(field) if re.fullmatch(r"-?\d+\.(0+|\d+[eE][+-]\d+)", field) else None
    return str(int(value)) if value is not None and value.is_integer() else graphs.node_id(field)


def _edge(row: Row, name: str) -> graphs.Edge:
    fields = row.fields
    if len(fields) not in (2, 3) or any(re.fullmatch(r"[-<>=:]*", end) for end in fields[:2]):
        raise JaxcatError(
            f"{name}, line {row.line}: an edge is two node ids and perhaps a weight, not "
            f"{' '.join(fields)[:60]!r}. Quote names that hold spaces, and begin comments with #."
        )
    weight = None
    if len(fields) == 3:
        value = number(fields[2])
        weight = graphs.weight(fields[2] if value is None else str(value), name, row.line)
    elif found := re.search(r"""["']weight["']+: *(?:np\.\w+\()?([^,})]*)""", row.attributes or ""):
        weight = graphs.weight(found[1], name, row.line)
    return graphs.Edge(_id(fields[0]), _id(fields[1]), weight, row.line)


def _check_widths(rows: list[Row], name: str) -> None:
    """Among lines of two ids, a whole third number may be a neighbour and not a weight."""
    long = [row for row in rows if len(row.fields) == 3]
    if 0 < len(long) < len(rows) and all(graphs.whole(r.fields[2]) is not None for r in long):
        raise JaxcatError(
            f"{name}, line {long[0].line}: {long[0].fields[2]!r} may be a weight or a node, as "
            "other lines have only two fields. Give every edge a weight, or none."
        )


def _is_header(rows: list[Row]) -> bool:
    first = rows[0].fields
    if len(first) < 2 or any(number(field) is not None for field in first):
        return False
    others = {end for row in rows[1:] for end in row.fields[:2]}
    if not others or others & set(first[:2]):
        return False
    numbered = all(number(end) is not None for end in others)
    known = _HEADER.fullmatch(" ".join(first[:2]).lower()) is not None
    return numbered or known or len(first) > 2


def _by_header(rows: list[Row]) -> list[Row]:
    """The rows below a header, cut to the ends and the weight where it names more columns."""
    names = [field.lower() for field in rows[0].fields]
    ends = next(
        ([names.index(a), names.index(b)] for a, b in [("source", "target"), ("from", "to")]
         if a in names and b in names),
        None,
    )  # fmt: skip
    if ends is None:
        return rows[1:]
    kept = ends + [names.index(word) for word in ("weight", "value") if word in names][:1]
    return [
        row._replace(fields=[row.fields[at] for at in kept if at < len(row.fields)])
        for row in rows[1:]
    ]


def _count_line(rows: list[Row], name: str) -> int | None:
    """The count on a first line of the form "nodes", "nodes edges" or "nodes nodes edges"."""
    first, rest = rows[0], rows[1:]
    counts = [n for n in map(graphs.whole, first.fields) if n is not None and n >= 0]
    if len(counts) != len(first.fields) or first.attributes is not None:
        return None
    if len(counts) == 1:
        return counts[0]
    square = len(counts) == 2 or counts[:-1] == [counts[0]] * 2
    if not rest or not square or len(rest) not in (counts[-1], 2 * counts[-1]):
        return None
    if all(len(row.fields) != len(counts) for row in rest):
        return counts[0]
    nodes = {_id(end) for row in rest for end in row.fields[:2]}
    ends = {str(count) for count in counts[:2]}
    if counts[0] >= len(nodes) and not ends & nodes:
        return counts[0]  # as an edge, it would touch nothing else
    if counts[0] != len(nodes) or (counts[-1] != len(rest) and len(ends) == 2):
        return None
    if len(ends) == 1:
        return counts[0]
    raise JaxcatError(
        f"{name}, line {first.line}: {' '.join(first.fields)!r} may be an edge, or the counts of "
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
