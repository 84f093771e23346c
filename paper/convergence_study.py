"""The paper's open question (i), measured: error against time steps, paths and training steps.

One setting varies at a time, on the ten-knot market under the published weights. Errors are
against the grid solver, as root mean squares over three seeds.
"""

from functools import partial

import numpy as np

import deepbsde_pa as dp
from deepbsde_pa.reports.plots.style import panels
from deepbsde_pa.reports.tables import markdown
from paper.output import run_script, save_figure, save_table
from paper.runs import OURS, Runs

RANGES = {
    "time_steps": (6, 13, 26, 52, 104, 208),
    "paths": (4, 16, 64, 256, 1024),
    "max_steps": (25, 50, 100, 200, 400, 800, 1600),
}
AXIS_LABELS = {
    "time_steps": "Time steps",
    "paths": "Paths per population",
    "max_steps": "Training steps",
}
ERRORS = {
    "price_minus_grid": "Price",
    "loss_minus_grid": "Principal's loss",
    "exploitability": "Exploitability",
    "terminal_loss": "Terminal loss",
}


def measure(runs: Runs, market: dp.Market, seed: int) -> list[float]:
    result = runs.cold_solver(market, seed).solve(progress=runs.progress)
    return [result.diagnostics[name] for name in ERRORS]


def errors(runs: Runs, setting: str, value: int) -> dict[str, float]:
    # An annealing longer than the run makes it use exactly `max_steps`.
    changes = {setting: value} | ({"anneal_steps": value} if setting == "max_steps" else {})
    market = runs.market(way=OURS, scheme="shooting", estimate_errors=False, evaluation_batches=16)
    market = market.replace(solver=market.solver.replace(**changes))
    seeds = range(runs.seed, runs.seed + (1 if runs.quick else 3))
    found = [runs.record("errors", market, s, partial(measure, runs, market, s)) for s in seeds]
    return dict(zip(ERRORS, np.sqrt(np.mean(np.square(found), axis=0)).tolist(), strict=True))


def make(runs: Runs) -> None:
    rows = []
    with panels(1, 3, size=(3.5, 3.2), sharey=True) as (figure, all_axes):
        for axes, (setting, values) in zip(all_axes, RANGES.items(), strict=True):
            used = values[:1] if runs.quick else values
            found = [errors(runs, setting, value) for value in used]
            rows += [{"setting": setting, "value": v} | e for v, e in zip(used, found, strict=True)]
            for (name, label), marker in zip(ERRORS.items(), "os^d", strict=True):
                axes.loglog(used, [e[name] for e in found], marker=marker, ms=4, label=label)
            axes.set(xlabel=AXIS_LABELS[setting])
        all_axes[0].set(ylabel="Absolute error")
        figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
        save_figure(runs, figure, "convergence_study")
    save_table(runs, "convergence_study", rows, "Errors of the deep solver.", number_format=".1e")
    print(markdown(rows, ".1e"))


if __name__ == "__main__":
    run_script(make)
