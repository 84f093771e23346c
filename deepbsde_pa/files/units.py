"""The units in a table's header. Only percent is converted, so all others must agree."""

from __future__ import annotations

import re
from collections.abc import Mapping

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.files.numerals import currencies, without_currencies

_PERCENT = re.compile(r"(?i)%|per ?cent(age)?|pct")
_WORD = re.compile(r"\d+(?:\.\d+)?|[^\W\d_]+\d?e?|[¢‰]")
_KINDS = {
    "money": {"dollars?": "$", "euros?": "€", "pounds?": "£", "yen|yuan": "¥"},
    "amount": {
        **{f"{prefix}wh": f"{prefix.upper().replace('K', 'k')}Wh" for prefix in "kmgt"},
        "s?recs?": "MWh",
        "t|tonnes?|tco2e?": "tonnes",
    },
    "time": {
        "years?|yrs?|y|a|pa|annum|annual(ly|i[sz]ed)?|yearly": "years",
        "quarters?|quarterly": "quarters",
        "months?|monthly|mo": "months",
        "weeks?|weekly": "weeks",
        "days?|daily|d": "days",
        "hours?|hourly": "hours",
    },
}
_NEUTRAL = re.compile(
    r"per|in|of|sqrt|root|squared|certificates?|certs?|credits?|units?|money|time|periods?|firms?"
    r"|fraction|ratio|dimensionless|unitless|none|optional|[123]|0\.5|1\.5"
)
_OWN = {
    "share": "π|pi|all|total|market",
    "baseline_rate": "h",
    "volatility": "σ|sigma",
    "common_volatility": "σ0|sigma0",
    "capacity_volatility": "σ|sigma|c|σc",
    "rental_cost": "ζ|zeta",
    "trading_cost": "γ|gamma",
    "expansion_cost": "β|beta",
    "initial_mean": "v",
    "initial_std": "η|eta",
    "price": "average|mean|s",
    "expansion_delay": "δ|delta",
}


def is_percent(unit: str) -> bool:
    return bool(_PERCENT.search(unit))


def refuse_unclear_units(
    place: str, units: Mapping[str, str], cells: list[str], beside: str = ""
) -> None:
    """`units` is the text beside each key. Every word of it must be understood.

    `beside` names further units, which count as far as they are understood.
    """
    used: dict[str, set[str]] = {kind: set() for kind in _KINDS}
    used["money"] = currencies([*units.values(), *cells, beside])
    for key, unit in {**units, "": beside}.items():
        bare = re.sub(r"(?i)p\.a\.?", "pa", _PERCENT.sub(" ", unit))
        for word in _WORD.findall(without_currencies(bare).lower()):
            if _NEUTRAL.fullmatch(word) or re.fullmatch(_OWN.get(key, ""), word):
                continue
            meanings = [
                (kind, name)
                for kind, names in _KINDS.items()
                for pattern, name in names.items()
                if re.fullmatch(f"(?:{pattern})[23]?", word)
            ]
            if not meanings and key:
                raise InputError(
                    f"{place}, {key}: {word!r} in the unit {unit!r} may be a scale, and only "
                    "% is converted; write the numbers in the market's own units, and remove it"
                )
            for kind, name in meanings[:1]:
                used[kind].add(name)
    for names in used.values():
        if len(names) > 1:
            raise InputError(f"{place}: the table mixes {' and '.join(sorted(names))}; use one")
