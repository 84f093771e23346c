"""What a run says of itself: compliance, tables, and the report."""

import html
import re
from dataclasses import replace

import numpy as np
import pytest
from helpers import FORMAT_1, QUICK, one_period, with_firms, write_market
from scipy.stats import norm

import deepbsde_pa as dp
from deepbsde_pa.core.rounding import with_error

LABELS = {"title": "Solar <i>", "units": {"certificates": "MWh", "money": "$"}, "first_year": 2026}


def text_of(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert not re.search(r"""(src|href)=["'](?!data:)|<script|<link""", page)
    return html.unescape(re.sub(r"<style>.*</style>|<[^>]*>", " ", page, flags=re.DOTALL))


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (185.8964, 1.327, "185.9 +/- 1.3"),
        (-5027830.4, 8462.5, "-5,027,800 +/- 8,500"),
        (0.125856, 0.000279, "0.12586 +/- 0.00028"),
        (-1e-9, 0.01, "0.000 +/- 0.010"),
        (1.23456e-12, 2e-15, "1.2346e-12 +/- 2.0e-15"),
        (0.0, None, "0"),
        (12345.678, None, "12,350"),
    ],
)
def test_a_figure_is_rounded_to_its_error(value, error, shown):
    assert with_error(value, error) == shown


def idle_figures(market, quota, time):
    """Of firms who do nothing, and so end normally distributed."""
    mean = market.column("initial_mean") + market.column("baseline_rate") * time
    std = np.hypot(market.column("initial_std"), market.column("volatility") * time**0.5)
    gap, shares = (quota - mean) / std, market.column("share")
    shortfall = np.sum(shares * std * (gap * norm.cdf(gap) + norm.pdf(gap)))
    return {
        "delivered": 1 - shortfall / quota,
        "in_compliance": np.sum(shares * norm.sf(gap)),
        "shortfall": shortfall,
        "penalty_paid": 0.2 * shortfall,
        "banked": shortfall + np.sum(shares * mean) - quota,
    }


def test_delivery_compliance_and_banking_of_idle_firms():
    dear = dict.fromkeys(("rental_cost", "trading_cost", "expansion_cost"), 1e6)
    last = with_firms(one_period(knots=[0.75], weights=[0.2]), **dear)
    wanted = idle_figures(last, 0.75, 1.0)
    exact = dp.solve(last, solver="grid").to_frame("periods").iloc[0]
    for name, value in (wanted | {"banked": 0}).items():
        assert exact[name] == pytest.approx(value, abs=1e-3)

    two = last.replace(periods=[last.periods[0].replace(quota=0.75)] * 2, market=LABELS)
    found = dp.solve(two, settings=QUICK.replace(time_steps=3, max_steps=20))
    frame = found.to_frame()
    assert [*frame.year] == [2026, 2027]
    for name, value in wanted.items():
        assert frame[name][0] == pytest.approx(value, rel=0.02)
    assert frame.delivered_error.isna().all()  # Only sampling's was measured.
    assert [*found.paths.to_frame()][:6] == [
        "t",
        "population",
        "path",
        "period",
        "inventory",
        "capacity",
    ]


def test_the_report_goes_from_the_findings_to_the_diagnostics(market, tmp_path):
    labelled = dp.load_market(write_market(tmp_path / "m.toml", market.replace(market=LABELS)))
    result = dp.solve(labelled, solver="grid")
    text = text_of(result.save(tmp_path / "run"))
    price = with_error(result.prices[0], result.errors["prices"][0], "±")
    order = "Solar <i>", "This run converged", f"trades at {price} $/MWh", "The price", "2026"
    places = [text.index(words) for words in (*order, "Figures", "Inputs", "Diagnostics")]
    assert places == sorted(places)
    assert dp.load_result(tmp_path / "run").summary() == result.summary()


def test_a_run_that_did_not_converge_says_so_first_and_why(market, tmp_path):
    result = dp.solve(market, solver="grid")
    failed = replace(result, training=dp.Convergence("not_converged", "time ran out"))
    text = text_of(failed.save(tmp_path))
    assert text.index("do not rely on its figures. Time ran out.") < text.index("Findings")


def test_each_entry_of_y0_has_its_own_bar_in_the_table(market):
    result = dp.solve(market, solver="grid")
    errors = result.errors | {"y0": 4.0, "each_y0": [[1.0, 2.0], [3.0, 4.0]]}
    table = replace(result, errors=errors).to_frame("populations")
    assert [[*table.y0_0_error], [*table.y0_1_error]] == errors["each_y0"]


def test_running_and_terminal_costs_stand_apart_where_they_are_known(market):
    result = dp.solve(market, solver="grid")
    own = tuple(replace(one, running_cost=3.0, terminal_cost=3.0) for one in result.populations)
    apart = replace(result, populations=own)
    assert "terminal cost" in repr(apart)
    assert "running" not in repr(apart)
    assert [*apart.to_frame("populations").running_cost] == [0, 0]
    assert apart.summary()["populations"][0]["running_cost"] == 3
    unknown = replace(result, populations=tuple(replace(one, terminal_cost=None) for one in own))
    assert "running and terminal cost" in repr(unknown)


def test_an_older_folder_gains_the_tables():
    stored = dp.load_result(FORMAT_1 / "search")
    search, firms = stored.to_frame("search"), stored.to_frame("populations")
    assert search.loss.iloc[-1] == stored.principal_loss
    assert np.dot(firms.share, firms.cost) == pytest.approx(stored.agent_cost)
    paid = np.dot(firms.share, firms.expected_penalty)
    assert stored.to_frame("periods").penalty_paid.sum() == pytest.approx(paid, rel=0.1)
    with pytest.raises(dp.InputError, match="only one of `optimize`"):
        replace(stored, search=None).to_frame("search")


def test_a_market_of_so_many_firms_gets_its_totals_under_its_note(tmp_path):
    table = {"firms": 1000, "note": "Not calibrated."}
    result = dp.solve(dp.example_market("single-knot").replace(market=table), solver="grid")
    page = (result.save(tmp_path) / "report.html").read_text("utf-8")
    assert page.index("Not calibrated.") < page.index("A certificate trades")
    short = 1000 * result.period_figures["shortfall"][0]
    assert f"The whole market falls short by {short:.1f}" in page
    assert "900" in repr(result).partition("The whole market")[2].splitlines()[2]


def test_a_calibrations_report_has_the_data_and_the_factors(tmp_path):
    market, key = dp.example_market("single-knot"), "population.rental_cost"
    fit = dp.calibrate(market, to=[0.11], fit=[key], solver="grid")
    fit.save(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.index(key) < page.index(f"{fit.factors[key]:.2f}"[:3], page.index(key))
    assert "Model against data" in page and "0.11" in page.partition("observed")[2][:300]
