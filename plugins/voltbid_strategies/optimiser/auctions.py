"""The bids at any auction's gate, from one plan of the day.

The plan holds what this gate sells, the reserves of later gates, and the awards so far. Where the
site goes on to trade in real time, an energy award is a position on the spread. The plan then
counts what each would gain, and its trades are offered at the prices from which they do.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import timedelta
from itertools import groupby
from typing import NamedTuple

import numpy as np

from voltbid import (
    ENERGY,
    Availability,
    Backing,
    Bid,
    Context,
    Curve,
    Fees,
    Flags,
    Floats,
    Headroom,
    Intervals,
    Market,
    SolveError,
    Storage,
    StressLimit,
    follow,
)
from voltbid_forecasting.trading.intraday import intraday_outlook
from voltbid_forecasting.trading.spread import SpreadForecaster
from voltbid_forecasting.trading.timeline import WEEK_DAYS, resampled
from voltbid_strategies.optimiser.curves import ChargeValues
from voltbid_strategies.optimiser.holdings import (
    ClosingRange,
    Holdings,
    Opening,
    Stake,
    expected_opening,
    needs_mwh,
    rounding_margin_mwh,
    tradable_storages,
)
from voltbid_strategies.optimiser.offers import Prospect, ReserveOffers, curves_around
from voltbid_strategies.optimiser.options import TAIL_SHARE, AuctionOptions
from voltbid_strategies.optimiser.plan import Day, Metered, Plan, Trades
from voltbid_strategies.optimiser.prospects import Prospector
from voltbid_strategies.optimiser.real_time import RealTimeBidder
from voltbid_strategies.shared.colocated.expected_output import (
    expected_mw,
    metered_of,
    note_missing_forecasts,
    within_outages,
)
from voltbid_strategies.shared.connection import within_connection
from voltbid_strategies.shared.limit_prices import LimitPrices
from voltbid_strategies.shared.terms import ClosingValue, Terms

# Per MWh by which a day ends outside the charge from which the next can sell most reserves.
_POOR_CLOSING_COST = 200.0
# The charge that covers a sale is kept through these hours before it, however dear they are.
_WAITING_HOURS = 2
_ATTEMPTS = 4


class _Prices(NamedTuple):
    """Of energy through the whole day."""

    intervals: Intervals
    mean: Floats
    outcomes: Floats
    """Equally likely rows."""
    error: Floats | None = None
    """The usual miss of an intraday forecast."""


class AuctionBidder:
    """Without ``real_time``, the storages deliver their awards.

    ``end_range_mwh`` may give the charge with which a storage must end each day.
    """

    def __init__(
        self,
        market: Market,
        options: AuctionOptions,
        real_time: RealTimeBidder | None = None,
        end_range_mwh: Callable[[Storage], tuple[float, float] | None] = lambda storage: None,
    ) -> None:
        self._market, self._options, self._real_time = market, options, real_time
        self._storages, self._end_range_mwh = tradable_storages(market.site), end_range_mwh
        self._prospector = Prospector(market, options, bool(real_time))
        self._spreads = SpreadForecaster()
        self._stress = StressLimit(market) if market.max_stress_loss < math.inf else None
        self.closing_mwh: dict[str, float] = {}
        """By storage, as last planned."""

    def bids(self, context: Context) -> list[Bid]:
        gate, clock = context.gate, self._market.clock
        has_lots = gate in self._prospector.gates(context, context.day).values()
        # Real time prices every later change of position itself.
        is_traded = gate.stage in _energy_stages(context) and (
            not self._real_time or gate.stage == "day-ahead"
        )
        if not (is_traded or has_lots):
            return []
        steps_s = [end - start for start, end in context.periods]
        step_s = (
            clock.award_step_s if clock.follows_energy(gate.stage) else math.gcd(*steps_s, 3600)
        )
        intervals, prices = context.intervals.with_step(step_s), _prices(context, is_traded)
        worths = self._worths(context, intervals, prices, has_lots)
        energy_price = float(prices.mean.mean())
        prospects = list(
            self._prospector.prospects(context, self._storages, intervals, energy_price, worths)
        )
        if is_traded:
            # The trades cannot count on calls of what a later auction may not award.
            prospects = [each if each.is_due else _uncalled(each) for each in prospects]
        day = self._day(context, intervals, prices, prospects, is_traded)
        limits = None
        if self._real_time and is_traded:
            day, limits = self._with_spread(context, day, intervals, prices, worths)
        trades, metered_mw, bids = self._planned(context, day, prospects, is_traded)
        if is_traded:
            bids = self._energy_bids(context, day, prices, trades, metered_mw, limits, bids)
        if self._real_time and self._stress:
            return self._stress.restrain(self._market.fit_bids(sorted(bids), gate), context)[0]
        return bids

    def _worths(
        self, context: Context, intervals: Intervals, prices: _Prices, has_lots: bool
    ) -> dict[str, list[ChargeValues]]:
        """Real time's values of charge, where an offer's price rests on them."""
        if not (self._real_time and (has_lots or self._options.risk)):
            return {}
        periods = [(start, start + intervals.step_s) for start in intervals.starts.tolist()]
        expected = prices.mean if context.gate.stage == "day-ahead" else None
        return {s.name: each for s, each in self._real_time.values(context, periods, expected)}

    def _day(
        self,
        context: Context,
        intervals: Intervals,
        prices: _Prices,
        prospects: Sequence[Prospect],
        is_traded: bool,
    ) -> Day:
        market, site, stage = self._market, self._market.site, context.gate.stage
        mean, outcomes = (resampled(each, prices.intervals, intervals) for each in prices[1:3])
        periods = [intervals.span(*period) for period in context.periods] if is_traded else []
        decimals = (
            market.limits(context.gate).mw_decimals if is_traded else market.rules.mw_decimals
        )
        longest_s = max(end - start for start, end in context.periods)
        hours = (
            longest_s / 3600 if is_traded else market.rules.contract_minutes_on(context.day) / 60
        )
        # Calls and earlier awards move the charge in periods whose own trade cannot correct it.
        needs_margin = not self._real_time and bool(prospects or len(market.clock.auctions) > 1)
        stakes = []
        for storage in self._storages:
            terms = Terms(context.history.availability(storage, intervals)).at_prices(
                site, outcomes
            )
            terms = terms._replace(fees=Fees.of(site, context.history, intervals))
            if self._real_time:
                opening, closing = _joining_days(context, storage, terms, prospects)
            else:
                fees = Fees.of(site, context.history, prices.intervals)
                worth = ClosingValue.of(
                    site, storage, prices.mean, prices.intervals.step_hours, fees
                )
                terms = terms._replace(closing=worth)
                opening = expected_opening(context, market, storage, intervals.start)
                closing = self._closing(context, storage, intervals, decimals)
            held = Holdings.of(context, market, storage, intervals)
            margin_mwh = rounding_margin_mwh(storage, decimals, hours) * needs_margin
            stakes.append(
                Stake(market, storage, held, opening, closing, periods, terms, decimals, margin_mwh)
            )
        stages = market.clock.stages
        is_later = any(stages.index(each) > stages.index(stage) for each in _energy_stages(context))
        return Day(
            site,
            stakes,
            mean,
            Fees.of(site, context.history, intervals),
            list(_metered(context, market, intervals)),
            [each.lot for each in prospects],
            not is_traded and bool(self._real_time or is_later),
            self._options.retrade_cost * market.clock.follows_energy(stage),
        )

    def _with_spread(
        self,
        context: Context,
        day: Day,
        intervals: Intervals,
        prices: _Prices,
        worths: Mapping[str, Sequence[ChargeValues]],
    ) -> tuple[Day, Floats]:
        """The day at real-time prices, and by period the prices to sell above and to buy below."""
        spread, outcomes, site = self._spreads.spread(context), prices.outcomes, self._market.site
        surcharge = np.zeros(prices.intervals.size)
        if self._options.risk and self._storages:
            short = np.max(
                [_costs_of_being_short(s, worths[s.name]) for s in self._storages], axis=0
            )
            surcharge += self._options.risk * resampled(short, intervals, prices.intervals)
        sell_from, buy_until = site.limits.price_range
        # The spread was not fitted for prices beyond any that the forecast allows.
        sale = np.maximum(spread.limit_prices(1, surcharge), outcomes[0].clip(sell_from))
        purchase = np.minimum(spread.limit_prices(-1), outcomes[-1].clip(max=buy_until))
        gains = (
            (outcomes > sale) * (spread.gains(outcomes, 1) - surcharge),
            (outcomes < purchase) * spread.gains(outcomes, -1),
        )
        by_interval = np.vstack([spread.real_time(outcomes).mean(axis=0), np.mean(gains, axis=1)])
        later, *premiums = resampled(by_interval, prices.intervals, intervals)
        size = math.ceil(_WAITING_HOURS / intervals.step_hours)
        waiting = np.convolve((later - np.median(later)).clip(0), np.r_[0, np.ones(size) / size])
        premiums[0] -= waiting[: intervals.size]
        day = day._replace(prices=later, premiums=np.array(premiums))
        if self._stress:
            most_mwh = self._market.max_stress_loss / site.limits.stress_price
            most_mwh += sum(s.usable_mwh * s.discharge_efficiency for s in self._storages)
            day = day._replace(
                most_sold=(math.ceil(site.limits.stress_hours / intervals.step_hours), most_mwh)
            )
        spans = [prices.intervals.span(*period) for period in context.periods]
        return day, np.array([(sale[span].mean(), purchase[span].mean()) for span in spans])

    def _planned(
        self, context: Context, day: Day, prospects: Sequence[Prospect], is_traded: bool
    ) -> tuple[list[Trades], dict[str, Floats], list[Bid]]:
        """The trades, the plants' and loads' MW, and the reserve offers."""
        if not day.stakes:
            return [], {each.name: each.mw for each in day.metered}, []
        spare_mwh, limit_s = 0.0, self._options.time_limit_s
        for _ in range(_ATTEMPTS):
            # The strict model is half the size, and fails only where some limit is out of reach.
            try:
                offers = ReserveOffers(
                    plan := Plan(day, spare_mwh, True, limit_s), prospects, is_traded
                )
            except SolveError:
                offers = ReserveOffers(
                    plan := Plan(day, spare_mwh, False, limit_s), prospects, is_traded
                )
            trades = plan.trades()
            pairs = list(zip(day.stakes, trades, strict=True))
            # If rounding passes a cycle limit, more of it is left spare.
            over_mwh = -min(
                stake.discharge_spare_mwh(each.output_mw).min() for stake, each in pairs
            )
            if over_mwh <= 1e-6 or not is_traded or self._real_time:
                break
            spare_mwh += over_mwh + max(stake.margin_mwh for stake in day.stakes)
        context.solves.append(plan.report)
        self.closing_mwh = {stake.storage.name: each.soc_mwh.item(-1) for stake, each in pairs}
        metered_mw, curves, bids = plan.metered_mw(), offers.curves(self._options.offer_steps), []
        for (name, product), own in groupby(
            curves, lambda n: (day.lots[n].storage, day.lots[n].product.name)
        ):
            bids += context.bids(name, [curves[n] for n in own], product)
        return trades, metered_mw, bids

    def _energy_bids(
        self,
        context: Context,
        day: Day,
        prices: _Prices,
        trades: Sequence[Trades],
        metered_mw: Mapping[str, Floats],
        limits: Floats | None,
        offers: Sequence[Bid],
    ) -> list[Bid]:
        """With the reserve ``offers``. On a full line, the plants' bids give way first."""
        market, bids = self._market, []
        intervals = context.intervals.with_step(
            (context.intervals.end - context.intervals.start) // len(day.prices)
        )
        spans = [intervals.span(*period) for period in context.periods]
        is_first = not market.clock.follows_energy(context.gate.stage)
        for name, expected, cost in day.metered if is_first else ():
            mw = [float(metered_mw[name][span].mean()) for span in spans]
            if limits is not None:
                bids += context.bids(
                    name, _positions(market, mw, limits, -math.inf if cost is None else cost)
                )
            elif cost is None:
                bids += context.bids(name, mw)
            else:
                curves = [
                    _plant_curve(day, trades, expected, cost, k, span)
                    for k, span in enumerate(spans)
                ]
                bids += context.bids(name, curves)
        for stake, own in zip(day.stakes, trades, strict=True):
            curves = list(map(Curve.fixed, own.mw.tolist()))
            if limits is not None:
                curves = _positions(market, own.mw.tolist(), limits, stake.storage.wear_cost)
            elif prices.error is not None and prices.error.any() and self._options.offer_steps > 1:
                error = resampled(prices.error, prices.intervals, intervals)
                errors = np.array([error[span].mean() for span in spans])
                curves = curves_around(day, stake, own, errors, _is_last_chance(context))
            bids += context.bids(stake.storage.name, curves)
        bids += offers
        if limits is None:
            bids = LimitPrices.of(prices.outcomes, market.rules).on(market.site, bids)
        else:
            bids = [bid for bid in bids if any(bid.curve.mw)]
        return within_connection(market, bids) if day.metered and is_first else bids

    def _closing(
        self, context: Context, storage: Storage, intervals: Intervals, mw_decimals: int
    ) -> ClosingRange:
        """What tomorrow's awards were planned from, or else what backs most of its reserves."""
        market, day = self._market, context.day + timedelta(1)
        tomorrow = market.clock.award_intervals(day)
        held = Holdings.of(context, market, storage, tomorrow)
        backing = held.backing(storage)
        margin_mwh = rounding_margin_mwh(storage, mw_decimals, intervals.step_hours)
        if held.energy_mw.any() or backing.up_mw.any() or backing.down_mw.any():
            soc_mwh = expected_opening(context, market, storage, tomorrow.start).soc_mwh
            headroom = Headroom(Availability.nameplate(storage), backing)
            ahead_mwh = headroom.needs_ahead_mwh(storage, tomorrow.step_hours)
            held_mwh, room_mwh = (each.item(0) for each in ahead_mwh)
            low_mwh, high_mwh = storage.min_soc_mwh + held_mwh, storage.max_soc_mwh - room_mwh
            soc_mwh = float(np.clip(soc_mwh, low_mwh + 2 * margin_mwh, high_mwh - 2 * margin_mwh))
            return ClosingRange(soc_mwh, soc_mwh)
        if stated := self._end_range_mwh(storage):
            return ClosingRange(*stated)
        gates, products = (
            self._prospector.gates(context, day),
            self._prospector.products(context, day),
        )
        needs = np.zeros((1, 2))
        for name, product in products.items():
            most = (
                product,
                self._prospector.most_mw(storage, product, gates[name]),
                product.deployment,
            )
            own = needs_mwh(
                storage, Backing.of(storage, day, [most]), market.rules.real_time_minutes / 60
            )
            needs = np.vstack((needs, own))
        if not needs.any():
            return ClosingRange()
        hours = market.rules.contract_minutes_on(day) / 60
        margin_mwh = 2 * rounding_margin_mwh(storage, market.rules.mw_decimals, hours)
        held_mwh, room_mwh = (needs.max(axis=0) + margin_mwh).tolist()
        share = min(storage.usable_mwh / (held_mwh + room_mwh), 1.0)
        low_mwh = storage.min_soc_mwh + share * held_mwh
        return ClosingRange(low_mwh, storage.max_soc_mwh - share * room_mwh, _POOR_CLOSING_COST)


