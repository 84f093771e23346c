"""How the tables and the figure of a study are shown and saved."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from deepbsde_pa.reports.tables import markdown, write_latex, write_records
from deepbsde_pa.store.folder import claim
from deepbsde_pa.store.writer import Writer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = dict[str, Any]


class Study(ABC):
    """The outcome of many runs."""

    command: ClassVar[str]
    files: ClassVar[tuple[str, ...]]
    """A CSV for each table that it may have, and LaTeX for those that are printed too."""
    figures: ClassVar[tuple[str, ...]]
    """The files of its one plot."""
    number_format: ClassVar[str] = ".4g"

    @abstractmethod
    def tables(self) -> dict[str, list[Row]]:
        """By the stems of their files."""

    def write_table(self, path: Path, rows: list[Row]) -> None:
        write_latex(path, rows, self.caption(), None, self.number_format)

    def caption(self) -> str:
        return ""

    @abstractmethod
    def plot(self) -> Figure: ...

    @classmethod
    def refuse_clashes(cls, folder: Path, without: Collection[str] = ()) -> None:
        """With a user's own files, apart from those of the tables that it goes `without`."""
        names = [name for name in cls.files if Path(name).stem not in without]
        Writer(folder, cls.command).refuse_clashes([*names, *cls.figures])

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        with claim(Path(folder), may_exist=overwrite, hint="overwrite=True"):
            self.refuse_clashes(Path(folder), {Path(n).stem for n in self.files} - {*self.tables()})
            self.write(Path(folder))

    def write(self, folder: Path) -> None:
        """Writes into a folder that the caller has claimed."""
        with (writer := Writer(folder, self.command)).replacing() as draft:
            for name, rows in self.tables().items():
                write_records(draft / f"{name}.csv", rows)
                if (latex := f"{name}.tex") in self.files:
                    self.write_table(draft / latex, rows)

        def draw(draft: Path) -> None:
            figure = self.plot()
            for name in self.figures:
                figure.savefig(draft / name, dpi=150)

        writer.add_figures(draw)

    def __repr__(self) -> str:
        printed = [rows for name, rows in self.tables().items() if f"{name}.tex" in self.files]
        tables = (markdown(rows, self.number_format) for rows in printed)
        return "\n\n".join([*tables, self.caption()])
