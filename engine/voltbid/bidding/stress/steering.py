"""Real-time bids that keep the charge for a site's sales, and answer a spike."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from voltbid.arrays import Floats
from voltbid.bidding.budget import sellable_mwh
from voltbid.bidding.context import Context, position_at
from voltbid.bidding.position import ENGINE_KEY
from voltbid.bidding.stress.cover import Cover
from voltbid.bidding.stress.spike import AnsweredSpike, Spike, UnansweredSpike, run_up
from voltbid.caching import content_key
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
_OUTSET = f"{ENGINE_KEY}outset"

_Stock: TypeAlias = tuple[float, float, float]
"""In MWh: the usable charge, what the cycle limit and the budget allow, and the budget alone."""


class _Period(NamedTuple):
    bids: dict[tuple[str, str], Bid]
    """By resource and product."""
    span: slice
    context: Context
    price: float
    """From which a spike is answered."""
    limits: CurveLimits


class Steering:
    """For as long as the book stays the same. It changes only a bid that could break the limit."""

    def __init__(self, spike: Spike, needs_mwh: list[Floats], floors_mwh: list[Floats]) -> None:
        self.intervals, self._market = spike.intervals, spike.book.market
        self.floors_mwh = floors_mwh
        """By storage: at each edge of the book's intervals, the usable charge to have."""
        self._limits, self._cover_price = spike.site.limits, spike.site.limits.cover_price
        parts = zip(spike.covers, needs_mwh, floors_mwh, strict=True)
        self._stores = [_Store(spike.intervals, *each) for each in parts]

    def steered(self, bids: Sequence[Bid], context: Context) -> list[Bid]:
        """Fitted ``bids``, with any changes and additions still to be fitted."""
        limits, now = self._market.limits(context.gate), position_at(context).at
        tick = 10.0**-limits.price_decimals
        price = min(self._limits.stress_price, limits.price_cap) - tick
        ordinary = price - _NEAR_TICKS * tick
        cover_price = min(price, self._cover_price) - _NEAR_TICKS * tick

        def cleared_mw(curve: Curve) -> float:
            """The most that it sells at an ordinary price, or else what it buys for cover."""
            return mw if (mw := curve.mw_at(ordinary)) > 0 else curve.mw_at(cover_price)

        whole = self.intervals.span(context.intervals.start, context.intervals.end)
        stocks = {s: s.opening(context, cleared_mw) for s in self._stores if s.is_bound(whole)}
        steered: list[Bid] = []
        for start, end in context.periods:
            own = {bid[:2]: bid for bid in bids if bid.start == start}
            span, is_cut = self.intervals.span(max(start, now), end), False
            for store, stock in stocks.items():
                bid, most_mw = own[store.key], store.most_mw(stock, span, context)
                if most_mw < math.inf:
                    ticks = 10**limits.mw_decimals
                    most_mw = math.floor(most_mw * ticks + 1e-4) / ticks
                    most_mw = max(most_mw, self._least_forced_mw(store, span))
                    if cleared_mw(bid.curve) > most_mw + _TOLERANCE:
                        curve, is_cut = self._cut(bid.curve, most_mw, limits), True
                        own[store.key] = bid._replace(curve=curve)
            steered += self._answering(_Period(own, span, context, price, limits), is_cut)
            for store, stock in stocks.items() if end < context.intervals.end else ():
                stocks[store] = store.after(stock, span, cleared_mw(own[store.key].curve))
        return steered

    def _cut(self, curve: Curve, most_mw: float, limits: CurveLimits) -> Curve:
        return curve.at_most(most_mw)

    def _least_forced_mw(self, store: "_Store", span: slice) -> float:
        raise NotImplementedError

    def _answering(self, period: _Period, is_cut: bool) -> Iterable[Bid]:
        """Its bids, with what they must give in a spike."""
        raise NotImplementedError


