import io

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import jaxcat as jc
from jaxcat.study.tables import ranked


def test_cells_give_the_spread_and_the_misses(made):
    distance = [[[1, 0.1, 0], [1, 1, 0.1], [1, 0.1, 0]], [[1, np.nan, np.nan]] * 3]
    result = made(distance, {"step_size": [0.1, 9]}, status=[["ok"], ["diverged"]])
    rows = jc.export_table(jc.table(result, [0.5, 1e-3]), format="markdown").splitlines()
    assert [[cell.strip() for cell in row.split("|")[1:-1]] for row in rows[:1] + rows[2:]] == [
        ["step_size", "0.5", "1e-3", "note"],
        ["0.1", "10 (10–20)", "20 (20–never; 2 of 3)", ""],
        ["9", "never", "never", "diverged"],
    ]


def test_ranking_starts_from_the_tightest_accuracy(made):
    result = made([[[1, 0.1, 0.1]], [[1, 1, 0]], [[1, 0, 0]]], {"algorithm": ["a", "b", "c"]})
    order = ranked(jc.table(result, [0.5, 0.01])).index.get_level_values(0)
    assert "".join(order) == "ccbbaa"


def test_csv_keeps_numbers_and_disarms_formulas(awkward):
    back = pd.read_csv(io.StringIO(jc.export_table(jc.table(awkward, [0.5, 1e-9]), format="csv")))
    assert back["median"].tolist() == [10, np.inf] * 4
    assert back.algorithm[::2].tolist() == [*awkward.algorithm.values[:2], "'=1+1", "[x]\ny"]
    assert jc.export_table(pd.DataFrame({"@a": [-1.5]}), format="csv").split() == ["'@a", "-1.5"]


def test_markdown_renders_labels_as_they_are(awkward):
    text = jc.export_table(jc.table(awkward, 0.5), format="markdown")
    cells = [t.children for t in MarkdownIt().enable("table").parse(text) if t.type == "inline"]
    assert {part.type for cell in cells for part in cell} == {"text"}
    labels = ["".join(part.content for part in cell) for cell in cells[2::2]]
    assert labels == [name.replace("\n", " ") for name in awkward.algorithm.values]


def test_latex_and_html_escape_labels(awkward):
    latex = jc.export_table(jc.table(awkward, 0.5), format="latex")
    assert r"\_a \$\textbackslash{}oops\{\$ \& 50\% \textbar{} {*}b{*}" in latex
    assert "\n{[}x{]} y" in latex
    assert "<script" not in jc.export_table(jc.table(awkward), format="html")


def test_files_are_not_replaced_unasked(awkward, tmp_path):
    table, path = jc.table(awkward), tmp_path / "t.tex"
    assert jc.export_table(table, path) == path.read_text(encoding="utf-8")
    with pytest.raises(FileExistsError):
        jc.export_table(table, path)
    assert jc.export_table(table[:1], path, overwrite=True) == path.read_text(encoding="utf-8")
    with pytest.raises(jc.JaxcatError, match="format"):
        jc.export_table(table, tmp_path / "t.xlsx")
