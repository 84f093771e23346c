import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, cli, one_period, write_market

import deepbsde_pa as dp
from deepbsde_pa.cli import main
from deepbsde_pa.inputs.values import parse_variation
from deepbsde_pa.rec.changes import changed
from deepbsde_pa.rec.grid_solver import GridSolver
from deepbsde_pa.studies.whatif import parse_changes

MARKET = one_period(knots=[0.9], weights=[0.3])
QUOTA = one_period(knots=[0.9], weights=[0.3], quota=0.9)


def test_a_factor_multiplies_what_is_there():
    market = dp.example_market("new-jersey")
    other = changed(market, {"period.weights": "*0.5", "population.baseline_rate": "*2"})
    assert [p.weights[0] for p in other.periods] == [p.weights[0] / 2 for p in market.periods]
    (t, rate), (u, doubled) = (m.populations[1].baseline_rate[-1] for m in (market, other))
    assert (u, doubled) == (t, 2 * rate)
    assert not any(other.game().steps_are_fixed())
    assert parse_variation("k=*0.5:1.5:3,2") == ("k", ["*0.5", "*1.0", "*1.5", 2])
    with pytest.raises(dp.InputError, match="no number there to multiply"):
        changed(market, {"period.price_cap": "*2"})


def test_a_period_is_named_by_its_year_and_a_rule_is_removed_by_none():
    market = dp.example_market("new-jersey")
    capped = changed(market, {f"period[{market.market.first_year + 2}].price_cap": 150})
    assert [p.price_cap for p in capped.periods[:4]] == [None, None, 150, None]
    assert changed(capped, parse_changes(["period.price_cap=none"])).periods == market.periods


def test_the_command_writes_the_differences_and_both_runs(tmp_path):
    arguments = ["whatif", write_market(tmp_path / "m.toml", MARKET), "--out", tmp_path / "out"]
    run = cli(*arguments, "--change", "period.price_cap=0.1", "--solver", "grid")
    assert run.returncode == 0, run.stderr
    page = (tmp_path / "out" / "whatif.html").read_text("utf-8")
    assert page.index("The price falls from 0.15") < page.index("Differences")
    table = pd.read_csv(tmp_path / "out" / "whatif.csv").groupby("figure").first()
    assert table["difference"][["price", "sold"]].tolist() == pytest.approx(
        [-0.0538, 0.0249], abs=1e-4
    )
    assert dp.load_result(tmp_path / "out" / "after").prices == pytest.approx([0.1])
    assert "price_cap: none to 0.1" in (tmp_path / "out" / "whatif.html").read_text(
        encoding="utf-8"
    )
    assert cli(*arguments, tmp_path / "m.toml", "--solver", "grid").returncode == 2
    again = cli(*arguments, tmp_path / "m.toml", "--solver", "grid", "--overwrite")
    assert again.returncode == 0, again.stderr


def test_a_sweep_takes_factors_and_moves_a_knot_with_its_quota(tmp_path):
    arguments = "--vary", "period.weights=*0.5,*1", "--solver", "grid", "--workers", 1
    arguments += "--vary", "period.quota=*1.1"
    market = write_market(tmp_path / "m.toml", QUOTA.replace(principal=None))
    run = cli("sweep", market, "--out", tmp_path / "out", *arguments)
    assert (run.returncode, "warning" in run.stderr) == (0, False), run.stderr
    table = pd.read_csv(tmp_path / "out" / "sweep.csv")
    assert table["w1"].tolist() == [0.15, 0.3]
    wanted = dp.solve(one_period(knots=[0.99], weights=[0.3]), solver="grid")
    assert table["price_1"][1] == pytest.approx(wanted.prices[0])
    assert all("quota moves with it" in text for text in (run.stdout, *table["warnings"]))


@pytest.mark.parametrize("key", ["quota", "knots"])
def test_a_quota_and_its_knot_move_together(key):
    found = dp.whatif(QUOTA, f"period.{key}=*1.1", solver="grid")
    wanted = dp.solve(one_period(knots=[0.99], weights=[0.3], quota=0.99), solver="grid")
    assert found.after.prices == pytest.approx(wanted.prices)
    assert found.after.period_figures["delivered"] == pytest.approx(
        wanted.period_figures["delivered"]
    )
    assert "moves with it" in str(found)


@pytest.mark.parametrize(
    ("changes", "quota", "knots"),
    [
        (["period.quota=3"], 3, (3, 2)),
        (["period.knots=*2"], 2, (2, 4)),
        (["period.knots[1]=0.5"], 0.5, (0.5, 2)),
        (["period.knots[2]=3"], 1, (1, 3)),
        (["period.knots=[2,1]"], 1, (2, 1)),
        (["period.knots=[0.5,1,2]", "period.weights=[1,1,1]"], 1, (0.5, 1, 2)),
        (["period.quota=*2", "period.knots=*2"], 2, (2, 4)),
        (["period.quota=*2", "period.knots=*1"], 2, (1, 2)),
    ],
)
def test_what_moves_with_a_quota_or_a_knot(changes, quota, knots):
    market = one_period(knots=[1, 2], weights=[0.3, 0.1], quota=1)
    (period,) = changed(market, parse_changes(changes)).periods
    assert (period.quota, period.knots) == (quota, knots)


def test_a_quota_that_has_lost_its_knot_is_refused():
    with pytest.raises(dp.InputError, match="give the quota too"):
        changed(QUOTA, {"period.knots": [1, 2], "period.weights": [1, 1]})