class Answering(Steering):
    """Storages buy the charge that they need, and offer all their power in a spike."""

    def __init__(self, spike: AnsweredSpike, most_loss: float) -> None:
        needs_mwh = spike.needs_mwh(most_loss)
        gains_mwh = (cover.gain_mwh for cover in spike.covers)
        super().__init__(spike, needs_mwh, list(map(run_up, needs_mwh, gains_mwh)))
        self._spike, self._most_loss, costs = spike, most_loss, spike.costs + spike.buy_backs
        # What a bid that is left alone may lose in an interval, beyond what the book does.
        self._allowance = most_loss / spike.size
        worst = np.maximum(costs, -spike.book.income * spike.hours).clip(0) + self._allowance
        self._costs, self._worst = costs.tolist(), worst.tolist()
        self._buy_backs = spike.buy_backs.tolist() if spike.buy_backs.any() else []
        self._is_flat = not (costs.any() or spike.means.plants_mw or any(map(np.any, needs_mwh)))

    def steered(self, bids: Sequence[Bid], context: Context) -> list[Bid]:
        """With nothing to cover, only a purchase in a spike could lose, which is quick to see."""
        price = self._limits.stress_price
        if self._is_flat and all(b.product == ENERGY and b.curve.mw_at(price) >= 0 for b in bids):
            return list(bids)
        return super().steered(bids, context)

    def _cut(self, curve: Curve, most_mw: float, limits: CurveLimits) -> Curve:
        """Buying cover in the middle of a spike would cost more than the limit that it serves."""
        curve, price = curve.at_most(most_mw), self._cover_price
        return _selling_from(curve, price, 0.0, limits) if price < limits.price_cap else curve

    def _least_forced_mw(self, store: "_Store", span: slice) -> float:
        return max(store.low_mw[span])

    def _answering(self, period: _Period, is_cut: bool) -> Iterable[Bid]:
        bids, span, _, price, limits = period
        means, size = self._spike.means, self._spike.size
        is_hedged = any(self._buy_backs[max(span.start - size, 0) : span.stop + size])
        # Most bids already offer all their power in a spike, which is far quicker to see.
        is_answered = len(bids) == len(self._stores) and not is_hedged
        for store in self._stores if is_answered else ():
            is_answered &= _sells(bids[store.key].curve, price, min(store.high_mw[span]), limits)
        if is_answered or (not is_cut and self._is_harmless(period)):
            return bids.values()
        for name, cautious_mw in means.plants_mw.items():
            bid = bids[name, ENERGY]
            curve = _selling_from(bid.curve, price, cautious_mw[span].max().item(), limits)
            bids[name, ENERGY] = bid._replace(curve=curve)
        for store in self._stores:
            bid, high_mw = bids[store.key], min(store.high_mw[span])
            # Any more would only curtail the plants, and spend the charge for nothing.
            curve = bid.curve.at_most(high_mw) if any(means.made_mw[span]) else bid.curve
            bids[store.key] = bid._replace(curve=_selling_from(curve, price, high_mw, limits))
            if is_hedged:
                _hedge(bids, store.cover, span, 10.0**-limits.price_decimals)
        return [
            bid._replace(curve=bid.curve.at_most(0.0)) if self._called_down_mw(bid) else bid
            for bid in bids.values()
        ]

    def _is_harmless(self, period: _Period) -> bool:
        """Whether a spike stays within the limit if it meets these bids as they are."""
        bids, span, context, price, _ = period
        spike, high_price = self._spike, self._limits.stress_price
        hours = spike.hours * (span.stop - span.start)
        bought_mwh, sold_mwh, plans = hours * sum(map(self._called_down_mw, bids.values())), 0.0, []
        for name, cautious_mw in spike.means.plants_mw.items():
            unmade_mw = cautious_mw[span] - bids[name, ENERGY].curve.mw_at(high_price)
            bought_mwh += spike.hours * unmade_mw.clip(0).sum()
        for store in self._stores:
            stock = store.opening(context, lambda curve: curve.mw_at(high_price))
            plans.append((store, stock, mw := bids[store.key].curve.mw_at(high_price)))
            if mw > 0:
                given_mwh = min(mw, *store.high_mw[span]) * hours
                sold_mwh += max(min(given_mwh, store.spare_mwh(stock, span.start)), 0.0)
            else:
                bought_mwh -= mw * hours
        cost = sum(self._costs[span]) + spike.purchase_price * bought_mwh - spike.margin * sold_mwh
        if cost > sum(self._worst[span]) + _TOLERANCE:
            return False
        # A spike can have begun only after the last price that is known to be below it.
        prices = context.history["real_time"]
        first, known = self.intervals.position_of(prices.end), len(prices.values)
        while known and first > span.start - spike.size and not prices.values[known - 1] < price:
            first, known = first - 1, known - 1
        first = max(first, span.start - spike.size + 1)
        so_far = sum(self._worst[max(first, 0) : span.start]) - self._allowance * min(first, 0)
        spare = self._most_loss + _TOLERANCE - min(so_far, self._most_loss) - cost
        if spare < 0 or not any(self._costs[span.stop : span.stop + spike.size]):
            return bool(spare >= 0)
        stocks_mwh = [
            max(store.spare_mwh(store.after(stock, span, mw), span.stop), 0.0)
            for store, stock, mw in plans
        ]
        return bool(spike.loss_from(slice(span.stop, span.stop + 1))(stocks_mwh).item() <= spare)

    def _called_down_mw(self, bid: Bid) -> float:
        """Such a reserve, won in real time, would buy energy at the spike's price."""
        if bid.product == ENERGY:
            return 0.0
        is_down = "down" in self._market.products[bid.sells].directions
        return is_down * self._market.deployment(bid.sells) * bid.curve.mw[-1]


