import pandas as pd
import pytest
from helpers import QUICK, cli, one_period, write_market

import deepbsde_pa as dp
from deepbsde_pa import api
from deepbsde_pa.catalogue import Linear, RotatedQuadratic, SquaredMean
from deepbsde_pa.principal.direct import SLSQPSearch
from deepbsde_pa.studies.comparison import _covering


def test_compare_takes_any_problem():
    found = dp.compare(Linear(), solvers=["lsmc"], seeds=[0, 1], settings=QUICK, exact=2.30606)
    assert [row["seed"] for row in found.solvers] == [0, 1]
    assert all(row["error"] < 0.01 for row in found.solvers)
    assert found.curves[0]["error"] > found.curves[-1]["error"] == found.solvers[-1]["error"]


def test_compare_adds_the_classical_schemes_where_they_are_at_home():
    assert "dbdp" in _covering(RotatedQuadratic(2), QUICK)
    assert _covering(SquaredMean(), QUICK) == ["deep"]


def test_the_first_search_sets_the_budget_and_the_reference_scores_each(monkeypatch):
    """The grid solver and its search stand in for the deep ones."""
    monkeypatch.setitem(api.SOLVERS, "deep", api.SOLVERS["grid"])
    monkeypatch.setattr(api, "make_search", SLSQPSearch)
    market = dp.example_market("single-knot")
    first, lattice = dp.compare(market, solvers=[], searches=["lattice"], seeds=[0]).searches
    assert (first["method"], lattice["method"]) == ("slsqp", "lattice")
    assert lattice["inner_solves"] == first["inner_solves"]
    best = dp.optimize(market, solver="grid").principal_loss
    assert first["true_loss"] == pytest.approx(best, rel=1e-3)
    assert first["true_loss"] <= lattice["true_loss"] == pytest.approx(best, rel=0.01)


@pytest.mark.slow
def test_the_compare_command(tmp_path):
    optimizer = {"samples": 4, "inner_steps": 20, "tolerance": 0.1}
    market = one_period(knots=[1.0], weights=[0.2]).replace(solver=QUICK, optimizer=optimizer)
    flags = ["--solvers", "picard,grid", "--searches", "lattice", "--seeds", "1"]
    run = cli(
        "compare", write_market(tmp_path / "m.toml", market), "--out", tmp_path / "out", *flags
    )
    assert run.returncode == 0, run.stderr
    solvers, searches = (
        pd.read_csv(tmp_path / "out" / f"{n}.csv") for n in ("comparison", "searches")
    )
    assert solvers["solver"].tolist() == ["picard", "grid"]
    assert solvers["error"].max() < 0.02
    assert searches["inner_solves"].nunique() == 1
    assert "toprule" in (tmp_path / "out" / "comparison.tex").read_text()
    assert (tmp_path / "out" / "comparison.png").stat().st_size > 10_000
