"""Regenerate every table and figure of the paper, and a report on its claims."""

from paper import report
from paper.output import run_script
from paper.runs import Runs


def make(runs: Runs) -> None:
    runs.compute_all()
    report.make(runs)


if __name__ == "__main__":
    run_script(make)