def _energy_stages(context: Context) -> list[str]:
    """The auctions that sell energy, and whose prices the site has."""
    return [
        name
        for name, auction in context.history.clock.auctions.items()
        if ENERGY in auction.products and auction.price_series(ENERGY) in context.history
    ]


def _prices(context: Context, is_traded: bool) -> _Prices:
    history = context.history
    if is_traded and context.gate.stage != "day-ahead":
        outlook = intraday_outlook(context)
        return _Prices(outlook.intervals, outlook.mean, outlook.outcomes, outlook.error)
    if is_traded:
        forecast = context.forecast()
        return _Prices(forecast.intervals, forecast.mean, forecast.quantiles)
    # The day's own forecast may not be out yet, and only the size of the swings matters here.
    recent = history.recent_days(history.first_prices, context.day, WEEK_DAYS)
    rows = recent[:, history.clock.slots(context.day)]
    return _Prices(history.clock.day_ahead_intervals(context.day), rows.mean(axis=0), rows)


def _uncalled(prospect: Prospect) -> Prospect:
    product = prospect.lot.product.model_copy(update={"deployment": 0.0})
    return prospect._replace(lot=prospect.lot._replace(product=product))


def _metered(context: Context, market: Market, intervals: Intervals) -> Iterator[Metered]:
    """What the plants and loads are expected to do. A plant keeps to an earlier auction's award."""
    site, history, day = market.site, context.history, market.clock.day_ahead_intervals(context.day)
    if not metered_of(site):
        return
    output_mw = within_outages(history, site, day, expected_mw(history, site, context.day))
    is_first, awards = not market.clock.follows_energy(context.gate.stage), context.awards()
    if is_first:
        note_missing_forecasts(context, site)
    credit = site.tax_credit.per_mwh if site.tax_credit else 0.0
    for plant in site.renewable:
        cost = (plant.operating_cost - credit) / site.connection.line_efficiency
        mw = output_mw[plant.name].clip(0) if is_first else awards.mw_of(plant.name)
        yield Metered(plant.name, resampled(mw, day, intervals), cost if is_first else None)
    for load in site.load:
        yield Metered(load.name, -resampled(output_mw[load.name], day, intervals))


