"""Regenerate every table and figure of the paper, and a report on its claims."""

from paper import figure_1, report, table_1, table_2, table_3, table_4
from paper.output import run_script
from paper.runs import Runs, helpers


def make(runs: Runs) -> None:
    with helpers(runs):
        searches = runs.optimized, runs.single_knot
        for run in (*searches, runs.published, runs.at_published_weight, runs.loss_curve):
            run("grid")  # While there is nothing to draw.
        for script in (table_1, table_2, table_3, table_4, *report.FIGURES[1:]):
            script.make(runs)
        figure_1.make(runs)
        report.write(runs)


if __name__ == "__main__":
    run_script(make)
