"""How the fleet stands, from the database alone: for ``status``, ``/healthz`` and ``/metrics``."""

import sqlite3
from typing import Any

from voltbid.daemon.store import Store
from voltbid.intervals import format_utc

# Several polls, so that a busy machine is not called dead.
_OVERDUE_S = 60
_STAGES = ("day-ahead", "real-time")


def fleet_status(store: Store, is_running: bool, now: float) -> dict[str, Any]:
    """The content of ``voltbid status --json``."""
    sites = [_site_status(store, row) for row in store.run("SELECT * FROM sites WHERE active")]
    problems = _daemon_problems(store, sites, is_running, now)
    alerts = store.run(
        "SELECT site, kind, subject, text, raised_at FROM alerts WHERE cleared_at IS NULL"
    )
    problems += [f"{alert['site']}: {alert['kind']}. {alert['text']}" for alert in alerts]
    return {
        "is_healthy": not problems,
        "is_running": is_running,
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
        for stage in _STAGES
        if (at := site["stages"][stage]["next_gate_at"]) and now - at > _OVERDUE_S
    ]
    if timed and now - (store.value("SELECT beat_at FROM daemon") or 0) > _OVERDUE_S:
        problems.append("The daemon has recorded nothing for a minute. Check its disk and its log.")
    return problems


def _site_status(store: Store, site: sqlite3.Row) -> dict[str, Any]:
    [(profit, days, last_day)] = store.run(
        "SELECT total(profit), count(*), max(day) FROM settlements WHERE site = ?", site["name"]
    )
    return {
        **{key: site[key] for key in ("name", "mode", "timezone", "currency")},
        **{key: site[key] for key in ("first_day", "last_day")},
        "is_paused": bool(site["paused"]),
        "profit": profit,
        "days_settled": days,
        "last_settled_day": last_day,
        "stages": {stage: _stage_status(store, site["name"], stage) for stage in _STAGES},
    }


def _stage_status(store: Store, site: str, stage: str) -> dict[str, Any]:
    this = "WHERE site = ? AND stage = ?"
    last = store.row(
        f"SELECT gate_at, status, strategy, cause, took_s FROM cycles {this} "
        "ORDER BY period_start DESC LIMIT 1",
        *(site, stage),
    )
    counts = dict.fromkeys(("written", "fallback", "missed", "paused", "failed"), 0)
    tallies = f"SELECT status, is_fallback, count FROM tallies {this} AND status != 'staged'"
    for status, is_fallback, count in store.run(tallies, site, stage):
        counts["fallback" if is_fallback else status] = count
    return {
        "next_gate_at": store.value(f"SELECT at FROM next_gates {this}", site, stage),
        "last_cycle": dict(last) if last else None,
        "cycles": counts,
    }
