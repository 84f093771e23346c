import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, cli, one_period, write_market

import deepbsde_pa as dp
from deepbsde_pa.files.values import parse_variation
from deepbsde_pa.rec.changes import changed
from deepbsde_pa.studies.whatif import parse_changes

MARKET = one_period(knots=[0.9], weights=[0.3])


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


def test_a_sweep_takes_factors(tmp_path):
    arguments = "--vary", "period.weights=*0.5,*1", "--solver", "grid", "--workers", 1
    market = write_market(tmp_path / "m.toml", MARKET.replace(principal=None))
    run = cli("sweep", market, "--out", tmp_path / "out", *arguments)
    assert (run.returncode, "warning" in run.stderr) == (0, False), run.stderr
    assert pd.read_csv(tmp_path / "out" / "sweep.csv")["w1"].tolist() == [0.15, 0.3]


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
@pytest.mark.parametrize(
    "change", ["period.weights=*1", "period.weights=*0.8", "period.auction=0.02"]
)
def test_each_difference_is_inside_its_bar(change, record_property):
    deep, grid = (dp.whatif(MARKET, change, solver=name).to_frame() for name in ("deep", "grid"))
    gaps = np.abs(deep["difference"] - grid["difference"])
    record_property("found", (gaps / deep["error"]).round(2).tolist())
    assert np.all(gaps <= deep["error"] + grid["error"] + 1e-9)
    assert deep["error"][0] < 0.01 * deep["before"][0]