class Delivering(Steering):
    """Resources stay near their awards, and storages keep the charge for their later sales."""

    def __init__(self, spike: UnansweredSpike, most_loss: float) -> None:
        super().__init__(spike, *[spike.floors_mwh(most_loss)] * 2)
        self._spike, self._most_loss, self._plants_mw = spike, most_loss, spike.means.plants_mw
        limits = (each for cover in spike.covers for each in (cover.high_mw, cover.top_mwh))
        self._book_key = content_key(spike.intervals, *spike.book.energy_mw.values(), *limits)[:16]
        self._outset: object = None

    def steered(self, bids: Sequence[Bid], context: Context) -> list[Bid]:
        """The play is shared out once for each book, from where the site then stood.

        The memory keeps that, so that every process, and one that starts later, finds the same.
        """
        memory, position = context.memory, position_at(context)
        if memory.get(_OUTSET, {}).get("book") != self._book_key:
            standing = {"at": position.at, "soc_mwh": dict(position.soc_mwh)}
            memory[_OUTSET] = {"book": self._book_key, **standing}
        if (outset := memory[_OUTSET]) != self._outset:
            self._share_out(outset["at"], position.soc_mwh | outset["soc_mwh"])
            self._outset = outset
        return super().steered(bids, context)

    def _share_out(self, at: int, soc_mwh: Mapping[str, float]) -> None:
        """Of the limit, what is left by a book that is followed from these charges."""
        spike = self._spike
        paths = spike.delivering(at, soc_mwh)
        self._planned_mw = {name: mw.tolist() for name, mw in spike.owed_mw(paths).items()}
        short_loss = spike.loss(paths)[self.intervals.position_of(at) :].max(initial=0.0)
        spare_mwh = max(self._most_loss - short_loss, 0.0) / self._limits.stress_price
        efficiency = spike.site.connection.line_efficiency
        self._play_mw = efficiency * spare_mwh / (spike.size * spike.hours) / len(self._planned_mw)

    def _least_forced_mw(self, store: "_Store", span: slice) -> float:
        return float(max(self._planned_mw[store.key[0]][span]))

    def _answering(self, period: _Period, is_cut: bool) -> Iterable[Bid]:
        bids, span, context, price, limits = period
        market, ticks = self._market, 10**limits.mw_decimals
        # No spike makes it dear to store what the plants are sure to give beyond their awards.
        unsold_mw = 0.0
        for name, cautious_mw in self._plants_mw.items():
            sure_mw = min(bids[name, ENERGY].curve.mw_at(price), cautious_mw[span].min().item())
            unsold_mw += max(sure_mw - max(self._planned_mw[name][span]), 0.0)
        for resource in market.site.storages_and_plants:
            bid, planned_mw = bids[resource.name, ENERGY], self._planned_mw[resource.name][span]
            least_mw = sum(planned_mw) / len(planned_mw) - self._play_mw
            if resource.name not in self._plants_mw:
                fed_mw = min(max(least_mw - bid.curve.mw_at(price), 0.0), unsold_mw)
                least_mw, unsold_mw = least_mw - fed_mw, unsold_mw - fed_mw
            least_mw = math.ceil(least_mw * ticks - 1e-4) / ticks
            if bid.curve.mw[0] >= least_mw:
                continue
            least_mw = min(least_mw, context.availability(resource).throughout().discharge_mw)
            if market.rules.real_time_curves:
                curve = _selling_from(bid.curve, price, least_mw, limits)
            else:
                curve = bid.curve.within(least_mw, math.inf)
            bids[bid[:2]] = bid._replace(curve=curve)
        return bids.values()


