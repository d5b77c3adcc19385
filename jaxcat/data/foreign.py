"""Files that no reader takes: what each one is, and how to convert it."""

import re
from typing import Literal

from jaxcat.base.errors import JaxcatError, either

_FRAME = "and save it as CSV"
_BINARY = {
    rb"PK\x03\x04": "a zip archive or a workbook. Unpack it, or save the sheet as CSV",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive. Unpack it",
    rb"(?s).{257}ustar[ \x00]": "a tar archive. Unpack it",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it, or use gz, bz2 or xz",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    rb"PAR1\x15": f"a Parquet file. Read it with pandas.read_parquet {_FRAME}",
    rb"ARROW1\x00": f"a Feather file. Read it with pandas.read_feather {_FRAME}",
    rb"<stata_dta>": f"a Stata file. Read it with pandas.read_stata {_FRAME}",
    rb"\$FL[23]@": f"an SPSS file. Read it with pandas.read_spss {_FRAME}",
    rb"SQLite format 3\x00": f"an SQLite database. Read a table with pandas.read_sql {_FRAME}",
    rb"RD[XAB][23]\n|X\n\x00\x00\x00[\x02\x03]": "an R data file. Save it from R with write.csv",
    rb"\x89HDF": "an HDF5 file. Read it with h5py and save the arrays as npz",
    rb"MATLAB \d": "a MATLAB file. Read it with scipy.io.loadmat and save the arrays as npz",
    rb"\x80[\x02-\x05]": "a pickle, which could run code when read. Save it as npz or text",
    rb"\x00\x00[\x08\x09\x0b-\x0e][\x01-\x04]\x00": (
        "in MNIST's idx format. Read the images with numpy.frombuffer(bytes, 'uint8', offset=16)"
        ".reshape(-1, 784) and the labels with offset=8, and save them as X and y in an npz file"
    ),
    rb"version https://(git-lfs|hawser)": (
        "a Git LFS pointer, and not the file that it stands for. Fetch that with 'git lfs pull'"
    ),
    rb"(/annex|[./]*\.git/annex)/objects/": (
        "a git-annex pointer, and not the file that it stands for. Fetch that with 'git annex get'"
    ),
}
_COMMENTS = r"(?:\s*+[%#].*+)*+\s*+"
_JSON = r'\s*(\{\s*["}]|\[\s*[\[{"]|\[[\d\s.,e+-]*+\]\s*\Z)'
_EITHER = {
    r"\s*<(!doctype html|html)": "a web page. Download the file again, by its raw link",
    _COMMENTS + r"@relation\s": f"an ARFF file. Read it with scipy.io.arff.loadarff {_FRAME}",
}
_AS_EDGES = "and save it with networkx.write_edgelist"
_NETWORKS = {
    r"\s*%+ *MatrixMarket": (
        "a Matrix Market file, which has no labels. Read it with scipy.io.mmread and save it with "
        "its labels as LIBSVM. If it is a network,"
    ),
    r"(?s)\s*<(\?xml.*<)?graphml|(creator[^\n]*\s+)?graph\s*\[\s|% *(a?sym|bip) \w+\n": (
        "a network file, so"
    ),
}
_TEXT = {
    "data": {
        _JSON: f"a JSON file. Read it with json or pandas.read_json {_FRAME}, a row to a line",
        r"\s*<\?xml": f"an XML file. Read it with pandas.read_xml {_FRAME}",
    },
    "network": {
        _JSON: f"a JSON file. Read it with json and networkx.node_link_graph, {_AS_EDGES}",
        r"\s*(strict )?(di)?graph\b[^\n{\[]*\{\s": (
            f"a DOT file. Read it with networkx.nx_pydot.read_dot {_AS_EDGES}"
        ),
        _COMMENTS + r"\*(vertices|network)": (
            f"a Pajek file. Read it with networkx.read_pajek {_AS_EDGES}"
        ),
        r"\s*(<\?xml[^>]*>\s*)?<gexf\s": (
            f"a GEXF file. Read it with networkx.read_gexf {_AS_EDGES}"
        ),
        _COMMENTS + r"LEDA\.GRAPH": f"a LEDA file. Read it with networkx.read_leda {_AS_EDGES}",
        r"(#.*\n)*# GMT ": f"an adjacency list. Read it with networkx.read_adjlist {_AS_EDGES}",
        r"(c( .*)?\n|\n)*+p [a-z]+ +\d+ +\d+": (
            "a DIMACS file. Keep the lines that begin with e or a, without that letter"
        ),
        r"\s*dl[\s,]+n\s*=|\s*nodedef>": "a UCINET or GDF file. Export it from Gephi as GraphML",
    },
}


def refuse_bytes(raw: bytes, name: str) -> None:
    """Refuse a file whose first bytes prove it to be of another format."""
    for mark, what in _BINARY.items():
        if re.match(mark, raw):
            raise JaxcatError(f"{name} is {what}.")


def refuse_text(start: str, name: str, wanted: Literal["data", "network"]) -> None:
    """Refuse a text that begins as another format does. The user's `format` overrules this."""
    load = either("use jc.networks.load", "pass it as network=")
    networks = {mark: f"{what} {load}" for mark, what in _NETWORKS.items() if wanted == "data"}
    for mark, what in (_EITHER | networks | _TEXT[wanted]).items():
        if re.match(mark, start, re.IGNORECASE):
            raise looks_like(name, what, wanted)


def looks_like(name: str, what: str, wanted: Literal["data", "network"]) -> JaxcatError:
    """The error for a text in another format. `what` names it, and says how to convert it."""
    kind, format = ("a table", "table") if wanted == "data" else ("an edge list", "edges")
    return JaxcatError(f"{name} looks like {what}. If it is {kind}, pass format={format!r}.")
