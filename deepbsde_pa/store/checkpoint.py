"""Checkpoints: arrays and JSON in one `.npz` file, replaced whole or not at all."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from deepbsde_pa.core.atomic import DAMAGE, write_arrays
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.result import FORMAT_VERSION
from deepbsde_pa.store import migrate

Arrays = Mapping[str, Sequence[np.ndarray]]
"""Named lists of arrays."""


def digest(description: Any) -> str:
    """A short name for anything that JSON can hold."""
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:16]


def differences(old: Any, new: Any, where: str = "") -> list[str]:
    """The keys at which two JSON values differ. A key that only one has is a later addition."""
    if isinstance(old, dict) and isinstance(new, dict):
        pairs = [(f"{where}.{key}".lstrip("."), old[key], new[key]) for key in old if key in new]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        pairs = [(f"{where}[{i + 1}]", *pair) for i, pair in enumerate(zip(old, new, strict=True))]
    else:
        return [] if old == new else [where]
    return [key for name, a, b in pairs for key in differences(a, b, name)]


def has_work(path: Path) -> bool:
    """Whether a checkpoint holds more than the name of its job."""
    try:
        with np.load(path, allow_pickle=False) as file:
            return bool(json.loads(file["header"].item())["values"])
    except DAMAGE:
        return False


@dataclass
class Checkpoint:
    """A file that belongs to one job: `job` is all that decides the job's result."""

    path: Path
    job: Mapping[str, Any]
    version: int = FORMAT_VERSION
    """The format of what `load` found."""
    found_job: Mapping[str, Any] | None = None
    """The job as that format had it."""

    def save(self, values: Mapping[str, Any], arrays: Arrays) -> None:
        counts = {name: len(items) for name, items in arrays.items()}
        header = {
            "format_version": FORMAT_VERSION,
            "job": self.job,
            "values": values,
            "counts": counts,
        }
        flat = {f"{name}.{i}": a for name, items in arrays.items() for i, a in enumerate(items)}
        self.path.parent.mkdir(parents=True, exist_ok=True)
        write_arrays(self.path, {"header": json.dumps(header), **flat})

    def load(self) -> tuple[dict[str, Any], Arrays] | None:
        """What `save` was last given, or None if it never was."""
        if not self.path.exists():
            return None
        try:  # The archive's checksums catch damaged bytes.
            with np.load(self.path, allow_pickle=False) as file:
                header = json.loads(file["header"].item())
                arrays = {
                    n: [file[f"{n}.{i}"] for i in range(c)] for n, c in header["counts"].items()
                }
            version, job, values = header["format_version"], header["job"], header["values"]
        except DAMAGE:
            raise InputError(f"{self.path}: is damaged; delete it to start again") from None
        if version > FORMAT_VERSION:
            raise InputError(f"{self.path}: was written by a newer deepbsde-pa; upgrade to resume")
        if changed := differences(migrate.job(job, version), json.loads(json.dumps(self.job))):
            raise InputError(
                f"{self.path}: belongs to another run: {', '.join(changed[:5])} changed; "
                "change it back, or choose another folder or file"
            )
        self.version, self.found_job = version, job
        return values, migrate.arrays(arrays, version)
