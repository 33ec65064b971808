"""Quantity-only bids, and the real-time stage after them (Krishnamurthy 2018, II-C 1a and 2)."""

from collections.abc import Iterable, Iterator
from typing import Any, Literal

from pydantic import Field

from voltbid import Bid, Context, Forecast, Market, Storage, Strategy, follow
from voltbid_strategies.shared.connection import derated_to_connection
from voltbid_strategies.shared.scheduling.energy_gates import (
    EnergyGate,
    expected_output_bids,
    trades_energy,
)
from voltbid_strategies.shared.scheduling.quantities import DayOptions, best_quantities
from voltbid_strategies.shared.scheduling.trade_plan import best_trades
from voltbid_strategies.shared.scheduling.trades import ClosingRange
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
        self.storages = derated_to_connection(self.site)
        rules, given = market.rules, self.options.deviation_cost
        usual = rules.price_cap - rules.price_floor if rules.imbalance == "two-price" else 0.0
        self._deviation_cost = usual if given is None else given

    @property
    def trades_in_real_time(self) -> bool:
        return bool(self.options.real_time != "deliver")

    def bid(self, context: Context) -> Iterable[Bid]:
        if context.gate.stage != "day-ahead" and trades_energy(context):
            return self._beside_awards(context)
        return super().bid(context)

    def day_ahead(self, context: Context) -> Iterator[Bid]:
        if len(self.market.clock.auctions) > 1 or len(context.periods) != context.intervals.size:
            yield from (bids := list(self._beside_awards(context)))
            yield from expected_output_bids(context, self.market, bids)
            return
        forecast, hours = context.forecast(), context.intervals.step_hours
        for storage in self.storages:
            soc_mwh, terms = context.soc_mwh(storage), self.terms(context, storage, forecast)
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
            context.memory["plan_mw"] = {s.name: self._plan(context, s) for s in self.storages}
            context.memory["plan_day"], context.memory["plan_outages"] = occasion
        hours, decimals = context.intervals.step_hours, self.market.rules.mw_decimals
        for storage in self.storages:
            plan_mw = context.memory["plan_mw"][storage.name]
            wanted_mw = [
                plan_mw[day.position_of(start)] for start in context.intervals.starts.tolist()
            ]
            planned = follow(
                storage,
                context.soc_mwh(storage),
                wanted_mw,
                hours,
                decimals,
                context.availability(storage),
            )
            yield from context.bids(storage.name, planned.mw)

    def terms(self, context: Context, storage: Storage, forecast: Forecast) -> Terms:
        """For the day of ``forecast``. The closing charge has a value unless ``end_soc`` is set."""
        return Terms.for_day(context, self.site, storage, forecast, self.options.end_soc is None)

    def _beside_awards(self, context: Context) -> Iterator[Bid]:
        """Where other auctions sell the same day, trade around what they have awarded."""
        gate = EnergyGate(context, self.market, self.options.retrade_cost)
        for storage in self.storages:
            closing = ClosingRange(*self.options.end_range_mwh(storage) or ())
            trades = best_trades(gate.problem(storage, closing), self.options.time_limit_s)
            context.solves.append(trades.report)
            self.options.note_missed_end(context, storage, trades.soc_mwh.item(-1))
            yield from gate.orders(storage, trades.mw)

    def _plan(self, context: Context, storage: Storage) -> list[float]:
        """Output for the rest of the day. It is feasible, and so repairs awards that are not."""
        forecast = context.forecast("real_time")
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
            terms=self.terms(context, storage, forecast).from_position(first),
        )
        context.solves.append(report)
        return [*[0.0] * first, *mw.tolist()]