class _Store:
    """How bids draw on one storage's stock. Lists are quicker to read at every gate than arrays."""

    def __init__(self, intervals: Intervals, cover: Cover, needs: Floats, floors: Floats) -> None:
        self.cover, self._intervals, self._hours = cover, intervals, intervals.step_hours
        self._storage, self.key = cover.storage, (cover.storage.name, ENERGY)
        self._is_rationed = cover.storage.budget or cover.storage.max_daily_cycles is not None
        self._needs_mwh, self._floors_mwh = needs, floors.tolist()
        self.low_mw: list[float] = cover.low_mw.tolist()
        self.high_mw: list[float] = cover.high_mw.tolist()
        self._raised_mw = cover.backing.raised_mw.tolist()

    def is_bound(self, span: slice) -> bool:
        """Whether any of its stock may have to be kept."""
        return bool(self._is_rationed or any(self._floors_mwh[span.start + 1 : span.stop + 1]))

    def opening(self, context: Context, cleared_mw: Callable[[Curve], float]) -> _Stock:
        """At the gate's first interval, after the standing bids give their ``cleared_mw``."""
        storage, position, clock = self._storage, position_at(context), context.history.clock
        budget_mwh, step_s = sellable_mwh(context, storage), self._intervals.step_s
        left_mwh = storage.daily_discharge_mwh - position.discharged_mwh.get(storage.name, 0.0)
        usable_mwh = position.soc_mwh[storage.name] - storage.min_soc_mwh
        stock = usable_mwh, min(left_mwh, budget_mwh), budget_mwh
        for start in range(position.at, context.intervals.start, step_s):
            curve = position.standing.get(start, {}).get(storage.name) or Curve.fixed(
                context.awards(clock.day_of(start)).mw_at(start, storage.name)
            )
            stock = self.after(
                stock, self._intervals.span(start, start + step_s), cleared_mw(curve)
            )
        if position.at < context.intervals.start and position.at < clock.day_start(context.day):
            return stock[0], min(storage.daily_discharge_mwh, budget_mwh), stock[2]
        return stock

    def after(self, stock: _Stock, span: slice, mw: float) -> _Stock:
        storage, (usable_mwh, left_mwh, budget_mwh) = self._storage, stock
        for t in range(span.start, span.stop):
            net_mw = max(mw, self.low_mw[t]) + self._raised_mw[t]
            lost_mwh = drawn_mwh(storage, net_mw, self._hours) + self.cover.leak_mwh
            top_mwh = self.cover.top_mwh.item(t) - storage.min_soc_mwh
            usable_mwh = min(max(usable_mwh - lost_mwh, 0.0), top_mwh)
            sold_mwh = max(net_mw, 0.0) * self._hours
            left_mwh, budget_mwh = left_mwh - sold_mwh, budget_mwh - sold_mwh
        return usable_mwh, left_mwh, budget_mwh

    def spare_mwh(self, stock: _Stock, t: int) -> float:
        """What it can give to the grid in a spike from interval ``t``, beside its reserves."""
        given_mwh = min(stock[0] * self._storage.discharge_efficiency, stock[1])
        return given_mwh - self.cover.held_mwh.item(t)

    def most_mw(self, stock: _Stock, span: slice, context: Context) -> float:
        """The highest output through ``span`` that leaves the charge and the allowance needed."""
        storage, needs_mwh, most_mw = self._storage, self._needs_mwh, math.inf
        for count, needed_mwh in enumerate(self._floors_mwh[span.start + 1 : span.stop + 1], 1):
            if needed_mwh > 0:
                spare_mwh = (stock[0] - needed_mwh) / count - self.cover.leak_mwh
                mw = output_drawing_mw(storage, spare_mwh, self._hours)
                most_mw = min(most_mw, mw - max(self._raised_mw[span]))
        if not self._is_rationed:
            return most_mw
        # The cycle limit starts anew at midnight, but the budget must last for tomorrow's sales.
        day_end = self._intervals.position_of(
            context.history.clock.day_start(context.day + ONE_DAY)
        )
        for left_mwh, end in ((stock[1], day_end), (stock[2], len(needs_mwh))):
            if left_mwh < math.inf and (later_mwh := needs_mwh[span.start + 1 : end]).any():
                called_mwh = (
                    self.cover.backing.raised_mw[span.start : end - 1].cumsum() * self._hours
                )
                kept_mwh = (later_mwh * storage.discharge_efficiency + called_mwh) * (later_mwh > 0)
                spare_mwh = max(left_mwh - kept_mwh.max().item(), 0.0)
                most_mw = min(most_mw, spare_mwh / ((span.stop - span.start) * self._hours))
        return most_mw


def _hedge(bids: dict[tuple[str, str], Bid], cover: Cover, span: slice, tick: float) -> None:
    """Offer the hedge's reserves for less than energy, so that a spike in both awards them."""
    if not (
        hedge_mw := {
            p: least for p, mw in cover.hedge_mw.items() if (least := min(mw[span].tolist()))
        }
    ):
        return
    energy = bids[cover.storage.name, ENERGY]
    curve = energy.curve.selling_only_above(2 * tick)
    bids[energy[:2]] = energy._replace(curve=curve)
    points = zip(*curve, strict=True)
    price = max(max((each for each, mw in points if mw <= 0), default=0.0) - tick, tick)
    for product, mw in hedge_mw.items():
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