def _plant_curve(
    day: Day, trades: Sequence[Trades], expected_mw: Floats, cost: float, period: int, span: slice
) -> Curve:
    """All of it above its cost, and at any price what the storages buy beyond the import limit."""
    price, most_mw = (
        cost + float(np.mean(day.fees.at(span).on_export)),
        float(expected_mw[span].mean()),
    )
    taken_mw = (
        -sum(min(each.mw.item(period), 0.0) for each in trades) - day.site.connection.max_import_mw
    )
    taken_mw -= sum(each.mw[span].min() for each in day.metered if each.cost is None)
    plants_mw = sum(each.mw[span].mean() for each in day.metered if each.cost is not None)
    fed_mw = most_mw * min(max(taken_mw, 0.0) / max(plants_mw, 1e-9), 1.0)
    return Curve((price, price), (fed_mw, most_mw))


def _positions(
    market: Market, planned_mw: Sequence[float], limits: Floats, cost: float
) -> list[Curve]:
    """Nothing is sold below its ``cost``, and a block that could not clear is left out."""
    rules, curves = market.rules, []
    for mw, (sale, purchase) in zip(planned_mw, limits.tolist(), strict=True):
        sells = [(max(sale, cost), mw)] * (mw > 0 and sale < rules.price_cap)
        buys = [(purchase, -mw)] * (mw < 0 and purchase > rules.price_floor)
        curves.append(Curve.from_blocks(buys, sells))
    return curves


