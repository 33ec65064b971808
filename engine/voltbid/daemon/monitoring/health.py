"""How the fleet stands, from the database alone: for ``status``, ``/healthz`` and ``/metrics``."""

import sqlite3
from typing import Any

from voltbid.daemon.state.queue import DeliveryQueue
from voltbid.daemon.state.site_records import AccountRecords, CycleRecords, SiteRecord
from voltbid.daemon.state.store import Store
from voltbid.intervals import format_utc

# Several polls, so that a busy machine is not called dead.
_OVERDUE_S = 60
_ROUTINE = ("awaiting-approval",)
_OUTCOMES = ("written", "fallback", "missed", "paused", "failed", "withheld")


def fleet_status(store: Store, is_running: bool, now: float) -> dict[str, Any]:
    """The content of ``voltbid status --json``."""
    sites = [_site_status(store, row) for row in store.sites() if row["active"]]
    problems = _daemon_problems(store, sites, is_running, now)
    alerts = store.open_alerts()
    problems += [
        f"{alert['site']}: {alert['kind']}. {alert['text']}"
        for alert in alerts
        if alert["kind"] not in _ROUTINE
    ]
    problems += [
        f"{row['site']}: {row['count']} alerts have not reached {row['channel']}, the first since "
        f"{format_utc(row['since'])}. {row['detail']}".strip()
        for row in store.unsent_alerts()
        if now - row["since"] > _OVERDUE_S
    ]
    return {
        "is_healthy": not problems,
        "is_running": is_running,
        "now": now,
        "problems": problems,
        "alerts": [dict(alert) for alert in alerts],
        "sites": sorted(sites, key=lambda site: site["name"]),
    }


def _daemon_problems(
    store: Store, sites: list[dict[str, Any]], is_running: bool, now: float
) -> list[str]:
    timed = [site for site in sites if site["mode"] != "replay"]
    if not is_running:
        if timed or not sites:
            return ["The daemon is not running."]
        return [
            f"{site['name']}: the replay stopped early. Run it again to resume."
            for site in sites
            if site["last_settled_day"] != site["last_day"]
        ]
    problems = [
        f"{site['name']}: the {stage} gate at {format_utc(at)} has passed without a record."
        for site in timed
        for stage, state in site["stages"].items()
        if (at := state["next_gate_at"]) and now - at > _OVERDUE_S
    ]
    if timed and now - store.last_beat() > _OVERDUE_S:
        problems.append("The daemon has recorded nothing for a minute. Check its disk and its log.")
    return problems


def _site_status(store: Store, site: sqlite3.Row) -> dict[str, Any]:
    profit, days, last_day = AccountRecords(store, site["name"]).settled_so_far()
    cycles, queue = CycleRecords(store, site["name"]), DeliveryQueue(store, site["name"])
    return {
        **{key: site[key] for key in ("name", "mode", "timezone", "currency")},
        **{key: site[key] for key in ("first_day", "last_day")},
        "is_paused": bool(site["paused"]),
        "profit": profit,
        "days_settled": days,
        "last_settled_day": last_day,
        "figures": SiteRecord(store, site["name"]).figures(),
        "held": [
            {key: cycle[key] for key in ("stage", "day", "gate_at")}
            | {"revision": cycles.revision(cycle["stage"], cycle["period_start"])}
            for cycle in cycles.held()
        ],
        "deliveries": queue.tallies(),
        "queued": {row["channel"]: row["count"] for row in queue.backlog()},
        "stages": {
            stage: _stage_status(cycles, stage, at) for stage, at in cycles.next_gates().items()
        },
    }


def _stage_status(cycles: CycleRecords, stage: str, next_gate_at: int | None) -> dict[str, Any]:
    counts = dict.fromkeys(_OUTCOMES, 0)
    for status, is_fallback, count in cycles.tallies(stage):
        counts["fallback" if is_fallback else status] = count
    last, shown = cycles.latest(stage), ("gate_at", "status", "strategy", "cause", "took_s")
    return {
        "next_gate_at": next_gate_at,
        "last_cycle": {key: last[key] for key in shown} if last else None,
        "cycles": counts,
    }
