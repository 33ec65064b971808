"""A backtest's figures as the screen and the report show them, with a column for each strategy."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from voltbid.formatting import money, percent
from voltbid.simulation.ledger import SIGNS

_VOLUMES = {
    "Cycles": "cycles",
    "Sold day-ahead, MWh": "sold_day_ahead_mwh",
    "Discharged, MWh": "discharged_mwh",
    "Shortfall, MWh": "shortfall_mwh",
    "Deviation from awards, MWh": "deviation_mwh",
}
_SHOWN_UNLESS_ZERO = {
    "Worst spike would cost": "spike_exposure",
    "Stranded by outages, MWh": "stranded_mwh",
    "Cost of stranded awards": "outage_cost",
    "Closing charge, MWh": "closing_charge_mwh",
    "Paid for the closing charge": "closing_charge_cost",
}


def profit_table(summary: Mapping[str, Any]) -> pd.DataFrame:
    def figures(run: Mapping[str, Any]) -> dict[str, str]:
        return {
            "Profit": money(run["profit"]),
            **{
                f"  {key.replace('_', ' ')}": money(sign * run[key])
                for key, sign in SIGNS.items()
                if _is_there(summary, key)
            },
            "Physical profit": money(run["physical_profit"]),
            "Profit on positions": money(run["position_profit"]),
            "Per kW-year": f"{run['profit_per_kw_year']:,.2f}",
            **{
                f"Of {series.replace('_', '-')} perfect foresight ({money(profit)})": percent(
                    run[f"capture_of_{series}"]
                )
                for series, profit in summary["perfect_foresight"].items()
            },
        }

    return _by_strategy(summary, figures)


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
            "Worst day": run["worst_day"]["day"],
            "  its profit": money(run["worst_day"]["profit"]),
            "Worst solver gap": f"{solves['worst_gap']:.2%}" if has_gap else "n/a",
        }

    return _by_strategy(summary, figures)


def _is_there(summary: Mapping[str, Any], key: str) -> bool:
    return any(round(run[key]) for run in summary["strategies"].values())


def _by_strategy(
    summary: Mapping[str, Any], figures: Callable[[Mapping[str, Any]], dict[str, str]]
) -> pd.DataFrame:
    runs = summary["strategies"]
    return pd.DataFrame({name: figures(run) for name, run in runs.items()}).rename_axis("")
