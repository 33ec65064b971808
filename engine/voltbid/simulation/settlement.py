"""Two-settlement accounting: one ledger row for each real-time interval and resource."""

from collections.abc import Mapping
from typing import NamedTuple

from voltbid.market.rules import MarketRules
from voltbid.simulation.dispatch import Dispatch
from voltbid.site.model import Site
from voltbid.site.storage import Storage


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


REVENUES = ("day_ahead_revenue", "real_time_revenue", "reserve_revenue", "tax_credit")
RESERVE_DEDUCTIONS = ("reserve_penalty", "reserve_cycling_cost")
"""Already taken off ``reserve_revenue``."""
COSTS = ("imbalance_cost", "line_loss_cost", "wear_cost", "operating_cost")


def settle_interval(
    site: Site,
    rules: MarketRules,
    start: int,
    day_ahead_price: float,
    real_time_price: float,
    awarded_mw: Mapping[str, float],
    done: Mapping[str, Dispatch],
) -> list[LedgerRow]:
    """Awards earn the day-ahead price, and output less awards the real-time price."""
    hours = rules.real_time_minutes / 60
    lost_mw = _line_loss_mw(site, done)
    imbalance_per_hour: Mapping[str, float] = {}
    if rules.imbalance == "two-price":
        deviation_mw = deviations_mw(site, awarded_mw, done)
        imbalance_per_hour = _two_price_costs(deviation_mw, real_time_price - day_ahead_price)
    wear_per_hour = {
        s.name: max(s.wear_cost * done[s.name].mw, -s.charge_cost * done[s.name].mw)
        for s in site.storage
    }
    cycling_per_hour = {
        s.name: opposed_mw * _round_trip_cost(s, real_time_price)
        for s in site.storage
        if (opposed_mw := done[s.name].reserves.opposed_mw)
    }
    running_per_hour = {p.name: p.operating_cost * done[p.name].mw for p in site.renewable}
    credit_per_hour = _credits(site, done)
    rows = []
    for name, each in done.items():
        deductions = each.reserves.penalty, cycling_per_hour.get(name, 0.0) * hours
        revenues = (
            day_ahead_price * awarded_mw[name] * hours,
            real_time_price * (each.mw - awarded_mw[name]) * hours,
            each.reserves.revenue - sum(deductions),
            credit_per_hour.get(name, 0.0) * hours,
        )
        costs = (
            imbalance_per_hour.get(name, 0.0) * hours,
            real_time_price * lost_mw.get(name, 0.0) * hours,
            wear_per_hour.get(name, 0.0) * hours,
            running_per_hour.get(name, 0.0) * hours,
        )
        rows.append(
            LedgerRow(
                start,
                name,
                day_ahead_price,
                real_time_price,
                awarded_mw[name],
                each.mw,
                each.soc_mwh,
                abs(each.requested_mw - each.mw),
                each.curtailed_mw,
                each.reserves.deployed_mw,
                *deductions,
                *revenues,
                *costs,
                sum(revenues) - sum(costs),
            )
        )
    return rows


def deviations_mw(
    site: Site, awarded_mw: Mapping[str, float], done: Mapping[str, Dispatch]
) -> dict[str, float]:
    """Each resource's output at the meter, beyond its award and its deployed reserves."""
    lost_mw = _line_loss_mw(site, done)
    return {
        name: each.mw - each.reserves.deployed_mw - lost_mw.get(name, 0.0) - awarded_mw[name]
        for name, each in done.items()
    }


def _round_trip_cost(storage: Storage, price: float) -> float:
    """Per MWh discharged and charged back within an interval: wear, and buying the losses."""
    charged_mwh = 1 / (storage.charge_efficiency * storage.discharge_efficiency)
    return storage.wear_cost + charged_mwh * storage.charge_cost + (charged_mwh - 1) * price


def _credits(site: Site, done: Mapping[str, Dispatch]) -> Mapping[str, float]:
    """The credit per hour, shared among the resources whose output earns it."""
    if not (credit := site.tax_credit):
        return {}
    plant_mw = {plant.name: done[plant.name].mw for plant in site.renewable}
    all_mw = {name: each.mw for name, each in done.items()}
    credited_mw = credit.credited_mw(sum(plant_mw.values()), sum(all_mw.values()))
    earners_mw = plant_mw if credit.policy == 1 else all_mw
    return _share_among_causes(credit.per_mwh * credited_mw, earners_mw)


def _line_loss_mw(site: Site, done: Mapping[str, Dispatch]) -> Mapping[str, float]:
    if site.connection.line_efficiency == 1:
        return {}
    mw = {name: each.mw for name, each in done.items()}
    net_mw = sum(mw.values())
    return _share_among_causes(net_mw - site.connection.metered_mw(net_mw), mw)


def _two_price_costs(deviation_mw: Mapping[str, float], spread: float) -> Mapping[str, float]:
    """The site's net deviation gets the worse of the two prices, so it forfeits any gain."""
    return _share_among_causes(max(sum(deviation_mw.values()) * spread, 0.0), deviation_mw)


def _share_among_causes(amount: float, mw: Mapping[str, float]) -> Mapping[str, float]:
    """Split the money for the site's net flow among the resources that push in its direction."""
    net_mw = sum(mw.values())
    causes = {name: each for name, each in mw.items() if each * net_mw > 0}
    total_mw = sum(causes.values())
    return {name: amount * each / total_mw for name, each in causes.items()}
