"""What a run assumed, and what is in doubt about its inputs, in words."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from voltbid.report.page import Section
from voltbid.settings import Settings
from voltbid.simulation.result import Results


def assumptions(result: Results) -> list[str]:
    site, rules = result.desk.site, result.desk.market.rules
    gates = "".join(
        f"Bids in the {each.name} auction use only what was published by {each.gate:%R} on the "
        f"day {'before' if each.days_before else 'itself'}. "
        for each in rules.all_auctions
    )
    deviations = "at the day-ahead price, since there is no real-time market"
    if result.desk.market.has_real_time_prices:
        deviations = f"every {rules.real_time_minutes} minutes by the {rules.imbalance} rule"
        gates += (
            f"Real-time bids are fixed {rules.real_time_gate_minutes} minutes before each "
            f"{rules.real_time_bid_minutes}-minute period. "
        )
    lines = [
        f"{gates}The clock is {rules.timezone}, and a day starts at {rules.day_starts:%R}.",
        f"Curves are fitted to {rules.curve_points} points and to prices from "
        f"{rules.price_floor:,g} to {rules.price_cap:,g} before they clear. A bid that ties with "
        "the price is not taken. Unless a setting below says so, bids do not move prices.",
        f"Awards settle in their own auction, and deviations {deviations}. Energy that is sold and "
        "not delivered, by choice or for want of charge, is bought back with no further penalty.",
        "There are no outages or fees beyond those listed here, and no ramp limits or taxes. "
        "Charge left at the end is not counted in the profit.",
        *(f"{type(r).__name__}: {given(r)}" for r in (*site.storage, *site.renewable, *site.load)),
        *(f"Outage: {given(each)}" for each in (*site.outage, *site.availability)),
        *(f"Fee: {given(fee)}" for fee in site.fee),
    ]
    # The site's options reach only the plugins that it names, and those may not have run.
    ran = {"strategy": [*result.runs], "forecast": [run.forecaster for run in result.runs.values()]}
    for key in ("market", "connection", "reserves", "limits", *ran):
        table = getattr(site, key)
        if key in site.model_fields_set and (key not in ran or table.name in ran[key]):
            lines.append(f"[{key}] {given(table)}")
    lines.append(f"The bids were made by {' and by '.join(result.runs)}.")
    if any(run.ledger["reserve_revenue"].any() for run in result.runs.values()):
        shares = {p.name: p.deployment for p in rules.reserve_products} | site.reserves.deployment
        called = (
            f"{name} as recorded"
            if f"deployment:{name}" in result.desk.history
            else f"{name} {share:.0%}"
            for name, share in shares.items()
        )
        lines.append(f"Reserve awards are called at these assumed shares: {', '.join(called)}.")
    return lines + [
        f"{name} forecast with {run.forecaster}."
        for name, run in result.runs.items()
        if any(cycle.forecasts for cycle in run.day_ahead_cycles)
    ]


def opening_sections(
    answer: Section, findings: Sequence[object], warnings: Sequence[str] = ()
) -> list[Section]:
    """What the checks of the inputs found, if anything, and the answer with the other warnings."""
    text = (
        "These figures may be wrong. To hide a finding that you have checked, add its name to "
        "silence under [checks]."
    )
    doubts = [str(finding) for finding in findings]
    answer = replace(answer, points=[each for each in warnings if each not in doubts])
    return [Section("Check the inputs first", text, points=doubts), answer] if doubts else [answer]


def given(settings: Settings) -> str:
    """The keys that the site file sets, with their values."""
    return _keys(settings.model_dump(mode="json", exclude_unset=True))


def _keys(values: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {_value(value)}" for key, value in values.items())


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {_keys(value)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else str(value)
