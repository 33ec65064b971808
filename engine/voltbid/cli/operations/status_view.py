"""``voltbid status`` on screen."""

from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from voltbid.cli.display import say, show_table
from voltbid.formatting import money


def local_time(instant: float, timezone: str, layout: str = "%F %R %Z") -> str:
    return datetime.fromtimestamp(instant, ZoneInfo(timezone)).strftime(layout)


def show_status(fleet: dict[str, Any]) -> None:
    sites = fleet["sites"]
    if sites:
        headers: tuple[str, ...] = (
            "Site",
            "Stage",
            "Next gate",
            "Last cycle",
            "On time",
            "Fallbacks",
            "Missed",
        )
        rows = [_stage_row(site, *each) for site in sites for each in site["stages"].items()]
        show_table(headers, rows, text_columns=4)
        profit_headers = ("Site", "Mode", "Settled to", "Days", "Profit to date")
        show_table(profit_headers, map(_profit_row, sites), text_columns=3)
    if standing := [site for site in sites if site["figures"]]:
        headers = ("Site", "Charge", "Prices until", "Position MW", "Spike exposure")
        show_table(headers, map(_standing_row, standing), text_columns=3)
    for site in sites:
        for held in site["held"]:
            say(f"{site['name']}: the {held['stage']} bids for {held['day']} wait for approval.")
    say("Healthy." if fleet["is_healthy"] else "Unhealthy:")
    for problem in fleet["problems"]:
        say(f"  {problem}")


def _stage_row(site: dict[str, Any], stage: str, state: dict[str, Any]) -> tuple[str, ...]:
    zone, counts, last = site["timezone"], state["cycles"], "none"
    if cycle := state["last_cycle"]:
        outcome = cycle["status"]
        if outcome == "written":
            outcome = cycle["strategy"] + " (fallback)" * bool(cycle["cause"])
        last = f"{local_time(cycle['gate_at'], zone)}, {outcome}"
    return (
        site["name"],
        stage,
        local_time(state["next_gate_at"], zone) if state["next_gate_at"] else "none",
        last,
        f"{counts['written']:,}",
        f"{counts['fallback']:,}",
        f"{counts['missed'] + counts['failed']:,}",
    )


def _standing_row(site: dict[str, Any]) -> tuple[str, ...]:
    figures = site["figures"]
    loss, limit = figures["stress_loss"], figures["max_stress_loss"]
    allowed = "" if limit is None else f" of {money(limit)}"
    return (
        site["name"],
        ", ".join("{soc_mwh:.1f} of {energy_mwh:g} MWh".format(**s) for s in figures["storages"]),
        local_time(min(figures["prices_until"].values(), default=0), site["timezone"]),
        f"{figures['position_mw']:g}",
        f"{money(loss)}{allowed} {site['currency']}",
    )


def _profit_row(site: dict[str, Any]) -> tuple[str, ...]:
    period = f" {site['first_day']}..{site['last_day']}" if site["last_day"] else ""
    return (
        site["name"],
        site["mode"] + period + ", PAUSED" * site["is_paused"],
        site["last_settled_day"] or "nothing yet",
        f"{site['days_settled']:,}",
        f"{money(site['profit'])} {site['currency']}",
    )
