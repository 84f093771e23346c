"""Regenerate every table and figure of the paper, and a report on its claims."""

from paper import report, table_1, table_2, table_3, table_4
from paper.output import run_script
from paper.runs import Runs


def make(runs: Runs) -> None:
    for script in (table_1, table_2, table_3, table_4, report):  # The report draws the figures.
        script.make(runs)


if __name__ == "__main__":
    run_script(make)
