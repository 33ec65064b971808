"""``voltbid status`` and ``voltbid explain`` on screen."""

import json
import re
from collections import Counter, defaultdict
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from voltbid.cli.display import say, show_table
from voltbid.daemon.monitoring.day_record import forecast_at, forecast_for, revisions_in
from voltbid.errors import InputError
from voltbid.formatting import describe_curve, money
from voltbid.market.stages import REAL_TIME

_INPUTS_SHOWN = 8
_UTC = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ")
_STAGE_HEADERS = "Site", "Stage", "Next gate", "Last cycle", "On time", "Fallbacks", "Missed"
_BID_HEADERS = "From", "Resource", "Product", "MW (positive sells)", "Forecast (5% to 95%)", "Award"


def local_time(instant: float, timezone: str, layout: str = "%F %R %Z") -> str:
    return datetime.fromtimestamp(instant, ZoneInfo(timezone)).strftime(layout)


def on_clock(text: str, timezone: str) -> str:
    """Messages are recorded with times in UTC, and are shown on the market's clock."""
    return _UTC.sub(
        lambda at: local_time(datetime.fromisoformat(at[0]).timestamp(), timezone), text
    )


def show_status(fleet: dict[str, Any]) -> None:
    sites = fleet["sites"]
    if sites:
        rows = [_stage_row(site, *each) for site in sites for each in site["stages"].items()]
        show_table(_STAGE_HEADERS, rows, text_columns=4)
        headers = ("Site", "Mode", "Settled to", "Days", "Profit to date")
        show_table(headers, map(_profit_row, sites), text_columns=3)
    if standing := [site for site in sites if site["figures"]]:
        headers = ("Site", "Charge", "Prices until", "Position MW", "Spike exposure")
        show_table(headers, map(_standing_row, standing), text_columns=3)
    if len(sites) > 1:
        totals = fleet["portfolio"]["by_currency"].items()
        headers = ("Together", "Profit to date", "Worst day", "Its profit", "Spike exposure")
        show_table(headers, (_totals_row(*each) for each in totals))
    for site in sites:
        for held in site["held"]:
            say(
                f"{site['name']}: the {held['stage']} bids for {held['day']} wait for approval, "
                f"until {local_time(held['answer_by'], site['timezone'])}."
            )
        for notice in site["notices"]:
            say(f"{site['name']}: {on_clock(notice['text'], site['timezone'])}")
    say("Healthy." if fleet["is_healthy"] else "Unhealthy:")
    for problem in fleet["problems"]:
        zones = (site["timezone"] for site in sites if problem.startswith(f"{site['name']}: "))
        say(f"  {on_clock(problem, next(zones, 'UTC'))}")


def _stage_row(site: dict[str, Any], stage: str, state: dict[str, Any]) -> tuple[str, ...]:
    zone, counts, last = site["timezone"], state["cycles"], "none"
    if cycle := state["last_cycle"]:
        outcome = cycle["status"]
        if outcome == "written":
            outcome = cycle["strategy"] + " (fallback)" * bool(cycle["cause"])
        last = f"{local_time(cycle['gate_at'], zone)}, {outcome}"
    gates = (local_time(gate["at"], zone) for gate in site["open_gates"] if gate["stage"] == stage)
    tallies = counts["written"], counts["fallback"], counts["missed"] + counts["failed"]
    return site["name"], stage, next(gates, "none"), last, *(f"{count:,}" for count in tallies)


def _totals_row(currency: str, totals: dict[str, Any]) -> tuple[str, ...]:
    worst = totals["worst_day"]
    of_worst = (worst["day"], money(worst["profit"])) if worst else ("none", "")
    return currency, money(totals["profit"]), *of_worst, money(totals["spike_exposure"])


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


def show_day(record: dict[str, Any], at: int | None = None) -> None:
    """The whole day, or only the real-time cycle whose period holds ``at``."""
    say(f"{record['name']}, {record['day']} ({record['mode']})")
    real_time = [cycle for cycle in record["cycles"] if cycle["stage"] == REAL_TIME]
    if at is not None:
        chosen = [cycle for cycle in real_time if cycle["period_start"] <= at < cycle["period_end"]]
        if not chosen:
            raise InputError(f"No real-time cycle of {record['day']} covers --at. Leave it out.")
        _show_cycle(record, chosen[0])
        return
    for cycle in sorted(record["cycles"], key=lambda cycle: cycle["gate_at"]):
        if cycle["stage"] != REAL_TIME:
            _show_cycle(record, cycle)
    _show_real_time(record, real_time)
    for plan in record["plans"]:
        say("Plan, revision {revision}: {state}. {detail}".format(**plan).rstrip())
    _show_changes(record)
    if settlement := record["settlement"]:
        parts = [
            f"{key.replace('_', ' ')} {money(amount)}"
            for key, amount in settlement.items()
            if amount or key == "profit"
        ]
        say(f"\nSettled, in {record['currency']}: {', '.join(parts)}.")
        revisions = record["settlement_revisions"]
        for each in revisions if len(revisions) > 1 else ():
            cause = f", after {each['cause']}" * bool(each["cause"])
            say(f"  Revision {each['revision']} has a profit of {money(each['profit'])}{cause}.")
    else:
        say("\nNot settled yet.")


