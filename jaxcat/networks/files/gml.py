"""GML. Real files repeat edges and labels without saying so, which networkx's reader refuses."""

import html
import re
from typing import Any, NamedTuple

from jaxcat.base.errors import JaxcatError
from jaxcat.networks.files import graphs
from jaxcat.networks.files.contents import GraphFile

_TOKEN = re.compile(r'\n|#[^\n]*|"[^"]*"|[\[\]"]|[^\s\[\]"]+')


class _Entry(NamedTuple):
    key: str
    value: Any  # text, or a list of entries
    line: int


def parse(text: str, name: str) -> GraphFile:
    """The one graph in a GML text."""
    found = [e.value for e in _entries(text, name) if e.key == "graph"]
    if len(found) != 1 or not isinstance(found[0], list):
        raise JaxcatError(f"{name} must hold exactly one 'graph [ ... ]' to be read as GML.")
    nodes: dict[str, int] = {}
    edges, directed = [], False
    for entry in found[0]:
        if entry.key == "directed":
            directed = str(entry.value).lower() in ("1", "true")
        elif entry.key == "node":
            graphs.declare(nodes, _id(entry, "id", name), name, entry.line)
        elif entry.key == "edge":
            ends = _id(entry, "source", name), _id(entry, "target", name)
            given = [e.value for e in entry.value if e.key == "weight"]
            weight = graphs.weight(str(given[0]), name, entry.line) if given else None
            edges.append(graphs.Edge(*ends, weight, entry.line))
    return graphs.from_ids(nodes, edges, directed, name)


def _id(entry: _Entry, key: str, name: str) -> str:
    fields = entry.value if isinstance(entry.value, list) else []
    values = [field.value for field in fields if field.key == key]
    if len(values) != 1 or not isinstance(values[0], str):
        raise JaxcatError(f"{name}, line {entry.line}: this {entry.key} needs exactly one {key}.")
    number = graphs.whole(values[0])
    return graphs.node_id(values[0]) if number is None else str(number)


def _entries(text: str, name: str) -> list[_Entry]:
    stack = [_Entry("", [], 1)]
    key, line = None, 1
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token == "\n" or token[0] == "#":
            pass
        elif key is None and token == "]" and len(stack) > 1:
            stack.pop()
        elif key is None and (token[0].isalpha() or token[0] == "_"):
            key = token.lower()
        elif key is None or token in ("]", '"'):
            wanted = "a GML key" if key is None else f"a value for {key!r}"
            raise JaxcatError(
                f"{name}, line {line}: expected {wanted}, not {token[:40]!r}. "
                "Check the quotes and brackets up to here."
            )
        elif len(stack) > 100:
            raise JaxcatError(f"{name}, line {line}: brackets nest 100 deep. Close them.")
        else:
            value = [] if token == "[" else _unescape(token.strip('"'))
            stack[-1].value.append(_Entry(key, value, line))
            if token == "[":
                stack.append(stack[-1].value[-1])
            key = None
        line += token.count("\n")
    if len(stack) > 1 or key is not None:
        opened = f"'{stack[-1].key} [' on line {stack[-1].line}" if key is None else repr(key)
        raise JaxcatError(f"{name} ends before {opened} is complete. Is the file cut short?")
    return stack[0].value


def _unescape(text: str) -> str:
    return re.sub(r"&#?\w{1,10};", lambda entity: html.unescape(entity[0]), text)
