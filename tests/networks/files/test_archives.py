"""Edge lists and matrices as R, pandas, spreadsheets and graph archives write them."""

import io

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from jaxcat import JaxcatError
from jaxcat.networks import load
from jaxcat.networks.files import read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LINKS = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 1), (1, 3)]
WANTED = sorted(sorted([i - 1, j - 1]) for i, j in LINKS)
A = nx.to_numpy_array(nx.Graph(LINKS), nodelist=range(1, 6), dtype=int)
TOWNS = ["Aix", "Bern", "Le Mans", "Lyon", "Nice"]


def lines(top, row):
    """Each link in the pattern `row`: ends i and j, or u and v by name, and row numbers k and n."""
    return top + "".join(
        row.format(i=i, j=j, u=TOWNS[i - 1], v=TOWNS[j - 1], k=k, n=k + 1) + "\n"
        for k, (i, j) in enumerate(LINKS)
    )


def grid(top, side, matrix=A, sep=","):
    rows = (sep.join([*side[at : at + 1], *map(str, row)]) for at, row in enumerate(matrix))
    return top + "\n".join(rows)


LISTS = [
    (",src,dst\n", "{k},{i},{j}"),
    ("\tsrc\tdst\n", "{k}\t{i}\t{j}"),
    (",0,1\n", "{k},{i},{j}"),
    (",,person,friend\n", "0,{k},{i},{j}"),
    (",Unnamed: 0,p,q\n", "{k},{k},{i},{j}"),
    ('"","V1","V2"\n', '"{n}",{i},{j}'),
    ('"from" "to"\n', '"{n}" {i} {j}'),
    ('"from" "to" "weight"\n', '"{n}" "{u}" "{v}" 0.5'),
    ("from\tto\n", "{n}\t{u}\t{v}"),
    ("edge_id,p,q\n", "{n},{i},{j}"),
    ("id,person,friend\n", "{n},{i},{j}"),
    ("id,node_1,node_2,w\n", "{n},{i},{j},3"),
    ("", "e{n},{u},{v}"),
    ("", "10{n} {i} {j}"),
    ("0,1\n", "{u},{v}"),
    ("# id src dst\n", "{k} {i} {j}"),
    ("", "{i} {j} 1 110000{k}"),
    ("", "{i},{j},-3,1289241911.7{k}"),
    ("", "{i} {j} 2020-01-0{n} 10:30"),
    ("", "{u};{v};0,5;fibre"),
    ("", "{u}\t{v}\tNA"),
    ("% sym positive\n% 6 5 5\n", "{i} {j}  {n}\t110000{k}"),
    ("weight,date,Origin,Destination\n", "0.{n},2020-01-01,{u},{v}"),
    ("ride,start_time,end_time,start_station,end_station\n", "r{k},{k},{n},{u},{v}"),
    (":START_ID,:TYPE,:END_ID\n", "{i},KNOWS,{j}"),
    ("subject,predicate,object\n", "{u},knows,{v}"),
    ("protein1,protein2\n", "{u},{v}"),
    ("Sender,Recipient\n", "{u},{v}"),
    ("Roads\nExported;2024\n\nfrom;to;km\n", "{u};{v};"),
    ("", ",{i},{j},"),
    ("", "{i}E+00,{j}.00E+00"),
    ("", "{i},0;{j},0"),
    ("", "({i}, 0) ({j}, 0) {{}}"),
    ("# Undirected graph\n", "{i}\t\t{j}"),
]


@pytest.mark.parametrize(("top", "row"), LISTS)
def test_the_ends_are_found_among_further_columns(file, top, row):
    graph = read(file(lines(top, row)))
    assert (len(graph.nodes), graph.edges.tolist()) == (5, WANTED)


@pytest.mark.parametrize(
    "content",
    [
        "1,2,1\n2,3,\n3,4,2\n",
        "1 2 7\n2 3\n3 4 9\n",
        "1\t2\t1\n2\t3\t\n3\t4\t2\n",
        "a b 1\nb c NaN\nc d ?\n",
        "source,target\n1,2\n2,3\nsource,target\n3,4\n",
        "1 2 3\n2 3 1\n3 4 7\n",
        "99998 99999\n99999 1e+05\n100000 100001\n",
        "%%MatrixMarket matrix coordinate real symmetric\n4 4 3\n2 1 2\n3 2 nan\n4 3 2\n",
    ],
)
def test_a_path_with_gaps_in_its_weights_is_a_path(file, content):
    assert read(file(content)).edges.tolist() == [[0, 1], [1, 2], [2, 3]]


