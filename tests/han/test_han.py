import csv
import json
import runpy

import numpy as np
import pytest
import tensorflow as tf
from helpers import QUICK, ROOT, cli
from scipy.stats import chi2

import deepbsde_pa as dp
from deepbsde_pa import han
from deepbsde_pa.catalogue import Linear
from deepbsde_pa.han.classic import clipped_loss
from deepbsde_pa.han.run import TUNED
from deepbsde_pa.networks.coefficients import Coefficients
from deepbsde_pa.networks.penalty import Penalty

NO_PENALTY = Penalty.of(None, "float64")
CONFIG = {
    "eqn_config": {
        "_comment": "small",
        "eqn_name": "HJBLQ",
        "total_time": 0.5,
        "dim": 2,
        "num_time_interval": 6,
    },
    "net_config": {
        "y_init_range": [3, 4],
        "num_hiddens": [7],
        "lr_values": [0.05, 0.002, 1e-12],
        "lr_boundaries": [400, 800],
        "num_iterations": 1000,
        "batch_size": 63,
        "valid_size": 101,
        "logging_frequency": 100,
        "dtype": "float64",
        "verbose": True,
    },
}


@pytest.mark.parametrize(("dim", "lam"), [(100, 1), (100, 10), (3, 0.3), (1, 50)])
def test_the_hjb_integral_against_chi_squared(dim, lam):
    equation = han.preset("HJBLQ", dim).changed(**{"lambda": lam}).equation()
    expected = chi2(dim).expect(lambda c: ((1 + 2 * c) / (1 + dim)) ** -lam)
    y0 = np.log((1 + dim) / 2) - np.log(expected) / lam
    assert equation.exact(0, np.zeros((dim, 1, 1)))[0].item() == pytest.approx(y0, abs=1e-5)


@pytest.mark.parametrize("name", ["HJBLQ", "BurgersType", "QuadraticGradient", "ReactionDiffusion"])
def test_each_known_solution_satisfies_its_pde(name):
    """By Itô's formula the driver is uₜ + σ²Δu/2, and Z is σ∇u."""
    equation, t, h = han.preset(name, 3).equation(), 0.1, 1e-3
    f, sigma = (
        Coefficients(equation, equation.time_grid(), "float64"),
        {"HJBLQ": 2**0.5, "BurgersType": 3}.get(name, 1),
    )
    x = np.random.default_rng(0).normal(size=(3, 1, 5))
    y, z = equation.exact(t, x)
    up, down = (
        np.array([equation.exact(t, x + s * e[:, None, None])[0][0] for e in np.eye(3)])
        for s in (h, -h)
    )
    in_time = (equation.exact(t + h, x)[0] - equation.exact(t - h, x)[0]) / (2 * h)
    state = f.state(*(tf.constant(v, tf.float64) for v in (t, x, y, z)), 0, NO_PENALTY)
    np.testing.assert_allclose(z[0], sigma * (up - down) / (2 * h), atol=1e-5)
    np.testing.assert_allclose(
        f.driver(state), in_time + sigma**2 / 2 * (up + down - 2 * y).sum(0) / h**2, atol=1e-4
    )
    end = f.state(*(tf.constant(v, tf.float64) for v in (equation.horizon, x, y, z)), 0, NO_PENALTY)
    np.testing.assert_allclose(
        f.target(end, None), equation.exact(equation.horizon, x)[0], atol=1e-6
    )


@pytest.mark.slow
def test_one_asset_and_one_rate_is_black_scholes():
    config = han.preset("PricingDiffRate", 1).changed(
        borrowing_rate=0.04, low_strike=100, high_strike=1000
    )
    assert han.run_baseline(config, tuned=True).y0 == pytest.approx(6.6271, rel=0.01)


def test_the_loss_turns_linear_beyond_fifty():
    assert float(clipped_loss(tf.constant([3.0, -60.0]))) == (9 + 2500 + 1000) / 2


@pytest.mark.slow
def test_a_configuration_file_is_honoured_key_by_key(tmp_path):
    (tmp_path / "c.json").write_text(json.dumps(CONFIG), encoding="utf-16")
    run = cli("baseline", "c.json", "--out", "run", cwd=tmp_path)
    with (tmp_path / "run" / "training_history.csv").open() as file:
        header, *rows = csv.reader(file)
    steps, _, y0, _ = np.array(rows, float).T
    assert header == ["step", "loss_function", "target_value", "elapsed_time"]
    assert steps.tolist() == list(range(0, 1001, 100))
    assert run.stderr.count("Y0") >= 11
    assert 3 <= y0[0] <= 4
    assert abs(y0[-1] - y0[-2]) < 1e-8 < abs(y0[-3] - y0[-4])
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert summary["y0"] == pytest.approx(summary["diagnostics"]["exact_y0"], abs=0.04)
    model = dp.load_model(tmp_path / "run" / "model.keras")
    assert [(tuple(k.shape), k.dtype) for k in model.kernels] == [
        ((5, 2, 7), "float64"),
        ((5, 7, 2), "float64"),
    ]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"eqn_name": "HJB"}, "not one of HJBLQ"),
        ({"lambd": 2}, "did you mean lambda"),
        ({"lambda": 0}, "lambda: must be greater than 0"),
        ({"lr_boundaries": [5]}, "one more entry"),
        ({"dim": 10_000, "num_time_interval": 10_000}, "GiB of memory"),
    ],
)
def test_a_bad_configuration_is_named(changes, message):
    with pytest.raises(dp.InputError, match=message):
        han.preset("HJBLQ").changed(**changes)


@pytest.mark.slow
def test_y0_follows_lambda_or_says_that_it_has_not_converged():
    settings = TUNED.replace(paths=32, anneal_steps=300)
    mild, harsh = (
        han.run_baseline(han.preset("HJBLQ").changed(**{"lambda": v}), tuned=settings)
        for v in (10, 50)
    )
    assert mild.result.converged
    assert mild.y0 == pytest.approx(4.49293, rel=0.006)
    assert not harsh.result.converged
    assert "too rare" in harsh.result.training.message


def test_a_false_claim_to_be_decoupled_is_caught():
    with pytest.raises(dp.InputError, match="decoupled is true, but"):
        dp.solve(type("Coupled", (Linear,), {"decoupled": True})(), settings=QUICK)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "y0"),
    [("HJBLQ", 4.59016), ("PricingDiffRate", 21.172), ("BurgersType", 0.5)],
)
def test_tuned_accuracy(name, y0):
    """PricingDiffRate's value is from `scripts/two_rates.py`: the published 21.299 is too high.

    `scripts/score.py run classical` has the other equations.
    """
    found = np.mean([han.run_baseline(han.preset(name), tuned=True, seed=s).y0 for s in range(3)])
    assert found == pytest.approx(y0, rel=0.002 if name == "HJBLQ" else 0.006)


@pytest.mark.slow
def test_the_price_under_two_rates_is_near_its_bounds():
    config = han.preset("PricingDiffRate").changed(dim=10, borrowing_rate=0.08, low_strike=110)
    bounds = runpy.run_path(str(ROOT / "scripts" / "two_rates.py"))["bounds"](config)
    found = np.mean([han.run_baseline(config, tuned=True, seed=s).y0 for s in range(3)])
    assert bounds["lower"] <= bounds["upper"] < 1.002 * bounds["lower"]
    assert found == pytest.approx(bounds["lower"], rel=0.006)
