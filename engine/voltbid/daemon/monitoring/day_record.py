"""One day of a site's record, for ``voltbid explain`` and the page."""

import json
import sqlite3
from datetime import date, datetime, time, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from voltbid.daemon.state.order_records import OrderRecords
from voltbid.daemon.state.site_records import AccountRecords, CycleRecords
from voltbid.daemon.state.standing import PLAN, StandingRecords
from voltbid.daemon.state.store import Store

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
    start, end = day_span(site, day)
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


def day_span(site: sqlite3.Row, day: date) -> tuple[int, int]:
    """The instants at which one of the site's market days starts and ends."""
    zone = ZoneInfo(site["timezone"])
    start, end = (datetime.combine(each, time(), zone) for each in (day, day + timedelta(1)))
    return int(start.timestamp()), int(end.timestamp())


def forecast_for(record: dict[str, Any], cycle: dict[str, Any]) -> dict[str, Any] | None:
    """The cycle's forecast of the price that its bids meet, if it made one."""
    wanted = record["day"], cycle["stage"].replace("-", "_")
    forecasts = (record["documents"][digest] for digest in cycle["forecasts"] or ())
    return next((f for f in forecasts if f and (f["day"], f["target"]) == wanted), None)


def as_strict_json(record: object) -> str:
    """With null for NaN and infinity, which other programs refuse to parse."""
    return json.dumps(json.loads(json.dumps(record), parse_constant=lambda _: None))
