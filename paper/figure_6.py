"""Figure 6: rates (top) and running totals (bottom) of expansion, rental and trading."""

from scipy.integrate import cumulative_trapezoid

from deepbsde_pa.reports.plots import panels as draw
from deepbsde_pa.reports.plots.style import panels, population_legend
from paper.output import LABELS, all_contracts, run_script, save_figure
from paper.runs import Runs

AXIS_LABELS = {
    "expansion": (r"Expansion rate $\alpha_t$", "Capacity built"),
    "rental": ("Rental rate $g_t$", "Rented generation"),
    "trading": (r"Trading rate $\Gamma_t$", "Net purchases"),
}


def make(runs: Runs) -> None:
    for suffix, result in all_contracts(runs):
        paths = result.paths
        with panels(2, 3, size=(3.4, 2.7)) as (figure, axes):
            for column, (control, (rate_label, total_label)) in enumerate(AXIS_LABELS.items()):
                rate = paths.controls[control]
                total = cumulative_trapezoid(rate, paths.t, axis=0, initial=0)
                draw.sample_paths(axes[column], paths.t, rate, rate_label)
                draw.sample_paths(axes[column + 3], paths.t, total, total_label)
            population_legend(axes[0], [p.name for p in result.populations])
            save_figure(runs, figure, f"figure_6{suffix}", LABELS[suffix])


if __name__ == "__main__":
    run_script(make)
