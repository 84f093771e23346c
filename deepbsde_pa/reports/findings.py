"""What a run found, in a few plain sentences."""

from __future__ import annotations

import numpy as np

from deepbsde_pa.core.rounding import rounded
from deepbsde_pa.reports.labels import Reader


def status(read: Reader) -> str:
    summary = read.summary
    if summary["status"] != "converged":
        stages = summary, summary.get("search") or {}
        why = ". ".join(_sentence(stage["message"]) for stage in stages if stage.get("message"))
        bars = "" if read.whole else " Their error was not estimated."
        return f"This run did not converge: do not rely on its figures.{bars} {why}."
    if read.whole:
        return "This run converged. Each ± is the solver's own estimate of that figure's error."
    return "This run converged, but its error was not estimated: each ± covers sampling alone."


def findings(read: Reader) -> list[str]:
    found = [
        read.note,
        _fit(read),
        _search(read),
        _best_contract(read),
        _price(read),
        _spread(read),
    ]
    found += (
        [_delivery(read), _penalties(read), _sales(read)]
        if read.is_market
        else [_cost(read), _exits(read), _end(read)]
    )
    return [sentence for sentence in found if sentence]


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:]


def _when(read: Reader, index: int) -> str:
    return f"in {'period ' * (read.first_year is None)}{read.period_name(index)}"


def _fit(read: Reader) -> str:
    if not (found := read.summary["diagnostics"].get("calibration")):
        return ""
    pairs = [(row["model"], row["observed"]) for row in found["data"] if row["observed"]]
    worst = max((abs(model / observed - 1) for model, observed in pairs), default=0.0)
    return f"The fitted market misses no observation by more than {worst:.1%}."


def _search(read: Reader) -> str:
    if "search" not in read.summary:
        return ""
    chosen = [
        f"the {name} below" if isinstance(value, list) else f"{name} = {rounded(value, digits=3)}"
        for name, value in read.summary.get("instruments", {}).items()
    ]
    chosen += ["the contract below"] * ("knots" in read.periods[0])
    loss = read.figure("principal_loss")
    best = f"The best choice that the search found is {' and '.join(chosen)}."
    regret = (read.summary["errors"] or {}).get("regret")
    left = f", and a nearby choice may lower it by {rounded(regret, digits=2)}" if regret else ""
    return f"{best} The principal's loss is then {loss}{left}."


def _best_contract(read: Reader) -> str:
    found = read.summary["diagnostics"]
    if read.is_best_contract:
        seen = " and ".join(map(read.state, found["observed"]))
        loss = read.figure("principal_loss")
        return f"Under the best of all contracts on the path of {seen}, the loss is {loss}."
    if (share := found.get("share_of_best_contract")) is None:
        return ""
    loss = rounded(found["best_contract_loss"], digits=4)
    return f"That is {share:.1%} of the gain of the best of all contracts, whose loss is {loss}."


def _price(read: Reader) -> str:
    if "price" not in read.periods[0]:
        return ""
    last = len(read.periods) - 1
    first, final = (read.amount(read.of_period("price", index), "price") for index in (0, last))
    subject = "A certificate trades at" if read.is_market else "The price is"
    average = " on average" * any(period["price_std"] for period in read.periods)
    if not last:
        return f"{subject} {first}{average}."
    found = f"{subject} {first}{average} {_when(read, 0)}, and {final} {_when(read, last)}."
    prices = [period["price"] for period in read.periods]
    for word, index in ("lowest", int(np.argmin(prices))), ("highest", int(np.argmax(prices))):
        if 0 < index < last:
            found += f" It is {word} {_when(read, index)}, at {read.of_period('price', index)}."
    return found


def _spread(read: Reader) -> str:
    if not (std := read.periods[-1].get("price_std")):
        return ""
    low, high = (
        rounded(read.periods[-1]["price_percentiles"][level], std) for level in ("10", "90")
    )
    cause = "the weather" if read.is_market else "the common noise"
    return (
        f"The price moves with {cause}. At the last deadline it lies between {low} and "
        f"{read.amount(high, 'price')} in eight scenarios of ten."
    )


def _delivery(read: Reader) -> str:
    worst = int(np.argmin([period["delivered"] for period in read.periods]))
    delivered, complying = (read.periods[worst][name] for name in ("delivered", "in_compliance"))
    facts = f"deliver {delivered:.1%} of the quota, and {complying:.0%} of those obliged meet it"
    if len(read.periods) == 1:
        return f"Firms {facts}."
    return f"Delivery is lowest {_when(read, worst)}, when firms {facts}."


def _penalties(read: Reader) -> str:
    paid = read.amount(
        rounded(sum(period["penalty_paid"] for period in read.periods), digits=3), "money"
    )
    if read.summary["agent_cost"] is None:
        return f"The average firm pays {paid} in penalties."
    cost = read.amount(read.figure("agent_cost"), "money")
    found = (
        f"In all, complying costs the average firm {cost}, discounted to the start. "
        f"At the deadlines, it pays about {paid} in penalties."
    )
    if not read.firms:
        return found
    short, fines = (
        read.amount(rounded(read.firms * sum(p[name] for p in read.periods), digits=3), unit)
        for name, unit in (("shortfall", "certificates"), ("penalty_paid", "money"))
    )
    return f"{found} The whole market falls short by {short}, and pays {fines} in penalties."


def _sales(read: Reader) -> str:
    if not (sold := sum(period.get("sold", 0) for period in read.periods)):
        return ""
    amount = read.amount(rounded(abs(sold), digits=3), "certificates")
    money = read.amount(rounded(sum(period["sales"] for period in read.periods), digits=3), "money")
    verb = "sells" if sold > 0 else "buys"
    return (
        f"On balance the regulator {verb} {amount} for each firm, and earns {money} by its trade."
    )


def _cost(read: Reader) -> str:
    if read.is_best_contract:
        return "The pay holds the agents at their reservation cost."
    if not read.summary["agent_cost"]:
        return f"Y starts at {read.of_population('y0', 0, 0)} on average."
    averse = any(one.get("risk_premium") for one in read.populations)
    kind = "cost, as a certainty equivalent," if averse else "expected cost"
    return f"The average agent's {kind} is {read.figure('agent_cost')}."


def _exits(read: Reader) -> str:
    if "exited" not in (read.summary["errors"] or {}):
        return ""
    share = np.dot(read.summary["shares"], [one["exited"] for one in read.populations])
    return f"Of all agents, {share:.1%} have left by the horizon. What follows is of the others."


def _end(read: Reader) -> str:
    own = read.populations
    ends = [
        f"{rounded(one['terminal_mean'], one['terminal_std'] or None, 3)} on average"
        + (f" for {one['name']}" if own[1:] else "")
        + f", with a standard deviation of {rounded(one['terminal_std'], digits=2)}"
        for one in own
    ]
    return f"At the horizon, {read.state(0)} is {'; and '.join(ends)}." if len(own) <= 3 else ""
