"""Settlement: one ledger row for each real-time interval and resource."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from voltbid.data.fees import Fees, auxiliary_mw
from voltbid.data.history import History
from voltbid.exchange.co_optimising import RunPrices
from voltbid.intervals import Intervals
from voltbid.market.stages import ENERGY
from voltbid.simulation.delivery_day import DeliveryDay, Stranded
from voltbid.simulation.dispatch import Dispatch
from voltbid.simulation.ledger import COSTS, REVENUES, LedgerRow, award_flow, cash_flows, fee_flow
from voltbid.site.model import Site
from voltbid.site.storage import Storage

_NOTHING_STRANDED = Stranded()
_NO_SUMS = dict.fromkeys((*REVENUES, *COSTS), 0.0)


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
        self._has_fees = bool(site.fee) or "auxiliary load" in self._flows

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
        details = {name: {"dispatch_price": run.prices.energy} if run else {} for name in done}
        hours, awarded_mw = self._rules.real_time_minutes / 60, day.awarded_mw(start)
        day_ahead_price, earned = day.day_ahead_price(start), day.earned_per_hour(start)
        cash = {name: self._no_cash.copy() for name in done}
        sums = {name: _NO_SUMS.copy() for name in done}
        stranded = day.stranded(start)
        of_awards = ((name, *flow) for name, own in earned.items() for flow in own.items())
        held_mw, of_interims = dict(awarded_mw), []
        for stage, paid, own_mw in interims:
            for name, mw in own_mw.items():
                of_interims.append((name, award_flow(stage, ENERGY), paid * (mw - held_mw[name])))
                details[name] |= {f"interim_mw:{stage}": mw, f"interim_price:{stage}": paid}
                held_mw[name] = mw
        for name, flow, per_hour in (
            *of_awards,
            *of_interims,
            *self._per_hour(day_ahead_price, price, held_mw, stranded, done),
            *(self._loss_factor(day, price, done) if self._rules.has_loss_factors else ()),
            *(self._fees_per_hour(start, price, done) if self._has_fees else ()),
            *(self._reserve_imbalance(day, start, done, run, details) if run else ()),
        ):
            if per_hour and name in done:
                column = self._flows[flow]
                cash[name][flow] += per_hour * hours
                sums[name][column] += per_hour * (-hours if column in COSTS else hours)
        outage_costs = {
            name: hours
            * (
                price * own.energy_mw
                + min(own.penalty_per_hour, done[name].reserves.penalty_per_hour)
            )
            for name, own in stranded.items()
        }
        return [
            LedgerRow(
                start,
                name,
                day_ahead_price,
                price,
                awarded_mw[name],
                each.mw,
                each.soc_mwh,
                abs(each.requested_mw - each.mw),
                each.curtailed_mw,
                each.reserves.deployed_mw,
                0.0 - cash[name].get("reserve penalty", 0.0),
                0.0 - cash[name].get("reserve cycling", 0.0),
                **sums[name],
                profit=sum(cash[name].values()),
                stranded_mw=stranded.get(name, _NOTHING_STRANDED).energy_mw,
                outage_cost=outage_costs.get(name, 0.0),
                restoring_mw=each.restoring_mw,
                cash=cash[name],
                details=details[name],
            )
            for name, each in done.items()
        ]

    def _per_hour(
        self,
        day_ahead_price: float,
        price: float,
        awarded_mw: Mapping[str, float],
        stranded: Mapping[str, Stranded],
        done: Mapping[str, Dispatch],
    ) -> Iterator[tuple[str, str, float]]:
        """The resource, the cash flow and the money of all that follows from dispatch."""
        site = self._site
        for name, each in done.items():
            stranded_mw = stranded.get(name, _NOTHING_STRANDED).energy_mw
            traded_mw = awarded_mw[name] + each.restoring_mw
            yield name, "real-time energy", price * (each.mw - traded_mw + stranded_mw)
            if mw := each.restoring_mw:
                cost = abs(mw) * (self._rules.restoring_cost or 0.0)
                traded_at = price if math.isnan(day_ahead_price) else day_ahead_price
                yield name, "restoring trades", traded_at * mw - cost
            if stranded_mw:
                yield name, "outage buy-back", -price * stranded_mw
        for storage in site.storage:
            name, own = storage.name, done[storage.name]
            yield name, "wear", -max(storage.wear_cost * own.mw, -storage.charge_cost * own.mw)
            yield name, "reserve penalty", -own.reserves.penalty_per_hour
            if opposed_mw := own.reserves.opposed_mw:
                yield name, "reserve cycling", -opposed_mw * _round_trip_cost(storage, price)
        for plant in site.renewable:
            yield plant.name, "plant operation", -plant.operating_cost * done[plant.name].mw
        for name, amount in _credits(site, done).items():
            yield name, "tax credit", amount
        for name, mw in _line_loss_mw(site, done).items():
            yield name, "line loss", -price * mw
        if self._rules.imbalance == "two-price":
            deviation_mw = deviations_mw(site, awarded_mw, done)
            for name, cost in _two_price_costs(deviation_mw, price - day_ahead_price).items():
                yield name, "imbalance", -cost

    def _loss_factor(
        self, day: DeliveryDay, price: float, done: Mapping[str, Dispatch]
    ) -> Iterator[tuple[str, str, float]]:
        """What the site's net flow is paid beyond the price, which is usually less than nothing."""
        mw = {name: each.mw for name, each in done.items()}
        metered_mw = self._site.connection.metered_mw(sum(mw.values()))
        on_export, on_import = self._rules.loss_factors_on(day.awards.day)
        gain = price * metered_mw * ((on_export if metered_mw > 0 else on_import) - 1)
        for name, share in _share_among_causes(gain, mw).items():
            yield name, "loss factor", share

    def _reserve_imbalance(
        self,
        day: DeliveryDay,
        start: int,
        done: Mapping[str, Dispatch],
        run: RunAwards,
        details: Mapping[str, dict[str, float]],
    ) -> Iterator[tuple[str, str, float]]:
        """The run's awards earn its prices, at which the auctions' awards are bought back.

        The MW, the prices and the net money are added to ``details``.
        """
        hours = self._rules.real_time_minutes / 60
        for product in self._rules.reserve_products:
            if (price := run.prices.reserves.get(product.name)) is None:
                continue
            for name, awarded in run.reserve_mw.items():
                served = done[name].reserves
                share = min(getattr(served, f"{side}_share") for side in product.directions)
                mw = awarded.get(product.name, 0.0) * share
                sold_mw = day.awards.mw_at(start, name, product.name)
                details[name][f"day_ahead_mw:{product.name}"] = sold_mw
                details[name][f"real_time_mw:{product.name}"] = mw
                details[name][f"real_time_price:{product.name}"] = price
                details[name][f"real_time_revenue:{product.name}"] = (mw - sold_mw) * price * hours
                yield name, "real-time reserves", mw * price
                yield name, "reserve buy-back", -sold_mw * price

    def _fees_per_hour(
        self, start: int, price: float, done: Mapping[str, Dispatch]
    ) -> Iterator[tuple[str, str, float]]:
        """Fees on the site's net flow, and the auxiliary load with its own import fees."""
        site, step_s, on_import = self._site, self._history.clock.real_time_step_s, 0.0
        interval, mw = Intervals(start, start + step_s, step_s), {n: d.mw for n, d in done.items()}
        metered_mw = site.connection.metered_mw(sum(mw.values()))
        for fee in site.fee:
            rates = Fees.charged(fee, self._history, interval, is_final=True).at(0)
            on_import += float(rates.on_import)
            for name, cost in _share_among_causes(float(rates.cost(metered_mw)), mw).items():
                yield name, fee_flow(fee.name), -cost
        for storage in site.storage:
            load_mw = auxiliary_mw(storage, self._history, interval).item()
            yield storage.name, "auxiliary load", -load_mw * (price + on_import)


def deviations_mw(
    site: Site, awarded_mw: Mapping[str, float], done: Mapping[str, Dispatch]
) -> dict[str, float]:
    """Each resource's output at the meter, beyond its trades and its deployed reserves."""
    lost_mw = _line_loss_mw(site, done)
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
