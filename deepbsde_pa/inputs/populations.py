"""A market's populations, from a CSV file or a workbook."""

from __future__ import annotations

import warnings
from decimal import Decimal
from pathlib import Path

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.inputs import spreadsheet
from deepbsde_pa.rec.records import Population
from deepbsde_pa.text import blaming

_EXACT = Decimal("1e-6")
_MOST_FRACTION = 10  # A market with larger amounts counts certificates, not parts of a quota.


def read_populations(
    path: Path, encoding: str | None = None, sheet: str | None = None
) -> list[dict[str, str]]:
    """Each population's keys, with numbers respelled plainly. Empty cells take defaults."""
    keys = sorted(Population.model_fields, key=lambda key: key not in ("share", "volatility"))
    advice = f'write populations = {{ file = "{path.name}", sheet = "NAME" }}'
    with blaming(path):
        table = spreadsheet.table_in(spreadsheet.read_sheets(path, encoding, sheet), keys, advice)
        given = spreadsheet.records_of(table)
        if unseen := spreadsheet.hidden(given):  # The shares' sum tells whether they belong.
            warnings.warn(f"{path}: {unseen}, and read all the same", stacklevel=2)
        records = spreadsheet.respelled(table, given, fractions=table.header.cells)
        if abs(sum(spreadsheet.amounts(records, "share").values(), Decimal(-1))) > _EXACT:
            totals = spreadsheet.totals(records, "share")
        else:  # Then a firm may be called Total.
            totals = {p for p in spreadsheet.totals(records, "share") if "share" not in records[p]}
        records = {place: record for place, record in records.items() if place not in totals}
        sizes = [spreadsheet.amounts(records, key) for key in ("baseline_rate", "initial_mean")]
        if any(abs(size) > _MOST_FRACTION for column in sizes for size in column.values()):
            spreadsheet.respelled(table, {p: given[p] for p in records}, ("share", "obligation"))
        if not records:
            raise InputError(f"{table.header.place}: no population follows this header")
        spreadsheet.refuse_faults(records, Population)
    return _with_whole_shares([*records.values()], path)


def _with_whole_shares(records: list[dict[str, str]], path: Path) -> list[dict[str, str]]:
    """Shares that miss 1 by no more than their rounding are rescaled."""
    shares = [Decimal(record["share"]) for record in records]
    rounding = len(shares) * min(spreadsheet.rounding(share.normalize()) for share in shares)
    total = sum(shares, Decimal(0))
    if not _EXACT < abs(total - 1) <= min(rounding, Decimal(str(spreadsheet.MOST_ROUNDING))):
        return records
    warnings.warn(f"{path}: the shares sum to {total}, and were rescaled to 1", stacklevel=2)
    return [r | {"share": repr(float(s / total))} for r, s in zip(records, shares, strict=True)]
