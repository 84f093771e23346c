"""Which of a market's periods a label names: a number, a year, a span of two years, or a date."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.inputs.numerals import unmarked
from deepbsde_pa.rec.market import Market

_LABEL = re.compile(
    r"(?i)(?:(?P<short>[a-z]y\W*|['’])|(?:[a-z]+ )?(?:year|yr|period|vintage)\W*|[pty] ?)?"
    r"(?P<first>\d{1,4})(?:\.0*|[e¹²³]| ?[-–/] ?(?P<second>\d{2}|\d{4}))?"
)


def named_by(label: str) -> list[int]:
    """One number or year; two years, if it lies in a year that has parts of both; or nothing."""
    if found := _LABEL.fullmatch(unmarked(label)):
        first = int(found["first"])
        first += 2000 * bool(len(found["first"]) == 2 and (found["short"] or found["second"]))
        if not found["second"]:
            return [first]
        if int(found["second"]) in (first + 1, (first + 1) % 100):
            return [first, first + 1]
    with suppress(ValueError, OverflowError):
        if re.fullmatch(r".*\b\d{4}.*|\d+[-/.]\d+[-/.]\d\d", label):
            from pandas import Timestamp

            date = Timestamp(label)
            is_edge = date.is_year_start or date.is_month_end
            return [date.year] if is_edge else [date.year, date.year + 1]
    return []


def periods_of(labels: Mapping[str, str], market: Market) -> dict[str, int]:
    """The index of the period at each place. All spans are named by the same end."""
    count, year = len(market.periods), market.market.first_year
    years = f"a year from {year} to {year + count - 1}" if year else "a year, given a first_year"
    starts, ends = {}, {}
    for place, label in labels.items():
        indices = [n - (year if year and n > count else 1) for n in named_by(label)]
        if not any(0 <= index < count for index in indices):
            raise InputError(
                f"{place}, period: must be from 1 to {count}, or {years}, not {label!r}"
            )
        starts[place], ends[place] = indices[0], indices[-1]
    fitting = [way for way in (starts, ends) if all(0 <= n < count for n in way.values())]
    if starts != ends and len(fitting) != 1:
        place = next(place for place in labels if starts[place] != ends[place])
        first, second = named_by(labels[place])
        raise InputError(
            f"{place}, period: {labels[place]} could be in the market's {first} or in its "
            f"{second}; write the year that names the period"
        )
    return fitting[0]
