"""Runs the examples in the README and the docs, at a small budget.

`python` blocks and the `deepbsde-pa` lines of `bash` blocks run in order, and `toml` blocks must be
valid markets. `sh` blocks install things or take minutes, so only their scripts' names are checked.
A page that states what it prints is run at the full budget, and held to that.
"""

import inspect
import json
import re
import shlex
import tomllib
from fractions import Fraction

import numpy as np
import pytest
from helpers import ROOT

import deepbsde_pa as dp
from deepbsde_pa.cli import main
from deepbsde_pa.han.classic import ClassicSolver
from deepbsde_pa.principal.rounds import RoundSearch

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG = (
    "baselines",
    "command-line",
    "index",
    "keras",
    "league",
    "results",
)
IN_FULL = "contracts", "games", "volatility"
SMALL = {
    "estimate_errors": False,
    "time_steps": 3,
    "max_steps": 20,
    "paths": 16,
    "evaluation_batches": 2,
    "best_response_steps": 0,
}


def read(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


@pytest.fixture
def small_budget(monkeypatch, tmp_path):
    def shrink(kind, change):
        build = kind.__init__
        monkeypatch.setattr(
            kind,
            "__init__",
            lambda self, first, given=None, *a, **k: build(self, first, change(given), *a, **k),
        )

    shrink(dp.Solver, lambda given: (given or dp.SolverSettings()).replace(**SMALL))
    shrink(RoundSearch, lambda given: dp.OptimizerSettings(rounds=1, samples=2, inner_steps=2))
    shrink(ClassicSolver, lambda given: given.replace(num_iterations=2))
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in LONG))
        for page in PAGES
        if page.stem not in IN_FULL
    ],
)
@pytest.mark.usefixtures("small_budget")
def test_examples(page, tmp_path):
    text, scope = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        assert language in ("python", "bash", "toml", "sh")
        if language == "python":
            exec(code, scope)
        elif language == "toml":
            dp.Market(**tomllib.loads(code))
        elif language == "bash":
            for line in code.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program == "deepbsde-pa"
                with pytest.raises(SystemExit) as ending:
                    main(arguments)
                assert ending.value.code in (0, 1), line  # So small a budget may not converge.
    for name in ("summary.json", "comparison.csv", "sweep.csv"):
        for written in tmp_path.rglob(name):
            assert not re.search(r"\b(diverged|failed)\b", written.read_text(encoding="utf-8"))


def stated(line):
    """The numbers that the comment on a `print` begins with, and their last digits' worth."""
    found = re.search(r"print\(.*\)  # ((?:-?[\d./]+(?:, | and )?|True)+)", line)
    words = re.findall(r"-?[\d./]+|True", found[1]) if found else []
    digits = [len(word.partition(".")[2]) or 9 for word in words]
    values = [float(word == "True" or Fraction(word)) for word in words]
    return [
        pytest.approx(v, rel=0.02, abs=10.0**-d / 2) for v, d in zip(values, digits, strict=True)
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(map(stated, page.read_text("utf-8").splitlines()))],
    ids=lambda page: page.name,
)
def test_examples_print_what_their_comments_say(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    lines, checked = "".join(blocks).splitlines(), []

    def compare(*values):
        if wanted := stated(line := lines[inspect.currentframe().f_back.f_lineno - 1]):
            assert np.hstack(values).tolist() == wanted, line
            checked.append(line)

    exec("\n".join(lines), {"print": compare})
    assert checked == [*filter(stated, lines)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_what_a_page_names_exists(page):
    text = page.read_text(encoding="utf-8")
    for script in re.findall(r"scripts/[\w.]+\w", text):
        assert (ROOT / script).is_file()
    for module in re.findall(r"-m paper\.(\w+)", text):
        assert (ROOT / "paper" / f"{module}.py").is_file()
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()


def test_the_settings_page_has_every_default():
    tables = read("settings.md").split("## `[")[1:]
    for table, settings in zip(tables, (dp.SolverSettings(), dp.OptimizerSettings()), strict=True):
        rows = re.findall(r"^\| `(\w+)` \| (.+?) \|", table, re.MULTILINE)
        listed = {key: json.loads(value.replace("none", "null")) for key, value in rows}
        assert listed == settings.model_dump(mode="json")


def test_the_market_and_api_pages_are_complete():
    for kind in (dp.Principal, dp.Period, dp.Population):
        assert all(f"`{key}`" in read("market-file.md") for key in kind.model_fields)
    assert set(re.findall(r"::: deepbsde_pa\.(\w+)$", read("api.md"), re.MULTILINE)) == {
        *dp.__all__,
        "catalogue",
    }


def test_the_map_from_the_paper_points_at_real_code():
    places = re.findall(r"`([\w/]+\.py)`: `(\w+)`", read("paper-to-code.md"))
    assert places
    for path, name in places:
        assert re.search(rf"(def|class) {name}\b", (ROOT / "deepbsde_pa" / path).read_text("utf-8"))
