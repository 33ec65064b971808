"""One day of a site's record, and why its bids were priced so, for ``explain`` and the page."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from datetime import date, time
from typing import Any

from voltbid.daemon.state.site_records import AccountRecords, CycleRecords, OrderRecords, SiteRecord
from voltbid.daemon.state.standing import StandingRecords
from voltbid.daemon.state.store import Store
from voltbid.market.clock import MarketClock
from voltbid.market.rules import MarketRules
from voltbid.market.stages import ENERGY, PLAN, REAL_TIME

_JSON_COLUMNS = ("known", "solves", "notes", "bids", "memory_change", "files", "forecasts")


def day_record(
    store: Store, site: sqlite3.Row, day: date, with_inputs: bool = True
) -> dict[str, Any]:
    """The content of ``voltbid explain --json``. Cycles name what they share by its hash."""
    name = site["name"]
    records, accounts = CycleRecords(store, name), AccountRecords(store, name)
    by_gate = [records.revisions(row["stage"], row["period_start"]) for row in records.of_day(day)]
    documents: dict[str, Any] = {}
    inputs: dict[str, dict[str, str]] = {}
    for cycle in (cycle for revisions in by_gate for cycle in revisions):
        for column in _JSON_COLUMNS:
            cycle[column] = json.loads(cycle[column] or "null")
        for digest in filter(None, (cycle["setup"], *(cycle["forecasts"] or ()))):
            documents[digest] = documents.get(digest) or store.document(digest)
        feed, version = cycle.pop("feed"), cycle.pop("feed_version")
        cycle["inputs"] = feed and f"{feed}/{version}"
        if with_inputs and feed and cycle["inputs"] not in inputs:
            inputs[cycle["inputs"]] = store.inputs(feed, version)
    for *_, cycle in by_gate:
        standing = StandingRecords(store, name).of(cycle["stage"], cycle["period_start"])
        cycle["standing"] = standing.describe()
    awards, settled = accounts.awards(day), accounts.settlement(day)
    start, end = recorded_clock(store, site).day_ahead_intervals(day).bounds
    orders = OrderRecords(store, name).between(start, end)
    return {
        **{key: site[key] for key in ("name", "mode", "timezone", "currency")},
        "day": day.isoformat(),
        "cycles": [revisions[-1] for revisions in by_gate],
        "earlier_cycles": [cycle for revisions in by_gate for cycle in revisions[:-1]],
        "plans": [dict(row) for row in records.deliveries(PLAN, start)],
        "documents": documents,
        "inputs": inputs,
        "awards": awards and json.loads(awards[0]) | {"files": json.loads(awards[1])},
        "settlement": settled and {"profit": settled[0], **json.loads(settled[1])},
        "settlement_revisions": [dict(row) for row in accounts.revisions(day)],
        "corrections": [dict(row) for row in accounts.corrections(start, end)],
        "orders": [dict(row) | {"body": json.loads(row["body"])} for row in orders],
    }


def recorded_clock(store: Store, site: sqlite3.Row) -> MarketClock:
    """A clock that knows the site's market days, whether or not the site is running."""
    setup = store.document(SiteRecord(store, site["name"]).setup() or "")
    day_starts = (setup["rules"] if setup else {}).get("day_starts", time(0))
    return MarketClock(MarketRules(timezone=site["timezone"], day_starts=day_starts, stages=()))


def forecast_for(record: dict[str, Any], cycle: dict[str, Any]) -> dict[str, Any] | None:
    """The cycle's forecast of the price that its bids meet, if it made one."""
    wanted = record["day"], cycle["stage"].replace("-", "_")
    forecasts = (record["documents"][digest] for digest in cycle["forecasts"] or ())
    return next((f for f in forecasts if f and (f["day"], f["target"]) == wanted), None)


def as_strict_json(record: object) -> str:
    """With null for NaN and infinity, which other programs refuse to parse."""
    return json.dumps(json.loads(json.dumps(record), parse_constant=lambda _: None))


def reasons(record: dict[str, Any], cycle: dict[str, Any], bid: Sequence[Any]) -> Iterator[str]:
    """``bid`` is as the record stores it. A strategy's own words are in the cycle's notes."""
    resource, product, start, _, (prices, mw) = bid
    known, setup = cycle["known"], record["documents"][cycle["setup"]]
    by_hand = [
        text
        for *names, first, end, text in known.get("overrides", ())
        if names == [resource, product] and first <= start < end
    ]
    if by_hand:
        yield f"It was set by hand. {by_hand[-1]}"
    elif cycle["cause"]:
        yield f"The fallback {cycle['strategy']} made it. {cycle['cause']}"
    else:
        yield f"The strategy {cycle['strategy']} made it."
    storage = next((s for s in setup["site"]["storage"] if s["name"] == resource), None)
    if product == ENERGY:
        yield from _thresholds(prices, mw, None if by_hand else storage)
    if product == ENERGY and (forecast := forecast_for(record, cycle)):
        first, _, step_s = forecast["intervals"]
        mean, low, high = (
            forecast[key][(start - first) // step_s] for key in ("mean", "q05", "q95")
        )
        yield f"The price was forecast at {mean:.2f}, with a 90% range of {low:.2f} to {high:.2f}."
    if cycle["stage"] == REAL_TIME:
        if known.get("last_price") is not None:
            yield f"The last real-time price known was {known['last_price']:.2f}."
        held: dict[str, float] = {}
        for _, name, sold, first, end, amount, _ in (record["awards"] or {}).get("entries", ()):
            if known["has_awards"] and name == resource and first <= start < end and amount:
                held[sold] = held.get(sold, 0.0) + amount
        if held:
            yield f"Its awards: {', '.join(f'{n:g} MW of {sold}' for sold, n in held.items())}."
    if storage:
        soc_mwh = known["soc_mwh"][resource]
        yield f"The charge stood at {soc_mwh:.1f} of {storage['energy_mwh']:g} MWh."


def _thresholds(
    prices: Sequence[float], mw: Sequence[float], storage: dict[str, Any] | None
) -> Iterator[str]:
    """Where the curve starts to trade, and what a stored MWh is worth if it breaks even there."""
    if mw[0] == mw[-1]:
        verb = "sells" if mw[0] > 0 else "buys"
        yield (
            f"It {verb} {abs(mw[0]):g} MW at any price." if mw[0] else "It stays idle at any price."
        )
        return
    if mw[-1] > 0 >= mw[0]:
        price = max(p for p, each in zip(prices, mw, strict=True) if each <= 0)
        yield f"It sells above {price:g}, up to {mw[-1]:g} MW."
        if storage:
            worth = (price - storage["wear_cost"]) * storage["discharge_efficiency"]
            yield f"After wear and losses, that breaks even if a stored MWh is worth {worth:.2f}."
    if mw[0] < 0 <= mw[-1]:
        price = min(p for p, each in zip(prices, mw, strict=True) if each >= 0)
        yield f"It buys below {price:g}, up to {-mw[0]:g} MW."
        if storage:
            worth = (price + storage["charge_cost"]) / storage["charge_efficiency"]
            yield f"After costs and losses, that pays up to {worth:.2f} for a stored MWh."
    if mw[0] > 0 or mw[-1] < 0:
        verb, certain = ("sells", mw[0]) if mw[0] > 0 else ("buys", -mw[-1])
        yield f"It {verb} {certain:g} MW at any price, and more if the price suits."
