"""The ledger: its named cash flows, and its rows as a table and as ``ledger.csv``."""

import math
from collections.abc import Mapping, Sequence
from itertools import chain
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from voltbid.arrays import Floats
from voltbid.market.rules import MarketRules
from voltbid.market.stages import ENERGY
from voltbid.output import csv_bytes
from voltbid.site.model import Site

REVENUES = ("day_ahead_revenue", "real_time_revenue", "reserve_revenue", "tax_credit")
COSTS = ("imbalance_cost", "line_loss_cost", "wear_cost", "operating_cost")
SIGNS = dict.fromkeys(REVENUES, 1) | dict.fromkeys(COSTS, -1)
"""How each of those columns counts towards the profit."""
RESERVE_DEDUCTIONS = ("reserve_penalty", "reserve_cycling_cost")
"""Already taken off ``reserve_revenue``."""
CASH_PREFIX = "cash:"
"""With a cash flow's name, it heads that flow's own column in the ledger."""
_ROWS_AT_ONCE = 4000


def award_flow(auction: str, product: str) -> str:
    return f"{auction} {'energy' if product == ENERGY else 'reserves'}"


def fee_flow(fee: str) -> str:
    return f"fee {fee}"


def cash_flows(site: Site, rules: MarketRules) -> dict[str, str]:
    """Each cash flow that a site can have, with the one of ``REVENUES`` or ``COSTS`` it joins."""
    flows = {
        award_flow(auction.name, product): REVENUES[0 if product == ENERGY else 2]
        for auction in rules.all_auctions
        for product in auction.products
    }
    for name, column, applies in (
        *((award_flow(each.name, ENERGY), "real_time_revenue", True) for each in rules.interims),
        ("real-time energy", "real_time_revenue", True),
        ("outage buy-back", "real_time_revenue", True),
        ("real-time reserves", "reserve_revenue", site.data.real_time_reserve_prices),
        ("reserve buy-back", "reserve_revenue", site.data.real_time_reserve_prices),
        ("restoring trades", "real_time_revenue", rules.restoring_cost is not None),
        ("reserve penalty", "reserve_revenue", rules.reserve_products),
        ("reserve cycling", "reserve_revenue", rules.reserve_products),
        ("tax credit", "tax_credit", site.tax_credit),
        ("imbalance", "imbalance_cost", rules.imbalance == "two-price"),
        ("line loss", "line_loss_cost", site.connection.line_efficiency < 1),
        ("loss factor", "line_loss_cost", rules.has_loss_factors),
        ("wear", "wear_cost", site.storage),
        ("plant operation", "operating_cost", site.renewable),
        (
            "auxiliary load",
            "operating_cost",
            any(s.auxiliary_mw or s.auxiliary_series for s in site.storage),
        ),
        *((fee_flow(fee.name), "operating_cost", True) for fee in site.fee),
    ):
        if applies:
            flows[name] = column
    return flows


class LedgerRow(NamedTuple):
    """Prices and MW, then money for the interval. ``profit`` is the revenues less the costs."""

    interval_start_utc: int
    resource: str
    day_ahead_price: float
    real_time_price: float
    day_ahead_mw: float
    dispatch_mw: float
    soc_mwh: float
    shortfall_mw: float
    curtailed_mw: float
    deployed_mw: float
    reserve_penalty: float
    reserve_cycling_cost: float
    day_ahead_revenue: float
    real_time_revenue: float
    reserve_revenue: float
    tax_credit: float
    imbalance_cost: float
    line_loss_cost: float
    wear_cost: float
    operating_cost: float
    profit: float
    stranded_mw: float
    outage_cost: float
    """Already taken off the revenues."""
    restoring_mw: float
    cash: Mapping[str, float]
    """Each cash flow by name. Income is positive, so they add up to ``profit``."""
    details: Mapping[str, float] = {}
    """Further columns: the MW and prices of interim stages and of real-time reserves."""


def mean_rows(runs: Sequence[Sequence[LedgerRow]]) -> list[LedgerRow]:
    """One interval's rows, from those that each of its runs would give if it lasted throughout."""
    if len(runs) == 1:
        return list(runs[0])
    merged = []
    for rows in zip(*runs, strict=True):
        means: dict[str, Any] = {}
        for name, values in zip(LedgerRow._fields, zip(*rows, strict=True), strict=True):
            if isinstance(values[0], Mapping):
                means[name] = {key: fmean(each[key] for each in values) for key in values[0]}
            elif name != "soc_mwh" and len(set(values)) > 1:
                means[name] = fmean(values)
        merged.append(rows[-1]._replace(**means))
    return merged


def ledger_frame(rows: Sequence[LedgerRow]) -> pd.DataFrame:
    starts, names, *figures, cash, details = (
        zip(*rows, strict=True) if rows else [()] * len(LedgerRow._fields)
    )
    columns: dict[str, Any] = dict(zip(LedgerRow._fields[2:-2], figures, strict=True))
    # A row from before a change to the site may lack a cash flow that the others have.
    for prefix, parts, absent in ((CASH_PREFIX, cash, 0.0), ("", details, math.nan)):
        for key in dict.fromkeys(chain.from_iterable(filter(None, parts))):
            columns[prefix + key] = [each.get(key, absent) if each else absent for each in parts]
    return ledger_table(starts, names, np.array([*columns.values()], float).T, list(columns))


def ledger_table(starts: Any, resources: Any, figures: Floats, columns: list[str]) -> pd.DataFrame:
    """``starts`` are in UTC seconds, and ``figures`` has a row for each."""
    ledger = pd.DataFrame(figures, columns=columns)
    ledger.insert(
        0, "interval_start_utc", pd.to_datetime(np.array(starts, int), unit="s", utc=True)
    )
    ledger.insert(1, "resource", resources)
    return ledger


class GrowingLedger:
    """Rows become columns as they arrive, which takes a tenth of the memory."""

    def __init__(self) -> None:
        self._rows: list[LedgerRow] = []
        self._frames: list[pd.DataFrame] = []

    def add(self, rows: Sequence[LedgerRow]) -> None:
        if len(self._rows) >= _ROWS_AT_ONCE and rows:
            self._frames.append(ledger_frame(self._rows))
            self._rows.clear()
        self._rows += rows

    def frame(self) -> pd.DataFrame:
        return pd.concat([*self._frames, ledger_frame(self._rows)], ignore_index=True)


def ledger_csv(ledger: pd.DataFrame) -> bytes:
    return csv_bytes(ledger, decimals=8)
