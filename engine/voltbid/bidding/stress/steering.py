"""Real-time bids that keep the charge for a site's sales, and answer a spike."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from voltbid.arrays import Floats
from voltbid.bidding.budget import sellable_mwh
from voltbid.bidding.context import Context, position_at
from voltbid.bidding.stress.cover import Cover
from voltbid.bidding.stress.spike import AnsweredSpike, Spike, UnansweredSpike, run_up
from voltbid.intervals import Intervals
from voltbid.market.bids import Bid
from voltbid.market.clock import ONE_DAY
from voltbid.market.curve import Curve
from voltbid.market.fitting import CurveLimits, fit_curve
from voltbid.market.stages import ENERGY
from voltbid.physics.storage import drawn_mwh, output_drawing_mw

# A market may move a step by a tick or two, so a price this near the stress price counts as it.
_NEAR_TICKS = 3
_TOLERANCE = 1e-6


class Steering:
    """For as long as the book stays the same. It changes only a bid that could break the limit."""

    floors_mwh: list[Floats]
    """By storage: at each edge of the book's intervals, the usable charge to have."""
    _needs_mwh: list[Floats]

    def __init__(self, spike: Spike) -> None:
        self.intervals, self._market = spike.intervals, spike.book.market
        self._covers, self._limits = spike.covers, spike.site.limits

    def steered(self, bids: Sequence[Bid], context: Context) -> list[Bid]:
        """Fitted ``bids``, with any changes and additions still to be fitted."""
        limits = self._market.limits(context.gate)
        price = min(self._limits.stress_price, limits.price_cap) - 10.0**-limits.price_decimals
        near = _NEAR_TICKS * 10.0**-limits.price_decimals
        ordinary, cover_price = price - near, min(price, self._limits.cover_price) - near

        def cleared_mw(curve: Curve) -> float:
            """The most that it sells at an ordinary price, or else what it buys for cover."""
            return mw if (mw := curve.mw_at(ordinary)) > 0 else curve.mw_at(cover_price)

        paths = [_Emptiest(cover, self.intervals, context, cleared_mw) for cover in self._covers]
        steered: list[Bid] = []
        for start, end in context.periods:
            own = {(b.resource, b.product): b for b in bids if b.start == start}
            span = self.intervals.span(max(start, position_at(context).at), end)
            is_cut = False
            for n, path in enumerate(paths):
                bid = own[key := (path.cover.storage.name, ENERGY)]
                most_mw = self._most_mw(n, path, span, context, limits.mw_decimals)
                if cleared_mw(bid.curve) > most_mw + _TOLERANCE:
                    own[key], is_cut = bid._replace(curve=self._cut(bid, most_mw, limits)), True
            steered += self._answering(own, span, context, price, is_cut)
            for path in paths if end < context.intervals.end else ():
                path.run(span, cleared_mw(own[path.cover.storage.name, ENERGY].curve))
        return steered

    def _most_mw(
        self, n: int, path: "_Emptiest", span: slice, context: Context, mw_decimals: int
    ) -> float:
        """The highest output at an ordinary price that leaves storage ``n`` its floor."""
        day_end = self.intervals.position_of(self._market.clock.day_start(context.day + ONE_DAY))
        most_mw = path.most_mw(span, self.floors_mwh[n], self._needs_mwh[n], day_end)
        if most_mw == math.inf:
            return most_mw
        most_mw = math.floor(most_mw * 10**mw_decimals + 1e-4) / 10**mw_decimals
        return float(max(most_mw, self._least_forced_mw(path.cover)[span].max()))

    def _cut(self, bid: Bid, most_mw: float, limits: CurveLimits) -> Curve:
        return bid.curve.at_most(most_mw)

    def _least_forced_mw(self, cover: Cover) -> Floats:
        raise NotImplementedError

    def _answering(
        self,
        bids: dict[tuple[str, str], Bid],
        span: slice,
        context: Context,
        price: float,
        is_cut: bool,
    ) -> Iterator[Bid]:
        """One period's bids, with what they must give from ``price`` up."""
        raise NotImplementedError


