"""The cases of `score.py`, and how each is judged. `suites.py SUITE CASE SECONDS` runs one.

It uses only documented names, so that it can run any commit that has a suite's feature. Each case
compares some figures with truth from outside the solver. Errors and their bars are relative to a
figure's size.
"""

import json
import resource
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from families import random_long_market, random_market, random_regulator
from planner import prices_without_noise
from processes import RECORDS, ROOT

import deepbsde_pa as dp

NEAR_ZERO = 0.02  # Of the total weight: a smaller price is judged as if it were that large.
SMALL_COST = 0.06  # Likewise, for the cost of a game with an exit or a wall.
REFERENCE_SECONDS = 1200  # Without a limit, a finer run of many periods may take hours.


class Figure(NamedTuple):
    found: Any
    truth: Any
    bar: Any
    """None if the run gives none."""
    least: float = 0.0
    """A smaller truth counts as this large."""


Figures = Iterator[Figure]
Case = tuple[Callable[[], dp.Result], Callable[[Any], Figures]]
"""What is timed, and what compares its result with the truth afterwards."""


def markets(number: str) -> Case:
    """One period, against the grid solver."""
    market = random_market(int(number))

    def figures(result: Any) -> Figures:
        grid = dp.solve(market, solver="grid", settings=dp.SolverSettings(grid_tolerance=1e-4))
        least = NEAR_ZERO * float(grid.weights.sum())
        yield Figure(result.prices, grid.prices, result.errors["prices"], least)

    return lambda: dp.solve(market), figures


def games(number: str) -> Case:
    """Linear-quadratic, against Riccati's equations."""
    from deepbsde_pa.catalogue import random_game

    game = random_game(int(number))

    def figures(result: Any) -> Figures:
        yield Figure(result.y0.item(), game.exact_y0(), result.errors["y0"])
        yield Figure(result.agent_cost, game.exact_cost(), result.errors["agent_cost"])

    return lambda: dp.solve(game), figures


def hard(name: str) -> Case:
    """The catalogue's hard problems, and its games after other people's models."""
    from deepbsde_pa.catalogue import hard_cases, model_cases

    if name in (cases := hard_cases()):
        return _known_y0(cases[name].problem, cases[name].y0)
    model = model_cases()[name]

    def figures(result: Any) -> Figures:
        bars = {"y0": "y0", "cost": "agent_cost", "price": "prices"}
        for key, error in model.errors(result).items():
            size = np.abs(model.known[key]).max()
            bar = np.max(result.errors[bars[key]]) if key in bars else None
            yield Figure(size * (1 + error), size, bar)

    return lambda: dp.solve(model.game), figures


def _known_y0(problem: dp.FBSDE, truth: float) -> Case:
    """A Y₀ near zero is judged against a tenth of Y's size along the paths."""

    def figures(result: Any) -> Figures:
        yield Figure(result.y0.item(), truth, result.errors["y0"], 0.1 * result.y_rms.max())

    return lambda: dp.solve(problem), figures


def searches(number: str) -> Case:
    """The true regret and its estimate, as shares of what regulating gains, by the grid solver."""
    market = random_regulator(int(number))

    def loss(weights: np.ndarray) -> float:
        settings = dp.SolverSettings(evaluation_paths=2)
        result: Any = dp.solve(market.with_weights(weights), solver="grid", settings=settings)
        return result.principal_loss

    def figures(result: Any) -> Figures:
        # The best may be a hard quota, which only ever larger weights come near.
        starts = market, *(market.with_weights(factor * result.weights) for factor in (1, 10))
        own = loss(result.weights)
        least = min(own, *(loss(dp.optimize(start, solver="grid").weights) for start in starts))
        idle = loss(0 * result.weights)
        gain = idle - least or loss(market.periods[0].weight_vector()) - least
        yield Figure(gain + least - own, gain, result.errors["regret"])

    return lambda: dp.optimize(market), figures


def periods(number: str) -> Case:
    """Without noise, against the planner's programme. Else against a finer run on another seed.

    That run is long, so the first commit to be scored makes it for all.
    """
    market, kept = random_long_market(int(number)), RECORDS / f"periods-{number}.npy"

    def figures(result: Any) -> Figures:
        if market.column("volatility").any():
            if not kept.exists():
                half = market.solver.accuracy / 2
                finer = market.solver.replace(accuracy=half, time_limit=REFERENCE_SECONDS)
                np.save(kept, dp.solve(market, settings=finer, seed=1).prices)
            truth = np.load(kept)
        else:
            truth = prices_without_noise(market)
        least = NEAR_ZERO * float(result.weights.max())
        yield Figure(result.prices, truth, result.errors["prices"], least)

    return lambda: dp.solve(market), figures


