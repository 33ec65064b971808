"""Holding every bid to ``[limits] max_stress_loss``."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voltbid.arrays import Floats
from voltbid.bidding.budget import sellable_mwh
from voltbid.bidding.context import Context, position_at
from voltbid.bidding.stress.book import Book, horizon
from voltbid.bidding.stress.spike import Cover, Spike, blind_minutes, deployment
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.intervals import MINUTE_S, Intervals
from voltbid.market.auctions import ENERGY
from voltbid.market.bids import Bid
from voltbid.market.clock import ONE_DAY, days_between
from voltbid.market.curve import Curve
from voltbid.market.fitting import CurveLimits, fit_curve, round_mw
from voltbid.physics.storage import drawn_mwh, output_drawing_mw

# Each round of cutting keeps this share of an offer. After the last, it keeps nothing.
_KEPT_SHARE, _ROUNDS = 0.96, 100
# A market may move a step by a tick or two, so a price this near the stress price counts as it.
_NEAR_TICKS = 3
_TOLERANCE = 1e-6


class _Floors(NamedTuple):
    """By storage: at each edge of the spike's intervals, the usable charge to have."""

    spike: Spike
    needs_mwh: list[Floats]
    floors_mwh: list[Floats]
    """The needs, and the run-up from which they can still be reached."""