@pytest.mark.parametrize(
    ("content", "message", "fix"),
    [
        (lines("", "{k} {i} {j}"), r"ends=\[1, 2\]", {"ends": (1, 2)}),
        (lines("", '"{n}" {i} {j}'), r"ends=\[1, 2\]", {"ends": (1, 2)}),
        (lines("V1,V2,V3\n", "{n},{i},{j}"), "ends=", {"ends": ["v2", "V3"]}),
        (lines("", "100 {i} {j}"), "ends=", {"ends": (1, 2)}),
        (lines("", "{u}\tpp\t{v}"), r"SIF.*ends=\[0, 2\]", {"ends": (0, 2)}),
        (lines("Who,Whom\n", "{u},{v}"), "connected.*line 1.*header=True", {"header": True}),
        (grid("", []), "format='adjacency'", {"format": "adjacency"}),
    ],
    ids=range(7),
)
def test_doubt_is_an_error_and_its_fix_works(file, content, message, fix):
    with pytest.raises(JaxcatError, match=message):
        load(file(content))
    assert load(file(content), **fix).edges.tolist() == WANTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *((f"1,2\n2,3\n{gap},1\n", "line 3") for gap in ("NaN", "#N/A", "NA", "", "None", "-")),
        ("1 2 5\n2 #N/A 5\n3 1 5\n", "line 2.*missing id"),
        ("1\t2\t5\n\t3\t5\n3\t1\t5\n", "line 2"),
        ("a,b\nb,#REF!\n", "line 2.*missing id"),
        ("1.23457E+11,1\n1,2\n", "line 1.*rounded"),
        ("New York Boston\nBoston Salem\nSalem Troy\n", "line 1.*quote names"),
        ("5 5\n2 5\n1 3\n2 4\n3 5\n4 1\n", "METIS"),
        ("% a graph\n4 4\n2 3\n1 3\n1 2 4\n3\n", "METIS"),
        ("3 2 011\n7 2 5\n7 1 5 3 6\n7 2 6\n", "METIS"),
        ("0 1 3\n1 0 2\n2 1 3\n3 2 0\n", "adjacency list"),
        ("a pp b c\nb pd c\nc pp d\n", "SIF"),
        ("c a graph\np edge 3 2\ne 1 2\ne 2 3\n", "DIMACS"),
        ("% made by igraph\n*Vertices 3\n", "Pajek"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:5c\nsize 4\n", "Git LFS"),
        ("1 2 3 4\n2 3 9 9\n3 4 5 5\n4 1 2 2\n", "4 × 4 matrix or a list"),
        (grid(",v,w,x,y,z\n", list("abcde")), "names above"),
    ],
)
def test_faults_and_other_formats_are_named(file, content, message):
    with pytest.raises(JaxcatError, match=message):
        read(file(content))


def test_each_side_of_a_bipartite_file_has_its_own_ids(file):
    links = "1 1\n1 2\n2 2\n"
    network = load(file("% bip unweighted\n" + links))
    assert network.nodes == ("left 1", "left 2", "right 1", "right 2")
    assert network.edges.tolist() == [[0, 2], [0, 3], [1, 3]]
    with pytest.warns(UserWarning, match="bipartite=True"):
        assert load(file("userId movieId\n" + links)).agents == 2
    assert load(file("userId movieId\n" + links), bipartite=True).agents == 4


@pytest.mark.parametrize(
    ("top", "row"),
    [
        ("% asym unweighted\n", "{i} {j}"),
        ("# Directed graph: roads.txt\n# FromNodeId\tToNodeId\n", "{i}\t{j}"),
        ("Target,Source,Type\n", "{j},{i},Directed"),
    ],
)
def test_a_list_that_says_it_is_directed_draws_a_warning(file, top, row):
    path = file(lines(top, row))
    with pytest.warns(UserWarning, match="directed=True.*undirected=True"):
        assert load(path).symmetric
    assert load(path, undirected=True).symmetric
    one_way = load(path, directed=True)
    twin = io.BytesIO()
    nx.write_gml(nx.DiGraph(LINKS), twin)
    assert not one_way.symmetric
    np.testing.assert_array_equal(one_way.matrix(), load(file(twin.getvalue(), "twin")).matrix())


@pytest.mark.parametrize("twin", ["BERN", "Bérn", "bern."])
def test_a_name_in_two_spellings_draws_a_warning(file, twin):
    with pytest.warns(UserWarning, match="two nodes"):
        assert load(file(f"Bern,Graz\nGraz,{twin}\n")).agents == 3


