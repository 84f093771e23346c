"""The values of `--vary` and `--change`, as people type them."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.rec.changes import NUMBER

MAX_CASES = 10_000
_WORD = r""""(?:[^"\\]|\\.)*"|'[^']*'|[^\[\]{},]+"""


def parse_changes(changes: Mapping[str, Any] | Sequence[str] | str) -> dict[str, Any]:
    """From `KEY=VALUE`, or a list of those. A dictionary stays as it is."""
    if isinstance(changes, Mapping):
        return dict(changes)
    found = {}
    for text in [changes] if isinstance(changes, str) else changes:
        key, values = parse_variation(text, "--change") if "=" in text else (text, [])
        if len(values) != 1:
            raise InputError(f"--change {text}: expected KEY=VALUE, with a list in brackets")
        if key in found:
            raise InputError(f"--change {key}: is given twice")
        found[key] = values[0]
    return found


def parse_variation(text: str, option: str = "--vary") -> tuple[str, list[Any]]:
    """`KEY=a,b,c`, in which an entry may be a list, or `first:last:count` for even spacing.

    A `*` before a number, or before such a range, makes factors.
    """
    key, _, values = (part.strip() for part in text.partition("="))
    try:
        if not (key and values):
            raise ValueError("expected KEY=a,b,c or KEY=first:last:count")
        if "{" not in values:  # Whole tables are plain JSON.
            values = re.sub(rf"\s*({_WORD})", lambda word: _as_json(word[1].strip()), values)
        return key, json.loads(f"[{values}]", parse_constant=str)
    except json.JSONDecodeError:
        raise InputError(f"{option} {text}: a bracket or a value is missing") from None
    except ValueError as error:
        raise InputError(f"{option} {text}: {error}") from None


def _as_json(word: str) -> str:
    if re.match(rf"\*\s*{NUMBER}", word):
        numbers = json.loads(f"[{_as_json(word[1:].strip())}]")
        return ",".join(json.dumps(f"*{number}") for number in numbers)
    if re.fullmatch(NUMBER, word):
        return json.dumps(int(word) if word.lstrip("+-").isdecimal() else float(word))
    if re.match(rf"{NUMBER}\s*[:;]", word):
        span = re.fullmatch(rf"({NUMBER})\s*:\s*({NUMBER})\s*:\s*(\d+)", word)
        if not span or not 1 <= int(span[3]) <= MAX_CASES:
            raise ValueError(f"expected a,b,c or first:last:count, with a count up to {MAX_CASES}")
        points = np.linspace(float(span[1]), float(span[2]), int(span[3]))
        return ",".join(json.dumps(float(f"{point:.12g}")) for point in points)
    if word.lower() in ("true", "false", "null"):
        return word.lower()
    return word if word[:1] in '"' else json.dumps(word.strip("'"))
