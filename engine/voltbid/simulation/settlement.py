"""Settlement: one ledger row for each real-time interval and resource."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from voltbid.data.fees import Fees, auxiliary_mw
from voltbid.data.history import History
from voltbid.exchange.co_optimising import RunPrices
from voltbid.intervals import Intervals
from voltbid.market.stages import ENERGY
from voltbid.simulation.delivery_day import DeliveryDay, Stranded
from voltbid.simulation.dispatch import Dispatch
from voltbid.simulation.ledger import (
    COSTS,
    REVENUES,
    SIGNS,
    LedgerRow,
    award_flow,
    cash_flows,
    fee_flow,
)
from voltbid.site.model import Site
from voltbid.site.storage import Storage

_NOTHING_STRANDED = Stranded()
_COLUMNS = (*REVENUES, *COSTS)

_Flow: TypeAlias = tuple[tuple[str, str], float]
"""A resource and a cash flow, with the money per hour."""


class RunAwards(NamedTuple):
    """A co-optimised dispatch run's prices, and its reserve awards by storage and product."""

    prices: RunPrices
    reserve_mw: Mapping[str, Mapping[str, float]]


class InterimAward(NamedTuple):
    """An earlier real-time settlement's price, and the whole position that it leaves by storage."""

    stage: str
    price: float
    mw: Mapping[str, float]


class Settlement:
    """Each stage pays its price for the change in position, and the last for the output."""

    def __init__(self, site: Site, history: History) -> None:
        self._site, self._history, self._rules = site, history, history.clock.rules
        self._flows = cash_flows(site, self._rules)
        self._no_cash = dict.fromkeys(self._flows, 0.0)
        self._sums = {flow: (_COLUMNS.index(to), SIGNS[to]) for flow, to in self._flows.items()}
        self._hours = self._rules.real_time_minutes / 60
        shared = {"line loss", "loss factor", "tax credit", "imbalance", "auxiliary load"}
        self._has_shared_flows = bool(site.fee or shared & {*self._flows})

    def rows(
        self,
        day: DeliveryDay,
        start: int,
        price: float,
        done: Mapping[str, Dispatch],
        run: RunAwards | None = None,
        interims: Sequence[InterimAward] = (),
    ) -> list[LedgerRow]:
        """For the interval from ``start``, whose real-time energy is paid ``price``."""
        sold, stranded, hours = day.sold(start), day.stranded(start), self._hours
        details: dict[str, dict[str, float]] = defaultdict(dict)
        held_mw, flows = sold.mw, [*sold.earned.items()]
        if run:
            flows += self._reserve_imbalance(day, start, done, run, details)
        for stage, paid, own_mw in interims:
            for name, mw in own_mw.items():
                flows.append(((name, award_flow(stage, ENERGY)), paid * (mw - held_mw[name])))
                details[name] |= {f"interim_mw:{stage}": mw, f"interim_price:{stage}": paid}
            held_mw = {**held_mw, **own_mw}
        flows += self._of_dispatch(sold.day_ahead_price, price, held_mw, stranded, done)
        if self._has_shared_flows:
            flows += self._shared(day, start, price, held_mw, done)
        rows = []
        for name, each in done.items():
            cash, sums = self._no_cash.copy(), [0.0] * len(_COLUMNS)
            for (resource, flow), per_hour in flows:
                if per_hour and resource == name:
                    column, sign = self._sums[flow]
                    cash[flow] += per_hour * hours
                    sums[column] += per_hour * hours * sign
            stranded_mw, penalty = stranded.get(name, _NOTHING_STRANDED)
            outage_cost = price * stranded_mw + min(penalty, each.reserves.penalty_per_hour)
            fields = (
                start,
                name,
                sold.day_ahead_price,
                price,
                sold.mw[name],
                each.mw,
                each.soc_mwh,
                abs(each.requested_mw - each.mw),
                each.curtailed_mw,
                each.reserves.deployed_mw,
                0.0 - cash.get("reserve penalty", 0.0),
                0.0 - cash.get("reserve cycling", 0.0),
                *sums,
                sum(cash.values()),
                stranded_mw,
                hours * outage_cost + 0.0,
                each.restoring_mw,
                cash,
                details[name],
            )
            rows.append(LedgerRow._make(fields))
        return rows

    def _of_dispatch(
        self,
        day_ahead_price: float,
        price: float,
        awarded_mw: Mapping[str, float],
        stranded: Mapping[str, Stranded],
        done: Mapping[str, Dispatch],
    ) -> Iterator[_Flow]:
        """What follows from each resource's own output."""
        for name, each in done.items():
            stranded_mw = stranded.get(name, _NOTHING_STRANDED).energy_mw
            traded_mw = awarded_mw[name] + each.restoring_mw
            yield (name, "real-time energy"), price * (each.mw - traded_mw + stranded_mw)
            if mw := each.restoring_mw:
                cost = abs(mw) * (self._rules.restoring_cost or 0.0)
                traded_at = price if math.isnan(day_ahead_price) else day_ahead_price
                yield (name, "restoring trades"), traded_at * mw - cost
            if stranded_mw:
                yield (name, "outage buy-back"), -price * stranded_mw
        for storage in self._site.storage:
            name, own = storage.name, done[storage.name]
            if own.mw:
                yield (name, "wear"), -storage.running_cost(own.mw)
            if penalty := own.reserves.penalty_per_hour:
                yield (name, "reserve penalty"), -penalty
            if opposed_mw := own.reserves.opposed_mw:
                yield (name, "reserve cycling"), -opposed_mw * _round_trip_cost(storage, price)
        for plant in self._site.renewable:
            yield (plant.name, "plant operation"), -plant.operating_cost * done[plant.name].mw

    def _shared(
        self,
        day: DeliveryDay,
        start: int,
        price: float,
        awarded_mw: Mapping[str, float],
        done: Mapping[str, Dispatch],
    ) -> Iterator[_Flow]:
        """What follows from the site's net flow, shared among the resources that cause it."""
        site, rules, mw = self._site, self._rules, {name: each.mw for name, each in done.items()}
        net_mw = sum(mw.values())
        metered_mw = site.connection.metered_mw(net_mw)
        on_export, on_import = rules.loss_factors_on(day.awards.day)
        factor = on_export if metered_mw > 0 else on_import
        amounts = [
            ("line loss", price * (metered_mw - net_mw), mw),
            ("loss factor", price * metered_mw * (factor - 1), mw),
        ]
        if credit := site.tax_credit:
            plant_mw = {plant.name: mw[plant.name] for plant in site.renewable}
            earned = credit.per_mwh * credit.credited_mw(sum(plant_mw.values()), net_mw)
            amounts.append(("tax credit", earned, plant_mw if credit.policy == 1 else mw))
        if rules.imbalance == "two-price":
            # The net deviation gets the worse of the two prices, so it forfeits any gain.
            deviation_mw = deviations_mw(site, awarded_mw, done)
            gain = sum(deviation_mw.values()) * (price - day.sold(start).day_ahead_price)
            amounts.append(("imbalance", -max(gain, 0.0), deviation_mw))
        step_s, import_fees = self._history.clock.real_time_step_s, 0.0
        interval = Intervals(start, start + step_s, step_s)
        for fee in site.fee:
            rates = Fees.charged(fee, self._history, interval, is_final=True).at(0)
            import_fees += float(rates.on_import)
            amounts.append((fee_flow(fee.name), -float(rates.cost(metered_mw)), mw))
        for flow, amount, causes_mw in amounts:
            for name, share in _share_among_causes(amount, causes_mw).items() if amount else ():
                yield (name, flow), share
        for storage in site.storage if "auxiliary load" in self._flows else ():
            load_mw = auxiliary_mw(storage, self._history, interval).item()
            yield (storage.name, "auxiliary load"), -load_mw * (price + import_fees)

    def _reserve_imbalance(
        self,
        day: DeliveryDay,
        start: int,
        done: Mapping[str, Dispatch],
        run: RunAwards,
        details: Mapping[str, dict[str, float]],
    ) -> Iterator[_Flow]:
        """The run's awards earn its prices, at which the auctions' awards are bought back.

        The MW, the prices and the net money are added to ``details``.
        """
        for name in done:
            details[name]["dispatch_price"] = run.prices.energy
        for product in self._rules.reserve_products:
            if (price := run.prices.reserves.get(key := product.name)) is None:
                continue
            for name, awarded in run.reserve_mw.items():
                served, own = done[name].reserves, details[name]
                shares = {"up": served.up_share, "down": served.down_share}
                mw = awarded.get(key, 0.0) * shares.get(product.direction, min(shares.values()))
                own[f"day_ahead_mw:{key}"] = sold_mw = day.awards.mw_at(start, name, key)
                own[f"real_time_mw:{key}"], own[f"real_time_price:{key}"] = mw, price
                own[f"real_time_revenue:{key}"] = (mw - sold_mw) * price * self._hours
                yield (name, "real-time reserves"), mw * price
                yield (name, "reserve buy-back"), -sold_mw * price