class StressLimit:
    """Keeps a site's bids within ``max_stress_loss``. The engine applies it to every bid.

    In an auction, it cuts offers until the storages could cover them. In real time, it keeps or
    buys the charge for that, and offers all of it at the stress price. A strategy may use one of
    its own, to plan with ``floor_mwh`` and to ``restrain`` its bids without a warning.
    """

    def __init__(self, market: Market) -> None:
        """Raise ``InputError`` where a storage could not answer a spike."""
        site, rules = market.site, market.rules
        if not (
            rules.real_time_curves and rules.imbalance == "single" and market.has_real_time_prices
        ):
            raise InputError(
                f"{site.path}: limits.max_stress_loss needs storage that can sell into a spike, "
                "and so real-time prices, real-time curves and a single imbalance price. This "
                "site lacks one of them. Remove the limit, or limit max_discharge_mw instead."
            )
        self._market, self._site = market, site
        self._most_loss = site.limits.max_stress_loss or 0.0
        self._key: object = None

    def floor_mwh(self, context: Context, storage: str, intervals: Intervals) -> Floats:
        """The usable charge that a storage must have at the end of each real-time interval."""
        spike, _, floors_mwh = self._floors(context)
        index = [cover.storage.name for cover in spike.covers].index(storage)
        return floors_mwh[index].take(
            spike.intervals.position_of(intervals.start) + 1 + np.arange(intervals.size),
            mode="clip",
        )

    def restrain(self, bids: Sequence[Bid], context: Context) -> tuple[list[Bid], bool]:
        """Fitted ``bids`` as they may be submitted, and whether any trade was cut or forced."""
        given = list(bids)
        if self._market.reserves_are_financial(context.day):
            bids = [
                b._replace(curve=b.curve.at_most(0.0)) if self._is_called_down(b) else b
                for b in bids
            ]
        if not context.gate.is_real_time:
            cut = self._in_auction(bids, context)
            return cut, cut != given
        floors, curves, is_cut = self._floors(context), {}, list(bids) != given
        for cover, needs_mwh, floor_mwh in zip(floors.spike.covers, *floors[1:], strict=True):
            own = sorted(b for b in bids if b[:2] == (cover.storage.name, ENERGY))
            steered = self._in_real_time(own, context, cover, floors.spike, needs_mwh, floor_mwh)
            for bid, (curve, was_cut) in zip(own, steered, strict=True):
                curves[bid[:3]], is_cut = curve, is_cut or was_cut
        changed = [bid._replace(curve=curves.get(bid[:3], bid.curve)) for bid in bids]
        return self._market.fit_bids(changed, context.gate), is_cut

    def _is_called_down(self, bid: Bid) -> bool:
        """Such a reserve, won in real time, would buy energy at the spike's price."""
        if bid.product == ENERGY or bid.curve.mw[-1] == 0:
            return False
        product = self._market.products[bid.sells]
        return "down" in product.directions and deployment(self._site, product) > 0

    def _in_auction(self, bids: Sequence[Bid], context: Context) -> list[Bid]:
        book = _book_at(context)
        due = book.intervals.span(context.intervals.start, context.intervals.end)
        shares, cut = np.ones(len(bids)), list(bids)
        for round_ in range(_ROUNDS + 2):
            spike = Spike(self._site, context.history, book.with_bids(cut))
            is_beyond = self._least_loss(spike, context) > self._most_loss + _TOLERANCE
            # An interval is at fault if a spike that takes it in costs too much.
            at_fault = np.convolve(is_beyond, np.ones(spike.size))[: due.stop] > 0
            chosen = [
                n
                for n, bid in enumerate(cut)
                if bid.curve.mw[-1] > 0 and at_fault[book.intervals.span(bid.start, bid.end)].any()
            ]
            if not chosen:
                break
            shares[chosen] *= _KEPT_SHARE * (round_ < _ROUNDS)
            decimals = self._market.limits(context.gate).mw_decimals
            for n in chosen:
                top_mw = round_mw(shares.item(n) * bids[n].curve.mw[-1], decimals)
                cut[n] = bids[n]._replace(curve=bids[n].curve.at_most(top_mw))
        if is_beyond[due].any():
            context.note("Loads or earlier awards alone pass limits.max_stress_loss", "warning")
        return self._market.fit_bids(cut, context.gate)

    def _least_loss(self, spike: Spike, context: Context) -> Floats:
        """By start, if the storages buy all that they can from now on, and sell nothing."""
        intervals, soc_mwh, left_mwh = spike.intervals, {}, {}
        # Bids that are already made, or are made while this one is, cannot help.
        blind_s = blind_minutes(self._market.rules) * MINUTE_S
        for cover in spike.covers:
            storage = cover.storage
            measured_at, now_mwh = context.measured_soc(storage)
            first, path = intervals.position_of(measured_at), np.zeros(intervals.size)
            free_from = intervals.position_of(context.gate.at + blind_s) + 1
            for t in range(first, intervals.size):
                path[t] = now_mwh = min(now_mwh, cover.top_mwh.item(t))
                moved_mwh = cover.gain_mwh.item(t)
                if t < free_from:
                    moved_mwh = -drawn_mwh(storage, storage.max_discharge_mw, intervals.step_hours)
                now_mwh = min(max(now_mwh + moved_mwh, storage.min_soc_mwh), cover.top_mwh.item(t))
            soc_mwh[storage.name], left_mwh[storage.name] = (
                path,
                _left_mwh(context, cover, intervals),
            )
        loss = spike.loss_at_share(_even_share(spike, soc_mwh, left_mwh))
        loss[: max(intervals.position_of(context.gate.at), 0)] = 0.0
        return loss

    def _floors(self, context: Context) -> _Floors:
        history, position = context.history, position_at(context)
        intervals = horizon(history.clock, position, context.gate.at)
        available = [history.availability(storage, intervals) for storage in self._site.storage]
        key = (
            intervals,
            history["day_ahead"].end,
            [awards.entries for awards in position.awards.values()],
            dict(position.open_bids),
            [np.hstack(each).tobytes() for each in available if each.varies],
        )
        if key != self._key:
            spike = Spike(self._site, history, _book_at(context))
            needs_mwh = spike.needs_mwh(self._most_loss)
            floors_mwh = spike.floors_mwh(needs_mwh)
            self._key, self._known = key, _Floors(spike, needs_mwh, floors_mwh)
        return self._known

    def _in_real_time(
        self,
        bids: Sequence[Bid],
        context: Context,
        cover: Cover,
        spike: Spike,
        needs_mwh: Floats,
        floor_mwh: Floats,
    ) -> Iterable[tuple[Curve, bool]]:
        storage, intervals, limits = (
            cover.storage,
            spike.intervals,
            self._market.limits(context.gate),
        )
        hours, tick = intervals.step_hours, 10.0**-limits.price_decimals
        price = min(self._site.limits.stress_price, limits.price_cap) - tick
        ordinary = price - _NEAR_TICKS * tick
        measured_at, soc_mwh = context.measured_soc(storage)
        # With the standing bids called as far as any ordinary price could call them.
        path = _Emptiest(
            cover,
            hours,
            soc_mwh,
            _left_mwh(context, cover, intervals).item(intervals.position_of(measured_at)),
        )
        standing, midnight = (
            context.standing_curves(storage.name),
            self._market.clock.day_start(context.day),
        )
        for start in range(measured_at, context.intervals.start, intervals.step_s):
            curve = standing.get(start) or Curve.fixed(
                context.awards(self._market.clock.day_of(start)).mw_at(start, storage.name)
            )
            path.run(intervals.position_of(start), curve.mw_at(ordinary))
        if measured_at < midnight:
            path.left_mwh = min(storage.daily_discharge_mwh, sellable_mwh(context, storage))
        day_end = intervals.position_of(self._market.clock.day_start(context.day + ONE_DAY))
        for bid in bids:
            span = intervals.span(max(bid.start, measured_at), bid.end)
            most_mw = path.most_mw(span, floor_mwh, needs_mwh[:day_end])
            most_mw = (
                math.floor(most_mw * 10**limits.mw_decimals + 1e-4) / 10**limits.mw_decimals
                if most_mw < math.inf
                else most_mw
            )
            most_mw = max(most_mw, cover.low_mw[span].max().item())
            is_cut = bid.curve.mw_at(ordinary) > most_mw + _TOLERANCE
            body = bid.curve.at_most(most_mw) if is_cut else bid.curve
            curve = _selling_from(body, price, cover.high_mw[span].min().item(), limits)
            yield curve, is_cut
            for t in range(span.start, span.stop):
                path.run(t, curve.mw_at(ordinary))


