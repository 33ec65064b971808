"""What a storage faces at an energy gate of a market with several auctions.

Plants and loads have the first claim on the connection.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta

import numpy as np

from voltbid import (
    ENERGY,
    Availability,
    Bid,
    Context,
    Curve,
    Floats,
    Headroom,
    Intervals,
    Market,
    Storage,
    round_mw,
)
from voltbid_strategies.shared.colocated.expected_output import (
    expected_mw,
    note_missing_forecasts,
    within_outages,
)
from voltbid_strategies.shared.scheduling.intraday_prices import intraday_outlook
from voltbid_strategies.shared.scheduling.limit_prices import LimitPrices
from voltbid_strategies.shared.scheduling.trades import (
    ClosingRange,
    Holdings,
    TradeProblem,
    expected_opening,
)
from voltbid_strategies.shared.terms import ClosingValue, Terms


def trades_energy(context: Context) -> bool:
    """Whether this gate sells energy, and the site has its prices."""
    auction = context.history.clock.auctions.get(context.gate.stage)
    if auction is None or ENERGY not in auction.products:
        return False
    return auction.price_series(ENERGY) in context.history


class EnergyGate:
    """The prices to expect at one gate, which all the site's storages share."""

    def __init__(self, context: Context, market: Market, hurdle: float) -> None:
        self._context, self._market = context, market
        self._is_first = not market.clock.follows_energy(context.gate.stage)
        self._hurdle = 0.0 if self._is_first else hurdle
        if context.gate.stage == "day-ahead":
            forecast = context.forecast()
            self._day, self._mean, self._outcomes = (
                forecast.intervals,
                forecast.mean,
                forecast.quantiles,
            )
            self.error: Floats = np.zeros(len(context.periods))
        else:
            outlook = intraday_outlook(context)
            self._day, self._mean, self._outcomes = (
                outlook.intervals,
                outlook.mean,
                outlook.outcomes,
            )
            errors = resampled(outlook.error, outlook.intervals, context.intervals)
            self.error = np.array(
                [errors[context.intervals.span(*p)].mean() for p in context.periods]
            )
            """The usual miss of an intraday forecast, in each period."""
        self._limits = LimitPrices.of(self._outcomes, market.rules)

    def orders(self, storage: Storage, curves: Iterable[Curve | float]) -> list[Bid]:
        """A bid for each period, none of which takes a price that the plan cannot justify."""
        return self._context.bids(storage.name, map(self._limits.applied, curves))

    def problem(self, storage: Storage, closing: ClosingRange) -> TradeProblem:
        """``closing`` applies unless the next day's auctions have already counted on the charge."""
        context, market, periods = self._context, self._market, self._context.periods
        lengths_s = [end - start for start, end in periods]
        step_s = math.gcd(*lengths_s, 3600) if self._is_first else market.clock.award_step_s
        intervals = context.intervals.with_step(step_s)
        prices, outcomes = (
            resampled(each, self._day, intervals) for each in (self._mean, self._outcomes)
        )
        terms = Terms.of(context, market.site, storage, intervals, outcomes)
        day_fees = Terms.of(context, market.site, storage, self._day, self._mean).fees
        worth = ClosingValue.of(market.site, storage, self._mean, self._day.step_hours, day_fees)
        available = beside_plants(context, market, storage, intervals)
        return TradeProblem(
            market,
            storage,
            Holdings.of(context, market, storage, intervals),
            expected_opening(context, market, storage, intervals.start),
            self._promised_closing(storage) or closing,
            [intervals.span(*period) for period in periods],
            prices,
            terms._replace(available=available, closing=worth),
            market.limits(context.gate).mw_decimals,
            self._hurdle,
        )

    def _promised_closing(self, storage: Storage) -> ClosingRange | None:
        """What the next day's awards were planned from, or the nearest charge that backs them."""
        context, market = self._context, self._market
        tomorrow = market.clock.award_intervals(context.day + timedelta(1))
        held = Holdings.of(context, market, storage, tomorrow)
        backing = held.backing(storage)
        if not (held.energy_mw.any() or backing.up_mw.any() or backing.down_mw.any()):
            return None
        soc_mwh = expected_opening(context, market, storage, tomorrow.start).soc_mwh
        headroom = Headroom(Availability.nameplate(storage), backing)
        held_mwh, room_mwh = headroom.needs_ahead_mwh(storage, tomorrow.step_hours)
        tick_mwh = 10.0 ** -market.limits(context.gate).mw_decimals * context.intervals.step_hours
        low_mwh = storage.min_soc_mwh + held_mwh[0] + tick_mwh
        high_mwh = storage.max_soc_mwh - room_mwh[0] - tick_mwh
        soc_mwh = float(np.clip(soc_mwh, low_mwh, high_mwh))
        return ClosingRange(soc_mwh, soc_mwh)


