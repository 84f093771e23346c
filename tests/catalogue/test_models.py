"""The models' known values, each from a small solver of its own; and the deep solver on them."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_bvp, solve_ivp
from scipy.linalg import solve_banded
from scipy.optimize import brentq
from scipy.stats import norm

import deepbsde_pa as dp
from deepbsde_pa.catalogue import model_cases

MODELS = model_cases()


def flock():
    return {"y0_rms": 2 * np.tanh(100), "cost": 2 * np.tanh(100) + 0.005 * np.log(np.cosh(100))}


def sellers():
    def change(t, v):
        a = np.maximum(v[3:], 0) / 0.012
        return np.r_[-a, -8e-5 * v[:3] - 0.001 * np.dot([0.25, 0.5, 0.25], a)]

    def ends(first, last):
        return np.r_[first[:3] - [500, 750, 1000], last[3:] - 0.02 * last[:3]]

    return {"y0": solve_bvp(change, ends, np.linspace(0, 60, 200), np.ones((6, 200))).y[3:, 0]}


def exponential():
    cost = np.exp(-0.5 + 0.5**2 + 0.5**2 / 2)  # exp(−a + a² + σ²/2), which is least at a = ½.
    return {"y0": [-cost, 2 * cost], "cost": cost}


def savers():
    """Without the noise, which hardly matters. With F′ = (1.5m − 0.1)F from 1, FY is constant.

    So X = F·(X₀ + t/Y₀), and the terminal condition is a quadratic equation for Y₀.
    """
    starts = 0.5 + 0.5 * norm.ppf((np.arange(20_000) + 0.5) / 20_000)

    def y0(growth):
        half = growth * (growth * starts - 5) / 2
        return half - np.sqrt(half**2 + growth**2)

    def final_growth(guess):
        spent = np.mean(1 / y0(guess))
        found = solve_ivp(
            lambda t, f: (1.5 * f * (0.5 + t * spent) - 0.1) * f, (0, 1), [1.0], rtol=1e-8
        )
        return found.y[0, -1]

    growth = brentq(lambda guess: final_growth(guess) - guess, 1.5, 3.5)
    return {"y0": y0(growth).mean(), "final_mean": 5 + y0(growth).mean() / growth}


def banks():
    """Given W⁰, X is normal, and Y = η(X − m) + μ."""

    def change(t, v):
        variance, eta, mu, _ = v
        lead = norm.ppf(0.6) * np.sqrt(variance)
        spread = 0.91 - 2 * (3 + eta) * variance
        return np.array([spread, eta**2 + 6 * eta - 9, 3 * mu + 9 * lead, 3 * lead - mu])

    def ends(first, last):
        lead = norm.ppf(0.6) * np.sqrt(last[0])
        return np.array([first[0] - 4, last[1] - 0.1, last[2] + 0.1 * lead, first[3]])

    found = solve_bvp(change, ends, np.linspace(0, 1, 50), np.ones((4, 50)), tol=1e-6).y
    return {"y0": found[2, 0], "final_mean": found[3, -1]}


def crowd(size=64, steps=400):
    """By Cole–Hopf: the value is −ln φ, and the density φψ, where φ and ψ solve heat equations."""
    angle, waves = 2 * np.pi * np.arange(size) / size, 2 * np.pi * np.fft.fftfreq(size, 1 / size)
    place, dt = 2 * np.pi**2 * np.cos(angle) ** 2 - (2 * np.pi**2 + 2) * np.sin(angle), 0.2 / steps

    def filtered(values, factors):
        return np.fft.ifft(np.fft.fft(values) * factors).real

    def run(start, decays):
        found, heat = [start], np.exp(-dt * waves**2 / 2)
        for now, then in pairwise(decays):
            found.append(then * filtered(now * found[-1], heat))
        return np.array(found)

    density = np.ones((steps + 1, size))
    for _ in range(8):
        cost = place + np.log(filtered(density, np.exp(-((0.05 * waves) ** 2) / 2)))
        phi = run(np.ones(size), np.exp(-dt * cost / 2)[::-1])[::-1]
        density = phi * run(1 / phi[0], np.exp(-dt * cost / 2))
    value = -np.log(phi[0])
    return {"y0_rms": filtered(value, 1j * waves).std(), "cost": value.mean()}


def producers(smoothing=0.0, h=0.002, steps=400):
    """The agents' best Markov chain on a mesh, implicit in time, to a fixed point of E[a]."""
    x, dt = np.arange(0, 1.2, h), 2 / steps
    active = np.tanh(x / smoothing) if smoothing else 1.0 * (x > 0)
    start = np.clip((0.2 - np.abs(x - 0.3)) / h + 0.5, 0, 1) * h / 0.4

    def chain(a):
        """The diagonals of 1 − dt · generator, by the state that a move leaves."""
        spread, sold = (0.1 * active / h) ** 2 / 2, a * active / h / 2
        up, down = dt * (spread - sold) * (x < x[-1]), dt * (spread + sold)
        return np.array([-down, 1 + up + down, -up])

    supply = np.zeros(steps)
    for _ in range(12):
        value, sales = 0 * x, np.zeros((steps, len(x)))
        for n in reversed(range(steps)):
            discount, margin = np.exp(-0.2 * (n + 0.5) * dt), active - supply[n] / 2
            a = sales[n] = np.maximum(margin + active * np.gradient(value, h) / discount, 0) / 2
            down, stay, up = chain(a)
            rows = [np.roll(up, 1), stay, np.roll(down, -1)]
            value = solve_banded((1, 1), rows, value - dt * discount * a * (margin - a))
        mass = start
        for n, a in enumerate(sales):
            mass = solve_banded((1, 1), chain(a), mass)
            supply[n] = mass @ a
    return {"y0": start @ np.gradient(value, h), "cost": start @ value}


def wells():
    """With P the mean price, an agent's best end minimises (X_T − X₀ + P)²/2 + g(X_T)."""
    starts, ends = (np.arange(2000)[:, None] + 0.5) / 2000, np.linspace(0, 1, 1001)
    final = 25 * (ends - 0.25) ** 2 * (ends - 0.75) ** 2

    def excess(price):
        best = ends[np.argmin((ends - starts + price) ** 2 / 2 + final, axis=1)]
        return best.mean() - 0.5 - (1 - np.cos(10)) / 10

    return {"price": brentq(excess, -1, 0, xtol=1e-5)}


SOLVERS = {f.__name__: f for f in (flock, sellers, exponential, savers, banks, crowd, producers)}
SOLVERS |= {"smooth producers": lambda: producers(0.05), "wells": wells}


@pytest.mark.parametrize("name", MODELS)
def test_the_known_values_are_right(name):
    found = SOLVERS[name]()
    for figure, known in MODELS[name].known.items():
        np.testing.assert_allclose(known, found[figure], rtol=2e-3)


CAUSES = {"producers": "jump", "wells": "ridge", "crowd": "time steps; raise refinements"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["flock", "sellers", "savers"])
def test_a_model_is_solved(name, record_property):
    """`scripts/score.py run hard` has the others."""
    result = dp.solve(MODELS[name].game)
    errors = MODELS[name].errors(result)
    record_property("found", [errors, result.training.message])
    assert result.converged, result.training.message
    assert max(map(abs, errors.values())) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", CAUSES)
def test_the_cause_is_named_where_it_is_not(name):
    result = dp.solve(MODELS[name].game, settings={"refinements": 1})
    assert not result.converged
    assert CAUSES[name] in result.training.message