class _Emptiest:
    """A storage's charge and its cycle allowance, as bids draw on them."""

    def __init__(self, cover: Cover, hours: float, soc_mwh: float, left_mwh: float) -> None:
        self._cover, self._hours, self.left_mwh = cover, hours, left_mwh
        self._usable_mwh = soc_mwh - cover.storage.min_soc_mwh
        self._leak_mwh = (1 - cover.storage.retention(hours)) * cover.storage.usable_mwh

    def run(self, t: int, mw: float) -> None:
        storage, cover = self._cover.storage, self._cover
        mw = max(mw, cover.low_mw.item(t)) + cover.backing.raised_mw.item(t)
        after_mwh = self._usable_mwh - float(drawn_mwh(storage, mw, self._hours)) - self._leak_mwh
        self._usable_mwh = min(max(after_mwh, 0.0), cover.top_mwh.item(t) - storage.min_soc_mwh)
        self.left_mwh -= max(mw, 0.0) * self._hours

    def most_mw(self, span: slice, floor_mwh: Floats, needs_today_mwh: Floats) -> float:
        """The highest output through ``span`` that leaves the charge and the allowance needed."""
        storage, raised_mw, most_mw = self._cover.storage, self._cover.backing.raised_mw, math.inf
        for count, needed_mwh in enumerate(floor_mwh[span.start + 1 : span.stop + 1].tolist(), 1):
            if needed_mwh > 0:
                spare_mwh = (self._usable_mwh - needed_mwh) / count - self._leak_mwh
                mw = output_drawing_mw(storage, spare_mwh, self._hours) - raised_mw[span].max()
                most_mw = min(most_mw, float(mw))
        later_mwh = needs_today_mwh[span.start + 1 :]
        if self.left_mwh < math.inf and later_mwh.any():
            called_mwh = raised_mw[span.start : len(needs_today_mwh) - 1].cumsum() * self._hours
            kept_mwh = (
                (later_mwh * storage.discharge_efficiency + called_mwh) * (later_mwh > 0)
            ).max()
            spare_mwh = max(self.left_mwh - kept_mwh, 0.0)
            most_mw = min(most_mw, spare_mwh / ((span.stop - span.start) * self._hours))
        return most_mw


def _book_at(context: Context) -> Book:
    """Without any earlier bids for this very gate, which the new ones replace."""
    position, gate = position_at(context), context.gate
    others = {
        key: bids for key, bids in position.open_bids.items() if key != (gate.stage, gate.day)
    }
    return Book.at(context.history, replace(position, open_bids=others), gate.at)


def _left_mwh(context: Context, cover: Cover, intervals: Intervals) -> Floats:
    """By interval: what the cycle limit would allow then, with no further sale."""
    storage, clock = cover.storage, context.history.clock
    left_mwh = np.full(intervals.size, storage.daily_discharge_mwh)
    budget_mwh = sellable_mwh(context, storage)
    if storage.max_daily_cycles is None:
        return left_mwh.clip(max=budget_mwh)
    position = position_at(context)
    measured_at = position.at
    for day in days_between(clock.day_of(measured_at), clock.day_of(intervals.end - 1)):
        span = intervals.span(
            max(clock.day_start(day), measured_at), clock.day_start(day + ONE_DAY)
        )
        called_mw = cover.backing.raised_mw[span]
        spent_mwh = position.discharged_mwh.get(storage.name, 0.0) * (
            day == clock.day_of(measured_at)
        )
        left_mwh[span] -= (called_mw.cumsum() - called_mw) * intervals.step_hours + spent_mwh
    return left_mwh.clip(max=budget_mwh)


def _even_share(spike: Spike, soc_mwh: dict[str, Floats], left_mwh: dict[str, Floats]) -> Floats:
    """By start: the share of what it could sell that the worst placed storage can have."""
    shares = [np.ones(spike.intervals.size)]
    for cover, most_mwh, held_mwh in zip(
        spike.covers, spike.saleable_mwh, spike.held_mwh, strict=True
    ):
        name = cover.storage.name
        stock_mwh = np.minimum(spike.stock_mwh(cover, soc_mwh[name]), left_mwh[name]) - held_mwh
        shares.append(np.where(most_mwh > 0, stock_mwh / np.maximum(most_mwh, 1e-9), 1.0))
    least: Floats = np.min(shares, axis=0)
    return np.maximum(least, 0.0)


def _selling_from(curve: Curve, price: float, mw: float, limits: CurveLimits) -> Curve:
    """The curve below ``price``, and at least ``mw`` above it."""
    if curve.mw_at(price + 10.0**-limits.price_decimals) >= mw - _TOLERANCE:
        return curve
    below_mw = curve.mw_at(price)
    body = fit_curve(curve.at_most(below_mw), limits._replace(points=limits.points - 2))
    points = [(min(each, price), level) for each, level in zip(*body, strict=True)]
    return Curve(*zip(*points, (price, body.mw[-1]), (price, mw), strict=True))
