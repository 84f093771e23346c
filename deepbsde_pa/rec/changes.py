"""Changes to a market, by the keys of its file: a new value, or a factor such as `*0.8`.

A quota and a knot that equals it are one requirement: a change to either moves the other too.
"""

from __future__ import annotations

import copy
import difflib
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.validated import plain_key
from deepbsde_pa.rec.market import Market
from deepbsde_pa.rec.records import Period

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_RULES = "auction", "reserve_price", "price_floor", "price_cap", "banking_limit", "leftover_value"
Place = tuple[str | int, ...]


def changed(market: Market, changes: Mapping[str, Any], option: str = "--change") -> Market:
    """The market with each change made in turn. Errors name the command's `option`."""
    tables = _with_lists(market.model_dump(by_alias=True))
    places = assign_all(tables, changes, option)[0]

    def is_set(*place: str | int) -> bool:
        return is_within(place, places)

    # Written out, this default would mean something else.
    for index, period in enumerate(market.periods):
        if "steps" not in period.model_fields_set and not is_set("period", index, "steps"):
            del tables["period"][index]["steps"]
    return Market(**tables)


def moved_along(market: Market, changes: Mapping[str, Any], option: str = "--change") -> list[str]:
    """A sentence for each kind of thing that `changed` moves besides the keys that are named."""
    return assign_all(_with_lists(market.model_dump(by_alias=True)), changes, option)[1]


def is_within(place: Place, places: set[Place]) -> bool:
    return any(place[:length] in places for length in range(1, len(place) + 1))


def assign_all(
    tables: Any, changes: Mapping[str, Any], option: str = "--vary"
) -> tuple[set[Place], list[str]]:
    """Makes each change in turn. Returns the places that they set, and what moved along."""
    before = copy.deepcopy(tables["period"])
    places = {place for key, v in changes.items() for place in assign(tables, key, v, option)}
    notes: set[str] = set()
    for index, old in enumerate(before):
        keys = {place[2] for place in places if place[:2] == ("period", index) and place[2:]}
        if len(keys & {"quota", "knots"}) == 1:  # Whoever names both has said where each goes.
            with suppress(KeyError, TypeError):  # The market's own checks name such a fault.
                notes.update(_keep_together(old, tables["period"][index], option))
    return places, sorted(notes)


def _keep_together(old: Any, new: Any, option: str) -> Iterator[str]:
    """Mends a period's `new` table, whose quota or whose knots have changed."""
    knots = old["knots"]
    quota = knots[0] if old["quota"] is None and len(knots) == 1 else old["quota"]
    if quota not in knots or new["quota"] is None:
        return
    if new["quota"] != quota:
        new["knots"] = [new["quota"] if knot == quota else knot for knot in knots]
        for ends in new["knot_ranges"] or ():  # That of a fixed knot is the knot itself.
            ends[:] = [new["quota"]] * 2 if ends == [quota] * 2 else ends
        yield "a knot that equals its period's quota moves with it"
    elif len(new["knots"]) == len(knots) and sorted(new["knots"]) != sorted(knots):
        new["quota"] = new["knots"][knots.index(quota)]
        if new["quota"] != quota:
            yield "a quota that equals one of its period's knots moves with it"
    elif quota not in new["knots"]:
        raise InputError(f"{option}: the knot at the quota, {quota:g}, is gone; give the quota too")


def assign(tables: Any, key: str, value: Any, option: str = "--vary") -> list[Place]:
    """Sets a key such as `population[2].volatility`, and returns the places that it set.

    Without an index, all tables get the value. A factor passes over those that lack the key.
    """
    places: list[Place] = []
    factor = re.fullmatch(rf"\*\s*({NUMBER})", value.strip()) if isinstance(value, str) else None

    def descend(node: Any, parts: list[str], above: Place) -> None:
        part, rest = parts[0], parts[1:]
        place: Any
        if isinstance(node, list) and part.isdecimal():
            first_year = tables["market"]["first_year"] if above == ("period",) else None
            if (place := int(part)) > len(node) and first_year:
                place += 1 - first_year
            if not 1 <= place <= len(node):
                raise InputError(f"{option} {key}: {part} is not from 1 to {len(node)}")
            place -= 1
        elif isinstance(node, list):
            for index, item in enumerate(node):
                descend(item, parts, (*above, index))
            return
        elif isinstance(node, dict) and plain_key(part) in node:
            place = plain_key(part)
        else:
            close = difflib.get_close_matches(part, node if isinstance(node, dict) else [], 1)
            hint = f"; did you mean {close[0]}?" if close else ""
            raise InputError(f"{option} {key}: unknown key {part}{hint}")
        if rest:
            descend(node[place], rest, (*above, place))
        elif not factor:
            places.append((*above, place))
            is_one = place in ("knots", "weights") and np.ndim(value) == 0
            node[place] = [value] if is_one else value
            if place in _RULES and isinstance(value, str) and value == "none":
                node[place] = Period.model_fields[place].default
        elif (scaled := _times(float(factor[1]), node[place], place)) is not None:
            places.append((*above, place))
            node[place] = scaled

    descend(tables, re.findall(r"[^.\[\]]+", key) or [key], ())
    if not places:
        raise InputError(f"{option} {key}: the market has no number there to multiply")
    return places


def _times(factor: float, value: Any, key: str | int) -> Any:
    """None if the value holds anything but numbers."""
    values = np.array(value)
    if values.dtype.kind not in "if":
        return None
    is_schedule = key == "baseline_rate" and values.ndim == 2  # Its times stay.
    return (values * ([1, factor] if is_schedule else factor)).tolist()


def _with_lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_lists(one) for key, one in value.items()}
    return [*map(_with_lists, value)] if isinstance(value, list | tuple) else value
