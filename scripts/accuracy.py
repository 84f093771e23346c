"""Errors on problems whose solutions are known. Each command prints a table."""

import sys
import time
from typing import Annotated, Any

import numpy as np
import typer

import deepbsde_pa as dp
from deepbsde_pa import han
from deepbsde_pa.files.tables import markdown

app = typer.Typer(add_completion=False, help=__doc__)


@app.command()
def catalogue(seed: int = 0) -> None:
    """Problems A to F, each on its stated grid."""
    from deepbsde_pa import catalogue as c

    rows = []
    for letter, (problem, settings) in c.benchmarks().items():
        row: dict[str, Any] = {"problem": letter, "steps": problem.time_steps[0]}
        if isinstance(problem, c.TeamEffort):
            result = dp.optimize(problem, settings=settings, seed=seed)
            row["weight"] = result.weights[0] / problem.exact_weight() - 1
        else:
            row |= c.errors(result := dp.solve(problem, settings=settings, seed=seed))
        rows.append(row | {"status": result.status})
    print(markdown(rows, ".1e"))


@app.command()
def hard(names: Annotated[list[str] | None, typer.Argument()] = None, seed: int = 0) -> None:
    """The hard problems, with default settings: all, or those whose names start as given."""
    from deepbsde_pa.catalogue import hard_cases

    rows = []
    for name, case in hard_cases().items():
        if not names or any(f"{name},".startswith(f"{start},") for start in names):
            result = dp.solve(case.problem, seed=seed)
            assert result.errors
            row = {"problem": name, "exact": case.y0, "y0": result.y0.item()}
            row |= {"estimate": f"{result.errors['y0']:.2g}", "steps": result.paths.grid.steps[0]}
            if case.spread:
                row["spread"] = f"{result.populations[0].terminal_std / case.spread - 1:+.1%}"
            rows.append(row | {"status": result.status})
            print(rows[-1], result.training.message, file=sys.stderr, flush=True)
    print(markdown(rows))


@app.command()
def models(names: Annotated[list[str] | None, typer.Argument()] = None, seed: int = 0) -> None:
    """The games after other people's models, with default settings: all, or those named."""
    from deepbsde_pa.catalogue import model_cases

    cases, rows = model_cases(), []
    if unknown := set(names or ()) - set(cases):
        sys.exit(f"{', '.join(unknown)}: the models are {', '.join(cases)}")
    for name in names or cases:
        started = time.perf_counter()
        try:
            result = dp.solve(cases[name].game, seed=seed)
            errors = [f"{key} {error:+.2%}" for key, error in cases[name].errors(result).items()]
            status, message = str(result.status), result.training.message
        except (dp.InputError, dp.DivergenceError) as error:
            errors, status, message = [], type(error).__name__, str(error)
        row = {"model": name, "status": status, "errors": ", ".join(errors)}
        rows.append(row | {"seconds": round(time.perf_counter() - started)})
        print(rows[-1], message, file=sys.stderr, flush=True)
    print(markdown(rows))


@app.command("han")
def han_suite(
    seeds: int = 3,
    tuned: bool = True,
    equations: str = ",".join(han.config.CONSTANTS),
    steps: int = 0,
) -> None:
    """The Han-Jentzen-E equations, on their usual time grids unless --steps gives another."""
    rows = []
    for name in equations.split(","):
        config = han.preset(name).changed(**({"num_time_interval": steps} if steps else {}))
        rows.append({"equation": name} | _mean_errors(config, tuned, seeds))
    print(markdown(rows))


@app.command()
def hjb(seeds: int = 3) -> None:
    """HJBLQ as λ grows."""
    configs = {value: han.preset("HJBLQ").changed(**{"lambda": value}) for value in (1, 10, 50)}
    print(
        markdown(
            [{"lambda": v} | _mean_errors(config, True, seeds) for v, config in configs.items()]
        )
    )


def _mean_errors(config: han.Config, tuned: bool, seeds: int) -> dict[str, Any]:
    results = [han.run_baseline(config, tuned=tuned, seed=seed).result for seed in range(seeds)]
    exact = results[0].diagnostics["exact_y0"]
    y0 = [result.y0.item() for result in results]
    row = {
        "reference": f"{exact:.5g}",
        "y0": f"{np.mean(y0):.5g}",
        "error": f"{np.mean(y0) / exact - 1:+.2%}",
    }
    row["spread"] = f"{np.std(y0) / exact:.2%}"
    for key in ("y_path_error", "z_error"):
        if key in results[0].diagnostics:
            row[key] = f"{np.mean([result.diagnostics[key] for result in results]):.1%}"
    return row | {"converged": f"{sum(result.converged for result in results)} of {seeds}"}


@app.command()
def dimension(dims: str = "1,2,5,10,20") -> None:
    """Time and the error in Y₀ on problem C, as the state's dimension grows.

    The horizon is half the usual one, at which the problem is nearly singular in 20 dimensions.
    """
    from deepbsde_pa.catalogue import WholeLaw

    settings, rows = dp.SolverSettings(paths=64, evaluation_paths=64, anneal_steps=1500), []
    settings = settings.replace(scheme="shooting", estimate_errors=False)
    for dim in map(int, dims.split(",")):
        problem, solvers = WholeLaw(dim, 0.25, time_steps=30), ["deep", "picard", "lsmc"]
        found = dp.compare(problem, solvers=solvers, seeds=[0], settings=settings, exact=0.0)
        rows += [{"dimension": dim} | row for row in found.solvers]
    print(markdown(rows, ".3g"))


if __name__ == "__main__":
    dp.configure_tensorflow()
    app()
