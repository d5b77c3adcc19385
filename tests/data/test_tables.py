import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from jaxcat import JaxcatError
from jaxcat.base import limits
from jaxcat.data import load, load_pair

BODY = "1.5,2000,1\n-0.25,3,0\n4,5,1\n"
PLAIN = "a,b,y\n" + BODY
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
MIXED = "size,soil,y\n1,clay,no\n,sand,yes\n5,NA,no\n6,clay,yes\n"

SAVED = {
    "plain": PLAIN,
    "european": EUROPEAN,
    "unicode text": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "pipes": PLAIN.replace(",", " | "),
    "aligned": PLAIN.replace(",", "   "),
    "quoted": '"a","b, c","y"\n"1,5" ,"2000","1"\n"-0,25","3","0"\n"4","5","1"\n',
    "no header": BODY,
    "no header, european": EUROPEAN.partition("\n")[2],
    "title": "Results, day one\n\n" + PLAIN,
    "padded title": "Results;;\n;;\n" + EUROPEAN + ";;\n;;\n",
    "title without header": "Results\n" + BODY,
    "metadata": "Exported,2024\nBy,Ann\n\n" + PLAIN,
    "padded metadata": "Rows,3,\n,,\n" + PLAIN,
    "group row": "Inputs,,Output\n" + PLAIN,
    "sep line": "sep=;\n" + EUROPEAN,
    "comments": "# from the lab, today\n" + PLAIN + "# the end\n",
    "savetxt header": "# " + PLAIN.replace(",", " "),
    "empty rows": PLAIN.replace("\n", "\n\n  \n"),
    "empty margins": "".join(f",{line},\n" for line in PLAIN.splitlines()),
    "row index": ",a,b,y\n0,1.5,2000,1\n1,-0.25,3,0\n2,4,5,1\n",
    "row index and numbered header": ",0,1,2\n0,1.5,2000,1\n1,-0.25,3,0\n2,4,5,1\n",
    "years": "2019,2020,y\n" + BODY,
    "thousands": EUROPEAN.replace("2000", "2.000,0"),
    "typographic": PLAIN.replace("2000", "2\u202f000").replace("-", "−").replace("4", "４"),
}


@pytest.mark.parametrize("way", SAVED)
def test_ways_of_saving_read_alike(file, way):
    data = load(file(SAVED[way]))
    assert data.X.tolist() == [[1.5, 2000], [-0.25, 3], [4, 5]]
    assert data.y.tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("content", "message", "fix", "X"),
    [
        ("a;y\n1,234;0\n7;1\n", "line 2: '1,234' is ambiguous", {"decimal": ","}, [1.234, 7]),
        ("a;y\n1.234;0\n7;1\n", "line 2: '1.234' is ambiguous", {"decimal": ","}, [1234, 7]),
        ("0,1,2\n5,6,1\n", "line 1.*header=", {"header": True}, [5, 6]),
        ("0,1,2\n5,6,1\n", "line 1.*header=", {"header": False}, [0, 1, 5, 6]),
        ("2.5,oops\n5,1\n6,0\n", "line 1.*header=", {"skip": 1}, [5, 6]),
        ("a,y\ncm,kg\n5,1\n6,0\n", r"line 2.*'cm'.*skip=\[2\]", {"skip": [2]}, [5, 6]),
        ("a,y\n5,1\n6\n7,0\n", "line 3: the row has 1 cells", {"skip": [3]}, [5, 7]),
        ("a,y\n5,1\n6,5,1\n7,0\n", "line 3: the row has 3 cells", {"skip": [3]}, [5, 7]),
        ("5\n6,1\n7,0\n", "line 1: the row has 1 cells", {"skip": 1}, [6, 7]),
        ("a,y\n5,1\n6,0\nTotal,1\n", "line 4.*totals", {"skip": [4]}, [5, 6]),
        ("a,y\n5,1\ninf,0\n", "line 3.*infinity", {"na": "inf", "missing": "drop"}, [5]),
        ("a,y\n5,1\n6,\n", "line 3: column 'y'.*missing='drop'", {"missing": "drop"}, [5]),
        ("a,y\n5,1\n6,1\nsix,0\n", "line 4.*'six'", {"na": ["six"], "missing": "zero"}, [5, 6, 0]),
        ("a,y\n5%,1\n6%,0\n", "line 2.*'5%'", {"categorical": "a"}, [1, 0, 0, 1]),
        ("a,b,y\n5,,1\n6,,0\n", "column 'b' is empty", {"drop": ["b"]}, [5, 6]),
    ],
)
def test_doubt_is_an_error_and_its_fix_works(file, content, message, fix, X):
    with pytest.raises(JaxcatError, match=message):
        load(file(content))
    assert load(file(content), **fix).X.ravel().tolist() == X


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ('"Big" study\na,y\n1,2\n3,4\n', {}, "line 1.*quotes"),
        ("a,b,y\n", {}, "no rows"),
        ("y\n1\n2\n", {}, "no features"),
        ('a,y\n1,"no\n2,yes\n', {}, "line 2.*quotes"),
        ("a;y\n1,5;0\n2,5;1\n3.5;0\n", {}, "line 4.*'3.5'"),
        (MIXED, {}, "'soil'.*text='onehot'.*'size'.*missing="),
        (MIXED, {"text": "onehot"}, "line 3: column 'size'.*missing='drop'"),
        (MIXED, {"text": "one-hot"}, "Did you mean 'onehot'"),
        (PLAIN, {"label": "yy"}, "Did you mean 'y'"),
        (PLAIN, {"label": 3}, "0 to 2"),
        (PLAIN, {"drop": "y"}, "is the label"),
        (PLAIN, {"delimiter": ";;"}, "one character"),
        ("a,a,y\n1,2,3\n", {"label": "a"}, r"columns at \[0, 1\]"),
    ],
)
def test_faults_are_named(file, content, options, message):
    with pytest.raises(JaxcatError, match=message):
        load(file(content, "data.csv"), **options)


