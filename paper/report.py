"""One self-contained page: every table and figure, and the paper's claims beside our results."""

from collections.abc import Iterator
from importlib import import_module
from typing import Any

from deepbsde_pa.core.atomic import write_text
from deepbsde_pa.reports.html import Section, page
from deepbsde_pa.reports.tables import NARROW
from paper import method, published
from paper.claims import HOLDS, NAMES, judge
from paper.output import LABELS, QUICK_NOTICE, run_script, save_table
from paper.runs import GRID, OURS, PAPERS, Runs

TABLES = [import_module(f"paper.table_{number}") for number in range(1, 5)]
FIGURES = [import_module(f"paper.figure_{number}") for number in range(1, 9)]
INTRODUCTION = (
    "An independent reproduction of Campbell, Chen, Shrivats and Jaimungal, Deep Learning for "
    "Principal-Agent Mean Field Games (arXiv:2110.01127). Each table and figure is first made by "
    "the paper's method: the solver of Han and E with a net for each step and the full gradient, "
    "and Algorithm 1 as printed. Beside it stand our own search, and a grid solver that uses "
    "neither nets nor sampling. Each claim of the results section is restated in our words, with a "
    "test. A claim about the search is judged on Algorithm 1 alone, and one about the optimum on "
    "the other two. Any other holds if the paper's solver and the grid solver both pass its test."
)


def make(runs: Runs) -> None:
    for script in *TABLES, *FIGURES:
        script.make(runs)
    groups = judge(runs)
    claims = [row for rows in groups.values() for row in rows]
    held = sum(row["verdict"] == HOLDS for row in claims)
    sections = [Section("", f"{INTRODUCTION} {held} of {len(claims)} hold; the rest are shaded.")]
    for heading, rows in groups.items():
        others = [index for index, row in enumerate(rows) if row["verdict"] != HOLDS]
        sections.append(_table(heading, rows, flagged=others))
    sections += [_bound(runs), *_method(runs), *_tables_and_figures(runs)]
    notices = [QUICK_NOTICE] if runs.quick else []
    if runs.unconverged():
        notices.append("Some of the runs behind this page did not converge")
    write_text(
        runs.out / "report.html", page("The paper, reproduced", sections, ". ".join(notices))
    )
    blank = dict.fromkeys(["claim", "test", *NAMES.values(), "verdict"], "")
    caption = "The paper's claims beside our results."
    columns = r"p{0.2\linewidth}" * 2 + r"p{0.1\linewidth}" * 4
    save_table(
        runs, "claims", [blank | row for row in claims], caption, columns=columns, opening=NARROW
    )
    print(f"{held} of {len(claims)} claims hold; see {runs.out / 'report.html'}")


def _table(heading: str, rows: list[dict[str, Any]], text: str = "", **more: Any) -> Section:
    header = [name[0].upper() + name[1:].replace("_", " ") for name in rows[0]]
    cells = [[_shown(value) for value in row.values()] for row in rows]
    return Section(heading, text, header=header, rows=cells, **more)


def _shown(value: Any) -> str:
    return f"{round(value, 5):g}".replace("-", "−") if isinstance(value, float) else str(value)


def _bound(runs: Runs) -> Section:
    theirs = runs.published(GRID)
    losses = {
        "the published weights": runs.true_loss(theirs),
        "Algorithm 1's": runs.true_loss(runs.optimized(PAPERS)),
        "our search's": runs.true_loss(runs.optimized(OURS)),
        "the best on the ten knots": runs.true_loss(runs.optimized(GRID)),
        "the bound for any contract": (bound := theirs.diagnostics["first_best_loss"]),
    }
    text = (
        "Penalties are transfers and trades net to zero, so the principal's loss is λ times the "
        "firms' costs, less their output. That is least when every firm values a certificate at "
        f"1/λ, as under a linear penalty of that slope. So no contract beats {_shown(bound)}. The "
        "last knot alone comes nearest to a linear penalty, while the published weights leave "
        "firms that end above 1.04 with little reason to make more. The losses are the grid's."
    )
    rows = [{"weights": name, "loss": loss} for name, loss in losses.items()]
    return _table("Why the published weights are not the best", rows, text)


def _method(runs: Runs) -> Iterator[Section]:
    searches = {"one knot": runs.single_knot(), "ten knots": runs.optimized()}
    endings = " ".join(
        f"With {name}, {one.search.convergence.message}."
        for name, one in searches.items()
        if one.search
    )
    text = f"The paper gives no hyperparameters, so its own run cannot be repeated. {endings}"
    yield Section(
        "What we chose", text, header=["Left open", "Ours"], rows=method.choices(runs.market())
    )
    header, *misprints = published.misprints()
    yield Section("Misprints and gaps", header=header, rows=misprints)


def _tables_and_figures(runs: Runs) -> Iterator[Section]:
    for script in TABLES:
        caption = getattr(script, "CAPTION", "")
        yield _table(str(script.__doc__).rstrip("."), script.rows(runs), caption)
    for number, script in enumerate(FIGURES, start=1):
        paths = (runs.out / f"figure_{number}{suffix}.png" for suffix in LABELS)
        for index, path in enumerate(path for path in paths if path.exists()):
            heading = "" if index else str(script.__doc__).rstrip(".")
            yield Section(heading, png=path.read_bytes())


if __name__ == "__main__":
    run_script(make)