def _joining_days(
    context: Context, storage: Storage, terms: Terms, prospects: Sequence[Prospect]
) -> tuple[Opening, ClosingRange]:
    """Real time will not follow the plan, so each day ends as the next one starts.

    That is with the charge for the night's best reserve, or as near as the last reading allows.
    """
    first = (p for p in prospects if p.lot.storage == storage.name and p.lot.span.start == 0)
    gains = {
        p.expected_gain * p.lot.most_mw: p.lot for p in first if p.lot.product.direction != "down"
    }
    best = [
        (lot.product, lot.most_mw, 0.0) for gain, lot in gains.items() if gain == max(gains) > 0
    ]
    wanted_mwh = storage.min_soc_mwh + Backing.of(storage, context.day, best).held_mwh
    measured_at, soc_mwh = context.measured_soc(storage)
    before = Intervals(measured_at, context.intervals.start, context.history.clock.real_time_step_s)
    if before.size > 0:
        # Today's prices are taken to be as far within the owner's limits as tomorrow's.
        is_filling, available = soc_mwh < wanted_mwh, context.history.availability(storage, before)
        mw = (
            -storage.max_charge_mw * np.any(terms.may_buy)
            if is_filling
            else storage.max_discharge_mw * np.any(terms.may_sell)
        )
        path = follow(storage, soc_mwh, [mw] * before.size, before.step_hours, available=available)
        soc_mwh = (min if is_filling else max)(path.soc_mwh.item(-1), wanted_mwh)
    return Opening(soc_mwh, context.discharged_mwh(storage)), ClosingRange(wanted_mwh, wanted_mwh)


def _costs_of_being_short(storage: Storage, worths: Sequence[ChargeValues]) -> list[float]:
    """Beyond the mean real-time price: its CVaR, or delivering from the store if that is less."""
    costs = []
    for worth in worths:
        in_tail = np.diff(worth.probabilities[::-1].cumsum().clip(0, TAIL_SHARE), prepend=0)
        delivery = worth.mean_values.mean() / storage.discharge_efficiency + storage.wear_cost
        costs.append(
            max(min(in_tail @ worth.prices[::-1] / TAIL_SHARE, delivery) - worth.mean_price, 0.0)
        )
    return list(map(float, costs))


def _is_last_chance(context: Context) -> Flags:
    """For each period, whether no later auction that the site bids in sells it."""
    gates = (
        context.history.clock.auction_gate(name, context.day) for name in _energy_stages(context)
    )
    later = min(
        (each.intervals.start for each in gates if each.at > context.gate.at), default=math.inf
    )
    return np.array([start < later for start, _ in context.periods])
