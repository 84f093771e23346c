"""Files that are written whole or not at all."""

from __future__ import annotations

import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

DAMAGE = (OSError, ValueError, LookupError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile)
"""What reading a truncated or edited file can raise."""


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a name to write to, and moves it over `path` only once it is whole and on disk."""
    draft = path.with_name(f".draft-{path.name}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Writes UTF-8, all or nothing."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Writes an `.npz` file that needs no pickle, all or nothing."""
    # Before NumPy 2.2, `savez` would store its argument `allow_pickle` as one more array.
    if objects := [name for name, array in arrays.items() if np.asarray(array).dtype.hasobject]:
        raise TypeError(f"{objects[0]} is no array of numbers")
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, **arrays)
