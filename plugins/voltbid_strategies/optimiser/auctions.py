"""The bids at any auction's gate, from one plan of the day.

The plan holds what this gate sells, the reserves of later gates, and the awards so far. Where the
site goes on to trade in real time, an energy award is a position on the spread. The plan then
counts what each would gain, and its trades are offered at the prices from which they do.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

from voltbid import (
    Bid,
    Context,
    Fees,
    Floats,
    Forecaster,
    Intervals,
    Market,
    Memo,
    Settings,
    SolveError,
    Storage,
    StressLimit,
)
from voltbid_forecasting.trading.intraday import IntradayForecaster
from voltbid_forecasting.trading.timeline import resampled
from voltbid_strategies.optimiser.curves import ChargeValues
from voltbid_strategies.optimiser.day import Day, Metered, Trades
from voltbid_strategies.optimiser.energy_offers import energy_bids, energy_stages
from voltbid_strategies.optimiser.holdings import (
    ClosingRange,
    Holdings,
    Stake,
    expected_opening,
    rounding_margin_mwh,
    tradable_storages,
)
from voltbid_strategies.optimiser.midnight import awarded_closing, backing_closing, joining_days
from voltbid_strategies.optimiser.options import AuctionOptions
from voltbid_strategies.optimiser.positions import Positions
from voltbid_strategies.optimiser.prices import DayPrices, day_prices
from voltbid_strategies.optimiser.prospects import Prospector
from voltbid_strategies.optimiser.real_time import RealTimeBidder
from voltbid_strategies.optimiser.reserve_offers import Prospect, ReserveOffers
from voltbid_strategies.shared.colocated.expected_output import (
    expected_mw,
    metered_of,
    note_missing_forecasts,
    within_outages,
)
from voltbid_strategies.shared.terms import ClosingValue, Terms

if TYPE_CHECKING:
    from voltbid_strategies.optimiser.plan import Plan

_ATTEMPTS = 4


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
        self._positions = Positions(market, options.risk)
        self._intraday = IntradayForecaster(market, Settings())
        self._stress = StressLimit(market) if market.max_stress_loss < math.inf else None
        self._plans: Memo[Plan] = Memo(maxsize=2)
        self.closing_mwh: dict[str, float] = {}
        """By storage, as last planned."""

    def forecaster_of(self, target: str) -> Forecaster | None:
        kind = target.partition(":")[0]
        if kind == "reserve" and self._options.reserves:
            return self._prospector.forecaster
        if kind == "spread" and self._real_time:
            return self._positions.forecaster
        return self._intraday if kind == "intraday" and not self._real_time else None

    def bids(self, context: Context) -> list[Bid]:
        gate, clock = context.gate, self._market.clock
        has_lots = gate in self._prospector.gates(context, context.day).values()
        # Real time prices every later change of position itself.
        is_traded = gate.stage in energy_stages(context) and (
            not self._real_time or gate.stage == "day-ahead"
        )
        if not (is_traded or has_lots):
            return []
        steps_s = [end - start for start, end in context.periods]
        step_s = (
            clock.award_step_s if clock.follows_energy(gate.stage) else math.gcd(*steps_s, 3600)
        )
        intervals = context.intervals.with_step(step_s)
        prices = day_prices(context, self._intraday, is_traded)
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
            day, limits = self._positions.priced(context, day, intervals, prices, worths)
        trades, metered_mw, bids = self._planned(context, day, prospects, is_traded)
        if is_traded:
            bids = energy_bids(
                context,
                self._market,
                day,
                prices,
                trades,
                metered_mw,
                limits,
                bids,
                self._options.offer_steps,
            )
        if self._real_time and self._stress:
            return self._stress.restrain(self._market.fit_bids(sorted(bids), gate), context)[0]
        return bids

    def _worths(
        self, context: Context, intervals: Intervals, prices: DayPrices, has_lots: bool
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
        prices: DayPrices,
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
                opening, closing = joining_days(context, storage, terms, prospects)
            else:
                fees = Fees.of(site, context.history, prices.intervals)
                worth = ClosingValue.of(
                    site, storage, prices.mean, prices.intervals.step_hours, fees
                )
                terms = terms._replace(closing=worth)
                opening = expected_opening(context, market, storage, intervals.start)
                closing = self._closing(
                    context, storage, rounding_margin_mwh(storage, decimals, intervals.step_hours)
                )
            held = Holdings.of(context, market, storage, intervals)
            margin_mwh = rounding_margin_mwh(storage, decimals, hours) * needs_margin
            stakes.append(
                Stake(market, storage, held, opening, closing, periods, terms, decimals, margin_mwh)
            )
        stages = market.clock.stages
        is_later = any(stages.index(each) > stages.index(stage) for each in energy_stages(context))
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

    def _closing(self, context: Context, storage: Storage, margin_mwh: float) -> ClosingRange:
        if awarded := awarded_closing(context, self._market, storage, margin_mwh):
            return awarded
        if stated := self._end_range_mwh(storage):
            return ClosingRange(*stated)
        return backing_closing(context, self._market, storage, self._prospector)

    def _planned(
        self, context: Context, day: Day, prospects: Sequence[Prospect], is_traded: bool
    ) -> tuple[list[Trades], dict[str, Floats], list[Bid]]:
        """The trades, the plants' and loads' MW, and the reserve offers."""
        if not day.stakes:
            return [], {each.name: each.mw for each in day.metered}, []
        spare_mwh = 0.0
        for _ in range(_ATTEMPTS):
            # The strict model is half the size, and fails only where some limit is out of reach.
            try:
                plan = self._plan(day, spare_mwh, True)
                offers = ReserveOffers(plan, prospects, is_traded)
            except SolveError:
                plan = self._plan(day, spare_mwh, False)
                offers = ReserveOffers(plan, prospects, is_traded)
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
        metered_mw, bids = plan.metered_mw(), offers.bids(self._options.offer_steps)
        return trades, metered_mw, bids

    def _plan(self, day: Day, spare_mwh: float, is_strict: bool) -> "Plan":
        """Days often differ only in their prices, and building takes longer than solving."""
        from voltbid_strategies.optimiser.plan import Plan  # Late: real time needs no Pyomo.

        limit_s = self._options.time_limit_s
        plan = self._plans.obtain(
            (day.shape, spare_mwh, is_strict), lambda: Plan(day, spare_mwh, is_strict, limit_s)
        )
        plan.price(day)
        return plan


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
    # An earlier auction of reserves closes before the forecasts are due.
    if context.gate.stage == "day-ahead":
        note_missing_forecasts(context, site)
    credit = site.tax_credit.per_mwh if site.tax_credit else 0.0
    for plant in site.renewable:
        cost = (plant.operating_cost - credit) / site.connection.line_efficiency
        mw = output_mw[plant.name].clip(0) if is_first else awards.mw_of(plant.name)
        yield Metered(plant.name, resampled(mw, day, intervals), cost if is_first else None)
    for load in site.load:
        yield Metered(load.name, -resampled(output_mw[load.name], day, intervals))