@pytest.fixture
def compare(tmp_path, monkeypatch):
    """Runs the command into `tmp_path`, with no figure, and returns its exit status."""
    monkeypatch.setattr("deepbsde_pa.store.writer.Writer.add_figures", lambda *_: True)

    def run(market=MARKET):
        arguments = [write_market(tmp_path / "m.toml", market), "--out", tmp_path, "--overwrite"]
        with pytest.raises(SystemExit) as ending:
            main(["whatif", *map(str, arguments), "--change=period.auction=0.05", "--solver=grid"])
        return ending.value.code

    return run


@pytest.mark.parametrize(
    ("side", "earlier"), [("after", False), ("before", False), ("after", True)]
)
def test_a_users_own_run_is_not_overwritten(compare, tmp_path, side, earlier):
    assert not earlier or compare() == 0
    mine = dp.solve(MARKET.with_weights([0.1]), solver="grid")
    mine.save(tmp_path / side, overwrite=True)
    assert compare() == 2
    assert dp.load_result(tmp_path / side).summary() == mine.summary()


@pytest.mark.parametrize("failure", [KeyboardInterrupt, dp.DivergenceError])
def test_the_first_solve_and_an_earlier_comparison_outlast_the_second(
    compare, tmp_path, monkeypatch, failure
):
    def stopped(market, fit=GridSolver.fit):
        def fit_first(solver, *arguments):
            if solver.game.market.periods[0].auction:
                raise failure
            return fit(solver, *arguments)

        with monkeypatch.context() as patch:
            patch.setattr(GridSolver, "fit", fit_first)
            return compare(market)

    def prices():
        folders = (path for path in tmp_path.iterdir() if path.is_dir())
        return {path.name: dp.load_result(path).prices[0] for path in folders}

    assert stopped(MARKET) != 0
    assert prices() == pytest.approx({"before": 0.1538}, abs=1e-4)
    assert compare() == 0
    assert stopped(MARKET.with_weights([0.205])) != 0
    wanted = {"before": 0.1538, "after": 0.0460, "before-2": 0.1259}
    assert prices() == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ("period.weight=*2", "did you mean weights"),
        ("solver.paths=64", "the same settings"),
        ("period.weights", "expected KEY=VALUE"),
        ("period.weights=1,2", "expected KEY=VALUE"),
        ({"population.volatility": -1}, "volatility: must"),
        (dp.example_market("two-periods"), "equally many"),
    ],
)
def test_a_bad_change_is_refused_before_any_solve(changes, cause):
    with pytest.raises(dp.InputError, match=cause):
        dp.whatif(MARKET, changes)


@pytest.mark.slow
def test_another_cost_starts_from_the_first_solution():
    change = "population.rental_cost=*2"
    deep, grid = dp.whatif(MARKET, change, settings=QUICK), dp.whatif(MARKET, change, solver="grid")
    assert deep.rows[0]["difference"] == pytest.approx(grid.rows[0]["difference"], rel=0.1)
    assert deep.rows[0]["error"] is None  # These settings estimate none.
    assert deep.after.training.history["loss"][0] < deep.before.training.history["loss"][0] / 2


@pytest.mark.slow
@pytest.mark.parametrize("change", ["period.weights=*1", "period.auction=0.02"])
def test_each_difference_is_inside_its_bar(change, record_property):
    deep, grid = (dp.whatif(MARKET, change, solver=name).to_frame() for name in ("deep", "grid"))
    gaps = np.abs(deep["difference"] - grid["difference"])
    record_property("found", (gaps / deep["error"]).round(2).tolist())
    assert np.all(gaps <= deep["error"] + grid["error"] + 1e-9)
    assert deep["error"][0] < 0.01 * deep["before"][0]


def test_an_earlier_run_is_the_baseline_and_is_not_solved_again(tmp_path, monkeypatch):
    dp.solve(MARKET, solver="grid").save(tmp_path / "run")
    solved, fit = [], GridSolver.fit
    monkeypatch.setattr(GridSolver, "fit", lambda *own: solved.append(1) or fit(*own))
    monkeypatch.setattr("deepbsde_pa.store.writer.Writer.add_figures", lambda *_: True)
    arguments = [tmp_path / "run", "--out", tmp_path / "out", "--change=period.auction=0.05"]
    with pytest.raises(SystemExit) as ending:
        main(["whatif", *map(str, arguments), "--solver=grid"])
    price = pd.read_csv(tmp_path / "out" / "whatif.csv").iloc[0]
    assert (ending.value.code, len(solved)) == (0, 1)
    assert [price["before"], price["after"]] == pytest.approx([0.1538, 0.0460], abs=1e-4)


def test_a_comparison_goes_on_from_its_checkpoint_and_refuses_another_change(tmp_path):
    settings = QUICK.replace(estimate_errors=True, anneal_steps=60, refinements=0)
    steps = []

    def compare(change="period.weights=*0.8", stop_after=np.inf, **more):
        def progress(stage, done, total, note):
            steps.extend([done] * (stage == "equilibrium" and done > 0))
            if len(steps) > stop_after:
                raise KeyboardInterrupt

        steps.clear()
        return dp.whatif(MARKET, change, settings=settings, progress=progress, **more)

    unbroken, whole = compare(), len(steps)
    with pytest.raises(KeyboardInterrupt):
        compare(stop_after=whole - 5, checkpoint=tmp_path / "c.npz")
    assert compare(checkpoint=tmp_path / "c.npz").rows == unbroken.rows
    assert len(steps) < whole / 2
    with pytest.raises(dp.InputError, match="the changed market"):
        compare("period.weights=*0.7", checkpoint=tmp_path / "c.npz")
