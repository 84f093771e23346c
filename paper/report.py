"""One self-contained page: every figure, and the paper's claims beside our results."""

from importlib import import_module

from deepbsde_pa.core.atomic import write_text
from deepbsde_pa.reports.html import Section, page
from paper import published
from paper.claims import HOLDS, judge
from paper.output import QUICK_NOTICE, run_script, save_table
from paper.runs import Runs

FIGURES = [import_module(f"paper.figure_{number}") for number in range(1, 9)]
INTRODUCTION = (
    "An independent reproduction of Campbell, Chen, Shrivats and Jaimungal, Deep Learning for "
    "Principal-Agent Mean Field Games (arXiv:2110.01127). Each claim of its results section is "
    "restated here in our words, and tested twice: on the deep solver, and on a grid solver that "
    "uses neither nets nor sampling. A claim holds when both pass the stated test; those about "
    "the course of the search concern the deep solver alone. That search is our trust-region one, "
    "and not Algorithm 1 as printed. The paper "
    "gives no hyperparameters, so where we differ we cannot rerun its own search."
)


def make(runs: Runs) -> None:
    for script in FIGURES:
        script.make(runs)
    write(runs)


def write(runs: Runs) -> None:
    """The page, from figures that have been drawn."""
    groups = judge(runs)
    claims = [row for rows in groups.values() for row in rows]
    held = sum(row["verdict"] == HOLDS for row in claims)
    sections = [Section("", f"{INTRODUCTION} {held} of {len(claims)} hold; the rest are shaded.")]
    for heading, rows in groups.items():
        others = [index for index, row in enumerate(rows) if row["verdict"] != HOLDS]
        cells = [list(row.values()) for row in rows]
        header = [name.capitalize() for name in rows[0]]
        sections.append(Section(heading, header=header, rows=cells, flagged=others))
    header, *misprints = published.misprints()
    sections.append(Section("Misprints and gaps", header=header, rows=misprints))
    for number, script in enumerate(FIGURES, start=1):
        for index, path in enumerate(sorted(runs.out.glob(f"figure_{number}*.png"))):
            heading = "" if index else str(script.__doc__).rstrip(".")
            sections.append(Section(heading, png=path.read_bytes()))
    notices = [QUICK_NOTICE] if runs.quick else []
    if not all(result.converged for result in runs.used.values()):
        notices.append("Some of the runs behind this page did not converge")
    write_text(
        runs.out / "report.html", page("The paper, reproduced", sections, ". ".join(notices))
    )
    save_table(runs, "claims", claims, "The paper's claims beside our results.")
    print(f"{held} of {len(claims)} claims hold; see {runs.out / 'report.html'}")


if __name__ == "__main__":
    run_script(make)
