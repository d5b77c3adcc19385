import html
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

import jaxcat as jc


def page(result, tmp_path, **options):
    jc.report(result, tmp_path / "report.html", **options)
    return (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_comparison_has_its_table_and_parameters_and_needs_no_other_file(compared, tmp_path):
    text = page(compared.drop_vars(["gap", "distance", "consensus"]), tmp_path)
    assert "Tuned parameters" in text and "step_size = " in text and "<td>server</td>" in text
    assert set(re.findall(r'(?:src|href)="(\w+)', text)) == {"data"}
    with pytest.raises(FileExistsError):
        page(compared, tmp_path)


def test_a_large_sweep_without_an_optimum_is_cut_down(made, tmp_path):
    over = {"a": np.arange(7), "b": np.arange(6), "c": np.arange(5)}
    values = np.random.default_rng(0).normal(size=(7, 6, 5, 2, 4))
    text = page(made(values, over).rename(distance="loss").drop_vars("consensus"), tmp_path)
    assert "cheapest 200 of 210" in text and 'alt="Final loss"' in text


def test_one_run_that_diverged_at_once(made, tmp_path):
    result = made([[1, np.nan]], status="diverged").isel(seed=0).drop_vars("consensus")
    assert "1 diverged" in page(result, tmp_path)


def test_chromium_shows_labels_as_text(awkward, tmp_path):
    browser = shutil.which("chromium") or pytest.skip("no chromium")
    label = str(awkward.algorithm.values[0])
    page(awkward.drop_vars("consensus"), tmp_path, title=f"</title>{label}")
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update", "--dump-dom"),
        f"--user-data-dir={tmp_path / 'profile'}",
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
    ]
    command = [browser, *flags, (tmp_path / "report.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    assert "<script" not in dom and dom.count("<img") == 3
    assert f"<td>{html.escape(label, quote=False)}</td>" in dom
    assert html.unescape(re.search("<title>(.*)</title>", dom)[1]) == f"</title>{label}"