def beside_plants(
    context: Context, market: Market, storage: Storage, intervals: Intervals
) -> Availability:
    """A storage's availability, within its share of the line that plants and loads leave."""
    history, site = context.history, market.site
    available = history.availability(storage, intervals)
    if not (len(market.clock.auctions) > 1 and (site.renewable or site.load)):
        return available
    day, awards = market.clock.day_ahead_intervals(context.day), context.awards()
    output_mw = within_outages(history, site, day, expected_mw(history, site, context.day))
    if market.clock.follows_energy(context.gate.stage):
        output_mw |= {plant.name: awards.mw_of(plant.name) for plant in site.renewable}
    power_mw = {each.name: each.max_discharge_mw for each in site.storage}
    share, line = power_mw[storage.name] / sum(power_mw.values()), site.connection
    left_mw = []
    for limit_mw, users in ((line.max_import_mw, site.load), (line.max_export_mw, site.renewable)):
        used_mw = sum((output_mw[each.name] for each in users), np.zeros(day.size))
        left_mw.append(share * (limit_mw - resampled(used_mw, day, intervals)).clip(0))
    return available.within(*left_mw)


def expected_output_bids(
    context: Context, market: Market, storage_bids: Sequence[Bid]
) -> Iterator[Bid]:
    """Each one's expected MW, so that no imbalance is planned, as far as the line has room."""
    site, history, intervals = market.site, context.history, context.intervals
    if not (len(market.clock.auctions) > 1 and (site.renewable or site.load)):
        return
    note_missing_forecasts(context, site)
    output_mw = within_outages(history, site, intervals, expected_mw(history, site, context.day))
    export_mw, import_mw = (
        np.full(intervals.size, float(mw))
        for mw in (site.connection.max_export_mw, site.connection.max_import_mw)
    )
    for storage in site.storage:
        held = Holdings.of(context, market, storage, intervals)
        backing = held.backing(storage)
        export_mw -= backing.up_mw + held.energy_mw.clip(0)
        import_mw -= backing.down_mw - held.energy_mw.clip(max=0)
    for bid in storage_bids:
        export_mw[intervals.span(bid.start, bid.end)] -= max(bid.curve.mw[-1], 0.0)
        import_mw[intervals.span(bid.start, bid.end)] += min(bid.curve.mw[0], 0.0)
    spans = [intervals.span(*period) for period in context.periods]

    def taken_mw(name: str, free_mw: Floats) -> Iterator[float]:
        for span in spans:
            mw = max(min(output_mw[name][span].mean(), free_mw[span].min()), 0.0)
            free_mw[span] -= (mw := round_mw(mw, market.rules.mw_decimals))
            yield mw

    credit, fees = site.tax_credit.per_mwh if site.tax_credit else 0.0, context.fees()
    for plant in site.renewable:
        cost = (plant.operating_cost - credit) / site.connection.line_efficiency
        curves = [
            Curve.from_blocks(sell=[(cost + float(np.mean(fees.at(span).on_export)), mw)])
            for span, mw in zip(spans, taken_mw(plant.name, export_mw), strict=True)
        ]
        yield from context.bids(plant.name, curves)
    for load in site.load:
        yield from context.bids(load.name, [-mw for mw in taken_mw(load.name, import_mw)])


def resampled(values: Floats, given: Intervals, wanted: Intervals) -> Floats:
    """Values, or rows of them, averaged or repeated to fit other intervals within their own."""
    fine = wanted.with_step(math.gcd(wanted.step_s, given.step_s))
    sampled = values[..., (fine.starts - given.start) // given.step_s]
    means: Floats = sampled.reshape(*values.shape[:-1], wanted.size, -1).mean(axis=-1)
    return means
