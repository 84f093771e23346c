"""Keys that forks of the original project add to its configuration files.

One is ignored only if it cannot be meant to change the equation, and is no misspelling. Any other
stays in, to be refused.
"""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Mapping
from typing import Any

from deepbsde_pa.core.validated import plain_key
from deepbsde_pa.han.constants import CONSTANTS

_BOOKKEEPING = re.compile(
    r"(^|_)(seed|comments?|notes?|remarks?|description|title|label|author|date|version|reference"
    r"|url|logging|verbose|plot|save|dir|device|gpu|output|exp_name|run_name)($|_)"
)
_OF_EQUATIONS = re.compile(r"(^|_)(eqn|equation|pde|bsde|params?|x_init|lambd|strike|r)($|_)")


def without_extras(
    tables: Mapping[str, Any], known: Mapping[str, Collection[str]]
) -> tuple[dict[str, Any], list[str]]:
    """The tables less such keys, and their names. `known` has the keys of each table."""
    constants = {name for own in CONSTANTS.values() for name in own}
    mathematical, ignored = constants | {*known["eqn_config"]}, []

    def of_the_equation(key: str, value: Any) -> bool:
        inner = value.items() if isinstance(value, dict) else ()
        named = key in mathematical or bool(_OF_EQUATIONS.search(key))
        return named or any(of_the_equation(plain_key(k), v) for k, v in inner)

    def sifted(table: Mapping[str, Any], keys: Collection[str], name: str) -> dict[str, Any]:
        absent, kept = {*keys} - {*map(plain_key, table)}, {}
        for written, value in table.items():
            key = plain_key(written)
            doubtful = of_the_equation(key, value) or difflib.get_close_matches(key, absent, 1, 0.8)
            if key in keys or doubtful or (name == "eqn_config" and not _BOOKKEEPING.search(key)):
                inner = not name and key in known and isinstance(value, dict)
                kept[written] = sifted(value, known[key], key) if inner else value
            else:
                ignored.append(f"{name}.{written}".lstrip("."))
        return kept

    return sifted(tables, known, ""), ignored
