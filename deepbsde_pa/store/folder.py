"""Claims an output folder for one process, without losing what is already in it."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.store.checkpoint import has_work
from deepbsde_pa.store.ownership import CHECKPOINT, checkpoint_command
from deepbsde_pa.store.writer import recover, unused

_LOCK = ".lock"
_SET_ASIDE = ".old-checkpoint"
_STUDIES = {"sweep", "league", "whatif"}  # Their files stand beside a run's, and replace none.


class ReadOnlyError(InputError):
    """A folder cannot be written to."""


@contextmanager
def claim(folder: Path, *, may_exist: bool, hint: str = "--overwrite") -> Iterator[None]:
    """Creates and locks a folder. The system frees the lock when the process ends, even by a kill.

    Args:
        folder: Where results go.
        may_exist: Whether the user allowed writing into a folder that is not empty.
        hint: How they would allow it.
    """
    lock = FileLock(folder / _LOCK, blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{folder}: another process is writing to this folder; if none is, as after a kill on "
            f"a disk without file locks, delete {folder / _LOCK}"
        ) from None
    except OSError as error:
        raise ReadOnlyError(f"{folder}: cannot write to this folder: {error.strerror}") from None
    try:
        recover(folder)
        if (folder / _SET_ASIDE).exists() and not has_work(folder / CHECKPOINT):  # After a kill.
            (folder / _SET_ASIDE).replace(folder / CHECKPOINT)
        if not may_exist and any(not entry.name.startswith(".") for entry in folder.iterdir()):
            raise InputError(f"{folder}: is not empty; choose another folder, or pass {hint}")
        yield
    finally:
        lock.release()


@contextmanager
def resumable(folder: Path, *, resume: bool, overwrite: bool) -> Iterator[Path]:
    """Claims a folder for a long job, and yields the path of its checkpoint.

    Resuming does not allow overwriting: it needs the checkpoint, or a folder with nothing to lose.
    """
    if resume and overwrite:
        raise InputError("--resume and --overwrite exclude each other")
    checkpoint = folder / CHECKPOINT
    hint = "--resume or --overwrite" if checkpoint.exists() else "--overwrite"
    with claim(folder, may_exist=overwrite or (resume and checkpoint.exists()), hint=hint):
        if checkpoint.exists() and not checkpoint_command(checkpoint):
            raise InputError(f"{checkpoint}: is damaged, or no run wrote it; move it away first")
        set_aside = folder / _SET_ASIDE
        if overwrite and checkpoint.exists():
            checkpoint.replace(set_aside)
        try:
            yield checkpoint
        except BaseException as ending:
            # An exit status comes after a finished run. Else the new job must have got somewhere.
            if set_aside.exists() and not (isinstance(ending, SystemExit) or has_work(checkpoint)):
                set_aside.replace(checkpoint)
            raise
        finally:
            old, new = checkpoint_command(set_aside), checkpoint_command(checkpoint)
            if old not in (new, None) and {old, new} & _STUDIES:
                kept = set_aside.rename(unused(checkpoint.with_stem(f"checkpoint-{old}")))
                warnings.warn(f"the checkpoint of the {old} here is kept as {kept}", stacklevel=2)
            set_aside.unlink(missing_ok=True)