class Answering(Steering):
    """Storages buy the charge that they need, and offer all their power in a spike."""

    def __init__(self, spike: AnsweredSpike, most_loss: float) -> None:
        super().__init__(spike)
        self._spike, self._most_loss = spike, most_loss
        self._needs_mwh = spike.needs_mwh(most_loss)
        pairs = zip(self._needs_mwh, spike.covers, strict=True)
        self.floors_mwh = [run_up(needs_mwh, cover.gain_mwh) for needs_mwh, cover in pairs]
        self._costs = spike.costs + spike.buy_backs
        # What a bid that is left alone may lose in an interval, beyond what the book does.
        self._allowance = most_loss / spike.size
        self._worst = np.maximum(self._costs, -spike.book.income * spike.hours).clip(0)
        self._worst += self._allowance
        is_exposed = self._costs.any() or spike.plants_mw or any(map(np.any, self._needs_mwh))
        self._is_flat = not is_exposed and spike.margin >= 0

    def steered(self, bids: Sequence[Bid], context: Context) -> list[Bid]:
        """With nothing to cover, only a purchase in a spike could lose, which is quick to see."""
        price = self._limits.stress_price
        if self._is_flat and all(b.product == ENERGY and b.curve.mw_at(price) >= 0 for b in bids):
            return list(bids)
        return super().steered(bids, context)

    def _cut(self, bid: Bid, most_mw: float, limits: CurveLimits) -> Curve:
        """Buying cover in the middle of a spike would cost more than the limit that it serves."""
        curve, price = bid.curve.at_most(most_mw), self._limits.cover_price
        return _selling_from(curve, price, 0.0, limits) if price < limits.price_cap else curve

    def _least_forced_mw(self, cover: Cover) -> Floats:
        return cover.low_mw

    def _answering(
        self,
        bids: dict[tuple[str, str], Bid],
        span: slice,
        context: Context,
        price: float,
        is_cut: bool,
    ) -> Iterator[Bid]:
        spike, limits = self._spike, self._market.limits(context.gate)
        is_hedged = spike.buy_backs[max(span.start - spike.size, 0) : span.stop + spike.size].any()
        is_plain = len(bids) == len(self._covers) and not is_hedged
        # Most bids already offer all their power in a spike, which is far quicker to see.
        is_answered = is_plain and all(
            _sells(bids[c.storage.name, ENERGY].curve, price, c.high_mw[span].min(), limits)
            for c in self._covers
        )
        if is_answered or (not is_cut and self._is_harmless(bids, span, context, price)):
            yield from bids.values()
            return
        for name, cautious_mw in spike.plants_mw.items():
            bid = bids[name, ENERGY]
            curve = _selling_from(bid.curve, price, cautious_mw[span].max().item(), limits)
            bids[name, ENERGY] = bid._replace(curve=curve)
        for cover in self._covers:
            bid, high_mw = bids[cover.storage.name, ENERGY], cover.high_mw[span].min().item()
            # Any more would only curtail the plants, and spend the charge for nothing.
            curve = bid.curve.at_most(high_mw) if spike.made_mw[span].any() else bid.curve
            bids[bid[:2]] = bid._replace(curve=_selling_from(curve, price, high_mw, limits))
            if is_hedged and cover.hedge_mw:
                _hedge(bids, cover, 10.0**-limits.price_decimals)
        for bid in bids.values():
            yield bid._replace(curve=bid.curve.at_most(0.0)) if self._called_down_mw(bid) else bid

    def _is_harmless(
        self, bids: dict[tuple[str, str], Bid], span: slice, context: Context, price: float
    ) -> bool:
        """Whether a spike stays within the limit if it meets these bids as they are."""
        spike, high_price = self._spike, self._limits.stress_price
        hours = spike.hours * (span.stop - span.start)
        bought_mwh = hours * sum(map(self._called_down_mw, bids.values()))
        for name, cautious_mw in spike.plants_mw.items():
            unmade_mw = cautious_mw[span] - bids[name, ENERGY].curve.mw_at(high_price)
            bought_mwh += spike.hours * unmade_mw.clip(0).sum()
        sold_mwh, stocks_mwh, then = 0.0, [], slice(span.stop, span.stop + 1)
        for cover, held_mwh in zip(self._covers, spike.held_mwh, strict=True):
            path = _Emptiest(cover, self.intervals, context, lambda c: c.mw_at(high_price))
            mw = bids[cover.storage.name, ENERGY].curve.mw_at(high_price)
            given_mw = min(mw, cover.high_mw[span].min())
            sold_mwh += max(min(given_mw * hours, path.stock_mwh - held_mwh[span.start]), 0.0)
            bought_mwh -= min(mw, 0.0) * hours
            path.run(span, mw)
            stocks_mwh.append((path.stock_mwh - held_mwh[then]).clip(0))
        cost = self._costs[span].sum() + spike.purchase_price * bought_mwh - spike.margin * sold_mwh
        if cost > self._worst[span].sum() + _TOLERANCE:
            return False
        # A spike can have begun only after the last price that is known to be below it.
        prices = context.history["real_time"]
        recent = prices.values[-spike.size :]
        spiking = len(recent) - 1 - np.flatnonzero(recent < price).max(initial=-1)
        first = max(self.intervals.position_of(prices.end) - spiking, span.start - spike.size + 1)
        so_far = self._worst[max(first, 0) : span.start].sum() - self._allowance * min(first, 0)
        to_come = spike.loss_selling(stocks_mwh, then).sum()
        return bool(min(so_far, self._most_loss) + cost + to_come <= self._most_loss + _TOLERANCE)

    def _called_down_mw(self, bid: Bid) -> float:
        """Such a reserve, won in real time, would buy energy at the spike's price."""
        if bid.product == ENERGY:
            return 0.0
        is_down = "down" in self._market.products[bid.sells].directions
        return is_down * self._market.deployment(bid.sells) * bid.curve.mw[-1]


