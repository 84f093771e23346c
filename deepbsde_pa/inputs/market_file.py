"""Market files, in TOML."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.validated import Validated, plain_key
from deepbsde_pa.inputs.populations import read_populations
from deepbsde_pa.rec.market import Market
from deepbsde_pa.store import migrate
from deepbsde_pa.text import blaming, read_text

_BACKSLASHES = "inside double quotes a backslash starts an escape; write a path with / instead"


class _Sheet(Validated):
    """What may stand for the populations."""

    file: str
    encoding: str | None = None
    sheet: str | None = None


def load_market(path: str | Path, *, encoding: str | None = None) -> Market:
    """Reads and checks a market file. An `InputError` lists every key that is wrong.

    `encoding` is that of the file. By default it is UTF-8, or else guessed with a warning.
    """
    with blaming(Path(path)):
        text = read_text(Path(path), encoding)
        try:
            tables = tomllib.loads(text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            number = re.search(r"line (\d+)", str(error))
            escapes = number and "\\" in text.split("\n")[int(number[1]) - 1]
            hint = f"; {_BACKSLASHES}" if escapes else ""
            raise InputError(f"is not valid TOML: {error}{hint}") from None
        for key, value in tables.items():
            if plain_key(key) in ("population", "populations"):
                value = {"file": value} if isinstance(value, str) else value
                if isinstance(value, dict) and "file" in map(plain_key, value):
                    tables[key] = _populations(Path(path).parent, _Sheet(**value))
            elif plain_key(key) in ("solver", "optimizer") and isinstance(value, dict):
                tables[key] = migrate.settings_table(plain_key(key), value)
        return Market(**tables)


def _populations(folder: Path, source: _Sheet) -> list[dict[str, str]]:
    if re.search(r"[\x00-\x1f]", source.file):
        raise InputError(f"populations: the path reads {source.file!r}; {_BACKSLASHES}")
    path = folder / source.file
    if not path.exists():  # It may have been written on Windows.
        path = folder / source.file.replace("\\", "/")
    return read_populations(path, source.encoding, source.sheet)
