"""Holding every bid to ``[limits] max_stress_loss``."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from voltbid.arrays import Floats
from voltbid.bidding.budget import sellable_mwh
from voltbid.bidding.context import Context, commitments_at, once_at, position_at
from voltbid.bidding.shaping import fit_bids
from voltbid.bidding.stress.book import Book, horizon
from voltbid.bidding.stress.cover import Cover, Means, blind_minutes
from voltbid.bidding.stress.spike import AnsweredSpike, UnansweredSpike, spike_of
from voltbid.bidding.stress.steering import Answering, Delivering, Steering
from voltbid.data.history import History, has_same_data
from voltbid.data.outages import ENERGY_SERIES, POWER_SERIES
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.intervals import MINUTE_S, Intervals
from voltbid.market.bids import Bid
from voltbid.market.clock import ONE_DAY, days_between
from voltbid.market.fitting import round_mw
from voltbid.physics.storage import drawn_mwh

# Each round of cutting keeps this share of an offer. After the last, it keeps nothing.
_KEPT_SHARE, _ROUNDS = 0.96, 100
_TOLERANCE = 1e-6
# The default spike and limit are sums of money, which mean nothing in yen or kronor.
_LIKE_DOLLARS = ("USD", "EUR", "GBP", "CHF", "AUD", "CAD", "NZD", "SGD", "$", "€", "£")


class StressLimit:
    """Keeps a site's bids within ``max_stress_loss``. The engine applies it to every bid.

    In an auction, it cuts offers until the site could cover them. In real time, it keeps the charge
    for that, and offers all of it at the stress price. A strategy may use one of its own, to plan
    with ``floor_mwh`` and ``cover_mwh``, and to ``restrain`` its bids without a warning.
    """

    def __init__(self, market: Market) -> None:
        """Raise ``InputError`` where the default limit has no meaning in the market's currency."""
        site, currency = market.site, market.rules.currency
        is_sized = site.limits.max_stress_loss is not None or currency.upper() in _LIKE_DOLLARS
        if market.trades_in_real_time and not is_sized:
            raise InputError(
                f"{site.path}: the default limit on a spike's cost is for dollars or euros, and "
                f"this market is priced in {currency}. Set stress_price and max_stress_loss under "
                "[limits], or max_stress_loss = inf to go without."
            )
        self._market, self._site, self._most_loss = market, site, market.max_stress_loss
        self._key: object = None
        self._history = History(market.clock, {})

    def floor_mwh(self, context: Context, storage: str, intervals: Intervals) -> Floats:
        """The usable charge that a storage must have at the end of each real-time interval."""
        steering = self._steering(context)
        floor_mwh = steering.floors_mwh[self._site.resource_names.index(storage)]
        first = steering.intervals.position_of(intervals.start) + 1
        if 0 <= first <= len(floor_mwh) - intervals.size:
            return floor_mwh[first : first + intervals.size].copy()
        return floor_mwh.take(first + np.arange(intervals.size), mode="clip")

    def cover_mwh(self, context: Context, bids: Sequence[Bid]) -> dict[str, Floats]:
        """By storage, the usable charge that ``bids`` need at each edge of the gate's intervals.

        Every day is taken to be like this one, so its evening holds the next morning's cover.

        Args:
            context: An auction's gate.
            bids: Bids that are taken to clear in full.
        """
        days = replace(context.intervals, start=self._market.clock.day_start(context.day - ONE_DAY))
        spike = spike_of(Book.of(self._market, context.history, days, ()).with_bids(bids))
        first, covers_mwh = days.position_of(context.intervals.start), {}
        for storage, mwh in zip(self._site.storage, spike.floors_mwh(self._most_loss), strict=True):
            evening = np.arange(len(mwh) - first) + 2 * first + 1 - len(mwh)
            covers_mwh[storage.name] = np.maximum(mwh[first:], mwh.take(evening, mode="clip"))
        return covers_mwh

    def restrain(self, bids: Sequence[Bid], context: Context) -> tuple[list[Bid], bool]:
        """Fitted ``bids`` as they may be submitted, and whether any was changed."""
        if context.gate.stage in self._market.clock.auctions:
            changed = self._in_auction(bids, context)
        elif context.gate.is_real_time and self._market.has_real_time_prices:
            changed = self._steering(context).steered(bids, context)
        else:
            return list(bids), False
        if changed == bids or sorted(changed) == sorted(bids):
            return list(bids), False
        fitted = fit_bids(self._market, changed, context)
        return fitted, sorted(fitted) != sorted(bids)

    def _in_auction(self, bids: Sequence[Bid], context: Context) -> list[Bid]:
        if not any(bid.curve.mw[-1] > 0 for bid in bids):
            return list(bids)
        book = once_at(context, (Book, self._market), self._book)
        spans = [book.intervals.span(bid.start, bid.end) for bid in bids]
        decimals, shares = self._market.limits(context.gate).mw_decimals, np.ones(len(bids))
        cut, allowed = list(bids), None
        for round_ in range(_ROUNDS + 1):
            spike = spike_of(book.with_bids(cut))
            loss = self._least_loss(spike, context)
            if allowed is None and loss.max() > self._most_loss + _TOLERANCE:
                # What is already beyond the limit may stay so, but must not grow.
                allowed = self._least_loss(spike_of(book), context).clip(self._most_loss)
            if allowed is None or not (is_beyond := loss > allowed + _TOLERANCE).any():
                break
            # An interval is at fault if a spike that takes it in costs too much.
            at_fault = np.convolve(is_beyond, np.ones(spike.size)) > 0
            sales = [n for n, bid in enumerate(cut) if bid.curve.mw[-1] > 0]
            chosen = [n for n in sales if at_fault[spans[n]].any()]
            # Or else an earlier sale has taken the charge.
            chosen = chosen or [n for n in sales if at_fault[spans[n].start :].any()]
            shares[chosen] *= _KEPT_SHARE * (round_ < _ROUNDS)
            for n in chosen:
                top_mw = round_mw(shares.item(n) * bids[n].curve.mw[-1], decimals)
                cut[n] = bids[n]._replace(curve=bids[n].curve.at_most(top_mw))
            if not chosen:
                break
            if self._site.renewable:
                # A purchase beyond the import limit may have leant on a plant's sale.
                held = commitments_at(context, self._site, self._market.clock.award_step_s)
                cut = held.trimmed(cut, decimals)
        return cut

    def _least_loss(self, spike: AnsweredSpike | UnansweredSpike, context: Context) -> Floats:
        """By start, if the storages prepare for it as well as they can from now on."""
        position = position_at(context)
        if isinstance(spike, AnsweredSpike):
            share = once_at(context, spike.means, partial(_fullest_share, spike.means))
            loss = spike.loss_from()([share * cover.saleable_mwh for cover in spike.covers])
        else:
            loss = spike.loss(spike.delivering(position.at, position.soc_mwh))
        loss[: spike.intervals.position_of(max(context.gate.at, position.at))] = 0.0
        return loss

    def _steering(self, context: Context) -> Steering:
        return once_at(context, self._market, self._latest_steering)

    def _latest_steering(self, context: Context) -> Steering:
        history, position = context.history, position_at(context)
        key = (
            history.clock.day_of(position.at),
            history.clock.day_of(context.gate.at),
            history.day_ahead_end,
            [awards.entries for awards in position.awards.values()],
            dict(position.open_bids),
            history.outages,
            [history[name].end for name in history.names((POWER_SERIES, ENERGY_SERIES))],
        )
        if key != self._key or not has_same_data(history, self._history):
            self._key, self._history, spike = key, history, spike_of(self._book(context))
            if isinstance(spike, AnsweredSpike):
                self._known: Steering = Answering(spike, self._most_loss)
            else:
                self._known = Delivering(spike, self._most_loss)
        return self._known

    def _book(self, context: Context) -> Book:
        """Without any earlier bids for this very gate, which the new ones replace."""
        position, gate = position_at(context), context.gate
        others = {k: bids for k, bids in position.open_bids.items() if k != (gate.stage, gate.day)}
        history, clock = context.history, context.history.clock
        intervals = horizon(clock, position, gate.at)
        # A spike that starts late on the day being sold runs into the next day's outages.
        after = clock.real_time_intervals(gate.day + ONE_DAY)
        if any(history.availability(each, after).varies for each in self._site.storage):
            intervals = replace(intervals, end=max(intervals.end, after.end))
        return Book.at(self._market, history, replace(position, open_bids=others), intervals)