class Delivering(Steering):
    """Resources stay near their awards, and storages keep the charge for their later sales."""

    def __init__(self, spike: UnansweredSpike, most_loss: float, short_loss: float) -> None:
        """``short_loss`` is what the book could cost, even if it is followed."""
        super().__init__(spike)
        self._planned_mw = spike.book.energy_mw
        self._needs_mwh = self.floors_mwh = spike.floors_mwh(most_loss)
        spare_mwh = max(most_loss - short_loss, 0.0) / self._limits.stress_price
        efficiency = spike.site.connection.line_efficiency
        self._play_mw = efficiency * spare_mwh / (spike.size * spike.hours) / len(self._planned_mw)

    def _least_forced_mw(self, cover: Cover) -> Floats:
        return self._planned_mw[cover.storage.name]

    def _answering(
        self,
        bids: dict[tuple[str, str], Bid],
        span: slice,
        context: Context,
        price: float,
        is_cut: bool,
    ) -> Iterator[Bid]:
        market, limits = self._market, self._market.limits(context.gate)
        ticks = 10**limits.mw_decimals
        for resource in market.site.storages_and_plants:
            bid = bids[resource.name, ENERGY]
            least_mw = self._planned_mw[resource.name][span].mean() - self._play_mw
            most_mw = context.availability(resource).throughout().discharge_mw
            least_mw = min(math.ceil(least_mw * ticks - 1e-4) / ticks, most_mw)
            if market.rules.real_time_curves:
                curve = _selling_from(bid.curve, price, least_mw, limits)
            else:
                curve = bid.curve.within(least_mw, math.inf)
            bids[bid[:2]] = bid._replace(curve=curve)
        yield from bids.values()


