import csv
import html
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from helpers import FORMAT_1, cli

import deepbsde_pa as dp
from deepbsde_pa.reports.report import run_report
from deepbsde_pa.reports.tables import write_latex, write_records
from deepbsde_pa.store.run_folder import save_result

STORED = FORMAT_1 / "search"
NAMES = ["<b>", "$x_", "=1+1", "50% & more", "$a$ \\frac", "_Électricité"]


def test_a_newer_or_broken_folder_gets_a_message(tmp_path):
    with pytest.raises(dp.InputError, match="no finished run"):
        dp.load_result(tmp_path)
    for text, message in [('{"format_version": 4}', "newer"), ("{", "damaged")]:
        (tmp_path / "summary.json").write_text(text)
        with pytest.raises(dp.InputError, match=message):
            dp.load_result(tmp_path)


def test_names_stay_text_in_reports_and_plots(market, tmp_path):
    firms = [market.populations[0].replace(name=name, share=1 / 6) for name in NAMES]
    result = dp.solve(market.replace(populations=firms), solver="grid")
    page = (result.save(tmp_path) / "report.html").read_text(encoding="utf-8")
    assert "<b>" not in page
    assert all(f"<td>{html.escape(name)}</td>" in page for name in NAMES)
    assert "<b>" not in result._repr_html_()
    legend = result.plot().axes[1].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == [
        n.replace("$", "\\$") for n in NAMES
    ]
    assert [p.name for p in dp.load_result(tmp_path).populations] == NAMES


def test_names_stay_text_in_tables(tmp_path):
    rows = [{"name": name, "value": -1.0} for name in NAMES]
    write_records(tmp_path / "t.csv", rows)
    with (tmp_path / "t.csv").open(encoding="utf-8-sig") as file:
        assert list(csv.reader(file))[3] == ["'=1+1", "-1.0"]
    write_latex(tmp_path / "t.tex", rows, "")
    latex = (tmp_path / "t.tex").read_text(encoding="utf-8")
    for escaped in (
        r"\ensuremath{<}b\ensuremath{>}",
        r"\$x\_",
        r"50\% \& more",
        r"{\textbackslash}frac",
    ):
        assert escaped in latex


def test_saving_a_loaded_run_keeps_what_it_did_not_load(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "run")
    (folder / "finite.csv").write_text("firms,")
    dp.load_result(folder).save(folder, overwrite=True)
    for name in ("model.keras", "surrogate.keras"):
        assert (folder / name).read_bytes() == (STORED / name).read_bytes()
    assert (folder / "finite.csv").read_text() == "firms,"


@pytest.mark.parametrize("name", ["market.toml", "summary.json"])
def test_a_users_own_file_is_not_taken_for_a_runs(market, tmp_path, name):
    (tmp_path / "checkpoint.npz").touch()  # As a sweep leaves one.
    (tmp_path / name).write_text("mine")
    with pytest.raises(dp.InputError, match="would be lost"):
        dp.solve(market, solver="grid").save(tmp_path, overwrite=True)
    assert (tmp_path / name).read_text() == "mine"


def test_a_solve_that_replaces_a_search_drops_its_checkpoint_and_keeps_its_dtype(market, tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "run")
    dp.solve(market, solver="grid").save(folder, overwrite=True)
    assert not (folder / "checkpoint.npz").exists()
    assert dp.load_market(folder / "market.toml").solver == market.solver


def test_a_finite_market_finds_the_nets_of_a_loaded_run():
    (row,) = dp.finite_markets(dp.load_result(STORED), np.array([8]), markets=2).rows
    assert 0 < row["price_error"] < 1


def test_a_refused_command_keeps_the_checkpoint(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "run")
    flags = ["--solver", "grid", "--out", folder, "--overwrite"]
    assert cli("optimize", folder / "start.toml", *flags).returncode == 2
    assert (folder / "checkpoint.npz").read_bytes() == (STORED / "checkpoint.npz").read_bytes()


@pytest.mark.parametrize(
    ("method", "optimizer"),
    [("slsqp", {}), ("algorithm1", {"as_printed": True, "samples": 2})],
)
def test_the_search_of_a_folder_that_names_none_is_inferred(method, optimizer, tmp_path):
    market = dp.example_market("single-knot").replace(solver={"compile": False})
    result = dp.optimize(market, solver="grid", optimizer=optimizer | {"rounds": 1})
    save_result(result, tmp_path, overwrite=True, draw=False)
    summary = json.loads((tmp_path / "summary.json").read_bytes())
    assert summary["search"].pop("method") == method
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    assert dp.load_result(tmp_path).search.method == method
    assert dp.load_result(STORED).search.method == "trust_region"


def test_every_figure_with_an_error_is_printed_with_it(market):
    result = dp.solve(market, solver="grid")
    own = {"agent_cost": 0.0123, "y_rms": [[0.11, 0.22], [0.33, 0.44]], "y0": 0.0456}
    own["each_y0"] = [[0.0456, 0.01], [0.01, 0.0456]]
    parts = {name: part | own for name, part in result.errors["parts"].items()}
    result = replace(result, errors=result.errors | own | {"parts": parts})
    first, second = (p.running_cost + p.expected_penalty for p in result.populations)
    for text in (repr(result), run_report(result, b"", {}).replace("±", "+/-")):
        assert f"{0.25 * first + 0.75 * second:.3f} +/- 0.012" in text
        assert f"{result.y0[-1, -1]:.3f} +/- 0.046" in text
        assert f"{result.y_rms[1, 0]:.2f} +/- 0.33" in text