@pytest.mark.parametrize("label", ["Body mass", "body_mass", 0, "0", -3])
def test_label_by_name_or_position(file, label):
    data = load(file("Body mass ,b,c\n" + BODY), label=label)
    assert (data.y.tolist(), data.features) == ([1.5, -0.25, 4], ("b", "c"))


@pytest.mark.parametrize(
    ("text", "missing", "X"),
    [
        ("onehot", "drop", [[1, 1], [6, 1]]),
        ("onehot", "mean", [[1, 1, 0], [4, 0, 1], [5, 0, 0], [6, 1, 0]]),
        ("ordinal", "median", [[1, 0], [5, 1], [5, -1], [6, 0]]),
        ("drop", "zero", [[1], [0], [5], [6]]),
        ("drop", "drop", [[1], [5], [6]]),
    ],
)
def test_text_and_missing_cells_in_files_and_frames(file, text, missing, X):
    frame = pd.read_csv(file(MIXED))
    for source in (file(MIXED), frame, frame.convert_dtypes(), (frame.iloc[:, :2], frame.y)):
        data = load(source, text=text, missing=missing)
        assert data.X.tolist() == X
        assert data.y[[0, -1]].tolist() == ["no", "yes"]


@pytest.mark.parametrize("top", ["", "cap,smell,class\n", "Mushrooms\ncap,smell,class\n"])
def test_table_of_words_alone(file, top):
    data = load(file(top + "x,p,bad\nb,a,good\nx,a,good\nb,p,bad\n"), text="onehot")
    assert data.X.shape == (4, 4)


def test_header_of_years_above_categories_is_not_taken_for_data(file):
    with pytest.raises(JaxcatError, match="header=True"):
        load(file("2019,2020,kind\n" + "1,2,a\n3,4,b\n" * 10))


def test_pair_takes_categories_and_fills_from_training(file):
    test = file("y;soil;size\nno;peat;2,5\nno;sand;\n", "test")
    train, test = load_pair(file(MIXED), test, text="onehot", missing="mean")
    assert test.features == train.features == ("size", "soil=clay", "soil=sand")
    assert test.X.tolist() == [[2.5, 0, 0], [4, 0, 1]]
    with pytest.raises(JaxcatError, match="differ in"):
        load_pair(file(PLAIN), file("a,c,y\n" + BODY, "test"))