def _show_changes(record: dict[str, Any]) -> None:
    zone, corrections = record["timezone"], record["corrections"]
    for order in record["orders"]:
        why = f" ({order['why']})" * bool(order["why"])
        head = f"{order['kind'].capitalize()} by {order['who']} at {local_time(order['at'], zone)}"
        say(f"\n{head}{why}: {order['state']}. {on_clock(order['outcome'], zone)}".rstrip())
    for each in corrections[:_INPUTS_SHOWN]:
        when = local_time(each["interval_start"], zone)
        say(f"Corrected: {each['series']} at {when}, from {each['old']:g} to {each['new']:g}.")
    if len(corrections) > _INPUTS_SHOWN:
        say(f"--json has {len(corrections) - _INPUTS_SHOWN} more corrections.")


def _show_cycle(record: dict[str, Any], cycle: dict[str, Any]) -> None:
    zone = record["timezone"]
    gate = f"{cycle['stage'].capitalize()} gate {local_time(cycle['gate_at'], zone)}"
    say(f"\n{gate}: {cycle['status']}. {cycle['cause'] or ''}".rstrip())
    if cycle["bids"] is None:
        say(f"  {cycle['standing']}")
        return
    setup, known = record["documents"][cycle["setup"]], cycle["known"]
    files = record["inputs"][cycle["inputs"]]
    lines = [
        ("Ran", f"{local_time(cycle['ran_at'], zone, '%F %T %Z')}, in {cycle['took_s']:.2f} s"),
        ("Strategy", cycle["strategy"] + _options(setup.get("options"))),
    ]
    for each in revisions_in(record, (cycle["stage"], cycle["period_start"])):
        if (sent := each["delivery"]) or cycle["revision"] > 1:
            fate = "{state}, as {key}. {detail}".format(**sent) if sent else ""
            lines.append((f"Revision {each['revision']}", fate.strip() or each["status"]))
    lines.append(("Standing", cycle["standing"]))
    if cycle["forecasts"]:
        lines.append(("Forecaster", setup["forecaster"] + _options(setup["forecaster_options"])))
    lines += [
        *(
            ("Known", f"{series} up to {local_time(end, zone)}")
            for series, end in known["series_end"].items()
        ),
        *(
            ("Charge", f"{storage} {mwh:.2f} MWh at {local_time(known['soc_at'], zone)}")
            for storage, mwh in known["soc_mwh"].items()
        ),
        *(("Input", f"{sha[:12]} {path}") for path, sha in list(files.items())[-_INPUTS_SHOWN:]),
        *[("Input", f"and {len(files) - _INPUTS_SHOWN} more")] * (len(files) > _INPUTS_SHOWN),
        *(
            ("Solver", f"{status}, objective {objective:,.2f}, gap {gap:.2%}")
            for status, objective, gap, *_ in cycle["solves"]
        ),
        *((kind.capitalize(), text) for kind, text in cycle["notes"]),
        *(
            ("File", f"{sha[:12]} {cycle['folder']}/{n}")
            for n, sha in (cycle["files"] or {}).items()
        ),
    ]
    for label, text in lines:
        say(f"  {label:<11}{on_clock(text, zone)}")
    _show_bids(record, cycle)


def _show_bids(record: dict[str, Any], cycle: dict[str, Any]) -> None:
    if not cycle["bids"]:
        say("  It neither buys nor sells.")
        return
    forecast = forecast_for(record, cycle)
    awards = record["awards"] or {"entries": []}
    # Beside a real-time bid stands the whole position, and beside any other its own award.
    entries = [each for each in awards["entries"] if cycle["stage"] in (each[0], REAL_TIME)]
    rows = []
    for resource, product, start, _, curve in sorted(cycle["bids"], key=lambda bid: bid[2]):
        expected = award = ""
        if forecast and product == "energy":
            expected = "{:.2f} ({:.2f} to {:.2f})".format(*forecast_at(forecast, start))
        if won := [e[5] for e in entries if e[1:3] == [resource, product] and e[3] <= start < e[4]]:
            award = f"{sum(won):g}"
        time = local_time(start, record["timezone"], "%R %Z")
        rows.append((time, resource, product, describe_curve(curve), expected, award))
    show_table(_BID_HEADERS, rows, text_columns=4)


def _show_real_time(record: dict[str, Any], cycles: list[dict[str, Any]]) -> None:
    if not cycles:
        return
    outcomes = Counter(
        f"written by {cycle['strategy']}" if cycle["status"] == "written" else cycle["status"]
        for cycle in cycles
    )
    counts = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.items())
    say(f"\nReal-time gates: {counts}. Add --at TIME to see one.")
    starts = defaultdict(list)
    for cycle in cycles:
        for text in filter(None, (cycle["cause"], *(text for _, text in cycle["notes"] or ()))):
            starts[text].append(cycle["period_start"])
    for text, each in starts.items():
        say(f"  {len(each)} from {local_time(each[0], record['timezone'], '%R %Z')}: {text}")


def _options(options: dict[str, Any] | None) -> str:
    listed = ", ".join(f"{key} = {json.dumps(value)}" for key, value in (options or {}).items())
    return f" ({listed})" if listed else ""
