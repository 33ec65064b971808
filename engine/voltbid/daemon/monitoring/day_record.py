"""One day of a site's record, for ``explain`` and the page."""

import json
import sqlite3
from datetime import date, time
from typing import Any

from voltbid.daemon.state.site_records import AccountRecords, CycleRecords, OrderRecords, SiteRecord
from voltbid.daemon.state.standing import StandingRecords
from voltbid.daemon.state.store import Store
from voltbid.market.clock import MarketClock
from voltbid.market.rules import MarketRules
from voltbid.market.stages import PLAN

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