def test_lookalike_categories_draw_a_warning(file):
    with pytest.warns(UserWarning, match="'Clay' and 'clay'"):
        load(file("soil,y\nclay,1\nClay,0\n"), text="onehot")


def test_encoding_a_column_of_ids_is_bounded(file, monkeypatch):
    monkeypatch.setattr(limits, "DENSE_BYTES", 1000)
    with pytest.raises(JaxcatError, match=r"drop=\['id'\]"):
        load(file("id,y\n" + "".join(f"p{i},1\n" for i in range(20))), text="onehot")


@given(
    arrays(
        np.float64, st.tuples(st.integers(1, 6), st.integers(2, 5)), elements=st.floats(-1e30, 1e30)
    ),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (",", ","), (" ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.booleans(),
    st.sampled_from(["t.csv", "t.tsv.gz", "t"]),
)
def test_round_trip(tmp_path, values, marks, encoding, header, name):
    values[0, 0] = 0.5  # settles the decimal mark
    frame = pd.DataFrame(values).add_prefix("é")
    frame.to_csv(
        tmp_path / name,
        sep=marks[0],
        decimal=marks[1],
        encoding=encoding,
        header=header,
        index=False,
    )
    data = load(tmp_path / name)
    assert_array_equal(np.column_stack([data.X, data.y]), values)


@pytest.mark.parametrize("end", ["", "\t"])
def test_rs_header_leaves_out_the_row_names(file, end):
    rows = ["dose\tcured", "1\t1.5\t1", "2\t2.5\t0", "3\t0.5\t1"]
    assert load(file("".join(f"{row}{end}\n" for row in rows))).X.tolist() == [[1.5], [2.5], [0.5]]


LONG = [f"{row},{row / 8},{row % 2}" for row in range(40_000)]


@pytest.mark.parametrize(
    "odd", ["", ",,", " , ,", "# a note", '"30000","3750\n",0', "30000, 3750 ,0,", " 30000,3750,0"]
)
def test_rows_far_below_the_header_are_read_as_the_first_are(file, odd):
    row = [odd] if "3750" in odd else [odd, LONG[30_000]]
    lines = ["a,b,y", *LONG[:30_000], *row, *LONG[30_001:]]
    data = load(file("\n".join(lines)))
    assert_array_equal(data.X, np.arange(40_000)[:, None] / np.array([[1, 8]]))
    assert_array_equal(data.y, np.arange(40_000) % 2)
    text = "\n".join([*lines, "1,two,0"])
    with pytest.raises(JaxcatError, match=f"line {text.count(chr(10)) + 1}: column 'b'"):
        load(file(text))


def test_a_long_row_does_not_make_up_for_a_short_one(file):
    with pytest.raises(JaxcatError, match="line 1002: the row has 2 cells"):
        load(file("\n".join(["a,b,y", *LONG[:1000], "1,2", "1,2,3,4", *LONG[:9]])))


@pytest.mark.parametrize("cell", ["1-2", "1 2", "e", "+", "1e", "1.2.3"])
def test_a_cell_of_digits_and_signs_need_not_be_a_number(file, cell):
    with pytest.raises(JaxcatError, match=r"line 3: column 'a'|text in column 'a'"):
        load(file(f"a,y\n1.5,0\n{cell},1\n2.5,1\n3.5,0\n"))


def test_the_wrong_decimal_mark_is_named_as_the_cause(file):
    with pytest.raises(JaxcatError, match="Pass decimal=','"):
        load(file(EUROPEAN), decimal=".")


def test_row_names_beside_an_empty_last_column_are_doubted(file):
    with pytest.warns(UserWarning, match="R's row names"):
        load(file('"a","b","y"\n"1",5,7,\n"2",3,8,\n"3",4,9,\n'))


def test_one_stray_mark_is_not_blamed_on_the_whole_file(file):
    with pytest.raises(JaxcatError, match=r"line 4.*skip=\[4\]"):
        load(file("a;b;y\n0.5;3;0\n1.25;4;1\n2.75;1,5;0\n3.5;7;1\n"))
