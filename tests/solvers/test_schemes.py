import numpy as np
import pytest
import tensorflow as tf
from helpers import QUICK
from scipy.stats import chi2

import deepbsde_pa as dp
from deepbsde_pa.catalogue import (
    Barenblatt,
    Basket,
    Crowd,
    Linear,
    Oscillating,
    RotatedQuadratic,
    SquaredMean,
)
from deepbsde_pa.networks.coefficients import Coefficients
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.verification.known import known_errors

SCHEMES = ["dbdp", "splitting", "fbsnn"]


@pytest.mark.parametrize("problem", [RotatedQuadratic(4, draw=3), Basket(4, draw=3)], ids=type)
def test_each_formula_satisfies_its_equation(problem):
    """By Itô's formula, the driver is the generator applied to u, and Z is σᵀ∇u."""
    f, t, h = Coefficients(problem, problem.time_grid(), "float64"), 0.3, 1e-3
    x = problem.initial_state(None) * np.random.default_rng(0).uniform(0.8, 1.2, (4, 1, 5))

    def state(t):
        fields = (tf.constant(v, tf.float64) for v in (t, x, *problem.exact(t, x)))
        return f.state(*fields, 0, Penalty.of(None, "float64"))

    def u(shift=0.0, t=t):
        return problem.exact(t, x + np.asarray(shift))[0]

    s = state(t)
    moves = [h * f.diffusion(s, tf.constant(e[:, None, None] + 0 * x)) for e in np.eye(4)]
    up, down = (np.array([u(side * move) for move in moves]) for side in (1, -1))
    along = (u(h * f.drift(s), t + h) - u(-h * f.drift(s), t - h)) / (2 * h)
    np.testing.assert_allclose(s.z[0], (up - down)[:, 0] / (2 * h), atol=1e-4)
    np.testing.assert_allclose(
        f.driver(s), along + (up + down - 2 * u()).sum(0) / h**2 / 2, atol=1e-4
    )
    np.testing.assert_allclose(f.target(state(1.0), None), u(t=1.0), atol=1e-5)


@pytest.mark.parametrize(
    "scheme", ["dbdp", *(pytest.param(name, marks=pytest.mark.slow) for name in SCHEMES[1:])]
)
def test_a_scheme_learns_y_and_z_and_its_model_opens(scheme, tmp_path):
    result = dp.solve(RotatedQuadratic(3, 0.2, 0.8, draw=1), solver=scheme, settings=QUICK)
    found = known_errors(result)
    assert abs(found["y0_error"]) < 0.04
    assert found["z_error"] < 0.2
    model = dp.load_model(result.save(tmp_path) / "model.keras")
    y0, _ = model((result.paths.x, result.paths.y))
    np.testing.assert_allclose(y0[0], result.paths.y[0], rtol=1e-4)


@pytest.mark.slow
def test_a_scheme_that_misses_its_accuracy_says_so():
    settings = QUICK.replace(estimate_errors=True, time_steps=4, anneal_steps=2)
    result = dp.solve(RotatedQuadratic(3), solver="dbdp", settings=settings)
    assert not result.converged
    assert result.errors["y0"] > abs(result.y0.item() - result.problem.exact_y0()) > 0.05


@pytest.mark.parametrize("scheme", SCHEMES)
def test_what_a_scheme_cannot_solve_is_refused_by_name(scheme):
    for problem in (SquaredMean(), Crowd().planner()):
        with pytest.raises(dp.InputError, match=f"{scheme} cannot"):
            dp.make_solver(problem, scheme)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_mean_field_problems_go_through_picard(scheme):
    result = dp.solve(Linear(), solver=scheme, settings=QUICK)
    assert abs(known_errors(result)["y0_error"]) < 0.02
    market = dp.solve(dp.example_market("two-periods"), solver=scheme, settings=QUICK)
    np.testing.assert_allclose(market.prices, [0.16992, 0.14201], rtol=0.06)


@pytest.mark.slow
def test_a_hundred_dimensions_without_symmetry():
    found = known_errors(dp.solve(RotatedQuadratic(100)))
    assert abs(found["y0_error"]) < 0.005
    assert found["z_error"] < 0.1


class RootNorm(dp.FBSDE):
    """∂u/∂t = Δu − ‖∇u‖², from u = ‖x‖^½."""

    def initial_state(self, normal):
        return 0.0

    def drift(self, s):
        return 0.0

    def diffusion(self, s, dw):
        return 2**0.5 * dw

    def driver(self, s):
        return tf.reduce_sum(s.z**2, axis=1) / 2

    def terminal(self, s):
        return tf.reduce_sum(s.x**2, axis=0) ** 0.25

    def exact_y0(self):
        law = chi2(self.state_dim, scale=2 * self.horizon)
        return -np.log(law.expect(lambda square: np.exp(-(square**0.25))))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "problem", "steps", "y0", "tolerance"),
    [
        ("dbdp", Oscillating(horizon=2), 240, 1.46332, 0.02),
        (
            "splitting",
            RootNorm(state_dim=10, adjoint_dim=1, noise_dim=10, horizon=1 / 3),
            8,
            None,
            0.005,
        ),
        ("fbsnn", Barenblatt(), 50, None, 0.005),
    ],
    ids=SCHEMES,
)
def test_a_published_example(scheme, problem, steps, y0, tolerance, record_property):
    settings = dp.SolverSettings(time_steps=steps, estimate_errors=False, evaluation_batches=2)
    found = dp.solve(problem, solver=scheme, settings=settings).y0.item()
    record_property("found", found)
    assert found == pytest.approx(y0 or problem.exact_y0(), rel=tolerance)