def test_a_name_that_may_be_missing_draws_a_warning(file):
    with pytest.warns(UserWarning, match="line 2: 'NA' counts as a node"):
        assert load(file("EU,AS\nAS,NA\n")).agents == 3


@pytest.mark.parametrize("option", [{"ends": (0, 1)}, {"directed": True}, {"header": False}])
def test_options_of_edge_lists_are_not_ignored_elsewhere(file, option):
    with pytest.raises(JaxcatError, match="only applies to an edge list"):
        load(file("graph [ node [ id 0 ] ]"), **option)


ORDER = [2, 0, 1, 4, 3]
MATRICES = {
    "named corner": grid("town," + ",".join(TOWNS) + "\n", TOWNS),
    "other case": grid("," + ",".join(TOWNS).upper() + "\n", TOWNS),
    "R's names": grid("," + ",".join(TOWNS).replace(" ", ".") + "\n", TOWNS),
    "other order": grid("," + ",".join(TOWNS[at] for at in ORDER) + "\n", TOWNS, A[:, ORDER]),
    "write.csv": grid('"","V1","V2","V3","V4","V5"\n', [f'"{n}"' for n in range(1, 6)]),
    "write.table": grid("X1 X2 X3 X4 X5\n", list("12345"), sep=" "),
    "printed by R": grid("[,1] [,2] [,3] [,4] [,5]\n", [f"[{n},]" for n in range(1, 6)], sep=" "),
    "names above": grid("V1,V2,V3,V4,V5\n", []),
    "numbers above": grid("1,2,3,4,5\n", []),
    "names beside": grid("", TOWNS),
    "truth values": grid("", [], A > 0),
    "counts": grid("id,1,2,3,4,5\n", list("12345"), 7 * A),
}


@pytest.mark.parametrize("way", MATRICES)
def test_labelled_adjacency_matrices(file, way):
    with pytest.raises(JaxcatError, match="format='adjacency'"):
        read(file(MATRICES[way]))
    assert read(file(MATRICES[way]), "adjacency").edges.tolist() == WANTED


def test_unsigned_integers_from_scipy(file):
    stream = io.BytesIO()
    scipy.io.mmwrite(stream, sparse.coo_array(A.astype(np.uint32)))
    assert b"unsigned-integer" in stream.getvalue()
    assert read(file(stream.getvalue())).edges.tolist() == WANTED


@settings(max_examples=150)
@given(
    st.integers(4, 12),
    st.integers(0, 999),
    st.sampled_from([("source", "target"), ("u", "v"), ("who", "whom"), ("V1", "V2")]),
    st.lists(st.sampled_from(["weight", "time", "kind"]), unique=True),
    st.sampled_from(",;\t "),
    st.tuples(st.booleans(), st.booleans()),
)
def test_a_saved_frame_is_read_rightly_or_not_in_silence(file, n, seed, ends, more, sep, saved):
    graph = nx.connected_watts_strogatz_graph(n, 2 + 2 * (seed % 2), 0.5, seed=seed)
    frame = pd.DataFrame(graph.edges, columns=ends)
    rng = np.random.default_rng(seed)
    values = {"weight": rng.integers(1, 6, len(frame)), "time": 1.5e9 + frame.index, "kind": "road"}
    index, header = saved
    text = frame.assign(**{key: values[key] for key in more}).to_csv(
        sep=sep, index=index, header=header
    )
    try:
        found = read(file(text))
    except (JaxcatError, UserWarning) as doubt:
        assert (not header or sep == " " or more) and (
            "ends=" in str(doubt) or "format=" in str(doubt)
        )
    else:
        assert found.edges.tolist() == sorted(map(sorted, graph.edges)), text


def test_a_header_is_neither_an_edge_nor_a_title(file):
    with pytest.raises(JaxcatError, match="a header but no edges"):
        read(file("source,target,weight\n"))
    assert len(read(file(",src,dst\n,1,2\n1,2,3\n2,3,4\n3,4,5\n")).edges) == 4


def test_an_index_beside_one_column_is_an_end_only_with_a_warning(file):
    path = file(pd.Series([1, 2, 3, 0], name="next").to_csv())
    with pytest.warns(UserWarning, match=r"saved index.*ends=\[0, 1\]"):
        assert load(path).agents == 4
    assert len(load(path, ends=[0, 1]).edges) == 4
