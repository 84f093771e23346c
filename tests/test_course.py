import ast
import importlib.util
import runpy
import shutil
import subprocess
import symtable

import nbformat
import pytest
from helpers import ROOT, python
from nbclient import NotebookClient

LESSONS = [
    pytest.param(path, id=path.stem, marks=pytest.mark.slow)
    for path in sorted((ROOT / "docs" / "course").glob("*.ipynb"))
]


def printed(notebook, folder, monkeypatch):
    """Runs a notebook, and returns what its cells with the tag `check` print."""
    monkeypatch.delenv("MPLBACKEND", raising=False)  # A command that ran in this process set it.
    monkeypatch.delenv("TF_NUM_INTRAOP_THREADS", raising=False)  # As for a student.
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output.text for output in outputs if output.get("name") == "stderr"]
    checks = tagged(notebook, "check")
    return ["".join(output.get("text", "") for output in cell.outputs) for cell in checks]


def tagged(notebook, tag):
    return [cell for cell in notebook.cells if tag in cell.metadata.get("tags", ())]


@pytest.fixture(scope="module")
def homework(tmp_path_factory):
    folder = tmp_path_factory.mktemp("class") / "homework"
    assert python(ROOT / "scripts" / "course.py", "--homework", folder).returncode == 0
    return folder


@pytest.mark.parametrize("path", LESSONS)
def test_the_solutions_pass_the_checks_and_a_students_copy_none(
    path, homework, tmp_path, monkeypatch
):
    """The two share their other cells, so those run once."""
    lesson, copy = (nbformat.read(one, 4) for one in (path, homework / path.name))
    for cell in copy.cells:
        if {"exercise", "check"} & {*cell.metadata.get("tags", ())}:
            lesson.cells.append(nbformat.v4.new_code_cell(cell.source, metadata=cell.metadata))
    count = len(tagged(copy, "check"))
    assert count >= 3
    wanted = ["Right.\n"] * count + ["Not answered yet.\n"] * count
    assert printed(lesson, tmp_path, monkeypatch) == wanted


def test_the_other_cells_of_a_lesson_use_no_solution():
    for path in (ROOT / "docs" / "course").glob("*.ipynb"):
        answers = set()
        for cell in (one for one in nbformat.read(path, 4).cells if one.cell_type == "code"):
            tags = cell.metadata.get("tags", ())
            if "solution" in tags:
                names = symtable.symtable(cell.source, path.name, "exec").get_symbols()
                answers |= {name.get_name() for name in names if name.is_assigned()}
            elif not tags:
                nodes = ast.walk(ast.parse(cell.source))
                assert not answers & {node.id for node in nodes if isinstance(node, ast.Name)}
        assert answers


def test_the_copies_hold_no_solution_and_replace_no_answers(homework):
    for path in (ROOT / "docs" / "course").glob("*.ipynb"):
        lesson, copy = (nbformat.read(one, 4) for one in (path, homework / path.name))
        assert len(tagged(lesson, "solution")) == len(lesson.cells) - len(copy.cells) >= 6
        assert not tagged(copy, "solution")
        assert not any(cell.get("outputs") for cell in copy.cells)
    assert python(ROOT / "scripts" / "course.py", "--homework", homework).returncode == 2


def test_every_lesson_installs_a_missing_package_from_the_teachers_source(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs" / "course", tmp_path, dirs_exist_ok=True)
    runpy.run_path(str(ROOT / "scripts" / "course.py"))["main"](r"C:\course\ours.whl", tmp_path)
    calls, done = [], subprocess.CompletedProcess([], 0)
    monkeypatch.setattr(subprocess, "run", lambda command, **_: calls.append(command[-1]) or done)
    for path in tmp_path.glob("*.ipynb"):
        first, shipped = (
            nbformat.read(folder / path.name, 4).cells
            for folder in (tmp_path, ROOT / "docs/course")
        )
        assert (shipped[0].id, shipped[1:]) == ("install", first[1:])
        exec(first[0].source, {})
        with monkeypatch.context() as missing:
            missing.setattr(importlib.util, "find_spec", lambda name: None)
            exec(first[0].source, {})
    assert calls == [r"C:\course\ours.whl"] * len(LESSONS)
