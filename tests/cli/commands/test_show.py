import json
import re
from pathlib import Path

import numpy as np
import pytest


def test_a_table_with_every_kind_of_fault(cli):
    Path("t.csv").write_text(
        "Trial\nid;cured;dose;site\n1;yes;1,5;Bern\n2;no;-999;Graz\nTotal;;;\n"
    )
    flags = ["--label", "cured", "--drop", "id", "--na", "-999", "--missing", "zero"]
    flags += ["--skip", "1", "--skip-line", "5"]
    refused = cli("show", "t.csv", *flags)
    assert refused.status == 1 and "--text onehot" in refused.err
    out = cli("show", "t.csv", *flags, "--text", "onehot").out
    assert "2 rows, 3 features, dense, labels no: 1, yes: 1" in out
    assert "1.5, 1, 0 -> yes" in out and "0, 0, 1 -> no" in out


def test_a_training_and_a_test_file_get_one_width(cli):
    Path("train").write_text("1 1:2\n-1 2:1\n")
    Path("test").write_text("1 3:5\n")
    out = cli("show", "train", "--test", "test").out
    assert out.count("3 features") == 2
    assert "4 features" in cli("show", "test", "--zero-based").out


def test_arrays_in_an_npz_file_are_named_by_flags(cli):
    np.savez("a.npz", first=np.eye(3), second=np.ones((3, 2)), target=[0, 1, 1])
    assert "--array" in cli("show", "a.npz").err
    assert (
        "3 rows, 2 features" in cli("show", "a.npz", "--array", "second", "--label", "target").out
    )


def test_a_network_is_known_by_its_name_or_by_its_flag(cli):
    for name in ("net.edges", "net.txt"):
        Path(name).write_text("1 2\n2 3\n3 4\n7 8\n")
    assert "--largest" in cli("show", "net.edges").err
    assert "4 nodes, 3 links" in cli("show", "net.edges", "--largest").out
    assert "4 nodes, 3 links" in cli("show", "--network", "net.txt", "--largest").out
    assert "read it with --network" in cli("show", "net.txt").out
    assert "Name a file" in cli("show").err


def test_an_ambiguous_network_names_the_networks_own_flag(cli):
    Path("m.txt").write_text("0 1\n1 0\n")
    assert "--network-format" in cli("show", "--network", "m.txt").err
    assert "2 nodes" in cli("show", "--network", "m.txt", "--network-format", "adjacency").out


def number(text, pattern):
    return float(re.search(pattern, text)[1].replace(",", ""))


def check_graph(cli, path, expected):
    done = cli("show", "--network", path)
    if expected.get("refuse", "connected") != "connected":
        assert done.status == 1 and expected["refuse"] in done.err.lower(), path
    elif "refuse" in expected or not expected.get("connected", True):
        assert done.status == 1 and "connected" in done.err and "--largest" in done.err
        assert cli("show", "--network", path, "--largest").status == 0
    else:
        assert f"{expected['nodes']:,} nodes, {expected['edges']:,} links" in done.out, path


def test_real_files_give_their_expected_answers(cli, shared):
    for name, expected in json.loads((shared / "data/expected.json").read_text()).items():
        path = shared / "data" / name
        if expected["kind"] == "graph":
            check_graph(cli, path, expected)
            continue
        flags = ["--label", expected["label_column"]] if "label_column" in expected else []
        if expected.get("text_columns"):
            assert "--text" in cli("show", path, *flags).err
            complete = cli("show", path, *flags, "--text", "ordinal", "--missing", "drop").out
            assert f"{expected['complete_rows']} rows, {expected['features']} features" in complete
            flags += ["--text", "drop", "--missing", "zero"]
        out = cli("show", path, *flags).out
        features = expected["features"] - len(expected.get("text_columns", []))
        assert f"{expected['rows']:,} rows, {features} features" in out, name
        assert number(out, r"sum (\S+)") == pytest.approx(expected["sum"], rel=1e-9), name
        if "nonzeros" in expected:
            assert number(out, r"(\S+) nonzeros, from") == expected["nonzeros"], name
        labels = [f"{label}: {count:,}" for label, count in expected["labels"].items()]
        assert (", ".join(labels) if len(labels) <= 10 else f"{len(labels)} distinct") in out, name


@pytest.mark.parametrize("folder", ["inputs", "inputs/more"])
def test_awkward_files_give_their_expected_answers(cli, shared, folder):
    for name, expected in json.loads((shared / folder / "expected.json").read_text()).items():
        path = shared / folder / name
        if expected["kind"] == "graph":
            check_graph(cli, path, expected)
        elif "refuse" in expected:
            done = cli("show", path)
            assert done.status == 1 and expected["refuse"] in done.err.lower(), name
        else:
            rows = re.findall(r"^.{13}(.*) -> (.*)$", cli("show", path).out, re.MULTILINE)
            assert [json.loads(f"[{row}]") for row, _ in rows] == expected["X"], name
            assert [float(label) for _, label in rows] == expected["y"], name


@pytest.mark.parametrize(
    ("text", "arguments", "advice"),
    [
        ("0 -> 1\n1 -> 2\n", ["--network", "file"], ["--ends", "0", "2"]),
        (
            "0,1,1,0\n1,0,1,0\n1,1,0,1\n0,0,1,0\n",
            ["--network", "file"],
            ["--network-format", "adjacency"],
        ),
        ("a,b,y\n1,NA,0\n2,x,1\n3,z,0\n", ["file", "--text", "onehot"], ["--missing", "drop"]),
    ],
)
def test_the_advice_is_a_flag_that_works(cli, text, arguments, advice):
    Path("file").write_text(text)
    assert " ".join(advice) in cli("show", *arguments).err
    assert cli("show", *arguments, *advice).status == 0


def test_a_network_given_as_data_is_pointed_to_its_flag(cli):
    Path("file").write_text("% sym unweighted\n1 2\n")
    assert "pass it as --network" in cli("show", "file").err


@pytest.mark.parametrize(
    ("text", "given"),
    [("a;y\n1;0\n2;1\n", ["--delimiter", ","]), ("y,soil\n1,clay\n0,sand\n", ["--label", "0"])],
)
def test_a_flag_that_was_given_is_not_advised(cli, text, given):
    Path("file").write_text(text)
    done = cli("show", "file", *given)
    assert done.status == 1 and given[0] not in done.err


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["--test", "999"], "--test, as a count"),
        (["--box", "0", "1", "--ball", "1"], "Give --box or --ball"),
        (["--condition", "1e30"], "--l2"),
        (["--l2", "0", "--method", "SSDA"], "raise --l2"),
        (["--method", "Gossip"], "experiment file"),
        (["--budget", "time=5"], "rounds"),
        (["--steps", "2000000000", "--record-every", "1"], "--record-every"),
    ],
)
def test_a_run_is_refused_in_the_words_of_the_command_line(cli, arguments, advice):
    rows = np.random.default_rng(0).normal(size=(40, 2 + 3 * ("SSDA" in arguments)))
    np.savetxt("file", rows, delimiter=",")
    done = cli("run", "file", *arguments)
    assert done.status == 1 and advice in done.err and not re.search(r"jc\.|\w=", done.err)
