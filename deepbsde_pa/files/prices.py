"""Observed prices, from a CSV file, a workbook or a table in Python."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.validated import NonNegative, Real, Validated, Whole
from deepbsde_pa.files.layout import REMARK
from deepbsde_pa.files.spreadsheet import TOTAL, Records, faults, read_table, records_of, respelled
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

    period: Whole
    price: Real | None = None
    price_std: NonNegative | None = None


def observed_prices(source: Any, market: Market) -> np.ndarray:
    """Each of `FIGURES` in each period, [2, periods]; NaN where it was not observed.

    `source` is a path, a pandas table, a dictionary of columns, or a list of all periods' prices.
    """
    if not isinstance(source, str | Path):
        return _by_period(_given_records(source), market)
    with blaming(Path(source)):
        return _by_period(_file_records(Path(source), market), market)


def _file_records(path: Path, market: Market) -> Records:
    keys = [*Observed.model_fields]
    table = read_table(path, keys, "prices")
    header = table.header.cells
    header = [key if key in keys or not key else REMARK for key in header]
    if ignored := sorted({*table.header.cells} - {*header, "name"}):
        warnings.warn(f"{path}: these columns are not used: {', '.join(ignored)}", stacklevel=2)
    table = table._replace(header=table.header._replace(cells=header))
    rows = {
        place: row
        for place, row in records_of(table).items()
        if not TOTAL.fullmatch(row.pop("name", row.get("period", "")))
    }
    return respelled(table, rows, beside=" ".join(market.market.units.model_dump().values()))


def _given_records(source: Any) -> dict[str, Any]:
    try:
        if not (isinstance(source, Mapping) or hasattr(source, "columns")):
            source = {"period": 1 + np.arange(len(source)), "price": source}
        columns = {
            key: np.array(source[key], float) for key in Observed.model_fields if key in source
        }
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    except (TypeError, ValueError):
        raise InputError("prices: expected a file, a table of numbers, or a list of them") from None
    return {
        f"prices, row {number}": {key: float(v) for key, v in row.items() if not np.isnan(v)}
        for number, row in enumerate(rows, start=1)
    }


def _by_period(records: Records, market: Market) -> np.ndarray:
    if wrong := [*faults(records, Observed)]:
        raise InputError("\n".join(wrong))
    count, year = len(market.periods), market.market.first_year
    found, seen = np.full((len(FIGURES), count), np.nan), set[int]()
    for place, record in records.items():
        row = Observed.of(record)
        index = row.period - (year if year and row.period > count else 1)
        if not 0 <= index < count:
            years = f", or a year from {year} to {year + count - 1}" if year else ""
            raise InputError(f"{place}, period: must be from 1 to {count}{years}")
        if index in seen:
            raise InputError(f"{place}, period: {row.period} is given twice; give its average")
        seen.add(index)
        found[:, index] = np.array([row.price, row.price_std], float)
    if not np.nan_to_num(found[0]).any():
        raise InputError("holds no price other than 0")
    return found