class _Emptiest:
    """A storage's charge and its cycle allowance, as bids draw on them.

    It starts at the gate's first interval, after the standing bids give their ``cleared_mw``.
    """

    def __init__(
        self,
        cover: Cover,
        intervals: Intervals,
        context: Context,
        cleared_mw: Callable[[Curve], float],
    ) -> None:
        self.cover, self._hours, storage = cover, intervals.step_hours, cover.storage
        measured_at, soc_mwh = context.measured_soc(storage)
        self._usable_mwh = soc_mwh - storage.min_soc_mwh
        self._leak_mwh = (1 - storage.retention(self._hours)) * storage.usable_mwh
        first, clock = intervals.position_of(measured_at), context.history.clock
        self._budget_mwh = budget_mwh = sellable_mwh(context, storage)
        spent_mwh = position_at(context).discharged_mwh.get(storage.name, 0.0)
        self._left_mwh = min(storage.daily_discharge_mwh - spent_mwh, budget_mwh)
        if measured_at >= context.intervals.start:
            return
        standing = context.standing_curves(storage.name)
        for t, start in enumerate(range(measured_at, context.intervals.start, intervals.step_s)):
            curve = standing.get(start) or Curve.fixed(
                context.awards(clock.day_of(start)).mw_at(start, storage.name)
            )
            self.run(slice(first + t, first + t + 1), cleared_mw(curve))
        if measured_at < clock.day_start(context.day):
            self._left_mwh = min(storage.daily_discharge_mwh, budget_mwh)

    @property
    def stock_mwh(self) -> float:
        """What it can give to the grid."""
        return min(self._usable_mwh * self.cover.storage.discharge_efficiency, self._left_mwh)

    def run(self, span: slice, mw: float) -> None:
        storage, cover = self.cover.storage, self.cover
        for t in range(span.start, span.stop):
            net_mw = max(mw, cover.low_mw.item(t)) + cover.backing.raised_mw.item(t)
            lost_mwh = float(drawn_mwh(storage, net_mw, self._hours)) + self._leak_mwh
            top_mwh = cover.top_mwh.item(t) - storage.min_soc_mwh
            self._usable_mwh = min(max(self._usable_mwh - lost_mwh, 0.0), top_mwh)
            self._left_mwh -= max(net_mw, 0.0) * self._hours
            self._budget_mwh -= max(net_mw, 0.0) * self._hours

    def most_mw(self, span: slice, floor_mwh: Floats, needs_mwh: Floats, day_end: int) -> float:
        """The highest output through ``span`` that leaves the charge and the allowance needed."""
        storage, raised_mw, most_mw = self.cover.storage, self.cover.backing.raised_mw, math.inf
        for count, needed_mwh in enumerate(floor_mwh[span.start + 1 : span.stop + 1].tolist(), 1):
            if needed_mwh > 0:
                spare_mwh = (self._usable_mwh - needed_mwh) / count - self._leak_mwh
                mw = output_drawing_mw(storage, spare_mwh, self._hours) - raised_mw[span].max()
                most_mw = min(most_mw, float(mw))
        # The cycle limit starts anew at midnight, but the budget must last for tomorrow's sales.
        for left_mwh, end in ((self._left_mwh, day_end), (self._budget_mwh, len(needs_mwh))):
            if left_mwh == math.inf or not (later_mwh := needs_mwh[span.start + 1 : end]).any():
                continue
            called_mwh = raised_mw[span.start : end - 1].cumsum() * self._hours
            kept_mwh = (
                (later_mwh * storage.discharge_efficiency + called_mwh) * (later_mwh > 0)
            ).max()
            spare_mwh = max(left_mwh - kept_mwh, 0.0)
            most_mw = min(most_mw, spare_mwh / ((span.stop - span.start) * self._hours))
        return most_mw


def _hedge(bids: dict[tuple[str, str], Bid], cover: Cover, tick: float) -> None:
    """Offer the hedge's reserves for less than energy, so that a spike in both awards them."""
    energy = bids[cover.storage.name, ENERGY]
    curve = energy.curve.selling_only_above(2 * tick)
    bids[energy[:2]] = energy._replace(curve=curve)
    points = zip(*curve, strict=True)
    price = max(max((each for each, mw in points if mw <= 0), default=0.0) - tick, tick)
    for product, mw in cover.hedge_mw.items():
        own = [
            key for key, bid in bids.items() if key[0] == energy.resource and bid.sells == product
        ]
        offered = bids.get((energy.resource, product))
        if offered is None or offered.curve.mw_at(price + tick / 2) < mw - _TOLERANCE:
            for key in own:
                bids[key] = bids[key]._replace(curve=Curve.fixed(0))
            block = Curve.from_blocks(sell=[(price, mw)])
            bids[energy.resource, product] = energy._replace(product=product, curve=block)


def _sells(curve: Curve, price: float, mw: float, limits: CurveLimits) -> bool:
    """Whether it gives at least ``mw`` above ``price``."""
    return curve.mw_at(price + 10.0**-limits.price_decimals) >= mw - _TOLERANCE


def _selling_from(curve: Curve, price: float, mw: float, limits: CurveLimits) -> Curve:
    """The curve below ``price``, and at least ``mw`` above it."""
    if _sells(curve, price, mw, limits):
        return curve
    below_mw = curve.mw_at(price)
    body = fit_curve(curve.at_most(below_mw), limits._replace(points=limits.points - 2))
    points = [(min(each, price), level) for each, level in zip(*body, strict=True)]
    return Curve(*zip(*points, (price, body.mw[-1]), (price, mw), strict=True))
