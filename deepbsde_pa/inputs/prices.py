"""Observed prices, from a CSV file, a workbook or a table in Python."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.validated import NonNegative, Real, Validated
from deepbsde_pa.inputs import spreadsheet
from deepbsde_pa.inputs.layout import REMARK, keys_of
from deepbsde_pa.inputs.numerals import is_number, numeral
from deepbsde_pa.inputs.sheets import Row, Sheet, sheet_of
from deepbsde_pa.inputs.years import named_by, periods_of
from deepbsde_pa.rec.market import Market
from deepbsde_pa.text import blaming

FIGURES = "price", "price_std"


class Observed(Validated):
    """A row of the table.

    Attributes:
        period: Its number from 1, or its year if the market has a `first_year`.
        price: The period's average price.
        price_std: The standard deviation of the price at the period's deadline.
    """

    period: str
    price: Real | None = None
    price_std: NonNegative | None = None


_KEYS = [*Observed.model_fields]
_UNITS = "unit", "units", "currency"  # Columns that give the unit of the price.


def observed_prices(source: Any, market: Market) -> np.ndarray:
    """Each of `FIGURES` in each period, [2, periods]; NaN where it was not observed.

    `source` is a path, a pandas table or series, a dictionary by year or of columns, or a list.
    All are read by their labels. What has none must have a price for every period.
    """
    is_file = isinstance(source, str | Path)
    with blaming(path := Path(source if is_file else "prices")):
        sheets = spreadsheet.read_sheets(path) if is_file else [_sheet(source, len(market.periods))]
        return _by_period(_records(sheets, market, path), market)


def _sheet(source: Any, count: int) -> Sheet:
    """Python's data, as a file would hold them."""
    import pandas as pd

    try:
        by_year = isinstance(source, Mapping) and all(re.search(r"\d", str(k)) for k in source)
        if by_year or not isinstance(source, Mapping | pd.DataFrame):
            series = pd.Series(source)
            entries = [v if isinstance(v, Mapping) else {"price": v} for v in series]
            source = pd.DataFrame(entries, series.index)
        frame = pd.DataFrame(source)
        frame = frame.reset_index() if frame.index.nlevels > 1 else frame
    except (TypeError, ValueError) as error:
        raise InputError(f"expected a file, a table of numbers, or a list: {error}") from None
    if "period" not in keys_of([*map(str, frame.columns)], _KEYS):
        is_unlabelled = frame.index.equals(pd.RangeIndex(len(frame)))
        if is_unlabelled and len(frame) != count:
            raise InputError(
                f"there are {len(frame)} for {count} periods, and no label says which they are; "
                "give a dictionary by period or year, or None for each period without a price"
            )
        frame = frame.assign(period=range(1, count + 1) if is_unlabelled else frame.index)
    rows = enumerate(frame.astype(object).where(frame.notna(), "").to_numpy(), start=1)
    body = (Row(f"row {number}", [*map(_cell, row)]) for number, row in rows)
    return sheet_of(chain([Row("header", [*map(str, frame.columns)])], body))


def _cell(value: Any) -> str:
    return numeral(float(value)) if isinstance(value, float | np.floating) else str(value)


def _records(sheets: list[Sheet], market: Market, path: Path) -> spreadsheet.Records:
    table = spreadsheet.table_in(sheets, _KEYS)
    if ignored := sorted({*table.header.cells} - {*_KEYS, *_UNITS, "name", REMARK, ""}):
        warnings.warn(f"{path}: these columns are not used: {', '.join(ignored)}", stacklevel=2)
    keys = [REMARK if key in ignored else key for key in table.header.cells]
    table = table._replace(header=table.header._replace(cells=keys))
    records = spreadsheet.records_of(table)
    stated = {record.pop(key, "") for record in records.values() for key in _UNITS}
    if "price" in keys:
        table.units[keys.index("price")] += "".join(f" {u}" for u in stated if not is_number(u))
    if unseen := spreadsheet.hidden(records):
        raise InputError(f"{unseen}; show what is to be fitted, and delete the rest")
    units = " ".join(market.market.units.model_dump().values())
    records = spreadsheet.respelled(table, records, fractions=(), beside=units)
    for record in records.values():  # A row that names one period is no total.
        name, period = record.get("name", ""), record.get("period", "")
        is_own = named_by(period) or len(named_by(period.rpartition(" ")[2])) == 1
        record["name"] = "" if is_own else name or period
    totals = spreadsheet.totals(records, "price")
    return {
        place: {key: cell for key, cell in record.items() if key != "name"}
        for place, record in records.items()
        if place not in totals
    }


def _by_period(records: spreadsheet.Records, market: Market) -> np.ndarray:
    spreadsheet.refuse_faults(records, Observed)
    # A period that is listed without a figure need not be one of the market's.
    labels = {p: r["period"] for p, r in records.items() if len(r) > 1 or not named_by(r["period"])}
    found, seen = np.full((len(FIGURES), len(market.periods)), np.nan), set[int]()
    for place, index in periods_of(labels, market).items():
        row = Observed.of(records[place])
        if index in seen:
            raise InputError(f"{place}, period: {row.period} is given twice; give its average")
        seen.add(index)
        found[:, index] = np.array([row.price, row.price_std], float)
    if not np.nan_to_num(found[0]).any():
        raise InputError("holds no price other than 0")
    return found
