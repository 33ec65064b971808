"""How the fleet stands, from the database alone: for ``status``, ``/healthz`` and ``/metrics``."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any

from voltbid.daemon.monitoring.notices import notices
from voltbid.daemon.state.cycles import CycleRecords, CycleRow
from voltbid.daemon.state.site_records import SiteRecords
from voltbid.daemon.state.store import Store
from voltbid.formatting import by_currency
from voltbid.intervals import format_utc

# Several polls, so that a busy machine is not called dead.
_OVERDUE_S = 60
_ROUTINE = ("awaiting-approval",)
_OUTCOMES = ("written", "fallback", "missed", "paused", "failed", "withheld")


def fleet_status(
    store: Store, is_running: bool, now: float, only: Collection[str] = ()
) -> dict[str, Any]:
    """The content of ``voltbid status --json``, for the sites that are named in ``only`` or all."""
    names = {*only} or {row["name"] for row in store.sites() if row["active"]}
    sites = [_site_status(SiteRecords(store, name), now) for name in sorted(names)]
    currencies = sorted({site["currency"] for site in sites})
    problems = _daemon_problems(store, sites, is_running, now)
    alerts = [alert for alert in store.open_alerts() if alert["site"] in only or not only]
    down = {alert["site"] for alert in alerts if alert["kind"] == "site-down"}
    problems += [
        f"{alert['site']}: {alert['kind']}. {alert['text']}"
        for alert in alerts
        if alert["kind"] not in _ROUTINE
    ]
    problems += [
        f"{row['site']}: {row['count']} alerts have not reached {row['channel']}, the first since "
        f"{format_utc(row['since'])}. {row['detail']}".strip()
        for row in store.unsent_alerts()
        if now - row["since"] > _OVERDUE_S and (row["site"] in only or not only)
    ]
    return {
        "is_healthy": not problems,
        "is_running": is_running,
        "now": now,
        "problems": problems,
        "alerts": [dict(alert) for alert in alerts],
        "sites": sites,
        "not_started": sorted(down - names),
        "portfolio": by_currency({each: _totals(store, sites, each) for each in currencies}),
    }


def _totals(store: Store, sites: list[dict[str, Any]], currency: str) -> dict[str, Any]:
    sites = [site for site in sites if site["currency"] == currency]
    daily: dict[str, float] = defaultdict(float)
    for site in sites:
        for day, profit in SiteRecords(store, site["name"]).accounts.daily_profits().items():
            daily[day] += profit
    worst = min(daily, key=daily.__getitem__, default=None)
    return {
        "profit": sum(site["profit"] for site in sites),
        "worst_day": worst and {"day": worst, "profit": daily[worst]},
        "spike_exposure": sum(site["figures"].get("stress_loss", 0.0) for site in sites),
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


def _site_status(records: SiteRecords, now: float) -> dict[str, Any]:
    cycles, profits = records.cycles, records.accounts.daily_profits()
    labels = "name", "mode", "timezone", "currency", "first_day", "last_day"
    return {
        **{key: records[key] for key in labels},
        "is_paused": bool(records["paused"]),
        "profit": sum(profits.values(), 0.0),
        "days_settled": len(profits),
        "last_settled_day": max(profits, default=None),
        "figures": records.figures(),
        "notices": list(notices(records, now)),
        "held": [_held(records, cycle) for cycle in cycles.held()],
        "open_gates": sorted(_open_gates(cycles, now), key=lambda gate: gate["at"]),
        "deliveries": records.queue.tallies(),
        "queued": records.queue.backlog(),
        "stages": {
            name: _stage_status(cycles, name, at) for name, at in cycles.next_gates().items()
        },
    }


def _held(records: SiteRecords, cycle: CycleRow) -> dict[str, Any]:
    """A paused site sends nothing by itself, so its bids wait until the gate."""
    settings = records.store.document(records.setup() or cycle["setup"])["site"]["daemon"]
    if records["paused"]:
        settings = {"approval_margin_s": 0, "if_unanswered": "withhold"}
    return {key: cycle[key] for key in ("stage", "day", "gate_at")} | {
        "revision": records.cycles.revision(*cycle.place),
        "answer_by": cycle["gate_at"] - settings["approval_margin_s"],
        "if_unanswered": settings["if_unanswered"],
    }


def _open_gates(cycles: CycleRecords, now: float) -> Iterator[dict[str, Any]]:
    """For each stage, the gate that closes next, with the ``status`` of any bids for it."""
    for stage, at in cycles.next_gates().items():
        if met := cycles.still_open(stage, now):
            yield {"stage": stage, "at": met[0]["gate_at"], "status": met[0]["status"]}
        elif at:
            yield {"stage": stage, "at": at, "status": None}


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
