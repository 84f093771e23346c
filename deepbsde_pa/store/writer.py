"""The one piece of code that puts results into a folder: all of them, or none."""

from __future__ import annotations

import json
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from deepbsde_pa.core.atomic import write_text
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.store.ownership import RECORD, digest, read_record

_NEW, _OLD, _CLEARED = ".staging", ".replaced", ".cleared"


@dataclass(frozen=True)
class Writer:
    """Writes one kind of run into a folder that the caller has claimed."""

    folder: Path
    kind: str
    outdates: tuple[str, ...] = ()
    """Other kinds whose files were made from this one's, and go with them."""

    def refuse_clashes(self, names: Iterable[str]) -> None:
        """Call it before the work starts, with the names that will be written."""
        ours = {name for files in read_record(self.folder).values() for name in files}
        if clashes := [n for n in names if n not in ours and (self.folder / n).exists()]:
            raise InputError(
                f"{self.folder}: no earlier run wrote it, so its {', '.join(clashes)} would be "
                "lost; choose another folder"
            )

    @contextmanager
    def replacing(self, keep: bool = False) -> Iterator[Path]:
        """Yields a scratch folder, whose files then take the place of the earlier run's.

        With `keep`, they join them. If they cannot, the earlier run stays whole, and the new
        files are left in a folder of their own.
        """
        scratch = self.folder / _NEW
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir()
        try:
            yield scratch
        except BaseException:
            shutil.rmtree(scratch, ignore_errors=True)
            raise
        try:
            self._commit(scratch, keep)
        except (OSError, InputError) as error:
            (scratch / RECORD).unlink(missing_ok=True)
            if keep:
                shutil.rmtree(scratch, ignore_errors=True)
                raise
            cause = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) else error
            spare = scratch.rename(unused(self.folder / "new-run"))
            raise InputError(f"{cause}. Nothing was replaced; the new run is in {spare}") from None

    def add_figures(self, draw: Callable[[Path], None]) -> bool:
        """Adds what `draw` writes to a run that is safe already, so a failure is only a warning."""
        try:
            with self.replacing(keep=True) as scratch:
                draw(scratch)
        except Exception as error:
            cause = f"{type(error).__name__}: {error!s:.300}"
            warnings.warn(f"{self.folder}: the figures were not written. {cause}", stacklevel=2)
            return False
        return True

    def _commit(self, scratch: Path, keep: bool) -> None:
        folder, record = self.folder, read_record(self.folder)
        new = {path.name: digest(path) for path in sorted(scratch.iterdir())}
        self.refuse_clashes(new)
        outdated = () if keep else (self.kind, *self.outdates)
        old = {
            name: files.pop(name)
            for kind, files in record.items()
            for name in [*files]
            if kind in outdated or name in new
        }
        record[self.kind] = {**record.get(self.kind, {}), **new}
        write_text(scratch / RECORD, json.dumps({k: v for k, v in record.items() if v}, indent=1))
        edited = [name for name, mark in old.items() if mark and _differs(folder / name, mark)]
        for name in {*edited} & {*new}:
            copy = unused((folder / name).with_stem(f"{Path(name).stem}-edited"))
            shutil.copy(folder / name, copy)
            warnings.warn(f"{name} had been edited, and is kept as {copy}", stacklevel=2)
        (aside := folder / _OLD).mkdir()
        try:
            # A file that another program holds open shows itself here, before any is lost.
            for name in sorted(old, key=_marks_a_whole_run, reverse=True):
                if (folder / name).is_file() and (name in new or name not in edited):
                    (folder / name).replace(aside / name)
            (aside / _CLEARED).touch()
            _move_in(scratch)
        except OSError:
            if (aside / _CLEARED).exists():
                for name in new:
                    if not (scratch / name).exists():
                        (folder / name).replace(scratch / name)
                (aside / _CLEARED).unlink()
            raise
        finally:
            recover(folder)


def recover(folder: Path) -> None:
    """Ends a replacement that was cut short: forwards if the old files are out, else backwards."""
    if not (aside := folder / _OLD).is_dir():
        return
    if (aside / _CLEARED).exists():
        _move_in(folder / _NEW)
    else:
        for path in aside.iterdir():
            path.rename(folder / path.name)
    for path in sorted(aside.iterdir(), key=lambda path: path.name == _CLEARED):
        path.unlink()
    aside.rmdir()


def _move_in(scratch: Path) -> None:
    if scratch.is_dir():
        for path in sorted(scratch.iterdir(), key=lambda path: _marks_a_whole_run(path.name)):
            path.replace(scratch.parent / path.name)
        scratch.rmdir()


def _marks_a_whole_run(name: str) -> int:
    """Such files leave first and arrive last."""
    return {"summary.json": 1, RECORD: 2}.get(name, 0)


def _differs(path: Path, mark: str) -> bool:
    return path.is_file() and digest(path) != mark


def unused(path: Path) -> Path:
    """The path itself, or if that is taken, a numbered one."""
    numbered = (path.with_stem(f"{path.stem}-{n}") if n > 1 else path for n in count(1))
    return next(other for other in numbered if not other.exists())
