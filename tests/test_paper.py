import importlib
import os
import shutil
import signal
import subprocess

import pandas as pd
import pytest
from helpers import ROOT, python, start, wait_until

import deepbsde_pa as dp
from paper import published
from paper.claims import verdict
from paper.output import LABELS
from paper.report import make
from paper.runs import GRID, PAPERS, Runs


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """A quick run, in this process."""
    make(Runs(folder := tmp_path_factory.mktemp("paper"), quick=True))
    return folder


def test_every_table_and_figure_is_written_and_marked_as_quick(out):
    figures = ["figure_1", "figure_2", "figure_2_optimized"]
    figures += [f"figure_{n}{suffix}" for n in range(3, 9) for suffix in LABELS]
    for name in figures:
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (out / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    for name in ("table_1", "table_2", "table_3", *(f"table_4{suffix}" for suffix in LABELS)):
        assert all("Quick run" in (out / f"{name}.{kind}").read_text() for kind in ("csv", "tex"))
    assert all(file.read_bytes().isascii() for file in out.glob("*.tex"))
    report = (out / "report.html").read_text(encoding="utf-8")
    assert report.count("data:image/png") == len(figures)
    for part in "Quick run", "<td>(4.11)</td>", "What we chose", "Table 3: ", "beats −0.81468":
        assert part in report


def test_the_searches_are_algorithm_1_as_printed_over_a_net_for_each_step(out):
    runs = Runs(out, quick=True)
    for result, weights in (runs.single_knot(), 1), (runs.optimized(), 10):
        assert (result.search.method, result.search.settings.as_printed) == ("algorithm1", True)
        assert result.settings.full_gradient
        assert dp.load_model(result.folder / "model.keras").architecture == "per_step"
        rounds = len(result.search.convergence.history["round"]) - 1
        assert result.search.inner_solves == 1 + rounds * (2 * weights + 8)


def test_table_4_and_the_verdicts_come_from_the_runs(out):
    table = pd.read_csv(out / "table_4.csv").filter(like="%")
    assert 0 < abs(table.to_numpy() - published.PERCENTILES).max() < 0.025
    verdicts = pd.read_csv(out / "claims.csv").set_index("claim")["verdict"]
    assert verdicts["Population 2 pays more in penalties"] == "holds"
    assert verdicts["Population 2 is the likelier net buyer"] == "holds"
    assert verdicts["Table 3's weights are optimal"] == "we find otherwise"
    assert verdict({PAPERS: True, GRID: False}) == "unclear: only the paper's method agrees"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_every_table_compiles(out, tmp_path):
    tables = "".join(rf"\input{{{file}}}\clearpage" for file in out.glob("*.tex"))
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "all.tex").write_text(rf"{start}{tables}\end{{document}}")
    subprocess.run(["pdflatex", "-halt-on-error", "all.tex"], cwd=tmp_path, check=True)
    assert (tmp_path / "all.pdf").exists()


@pytest.mark.slow
def test_a_script_runs_alone_from_the_cache(out):
    before = (out / "table_3.csv").read_bytes()
    (out / "table_3.csv").unlink()
    run = python("-m", "paper.table_3", "--quick", "--out", out, cwd=ROOT)
    assert "compiling" not in run.stderr
    assert (out / "table_3.csv").read_bytes() == before


def test_a_change_of_settings_invalidates_the_cache(tmp_path):
    runs, values = Runs(tmp_path), iter(range(9))
    markets = [
        runs.market(),
        runs.market(),
        runs.market(paths=64),
        Runs(tmp_path, quick=True).market(),
    ]
    assert [runs.record("x", market, 0, values.__next__) for market in markets] == [0, 0, 1, 2]
    assert runs.record("x", markets[0], 1, values.__next__) == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "topic", ["search", "convergence", "banking", "weather", "risk", "contracts"]
)
def test_the_studies_run(tmp_path, topic):
    study = f"{topic}_study"
    importlib.import_module(f"paper.{study}").make(runs := Runs(tmp_path, quick=True))
    assert not runs.unconverged()
    assert len(pd.read_csv(tmp_path / f"{study}.csv")) == 3


@pytest.mark.slow
def test_workers_and_a_kill_change_no_result(out, tmp_path):
    process = start("-m", "paper", "--quick", "--workers", "2", "--out", tmp_path, cwd=ROOT)
    wait_until(lambda: list(tmp_path.glob("cache/*/summary.json")), process)
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
    run = python("-m", "paper", "--quick", "--resume", "--out", tmp_path, cwd=ROOT)
    assert run.returncode == 0, run.stderr
    for name in "table_3.csv", "claims.csv":
        assert (tmp_path / name).read_bytes() == (out / name).read_bytes()
