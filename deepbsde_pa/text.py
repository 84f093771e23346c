"""The one place where the bytes of a user's file become text."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bs4 import UnicodeDammit

from deepbsde_pa.core.errors import InputError

MAX_FILE_BYTES = 2**20
_RARE = (
    *(f"ibm{page}" for page in (850, 852, 855, 862, 865, 866)),
    *(f"iso-8859-{part}" for part in (3, 4, 10, 13, 16)),
    "maccentraleurope",
)
"""Hardly any file is in these, but a few accents of Windows's are often taken for them."""


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Starts each line of an `InputError` with the file's name."""
    try:
        yield
    except InputError as error:
        raise InputError("\n".join(f"{path}: {line}" for line in str(error).splitlines())) from None


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
    return data


def read_text(path: Path, encoding: str | None = None) -> str:
    """A user's file, with its line ends and spaces made plain, and without NULs.

    Its encoding is that of a byte-order mark, or the one given, or that of a first line
    `# encoding: NAME`, or UTF-8. Failing those it is guessed, with a warning.
    """
    data = read_bytes(path) or b"\n"
    stated = re.match(rb"#.*?coding[:=] *([-\w]+)", data)
    encoding = (encoding or (stated[1].decode() if stated else "utf-8")).lower()
    found = UnicodeDammit(data, user_encodings=[encoding, "utf-8"], exclude_encodings=_RARE)
    text, used = found.unicode_markup or "", found.original_encoding or ""
    if "\0" in text and re.search(r"[\x01-\x08]", text):
        raise InputError("is not text, or is UTF-16 without a byte-order mark; save it as UTF-8")
    if used != encoding and not used.startswith("utf"):
        sample = "".join(re.findall(r"\w*[^\x00-\x7f]\S{0,8}", text)[:1])
        warnings.warn(
            f"{path}: is not {encoding}, and was read as {used}, which gives {sample!r}; if that "
            "is wrong, save it as UTF-8, or begin it with a line such as: # encoding: cp1252",
            UnicodeWarning,
            stacklevel=2,
        )
    return re.sub("\r\n?", "\n", re.sub("[\0\ufeff]", "", text)).replace("\xa0", " ")