def deviations_mw(
    site: Site, awarded_mw: Mapping[str, float], done: Mapping[str, Dispatch]
) -> dict[str, float]:
    """Each resource's output at the meter, beyond its trades and its deployed reserves."""
    mw = {name: each.mw for name, each in done.items()}
    net_mw = sum(mw.values())
    lost_mw = _share_among_causes(net_mw - site.connection.metered_mw(net_mw), mw)
    return {
        name: each.mw
        - each.reserves.deployed_mw
        - each.restoring_mw
        - lost_mw.get(name, 0.0)
        - awarded_mw[name]
        for name, each in done.items()
    }


def _round_trip_cost(storage: Storage, price: float) -> float:
    """Per MWh discharged and charged back within an interval: wear, and buying the losses."""
    charged_mwh = 1 / (storage.charge_efficiency * storage.discharge_efficiency)
    return storage.wear_cost + charged_mwh * storage.charge_cost + (charged_mwh - 1) * price


def _share_among_causes(amount: float, mw: Mapping[str, float]) -> Mapping[str, float]:
    """Split the money for the site's net flow among the resources that push in its direction."""
    net_mw = sum(mw.values())
    causes = {name: each for name, each in mw.items() if each * net_mw > 0}
    total_mw = sum(causes.values())
    return {name: amount * each / total_mw for name, each in causes.items()}
