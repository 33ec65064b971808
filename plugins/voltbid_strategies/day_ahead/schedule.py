"""Quantity-only bids, and the real-time stage after them (Krishnamurthy 2018, II-C 1a and 2)."""

from collections.abc import Iterable, Iterator
from typing import Any, Literal

from pydantic import Field

from voltbid import Bid, Context, Forecast, Forecaster, Market, Storage, Strategy, follow
from voltbid_strategies.day_ahead.quantities import DayOptions, best_quantities
from voltbid_strategies.optimiser.auctions import AuctionBidder
from voltbid_strategies.optimiser.options import AuctionOptions
from voltbid_strategies.shared.connection import on_line, require_trading_both_ways
from voltbid_strategies.shared.terms import Terms, outage_digest, require_day_ahead_prices


class ScheduleOptions(DayOptions):
    real_time: Literal["deliver", "trade"] = "deliver"
    """Whether to only ``deliver`` the awards, or to ``trade`` in real time with a linear program.
    """
    deviation_cost: float | None = Field(default=None, ge=0)
    """When trading, the gain per MWh that is needed to leave an award.

    By default it is 0, but under two-price settlement it is so large that trades only repair the
    schedule.
    """
    retrade_cost: float = Field(default=1.0, ge=0)
    """The gain per MWh that a trade in an intraday auction must promise."""


class Schedule(Strategy):
    """Fixed quantities that earn most at the expected day-ahead prices."""

    Options = ScheduleOptions
    options: ScheduleOptions

    def __init__(self, market: Market, options: Any) -> None:
        super().__init__(market, options)
        require_day_ahead_prices(market)
        require_trading_both_ways(self.site)
        rules, given = market.rules, self.options.deviation_cost
        usual = rules.price_cap - rules.price_floor if rules.imbalance == "two-price" else 0.0
        self._deviation_cost = usual if given is None else given
        shared = options.model_dump(include={"retrade_cost", "time_limit_s"})
        quantities = AuctionOptions(reserves=False, offer_steps=1, **shared)
        self._auctions = AuctionBidder(market, quantities, None, options.end_range_mwh)

    @property
    def trades_in_real_time(self) -> bool:
        return bool(self.options.real_time != "deliver")

    def forecaster_of(self, target: str) -> Forecaster | None:
        return self._auctions.forecaster_of(target)

    def bid(self, context: Context) -> Iterable[Bid]:
        if context.gate.stage != "day-ahead" and not context.gate.is_real_time:
            return self._beside_awards(context)
        return super().bid(context)

    def day_ahead(self, context: Context) -> Iterator[Bid]:
        if len(self.market.clock.auctions) > 1 or len(context.periods) != context.intervals.size:
            yield from self._beside_awards(context)
            return
        forecast, hours = context.forecast(), context.intervals.step_hours
        for storage, terms in self.terms(context, forecast):
            soc_mwh = context.soc_mwh(storage)
            mw, report = best_quantities(
                storage, forecast.mean, hours, soc_mwh, self.options, terms=terms
            )
            context.solves.append(report)
            planned = follow(
                storage, soc_mwh, mw, hours, self.market.rules.mw_decimals, terms.available
            )
            self.options.note_missed_end(context, storage, planned.soc_mwh.item(-1))
            yield from context.bids(storage.name, planned.mw)

    def real_time(self, context: Context) -> Iterator[Bid]:
        if self.options.real_time == "deliver":
            return
        day = self.market.clock.day_ahead_intervals(context.day)
        occasion = context.day.isoformat(), outage_digest(context, self.site)
        if (context.memory.get("plan_day"), context.memory.get("plan_outages")) != occasion:
            forecast = context.forecast("real_time")
            context.memory["plan_mw"] = {
                storage.name: self._plan(context, storage, forecast, terms)
                for storage, terms in self.terms(context, forecast)
            }
            context.memory["plan_day"], context.memory["plan_outages"] = occasion
        hours, decimals = context.intervals.step_hours, self.market.rules.mw_decimals
        for storage, available in on_line(context.history, self.site, context.intervals):
            plan_mw = context.memory["plan_mw"][storage.name]
            wanted_mw = [
                plan_mw[day.position_of(start)] for start in context.intervals.starts.tolist()
            ]
            planned = follow(
                storage, context.soc_mwh(storage), wanted_mw, hours, decimals, available
            )
            yield from context.bids(storage.name, planned.mw)

    def terms(self, context: Context, forecast: Forecast) -> Iterator[tuple[Storage, Terms]]:
        """For the day of ``forecast``. The closing charge has a value unless ``end_soc`` is set."""
        values_closing = self.options.end_soc is None
        for storage, available in on_line(context.history, self.site, forecast.intervals):
            terms = Terms.for_day(context, self.site, storage, forecast, values_closing)
            yield (
                storage,
                terms._replace(available=available).beside_plants(context, self.site, storage),
            )

    def _beside_awards(self, context: Context) -> list[Bid]:
        """Where other auctions sell the same day, the optimiser trades around their awards."""
        bids = self._auctions.bids(context)
        for storage in self.site.storage if bids else ():
            self.options.note_missed_end(context, storage, self._auctions.closing_mwh[storage.name])
        return bids

    def _plan(
        self, context: Context, storage: Storage, forecast: Forecast, terms: Terms
    ) -> list[float]:
        """Output for the rest of the day. It is feasible, and so repairs awards that are not."""
        first = forecast.intervals.position_of(context.intervals.start)
        mw, report = best_quantities(
            storage,
            forecast.mean[first:],
            forecast.intervals.step_hours,
            context.soc_mwh(storage),
            self.options,
            discharged_mwh=context.discharged_mwh(storage),
            awarded_mw=context.awards().mw_of(storage.name)[first:],
            deviation_cost=self._deviation_cost,
            terms=terms.from_position(first),
        )
        context.solves.append(report)
        return [*[0.0] * first, *mw.tolist()]
