"""A backtest's figures as the screen and the report show them, with a column for each strategy."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from voltbid.formatting import money, percent
from voltbid.market.stages import REAL_TIME
from voltbid.simulation.ledger import SIGNS
from voltbid.simulation.takings import DEVIATIONS, OTHER

_VOLUMES = {
    "Cycles": "cycles",
    "Sold day-ahead, MWh": "sold_day_ahead_mwh",
    "Discharged, MWh": "discharged_mwh",
    "Shortfall, MWh": "shortfall_mwh",
    "Deviation from awards, MWh": "deviation_mwh",
}
_SHOWN_UNLESS_ZERO = {
    "Curtailed, MWh": "curtailed_mwh",
    "Stranded by outages, MWh": "stranded_mwh",
    "Cost of stranded awards": "outage_cost",
    "Closing charge, MWh": "closing_charge_mwh",
    "Paid for the closing charge": "closing_charge_cost",
}
_FORESIGHTS = {
    "day_ahead": "day-ahead",
    "real_time": "real-time",
    "real_time_with_reserves": "real-time with reserves",
}


def foresight_labels(summary: Mapping[str, Any]) -> dict[str, str]:
    """By key, the perfect foresights that stand for a market of their own."""
    keys = summary["perfect_foresight"] if summary["has_real_time_market"] else ["day_ahead"]
    return {key: _FORESIGHTS[key] for key in keys}


def column_label(column: str, has_real_time_market: bool) -> str:
    """A money column of the ledger in words."""
    if column == "real_time_revenue" and not has_real_time_market:
        return "deviations and restoring trades"
    return column.replace("_", " ")


def profit_table(summary: Mapping[str, Any]) -> pd.DataFrame:
    def figures(run: Mapping[str, Any]) -> dict[str, str]:
        shown = {"Profit": money(run["profit"])}
        for key in (each for each in SIGNS if _is_there(summary, each)):
            label = column_label(key, summary["has_real_time_market"])
            shown[f"  {label}"] = money(SIGNS[key] * run[key])
        shown["Physical profit"] = money(run["physical_profit"])
        shown["Profit on positions"] = money(run["position_profit"])
        if len(run["by_resource"]) > 1:
            shown |= {f"Profit of {name}": money(own) for name, own in run["by_resource"].items()}
        shown[per_kw_label(run)] = f"{run['profit_per_kw_year']:,.2f}"
        for key, label in foresight_labels(summary).items():
            best = money(summary["perfect_foresight"][key])
            shown[f"Of {label} perfect foresight ({best})"] = percent(run[f"capture_of_{key}"])
        if run["tbx_hours"]:
            shown[f"Of TB{run['tbx_hours']}"] = percent(run["capture_of_tbx"])
        return shown

    return _by_strategy(summary, figures)


def per_kw_label(run: Mapping[str, Any]) -> str:
    has_more = run["tbx_hours"] and round(run["storage_profit"] - run["profit"])
    return "Per kW-year" + ", storage alone" * bool(has_more)


def dispatch_table(summary: Mapping[str, Any]) -> pd.DataFrame:
    def figures(run: Mapping[str, Any]) -> dict[str, str]:
        solves = run["solves"]
        has_gap = solves["count"] and solves["worst_gap"] is not None
        return {
            **{label: f"{run[key]:,.1f}" for label, key in _VOLUMES.items()},
            **{
                label: money(run[key])
                for label, key in _SHOWN_UNLESS_ZERO.items()
                if _is_there(summary, key)
            },
            "Worst solver gap": f"{solves['worst_gap']:.2%}" if has_gap else "n/a",
        }

    return _by_strategy(summary, figures)


def risk_table(summary: Mapping[str, Any]) -> pd.DataFrame:
    limit = summary["max_stress_loss"]
    return _by_strategy(
        summary,
        lambda run: {
            "Worst spike would cost": money(run["spike_exposure"]),
            "  its limit": "none" if limit is None else money(limit),
            "Worst day": run["worst_day"]["day"],
            "  its profit": money(run["worst_day"]["profit"]),
        },
    )


def takings_table(taken: pd.DataFrame, rows: str = "product") -> pd.DataFrame:
    """The amounts of ``takings`` for each of ``rows``, by market and in all."""
    markets = sorted(
        dict.fromkeys(taken["market"]),
        key=lambda each: (each == OTHER, each in (REAL_TIME, DEVIATIONS)),
    )
    table = taken.groupby([rows, "market"], sort=False)["amount"].sum().unstack()
    order = taken.sort_values("market", key=lambda each: each == OTHER, kind="stable")[rows]
    table = table.reindex(index=[*dict.fromkeys(order)], columns=markets)
    table = pd.concat([table, table.sum().to_frame("Total").T])
    table = pd.concat([table, table.sum(axis="columns").rename("Total")], axis="columns")
    return table.map(money, na_action="ignore").fillna("").rename_axis(rows.capitalize())


def _is_there(summary: Mapping[str, Any], key: str) -> bool:
    return any(round(run[key]) for run in summary["strategies"].values())


def _by_strategy(
    summary: Mapping[str, Any], figures: Callable[[Mapping[str, Any]], dict[str, str]]
) -> pd.DataFrame:
    runs = summary["strategies"]
    table = pd.DataFrame({name: figures(run) for name, run in runs.items()})
    return table.fillna("").rename_axis("")