def common(name: str) -> Case:
    """Under a common noise, against closed forms."""
    from deepbsde_pa import catalogue

    if name == "squared mean":
        return _known_y0(problem := catalogue.SquaredMean(), problem.exact_y0())
    market = dp.example_market()
    firms = [one.replace(common_volatility=0.1) for one in market.populations]
    kappa = float(name.removeprefix("weather "))
    game = catalogue.QuadraticWeather(market.replace(populations=firms), kappa)

    def figures(result: Any) -> Figures:
        yield Figure(result.prices, game.exact_price(), result.errors["prices"])

    return lambda: dp.solve(game), figures


def volatility(name: str) -> Case:
    """A controlled volatility, a prize or several targets, against closed forms."""
    from volatility_cases import CASES

    game = CASES[name]()

    def figures(result: Any) -> Figures:
        yield Figure(result.agent_cost, game.exact_cost(), result.errors["agent_cost"])
        if hasattr(game, "exact_y0"):
            yield Figure(result.y0.item(), game.exact_y0(), result.errors["y0"], result.y_rms.max())

    return lambda: dp.solve(game), figures


def boundaries(name: str) -> Case:
    """Exits and walls, against closed forms and finite differences."""
    from boundary_cases import CASES

    make, reference = CASES[name]

    def figures(result: Any) -> Figures:
        exact, errors = reference(), result.errors
        yield Figure(result.agent_cost, exact.cost, errors["agent_cost"], SMALL_COST)
        yield Figure(result.y0.item(), exact.y0, errors["y0"])
        yield Figure(result.populations[0].exited, exact.exited, errors.get("exited"), 1)

    return lambda: dp.solve(make()), figures


def contracts(name: str) -> Case:
    """The best of all contracts, against closed forms."""
    from contract_cases import CASES

    case = CASES[name]

    def figures(result: Any) -> Figures:
        yield Figure(result.principal_loss, case.loss, result.errors["principal_loss"])

    return lambda: dp.best_contract(case.make(), observed=case.observed), figures


def classical(name: str) -> Case:
    """The Han–Jentzen–E equations by tuned shooting, on their usual time grids."""
    from deepbsde_pa import han

    def figures(result: Any) -> Figures:
        yield Figure(result.y0.item(), result.diagnostics["exact_y0"], None)

    return lambda: han.run_baseline(han.preset(name), tuned=True).result, figures


SUITES = {f.__name__: f for f in (markets, games, hard, searches, periods, common, classical)}
SUITES |= {f.__name__: f for f in (volatility, boundaries, contracts)}


def judged(suite: str, name: str) -> dict[str, Any]:
    """Its time and memory are those of the whole process, until the result is there."""
    run, figures = SUITES[suite](name)
    try:
        result = run()
    except (dp.InputError, dp.DivergenceError) as error:
        return {"status": type(error).__name__, "message": str(error), **_usage()}
    # The solver is scored as if no reference could overrule it.
    overruled = "reference" in result.diagnostics.get("failed_checks", ())
    row: dict[str, Any] = {"status": "converged" if overruled else result.status, **_usage()}
    resource.setrlimit(resource.RLIMIT_CPU, (resource.RLIM_INFINITY,) * 2)  # For the reference.
    errors, bars, covered = [], [], []
    for found, truth, bar, least in figures(result):
        size, gap = np.maximum(np.abs(truth), least), np.abs(np.subtract(found, truth))
        errors.append(float(np.max(gap / size)))
        if bar is not None and None not in np.ravel(bar):
            bars.append(float(np.max(bar / size)))
            covered.append(bool(np.all(gap <= bar)))
    row |= {"error": max(errors), "bar": max(bars, default=None)}
    row["covered"] = all(covered) if covered else None
    return row | {"message": "; ".join(result.failures) or result.training.message}


def _usage() -> dict[str, float]:
    usage = resource.getrusage(resource.RUSAGE_SELF)
    unit = 2**30 if sys.platform == "darwin" else 2**20
    return {"seconds": usage.ru_utime + usage.ru_stime, "GiB": usage.ru_maxrss / unit}


if __name__ == "__main__":
    sys.path += [str(ROOT / "tests"), str(ROOT / "tests" / "control")]  # For the shared cases.
    dp.configure_tensorflow()
    suite, case, limit = sys.argv[1:]
    resource.setrlimit(resource.RLIMIT_CPU, (int(limit), resource.RLIM_INFINITY))
    print(json.dumps(judged(suite, case)))
