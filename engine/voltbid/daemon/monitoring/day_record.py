"""One day of a site's record, for ``explain`` and the page."""

import json
from datetime import date, time
from typing import Any

from voltbid.daemon.state.site_records import SiteRecords
from voltbid.market.clock import MarketClock
from voltbid.market.rules import MarketRules
from voltbid.market.stages import PLAN

_JSON_COLUMNS = ("known", "solves", "notes", "bids", "memory_change", "files", "forecasts")


def day_record(records: SiteRecords, day: date, with_inputs: bool = True) -> dict[str, Any]:
    """The content of ``voltbid explain --json``. Cycles name what they share by its hash."""
    store, accounts, by_gate = records.store, records.accounts, []
    documents: dict[str, Any] = {}
    inputs: dict[str, dict[str, str]] = {}
    for place in (cycle.place for cycle in records.cycles.of_day(day)):
        by_gate.append(revisions := records.cycles.revisions(*place))
        fates = records.queue.fates(*place)
        for number, cycle in enumerate(revisions, 1):
            cycle.update({column: cycle.decoded(column) for column in _JSON_COLUMNS})
            for digest in filter(None, (cycle["setup"], *(cycle["forecasts"] or ()))):
                documents[digest] = documents.get(digest) or store.document(digest)
            feed, version = cycle.pop("feed"), cycle.pop("feed_version")
            cycle.update(
                revision=number, delivery=fates.get(number), inputs=feed and f"{feed}/{version}"
            )
            if with_inputs and feed and cycle["inputs"] not in inputs:
                inputs[cycle["inputs"]] = store.inputs(feed, version)
        revisions[-1]["standing"] = records.standing.of(*place).describe()
    start, end = recorded_clock(records).day_ahead_intervals(day).bounds
    awards, orders = accounts.stored_results(day), records.orders.between(start, end)
    return {
        **{key: records[key] for key in ("name", "mode", "timezone", "currency")},
        "day": day.isoformat(),
        "cycles": [revisions[-1] for revisions in by_gate],
        "earlier_cycles": [cycle for revisions in by_gate for cycle in revisions[:-1]],
        "plans": [*records.queue.fates(PLAN, start).values()],
        "documents": documents,
        "inputs": inputs,
        "awards": awards and json.loads(awards[0]) | {"files": json.loads(awards[1])},
        "settlement": accounts.settlement(day),
        "settlement_revisions": [dict(row) for row in accounts.revisions(day)],
        "corrections": [dict(row) for row in accounts.corrections(start, end)],
        "orders": [dict(row) | {"body": json.loads(row["body"])} for row in orders],
    }


def recorded_clock(records: SiteRecords) -> MarketClock:
    """A clock that knows the site's market days, whether or not the site is running."""
    setup = records.store.document(records.setup())
    day_starts = (setup["rules"] if setup else {}).get("day_starts", time(0))
    return MarketClock(MarketRules(timezone=records["timezone"], day_starts=day_starts, stages=()))


def revisions_in(record: dict[str, Any], place: tuple[str, int]) -> list[dict[str, Any]]:
    """One gate's cycles, oldest first."""
    return [each for each in (*record["earlier_cycles"], *record["cycles"]) if each.place == place]


def forecast_for(record: dict[str, Any], cycle: dict[str, Any]) -> dict[str, Any] | None:
    """The cycle's forecast of the price that its bids meet, if it made one."""
    wanted = record["day"], cycle["stage"].replace("-", "_")
    forecasts = (record["documents"][digest] for digest in cycle["forecasts"] or ())
    return next((f for f in forecasts if f and (f["day"], f["target"]) == wanted), None)


def forecast_at(forecast: dict[str, Any], instant: int) -> list[float]:
    """The mean, and the bounds of the 90% range."""
    first, _, step_s = forecast["intervals"]
    return [forecast[key][(instant - first) // step_s] for key in ("mean", "q05", "q95")]


def as_strict_json(record: object) -> str:
    """With null for NaN and infinity, which other programs refuse to parse."""
    return json.dumps(json.loads(json.dumps(record), parse_constant=lambda _: None))
