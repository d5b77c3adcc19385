import io
import json
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal
from scipy import sparse

from jaxcat import JaxcatError
from jaxcat.data import by_column, load, load_pair
from jaxcat.data.splits import assign


def saved(save, *args, **named):
    stream = io.BytesIO()
    save(stream, *args, **named)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("breast_cancer", (569, 30)),
        ("diabetes", (442, 10)),
        ("digits", (1797, 64)),
        ("wine", (178, 13)),
    ],
)
def test_bundled_sets(name, shape):
    assert load(name).X.shape == shape


def test_mistakes_get_the_nearest_name(file):
    with pytest.raises(FileNotFoundError, match="bundled set 'breast_cancer'"):
        load("breast-cancer")
    with pytest.raises(JaxcatError, match="Did you mean 'label'"):
        load("wine", lable="a")
    with pytest.raises(JaxcatError, match=r"label= does not apply.*LIBSVM"):
        load(file("1 1:1\n"), label="a")
    with pytest.raises(JaxcatError, match="load_pair"):
        load(["train", "test"])
    with pytest.raises(JaxcatError, match="one format"):
        load_pair(file("1 1:1\n"), file("a,y\n1,2\n", "test"))


def test_files_load_without_the_slow_libraries(file):
    code = (
        "import sys, jaxcat.data as d; before = set(sys.modules); [*map(d.load, sys.argv[1:])];"
        "print({'pandas', 'sklearn'} & (set(sys.modules) - before))"
    )
    files = [file("1 1:1\n"), file("a,y\n1,2\n", "table")]
    assert subprocess.check_output([sys.executable, "-c", code, *files]).strip() == b"set()"


@given(arrays(np.float32, (3, 4), elements=st.floats(-9, 9, width=32)))
def test_numpy_files_round_trip(file, values):
    X, y = values[:, :-1], values[:, -1]
    parts = np.load(io.BytesIO(saved(sparse.save_npz, sparse.csc_array(X))))
    for raw, options in [
        (saved(np.savez, X=X, y=y), {}),
        (saved(np.savez_compressed, y, X), {}),
        (saved(np.savez, a=X, b=y, c=-y), {"data": "a", "label": "b"}),
        (saved(np.savez, **parts, y=y), {}),
        (saved(np.save, values), {}),
    ]:
        data = load(file(raw), **options)
        assert_array_equal(sparse.csr_array(data.X).toarray(), X)
        assert_array_equal(data.y, y)


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (saved(np.savez, X=np.eye(2), y=np.array([{}, {}])), "pickle"),
        (saved(np.savez, a=np.eye(2), b=np.eye(2)), "arrays a, b.*data="),
        (saved(np.savez, X=[[1], [np.nan]], y=[0, 1]), "row 1"),
        (saved(sparse.save_npz, sparse.eye_array(2)), "no labels"),
        (saved(np.save, np.eye(2)).replace(b"(2, 2), }        ", b"(2, 999999999), }"), "14.9 GiB"),
    ],
    ids=range(5),
)
def test_bad_numpy_files(file, raw, message):
    with pytest.raises(JaxcatError, match=message):
        load(file(raw))


SOUND = [
    b"+1 qid:1 1:0.5 3:2 # c\n-1\n1 2:-1e-2\n",
    b'Title\n\na;"b c";y\n1,5;x;1\n;NA;0\n4;z;1\n',
    b",a,b\n0,1.5,2\n1,3,4\n",
    b"# a y\n1 2\n3 4\n",
    saved(np.savez_compressed, X=np.eye(2), y=[0, 1]),
    saved(np.save, np.eye(2)),
]
SCRAPS = st.sampled_from(
    [*(bytes([c]) for c in b'\n\t ,;:"#-.e09\0\xff'), b"", b"9" * 400, "²".encode()]
)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("sound", SOUND, ids=range(len(SOUND)))
@settings(max_examples=80)
@given(st.lists(st.tuples(st.integers(0, 999), st.integers(0, 9), SCRAPS), min_size=1, max_size=5))
def test_damage_only_raises_our_error(file, sound, edits):
    raw = bytearray(sound)
    for at, length, scrap in edits:
        at %= len(raw) + 1
        raw[at : at + length] = scrap
    for options in ({}, {"text": "onehot", "missing": "mean"}):
        try:
            data = load(file(bytes(raw)), **options)
        except JaxcatError:
            continue
        assert np.isfinite(sparse.csr_array(data.X).data).all()


def expectations(folder):
    listed = json.loads((folder / "expected.json").read_text())
    return [(folder / name, facts) for name, facts in listed.items() if facts["kind"] == "data"]


def test_real_files(shared):
    for path, facts in expectations(shared / "data"):
        table = {"label": facts.get("label_column"), "text": "drop", "missing": "zero"}
        data = load(path, **(table if facts.get("text_columns") else {}))
        width = facts["features"] - len(facts.get("text_columns", []))
        assert data.X.shape == (facts["rows"], width), path
        assert data.X.sum() == pytest.approx(facts["sum"], abs=1e-6), path
        assert Counter(y if isinstance(y, str) else f"{y:g}" for y in data.y) == facts["labels"]
        if "nonzeros" in facts:
            assert data.X.nnz == facts["nonzeros"], path
        if "sites" in facts:
            owner = assign(data, None, by_column(facts["site_column"]), 0)
            assert np.bincount(owner).tolist() == list(facts["sites"].values())
            complete = load(path, label=facts["label_column"], text="onehot", missing="drop")
            assert len(complete) == facts["complete_rows"]
    train, test = load_pair(shared / "data/libsvm/a1a", shared / "data/libsvm/a1a.t")
    assert train.X.shape[1] == test.X.shape[1] == 123


def test_awkward_files(shared):
    for path, facts in expectations(shared / "inputs"):
        if "refuse" in facts:
            with pytest.raises(JaxcatError, match=facts["refuse"]):
                load(path)
        else:
            data = load(path)
            assert sparse.csr_array(data.X).toarray().tolist() == facts["X"], path
            assert data.y.tolist() == facts["y"], path
