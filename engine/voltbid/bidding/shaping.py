"""Shaping bids into the day's price bands, and into what the charge can keep up."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from operator import attrgetter

from voltbid.bidding.banding import bands_at
from voltbid.bidding.context import Context
from voltbid.exchange.market import Market
from voltbid.intervals import HOUR_S, Intervals
from voltbid.market.bands import DayBands, PriceBands, fit_to_bands
from voltbid.market.bids import Bid
from voltbid.market.clock import ONE_DAY
from voltbid.market.stages import ENERGY
from voltbid.physics.availability import Availability
from voltbid.physics.storage import drawn_mwh, power_range_mw, reach_mwh, soc_after_mwh
from voltbid.site.storage import Storage

_ANY = -math.inf, math.inf
_START = attrgetter("start")


def fit_bids(market: Market, bids: Iterable[Bid], context: Context) -> list[Bid]:
    """The bids as the market's files would hold them, in the day's bands if it has any."""
    return in_bands(market, market.fit_bids(bids, context.gate), context)


def in_bands(market: Market, bids: list[Bid], context: Context) -> list[Bid]:
    """In the same order. No run of prices can make them ask for more than the charge allows."""
    if not (bands := bands_at(market, context)):
        return bids
    shaper = _Shaper(market, context, bands)
    if len(bids) == 1:
        return shaper.period(bids)
    periods = (shaper.period(list(own)) for _, own in groupby(sorted(bids, key=_START), _START))
    shaped = {bid[:3]: bid for own in periods for bid in own}
    return [shaped[bid[:3]] for bid in bids]


def carried_on(market: Market, bids: Sequence[Bid], context: Context) -> Iterator[Bid]:
    """A real-time gate's last curves in the day's later periods, while the charge lasts."""
    shaper, last = _Shaper(market, context, bands_at(market, context)), []
    for _, own in groupby(sorted(bids, key=_START), _START):
        last = shaper.period(list(own))
    step_s, day_end = context.intervals.step_s, market.clock.day_start(context.day + ONE_DAY)
    for start in range(context.intervals.end, day_end, step_s):
        offered = [bid for bid in last if any(bid.curve.mw)]
        last = shaper.period([bid._replace(start=start, end=start + step_s) for bid in offered])
        yield from last


class _Shaper:
    """Takes the periods in order, and follows each storage's least and most charge through them."""

    def __init__(self, market: Market, context: Context, bands: DayBands) -> None:
        self._market, self._context, self._bands = market, context, bands
        self._prices = context.history["real_time"]
        known = self._prices.values
        self._last_price = known.item(-1) if known.size and context.gate.is_real_time else math.nan
        self._charges: dict[str, tuple[float, float, float]] = {}
        """By storage: the least and the most charge, and the most that the day has discharged."""

    def period(self, bids: list[Bid]) -> list[Bid]:
        site, shaped = self._market.site, []
        for resource in site.storages_and_plants:
            if own := [bid for bid in bids if bid.resource == resource.name]:
                period = Intervals(own[0].start, own[0].end, own[0].end - own[0].start)
                there = self._context.history.availability(resource, period).throughout()
                if isinstance(resource, Storage):
                    shaped += self._of_storage(resource, own, there, period.step_hours)
                else:
                    shaped += (self._fit(bid, (0.0, there.discharge_mw)) for bid in own)
        for load in site.load:
            shaped += (self._fit(bid, _ANY) for bid in bids if bid.resource == load.name)
        return shaped

    def _of_storage(
        self, storage: Storage, bids: list[Bid], there: Availability, hours: float
    ) -> list[Bid]:
        market = self._market
        if market.rules.dispatches_within_charge:
            return [self._fit(bid, _ANY) for bid in bids]
        if storage.name not in self._charges:
            self._charges[storage.name] = self._opening(storage)
        least_mwh, most_mwh, discharged_mwh = self._charges[storage.name]
        low_mw, high_mw = power_range_mw(storage, least_mwh, hours, discharged_mwh, there)
        if most_mwh > least_mwh:
            low_mw = power_range_mw(storage, most_mwh, hours, 0.0, there)[0]
        shaped = [self._fit(bid, (low_mw, high_mw)) for bid in bids if bid.product == ENERGY]
        energy_mw = shaped[0].curve.mw if shaped else (0.0,)
        # The most that it may be asked for each way.
        asked_mw = {"down": max(-energy_mw[0], 0.0), "up": max(energy_mw[-1], 0.0)}
        if offers := [bid for bid in bids if bid.product != ENERGY]:
            spare_mwh = {
                "down": reach_mwh(storage, most_mwh, hours, 0.0, there)[0],
                "up": reach_mwh(storage, least_mwh, hours, discharged_mwh, there)[1],
            }
            spare_mwh = {side: mwh - asked_mw[side] * hours for side, mwh in spare_mwh.items()}
            for bid in self._backed(storage, offers, there, spare_mwh, hours):
                shaped.append(bid)
                for side in market.products[bid.sells].directions:
                    asked_mw[side] += bid.curve.mw[-1] * market.deployment(bid.sells)
        self._charges[storage.name] = (
            soc_after_mwh(storage, least_mwh, asked_mw["up"], hours),
            soc_after_mwh(storage, most_mwh, -asked_mw["down"], hours),
            discharged_mwh + asked_mw["up"] * hours,
        )
        return shaped

    def _opening(self, storage: Storage) -> tuple[float, float, float]:
        """A standing bid whose price is not yet known may clear at either of its ends."""
        context = self._context
        least_mwh = most_mwh = context.soc_mwh(storage)
        discharged_mwh, prices = context.discharged_mwh(storage), self._prices
        hours, day_start = prices.step_s / HOUR_S, self._market.clock.day_start(context.day)
        for start, curve in context.standing_curves(storage.name).items():
            if start >= context.intervals.start or not context.gate.is_real_time:
                continue
            expected_mw = curve.mw_at(prices.values[-1:].sum().item())
            low_mw, high_mw = curve.mw[0], curve.mw[-1]
            if prices.start <= start < prices.end:
                low_mw = high_mw = curve.mw_at(
                    prices.values.item((start - prices.start) // prices.step_s)
                )
            expected_mwh = drawn_mwh(storage, expected_mw, hours)
            least_mwh += float(expected_mwh - drawn_mwh(storage, high_mw, hours))
            most_mwh += float(expected_mwh - drawn_mwh(storage, low_mw, hours))
            discharged_mwh += max(high_mw, 0.0) * hours * (start >= day_start)
        return least_mwh, most_mwh, discharged_mwh

    def _backed(
        self,
        storage: Storage,
        offers: list[Bid],
        there: Availability,
        spare_mwh: dict[str, float],
        hours: float,
    ) -> Iterator[Bid]:
        """Where the charge that energy leaves is short, a direction's offers shrink together."""
        market, day = self._market, self._context.day
        needed_mwh, is_derated = {"up": 0.0, "down": 0.0}, there != Availability.nameplate(storage)
        for bid in offers:
            product = market.products[bid.sells]
            held_hours = max(product.hold_hours_on(day), market.deployment(bid.sells) * hours)
            for side in product.directions:
                needed_mwh[side] += bid.curve.mw[-1] * held_hours
        shares = {
            side: min(max(spare_mwh[side], 0.0) / mwh, 1.0) if mwh else 1.0
            for side, mwh in needed_mwh.items()
        }
        for bid in offers:
            mw = bid.curve.mw[-1] * min(
                map(shares.__getitem__, market.products[bid.sells].directions)
            )
            if is_derated:
                mw = min(mw, market.qualified_mw(storage, bid.sells, day, there))
            yield self._fit(bid, (0.0, mw))

    def _fit(self, bid: Bid, range_mw: tuple[float, float]) -> Bid:
        market, product = self._market, bid.sells
        bands, price_range = self._bands[bid.resource, product], market.site.limits.price_range
        if product == ENERGY and price_range != _ANY:
            # The owner may have narrowed the range since the bands were fixed.
            buy = tuple(price for price in bands.buy if price <= price_range[1])
            bands = PriceBands(buy, tuple(price for price in bands.sell if price >= price_range[0]))
        limits = market.limits(self._context.gate, product)
        likely_price = self._last_price if product == ENERGY else math.nan
        return Bid(*bid[:4], fit_to_bands(bid.curve, bands, limits, range_mw, likely_price))
