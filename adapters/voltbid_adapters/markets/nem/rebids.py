"""Whether a rebid is needed, and the reason that it must give."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

from voltbid import Availability, BandedBids, Market
from voltbid_adapters.markets.nem.checks import LONGEST_REASON

Json: TypeAlias = dict[str, Any]
_PERIODS = {"energyBids": "energyPeriods", "fcasBids": "fcasPeriods"}


def as_rebid(
    market: Market, duids: Mapping[str, str], banded: BandedBids, bids: Json, held: Json | None
) -> Json:
    """``bids`` with their reasons. It is empty if ``held`` has the same for the gate's period."""
    now = market.clock.real_time_intervals(banded.gate.day).position_of(banded.gate.intervals.start)
    before = {
        _place(bid): bid[key]
        for kind, key in _PERIODS.items()
        for bid in (held or {}).get(kind, ())
    }
    changes: dict[str, list[str]] = {duid: [] for duid in duids.values()}
    for kind, key in _PERIODS.items():
        for bid in bids[kind]:
            periods, earlier = bid[key], before.get(_place(bid))
            if earlier:
                periods[:now] = earlier[:now]
            changes[bid["duid"]] += _changes(bid, periods[now:], earlier and earlier[now:])
    if not any(changes.values()):
        return {}
    explanations = {
        duid: _explanation(market, name, banded, changes[duid]) for name, duid in duids.items()
    }
    # A unit whose bids do not change is sent with the others, so that one file says what is held.
    return {
        kind: [bid | {"rebidExplanation": explanations[bid["duid"]]} for bid in bids[kind]]
        for kind in _PERIODS
    }


def _place(bid: Json) -> tuple[str, ...]:
    return bid["duid"], bid.get("service", ""), bid.get("direction", "")


def _changes(bid: Json, periods: list[Json], earlier: list[Json] | None) -> Iterator[str]:
    label = " ".join(filter(None, _place(bid)[1:]))
    if not earlier:
        yield f"{label} {_offer(bid, periods[0])}"
    elif periods[0] != earlier[0]:
        yield f"{label} {_offer(bid, earlier[0])} to {_offer(bid, periods[0])}"
    else:
        # AEMO must hear of an outage when it is known, and not only when it starts.
        for new, old in zip(periods, earlier, strict=True):
            if new.get("pasaAvail") != old.get("pasaAvail"):
                yield f"{label} capacity {new['pasaAvail']}MW from period {new['periodId']}"
                return


def _offer(bid: Json, period: Json) -> str:
    """Such as ``30MW@131.20+20MW@150.00``, in the order in which the bands clear."""
    if not period["maxAvail"] or "service" in bid:
        return f"{period['maxAvail']}MW"
    bands = cleared_in_turn(bid["prices"], period, buys=bid["direction"] == "LOAD")
    return "+".join(f"{mw}MW@{price:.2f}" for price, mw in bands)


def cleared_in_turn(prices: list[float], period: Json, buys: bool) -> Iterator[tuple[float, int]]:
    """The price and MW of each band that can clear within the period's maxAvail."""
    left_mw = period["maxAvail"]
    for price, mw in [*zip(prices, period["bandAvail"], strict=True)][:: -1 if buys else 1]:
        if mw and left_mw > 0:
            yield price, min(mw, left_mw)
        left_mw -= mw


def _explanation(market: Market, name: str, banded: BandedBids, changes: list[str]) -> Json:
    """Only what can be verified: the charge, the last price, and any outage or override."""
    clock, gate, prices = market.clock, banded.gate, banded.history["real_time"]
    decided_at = min(banded.history.at, gate.at - market.site.daemon.real_time_margin_s)
    # A price comes out as its interval starts.
    event_at = prices.end - prices.step_s
    facts, category = [], "F"
    if len(prices.values) and clock.day_of(prices.end) == clock.day_of(gate.at):
        region = market.rules.location or "regional"
        facts.append(f"{region} price {prices.values[-1]:.2f} for {clock.local(prices.end):%H:%M}")
        category = "A"
    else:
        event_at = decided_at
    if name in banded.soc_mwh:
        facts.append(f"stored energy {banded.soc_mwh[name]:.1f}MWh")
    [resource] = (each for each in market.site.storages_and_plants if each.name == name)
    there = banded.history.availability(resource, gate.intervals).throughout()
    if there[:2] != Availability.nameplate(resource)[:2]:
        facts.append(f"derated to {there.discharge_mw:g}MW GEN and {there.charge_mw:g}MW LOAD")
        category = "P"
    elif any(" capacity " in change for change in changes):
        facts.append("change of planned availability")
        category = "P"
    if overrides := [note for note in banded.notes if note.startswith("Override")]:
        facts, category = [*overrides, *facts], "F"
    what = "; ".join(changes) or "no change, sent with the site's other units"
    reason = " ".join(f"{', '.join(facts) or 'Automated rebid'}: {what}".split())
    return {
        "reason": reason if len(reason) <= LONGEST_REASON else f"{reason[: LONGEST_REASON - 3]}...",
        "eventTime": f"{clock.local(min(event_at, decided_at)):%T}",
        "awareTime": f"{clock.local(decided_at):%T}",
        "decisionTime": f"{clock.local(decided_at):%T}",
        "category": category,
    }
