import json

import numpy as np
import pytest
from helpers import cli, one_period, write_market

import deepbsde_pa as dp
from deepbsde_pa.inputs.prices import observed_prices
from deepbsde_pa.rec.changes import changed
from deepbsde_pa.studies.factors import Factors

MARKET, KEY = one_period(knots=[0.9], weights=[0.3]), "population.rental_cost"
YEARS = dp.example_market("six-years")


def price(factor):
    return dp.solve(changed(MARKET, {KEY: f"*{factor}"}), solver="grid").prices[0]


def test_the_command_finds_a_factor_and_writes_the_fitted_market(tmp_path):
    (tmp_path / "p.csv").write_text(f"period,price\n1,{price(0.4)}\n")
    arguments = ["calibrate", write_market(tmp_path / "m.toml", MARKET), "--to", tmp_path / "p.csv"]
    arguments += ["--fit", KEY, "--solver", "grid", "--out", out := tmp_path / "out"]
    run = cli(*arguments)
    assert run.returncode == 0, run.stderr
    assert json.loads((out / "calibration.json").read_bytes())["factors"] == pytest.approx(
        {KEY: 0.4}, rel=0.002
    )
    fitted = dp.load_market(out / "market.toml").column("rental_cost")
    assert fitted == pytest.approx(0.4 * MARKET.column("rental_cost"), rel=0.002)
    assert (out / "calibration.png").exists()
    resumed = cli(*arguments, "--resume")
    assert (resumed.returncode, resumed.stdout, "trying" in resumed.stderr) == (
        0,
        run.stdout,
        False,
    )
    assert "--fit changed" in cli(*arguments, "--resume", "--fit", "population.volatility").stderr


def test_a_time_limit_ends_the_fit_and_it_goes_on_from_there(tmp_path):
    arguments = {"solver": "grid", "checkpoint": tmp_path / "fit.npz"}
    short = dp.calibrate(MARKET, [price(2)], KEY, settings={"time_limit": 1e-3}, **arguments)
    assert (short.solves, "time_limit" in short.result.training.message) == (1, True)
    assert dp.calibrate(MARKET, [price(2)], KEY, **arguments).factors[KEY] == pytest.approx(
        2, rel=0.002
    )


CAPPED = one_period(knots=[0.9], weights=[0.3], price_cap=0.1)


@pytest.mark.parametrize(
    ("market", "observed", "keys", "cause"),
    [
        (MARKET, 0.4, [KEY], "cannot be reached"),
        (CAPPED, 0.12, [KEY], "above the price_cap of 0.1"),
        (MARKET, 0.15, ["population[1].expansion_cost", "population.baseline_rate"], "more keys"),
    ],
)
def test_a_fit_that_means_nothing_says_why(market, observed, keys, cause):
    found = dp.calibrate(market, [observed], keys, solver="grid")
    assert not found.converged
    assert cause in found.result.training.message
    assert "hardly depend" not in found.result.training.message


@pytest.mark.parametrize(("key", "factor"), [(KEY, 0.1), ("population.baseline_rate", 1.3)])
def test_a_fit_gets_away_from_a_cap_that_binds_at_the_start(key, factor):
    prices = dp.solve(changed(MARKET, {key: f"*{factor}"}), solver="grid").prices
    found = dp.calibrate(CAPPED, prices, key, solver="grid")
    assert found.converged
    assert found.factors[key] == pytest.approx(factor, rel=0.005)


def test_a_fitted_quota_takes_its_knot_along():
    prices = dp.solve(one_period(knots=[0.99], weights=[0.3]), solver="grid").prices
    market = one_period(knots=[0.9], weights=[0.3], quota=0.9)
    found = dp.calibrate(market, prices, "period.quota", solver="grid")
    (period,) = found.market.periods
    assert [period.quota, *period.knots] == pytest.approx([0.99, 0.99], rel=0.002)
    assert "moves with it" in str(found)


def test_a_weak_factor_that_a_strong_one_can_undo_is_not_called_idle():
    slopes = np.outer([1, 1, 2], [1, 0.05, 0])
    factors = Factors(lambda x: slopes @ x + 0.1 * slopes[:, 0], 3, noise=0.005, step=0.01)
    assert factors.fit()
    assert factors.undetermined("abc") == [["c"], ["a", "b"]]


@pytest.mark.parametrize(("overlap", "groups"), [(0.0, []), (1.0, [["a", "b"]])])
def test_noisy_slopes_tell_factors_apart_only_if_they_differ(overlap, groups):
    rng, known, truth = np.random.default_rng(0), {}, np.log([1.5, 0.7])
    slopes = np.c_[np.full(6, 0.5), np.linspace(0, 0.6, 6) * (1 - overlap) + 0.2 * overlap]

    def misfit(x):
        return known.setdefault(
            x.tobytes(), np.expm1(slopes @ (x - truth)) + rng.normal(0, 0.001, 6)
        )

    factors = Factors(misfit, 2, noise=0.005, step=0.2)
    assert factors.fit()
    assert len(known) <= 10
    assert factors.undetermined("ab") == groups
    assert np.all(np.abs(factors.x - truth) < factors.errors(0.001))


@pytest.mark.parametrize(
    "text",
    [
        "period,price,price_std\n1,180.5,20\n3,170,\n",
        "Year;Price ($/MWh);Price std\n2026;180,5;20\n2028;170;\nAverage;175,25;\n",
        "period,1,3\nprice,$180.50,$170\nprice_std,20,\n",
    ],
)
def test_prices_are_read_as_populations_are(text, tmp_path):
    (tmp_path / "p.csv").write_text(text)
    wanted = np.full((2, 6), np.nan)
    wanted[0, 0], wanted[1, 0], wanted[0, 2] = 180.5, 20, 170
    np.testing.assert_array_equal(observed_prices(tmp_path / "p.csv", YEARS), wanted)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("period,price\n7,180\n", "from 1 to 6, or a year from 2026"),
        ("period,price\n1,180\n2026,170\n", "given twice"),
        ("period,price\n2,dear\n", "line 2, price"),
        ("period,price ($/kWh)\n1,0.18\n", "mixes"),
        ("period,price\n1,1,180\n2,170\n", "comma|no header"),
        ("when,cost\n1,180\n", "no header row"),
    ],
)
def test_a_bad_table_is_refused_by_its_place(text, cause, tmp_path):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(dp.InputError, match=cause):
        observed_prices(tmp_path / "p.csv", YEARS)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [([], "at least one"), ([KEY, KEY], "twice"), (["population.common_volatility"], "is 0")],
)
def test_a_bad_key_is_refused(keys, cause):
    with pytest.raises(dp.InputError, match=cause):
        dp.calibrate(MARKET, [0.1], keys)


@pytest.mark.slow
def test_two_factors_from_six_prices(record_property):
    """Without banking, early prices show the cost of rental, and late ones that of building."""
    firm = MARKET.populations[1].replace(share=1, initial_mean=0, expansion_cost=10)
    quotas = 0.7 + 0.05 * np.arange(6)
    periods = [
        dp.Period(length=1, knots=[q], weights=[0.3], quota=q, banking=False) for q in quotas
    ]
    market = MARKET.replace(periods=periods, populations=[firm], solver={"accuracy": 0.02})
    truth = {KEY: 1.4, "population.expansion_cost": 0.7}
    prices = dp.solve(changed(market, {k: f"*{v}" for k, v in truth.items()}), seed=1).prices
    found = dp.calibrate(market, prices, [*truth])
    record_property("found", [found.factors, found.errors, found.solves])
    assert found.converged
    assert found.factors == pytest.approx(truth, rel=0.05)