def _fullest_share(means: Means, context: Context) -> Floats:
    """By start: the share of what it could sell that the worst placed storage can have."""
    intervals, least = means.intervals, np.ones(means.intervals.size)
    # Bids that are already made, or are made while this one is, cannot help.
    blind_s = blind_minutes(context.history.clock.rules) * MINUTE_S
    free_from = intervals.position_of(context.gate.at + blind_s) + 1
    for cover in means.covers:
        storage, most_mwh = cover.storage, cover.saleable_mwh
        measured_at, now_mwh = context.measured_soc(storage)
        moves_mwh, empty_mwh = cover.gain_mwh.copy(), storage.min_soc_mwh
        moves_mwh[:free_from] = -drawn_mwh(storage, storage.max_discharge_mw, means.hours)
        path = [0.0] * min(intervals.position_of(measured_at), intervals.size)
        for top_mwh, moved_mwh in np.c_[cover.top_mwh, moves_mwh][len(path) :].tolist():
            path.append(now_mwh := min(now_mwh, top_mwh))
            now_mwh = min(max(now_mwh + moved_mwh, empty_mwh), top_mwh)
        stock_mwh = np.minimum(
            cover.stock_mwh(np.array(path)), _left_mwh(context, cover, intervals)
        )
        share = (stock_mwh - cover.held_mwh) / np.maximum(most_mwh, 1e-9)
        least = np.minimum(least, np.where(most_mwh > 0, share, 1.0))
    return np.maximum(least, 0.0)


def _left_mwh(context: Context, cover: Cover, intervals: Intervals) -> Floats:
    """By interval: what the cycle limit and the budget allow then, with no further sale."""
    storage, clock = cover.storage, context.history.clock
    left_mwh = np.full(intervals.size, storage.daily_discharge_mwh)
    calls_mwh = cover.backing.raised_mw.cumsum() * intervals.step_hours
    budget_mwh = sellable_mwh(context, storage) - calls_mwh
    position = position_at(context)
    spent_mwh = position.discharged_mwh.get(storage.name, 0.0)
    for day in days_between(clock.day_of(position.at), clock.day_of(intervals.end - 1)):
        start, end = clock.day_ahead_intervals(day).bounds
        called_mw = cover.backing.raised_mw[span := intervals.span(max(start, position.at), end)]
        left_mwh[span] -= (called_mw.cumsum() - called_mw) * intervals.step_hours + spent_mwh
        spent_mwh = 0.0
    return left_mwh.clip(max=budget_mwh)
