"""Prepares the lessons for a class.

SOURCE is where a lesson installs the package from if it is missing. It is whatever pip takes: a
wheel's address, `git+` and a repository's, or a folder.
"""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

LESSONS = Path(__file__).resolve().parent.parent / "docs" / "course"
CELL = """\
import importlib.util
import subprocess
import sys

SOURCE = {source}  # A teacher sets it in all lessons with scripts/course.py.
if not importlib.util.find_spec("deepbsde_pa"):
    pip = [sys.executable, "-m", "pip", "install", SOURCE]
    if (run := subprocess.run(pip, capture_output=True, text=True)).returncode:
        raise RuntimeError(f"Ask your teacher for the SOURCE of deepbsde-pa.\\n{{run.stderr}}")
    importlib.invalidate_caches()"""
Cell = dict[str, Any]


def with_source(cells: list[Cell], source: str) -> list[Cell]:
    lines = CELL.format(source=json.dumps(source, ensure_ascii=False)).splitlines(keepends=True)
    cell: Cell = {"cell_type": "code", "execution_count": None, "id": "install", "metadata": {}}
    others = [old for old in cells if old.get("id") != "install"]
    return [cell | {"outputs": [], "source": lines}, *others]


def without_solutions(cells: list[Cell]) -> list[Cell]:
    """And without outputs, which would give some answers away."""
    blank: Cell = {"execution_count": None, "outputs": []}
    kept = (cell for cell in cells if "solution" not in cell["metadata"].get("tags", ()))
    return [cell | blank if cell["cell_type"] == "code" else cell for cell in kept]


def main(
    source: Annotated[str | None, typer.Argument(help="Where lessons install from.")] = None,
    folder: Annotated[Path, typer.Option(help="The lessons.")] = LESSONS,
    homework: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Write copies without solutions; leave the lessons alone."
        ),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace earlier copies.")] = False,
) -> None:
    """Set SOURCE in the lessons, or write the students' copies of them, or both."""
    if not (lessons := sorted(folder.glob("*.ipynb"))):
        raise typer.BadParameter(f"{folder} holds no lessons")
    if not (source or homework):
        raise typer.BadParameter("give a SOURCE, or --homework DIR")
    if homework:
        if homework.resolve() == folder.resolve():
            raise typer.BadParameter("the copies would replace the lessons; name another folder")
        if not overwrite and any((homework / path.name).exists() for path in lessons):
            raise typer.BadParameter(f"{homework} may hold someone's answers; pass --overwrite")
        homework.mkdir(parents=True, exist_ok=True)
    for path in lessons:
        notebook, target = json.loads(path.read_bytes()), (homework or folder) / path.name
        cells = with_source(notebook["cells"], source) if source else notebook["cells"]
        notebook["cells"] = without_solutions(cells) if homework else cells
        target.write_text(
            json.dumps(notebook, indent=1, ensure_ascii=False) + "\n", encoding="utf-8"
        )
        print(target)


if __name__ == "__main__":
    typer.run(main)
