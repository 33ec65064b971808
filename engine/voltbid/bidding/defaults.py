"""What a resource does in real time when nobody bids for it."""

from collections.abc import Container, Iterator, Sequence

import numpy as np

from voltbid.bidding.context import Context
from voltbid.data.fees import Fees
from voltbid.data.history import History
from voltbid.exchange.market import Market
from voltbid.intervals import Intervals
from voltbid.market.awards import Awards
from voltbid.market.bids import Bid
from voltbid.market.curve import Curve
from voltbid.market.stages import ENERGY
from voltbid.physics.storage import power_range_mw
from voltbid.site.model import Site
from voltbid.site.plant import Renewable


def default_curves(
    site: Site, history: History, awards: Awards, interval: Intervals, covered: Container[str] = ()
) -> Iterator[tuple[str, Curve]]:
    """A curve for each storage and plant that is not ``covered``, in this one interval.

    A storage delivers what its availability allows of its award. A plant sells whatever it makes,
    and stops where that would lose money.
    """
    for storage in site.storage:
        if storage.name not in covered:
            available = history.availability(storage, interval).throughout()
            curve = Curve.fixed(awards.mw_at(interval.start, storage.name))
            yield storage.name, curve.within(-available.charge_mw, available.discharge_mw)
    for plant in site.renewable:
        if plant.name not in covered:
            awarded_mw = awards.mw_at(interval.start, plant.name)
            yield plant.name, _plant_curve(site, plant, history, interval, awarded_mw)


def default_bids(market: Market, context: Context, bids: Sequence[Bid]) -> Iterator[Bid]:
    """A bid for each resource and interval that ``bids`` leave out."""
    if market.rules.real_time_on(context.day).reserves:
        yield from _awarded_reserves(market, context, bids)
    site, covered = market.site, {(b.resource, b.start) for b in bids if b.product == ENERGY}
    if not site.load and len(covered) == context.intervals.size * len(site.resource_names):
        return
    awards = context.awards(step_s=market.clock.award_step_s)
    for start, end in context.periods:
        names = {name for name, at in covered if at == start}
        interval = Intervals(start, end, end - start)
        for name, curve in default_curves(site, context.history, awards, interval, names):
            if name in (plant.name for plant in site.renewable) and len(curve.mw) > 1:
                fed_mw = _feeding_mw(site, context, bids, interval, curve.prices[0])
                least_mw = max(curve.mw[0], min(fed_mw, curve.mw[-1]))
                curve = Curve(curve.prices, (least_mw, *curve.mw[1:]))
            yield Bid(name, ENERGY, start, end, curve)


def _feeding_mw(
    site: Site, context: Context, bids: Sequence[Bid], interval: Intervals, price: float
) -> float:
    """Each plant's part of what the storages would buy at ``price``, beyond the import limit."""
    wanted_mw, hours = site.connection.site_range_mw[0], interval.step_hours
    if sum(storage.max_charge_mw for storage in site.storage) <= -wanted_mw:
        return 0.0
    curves = {
        b.resource: b.curve for b in bids if b.product == ENERGY and b.start == interval.start
    }
    for storage in (each for each in site.storage if each.name in curves):
        low_mw, _ = power_range_mw(storage, context.soc_mwh(storage), hours)
        wanted_mw -= min(max(curves[storage.name].mw_at(price), low_mw), 0.0)
    return max(wanted_mw, 0.0) / len(site.renewable)


def _awarded_reserves(market: Market, context: Context, bids: Sequence[Bid]) -> Iterator[Bid]:
    """Winning the same MW again in real time cancels their buy-back, whatever it costs."""
    covered = {(bid.resource, bid.start) for bid in bids if bid.product != ENERGY}
    awards = context.awards(step_s=market.clock.award_step_s)
    for name, product in (key for key in awards.mw if key[1] != ENERGY):
        for start, end in context.periods:
            if (name, start) not in covered and (mw := awards.mw_at(start, name, product)) > 0:
                yield Bid(name, product, start, end, Curve.fixed(mw))


def _plant_curve(
    site: Site, plant: Renewable, history: History, interval: Intervals, awarded_mw: float
) -> Curve:
    rules = history.clock.rules
    most_mw = history.availability(plant, interval).throughout().discharge_mw
    # A tick lower, because a step at the very price is not taken.
    price = _break_even(site, plant, Fees.of(site, history, interval)) - 10.0**-rules.price_decimals
    price = max(price, site.limits.price_range[0])
    low_mw, high_mw = 0.0, most_mw
    if rules.imbalance == "two-price" or not rules.real_time_curves:
        day_ahead_loses = history[history.first_prices].on(interval).item() <= price
        if not rules.real_time_curves:
            return Curve.fixed(0.0 if day_ahead_loses else most_mw)
        # A deviation gets the worse of the two prices, so one side of the award is decided.
        kept_mw = min(max(awarded_mw, 0.0), most_mw)
        low_mw, high_mw = (0.0, kept_mw) if day_ahead_loses else (kept_mw, most_mw)
    return Curve((price, price), (low_mw, high_mw))


def _break_even(site: Site, plant: Renewable, fees: Fees) -> float:
    """The price at which one more MWh from the plant earns nothing."""
    efficiency = site.connection.line_efficiency
    if site.connection.max_export_mw == 0:
        return plant.operating_cost * efficiency - float(np.mean(fees.on_import))
    credit = site.tax_credit.per_mwh if site.tax_credit else 0.0
    return (plant.operating_cost - credit) / efficiency + float(np.mean(fees.on_export))
