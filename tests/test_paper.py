import os
import signal

import pandas as pd
import pytest
from helpers import ROOT, python, start, wait_until

from paper import published
from paper.claims import verdict
from paper.runs import Runs


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """A quick run that was killed once its first search was done, and then resumed."""
    folder = tmp_path_factory.mktemp("paper")
    process = start("-m", "paper", "--quick", "--workers", "2", "--out", folder, cwd=ROOT)
    wait_until(lambda: list(folder.glob("cache/*/summary.json")), process)
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
    run = python("-m", "paper", "--quick", "--resume", "--out", folder, cwd=ROOT)
    assert run.returncode == 0, run.stderr
    return folder


@pytest.mark.slow
def test_every_table_and_figure_is_written_and_marked_as_quick(out):
    figures = [f"figure_{n}" for n in range(1, 9)] + [f"figure_{n}_optimized" for n in range(3, 9)]
    for name in figures:
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (out / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    for name in ("table_1", "table_2", "table_3", "table_4", "table_4_optimized"):
        assert all("Quick run" in (out / f"{name}.{kind}").read_text() for kind in ("csv", "tex"))
    report = (out / "report.html").read_text(encoding="utf-8")
    assert report.count("data:image/png") == len(figures)
    assert "Quick run" in report
    assert "<td>(4.11)</td>" in report


@pytest.mark.slow
def test_table_4_and_the_verdicts_come_from_the_runs(out):
    table = pd.read_csv(out / "table_4.csv").filter(like="%")
    assert 0 < abs(table.to_numpy() - published.PERCENTILES).max() < 0.025
    verdicts = pd.read_csv(out / "claims.csv").set_index("claim")["verdict"]
    assert verdicts["Population 2 pays more in penalties"] == "holds"
    assert verdicts["Table 3's weights are optimal"] == "we find otherwise"
    assert verdict(deep=True, grid=False).startswith("unclear")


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
@pytest.mark.parametrize("topic", ["search", "convergence", "banking", "weather", "risk"])
def test_the_studies_run(tmp_path, topic):
    study = f"{topic}_study"
    run = python("-m", f"paper.{study}", "--quick", "--out", tmp_path, cwd=ROOT)
    assert run.returncode == 0, run.stderr
    assert len(pd.read_csv(tmp_path / f"{study}.csv")) == 3


@pytest.mark.slow
def test_a_run_is_the_same_whoever_computes_it(out, tmp_path):
    """In `out` it came after others, perhaps in a helper's process."""
    shared, alone = (Runs(folder, quick=True).at_published_weight() for folder in (out, tmp_path))
    assert shared.prices == alone.prices
