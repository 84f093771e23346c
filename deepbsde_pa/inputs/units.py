"""The units in a table's header. Only percent is converted, so all others must agree."""

from __future__ import annotations

import re
from collections.abc import Iterable

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.inputs.numerals import CURRENCY

_PERCENT = re.compile(r"(?i)%|per ?cent(age)?|pct")
_WORD = re.compile(rf"(?i){CURRENCY.pattern}|" r"\d+(?:\.\d+)?|[^\W\d_]+\d?e?|[¢‰]")
_KINDS = {
    "money": {
        "dollars?|usd|us[$]|[$]": "$",
        "euros?|eur|€": "€",
        "pounds?|gbp|£": "£",
        "yen|yuan|jpy|cny|¥": "¥",
    },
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
    "price": "average|avg|mean|weighted|nominal|s",
    "price_std": "nominal",
    "expansion_delay": "δ|delta",
}


def is_percent(unit: str) -> bool:
    return bool(_PERCENT.search(unit))


def refuse_unclear_units(place: str, units: Iterable[tuple[str, str]]) -> None:
    """`units` has keys, and a text beside each. Every word must be understood, if it has a key."""
    used: dict[str, set[str]] = {kind: set() for kind in _KINDS}
    for key, unit in units:
        bare = re.sub(r"(?i)p\.a\.?", "pa", _PERCENT.sub(" ", unit))
        for word in _WORD.findall(bare.lower()):
            if _NEUTRAL.fullmatch(word) or re.fullmatch(_OWN.get(key, ""), word):
                continue
            meanings = [
                (kind, name)
                for kind, names in _KINDS.items()
                for pattern, name in names.items()
                if re.fullmatch(f"(?:{pattern})[23]?", word)
            ] or [("money", sign.upper()) for sign in CURRENCY.findall(word)]
            if not meanings and key:
                raise InputError(
                    f"{place}, {key}: {word!r} in the unit {unit!r} may be a scale, and only "
                    "% is converted; write the numbers in the market's own units, and remove it"
                )
            for kind, name in meanings[:1]:
                used[kind].add(name)
    for names in used.values():
        if len(names) > 1:
            mixed = " and ".join(sorted(names))
            raise InputError(f"{place}: the data mixes {mixed}; write all in the market's units")
