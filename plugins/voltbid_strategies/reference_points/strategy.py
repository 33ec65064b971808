"""The ``reference-points`` strategy."""

from collections.abc import Iterator, Mapping
from datetime import date
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from voltbid import (
    ENERGY,
    Bid,
    Context,
    Curve,
    Fees,
    Floats,
    History,
    InputError,
    Market,
    Settings,
    Site,
    Strategy,
    follow,
)
from voltbid_strategies.reference_points.planning import Plan, only_storage
from voltbid_strategies.shared.colocated.expected_output import available_mw, note_missing_forecasts
from voltbid_strategies.shared.colocated.offers import Offer, best_offer, fixed_offer
from voltbid_strategies.shared.colocated.rewards import Payoff, Periods
from voltbid_strategies.shared.colocated.rolling import Rolling
from voltbid_strategies.shared.colocated.values import DynamicProgram, ProgramOptions
from voltbid_strategies.shared.connection import with_tradable_ratings, within_connection
from voltbid_strategies.shared.terms import FREE, Terms, require_day_ahead_prices


class LowerReservoir(Settings):
    """Of a closed-loop pumped hydro plant, in the MWh that its water would store when pumped."""

    capacity_mwh: float = Field(gt=0, strict=True)
    """The size of the lower reservoir."""
    initial_mwh: float = Field(ge=0, strict=True)
    """What it holds when the upper one is at ``initial_soc``."""

    @model_validator(mode="after")
    def _fit(self) -> Self:
        if self.initial_mwh > self.capacity_mwh:
            raise ValueError("initial_mwh is more than capacity_mwh. Lower it.")
        return self

    def bounding(self, site: Site) -> Site:
        """Water is conserved, so this reservoir only narrows the upper one's range (Liu, 7.7)."""
        storage = only_storage(site)
        water_mwh = storage.initial_soc_mwh + self.initial_mwh
        low = max(storage.min_soc, (water_mwh - self.capacity_mwh) / storage.energy_mwh)
        high = min(storage.max_soc, water_mwh / storage.energy_mwh)
        if low >= high:
            raise InputError(
                f"{site.path} [strategy]: lower_reservoir leaves no water that can move. "
                "Raise its initial_mwh or capacity_mwh."
            )
        cycles = storage.max_daily_cycles
        narrowed = storage.replace(
            min_soc=low,
            max_soc=high,
            initial_soc=storage.initial_soc_mwh / storage.energy_mwh,
            max_daily_cycles=cycles and cycles * (storage.max_soc - storage.min_soc) / (high - low),
        )
        return site.model_copy(update={"storage": (narrowed,)})


class ReferencePointsOptions(ProgramOptions):
    day_ahead: Literal["quantities", "curves", "none"] = "quantities"
    """``quantities`` bids the plan at any price.

    ``curves`` bids each interval's policy, whose awards may not be deliverable together. ``none``
    stays out of the auction.
    """
    real_time: Literal["curves", "deliver"] = "curves"
    """``curves`` follows the policy at real-time prices, and ``deliver`` only delivers the awards.
    """
    lower_reservoir: LowerReservoir | None = None
    """The lower reservoir of a closed-loop pumped hydro plant.

    It narrows the range that the strategy uses, but perfect foresight ignores it.
    """

    @model_validator(mode="after")
    def _trade_somewhere(self) -> Self:
        if (self.day_ahead, self.real_time) == ("none", "deliver"):
            raise ValueError('with day_ahead = "none" there is nothing to deliver. Change one.')
        return self


class ReferencePoints(Strategy):
    """A dynamic program over the charge, beside a plant or load, for a price taker or maker."""

    Options = ReferencePointsOptions
    options: ReferencePointsOptions

    def __init__(self, market: Market, options: Any) -> None:
        super().__init__(market, options)
        require_day_ahead_prices(market)
        if self.options.day_ahead == "none" and not market.has_real_time_prices:
            raise InputError(
                f'{self.site.path} [strategy]: day_ahead = "none" trades in real time alone, and '
                "the site has no real-time prices. Add them under [data], or bid day-ahead."
            )
        site = with_tradable_ratings(self.site)
        if self.options.lower_reservoir:
            site = self.options.lower_reservoir.bounding(site)
        self.planned_site, self._storage = site, only_storage(site)
        self._payoff = Payoff(site, site.impact and site.impact.within("day-ahead"))
        self._rolling = Rolling(market, site, self.options)

    def plan(
        self, history: History, day: date, prices: Floats, soc_mwh: float, terms: Terms = FREE
    ) -> Plan:
        """The day-ahead plan for these expected prices. ``terms`` may rule out more trades."""
        intervals = history.clock.day_ahead_intervals(day)
        output_mw = {name: mw[None] for name, mw in available_mw(history, self.site, day).items()}
        terms = terms._replace(available=history.availability(self._storage, intervals))
        periods = (
            Periods(prices[None])
            .with_output(self.site, output_mw)
            .with_fees(Fees.of(self.site, history, intervals))
            .with_availability(terms.tradable(self._storage))
        )
        hours = intervals.step_hours
        program = DynamicProgram(self._payoff, self._storage, self.options.soc_steps)
        program, end_values = self.options.prepared(program, periods, hours, soc_mwh)
        return Plan(program, periods, hours, soc_mwh, end_values)

    def day_ahead(self, context: Context) -> list[Bid]:
        note_missing_forecasts(context, self.site)
        if self.options.day_ahead == "none":
            return []
        soc_mwh = context.soc_mwh(self.site.storage[0])
        forecast = context.forecast()
        terms = Terms.for_day(context, self.site, self._storage, forecast, values_closing=False)
        plan = self.plan(context.history, context.day, forecast.mean, soc_mwh, terms)
        output_mw, bids = available_mw(context.history, self.site, context.day), []
        for t, (start, offer) in enumerate(
            zip(context.intervals.starts.tolist(), self._offers(context, plan), strict=True)
        ):
            curves = self._at_the_meter(offer, {name: mw[t] for name, mw in output_mw.items()})
            end = start + context.intervals.step_s
            bids += [Bid(name, ENERGY, start, end, curve) for name, curve in curves.items()]
        return within_connection(self.market, bids)

    def real_time(self, context: Context) -> Iterator[Bid]:
        if self.options.real_time == "curves":
            yield from self._rolling.bids(context)
            return
        storage, awards, wanted_mw = self._storage, context.awards(), []
        for start in context.intervals.starts.tolist():
            net_mw = sum(awards.mw_at(start, name) for name in self.site.resource_names)
            wanted_mw.append(awards.mw_at(start, storage.name) / self._metered_share(net_mw))
        soc_mwh, hours = context.soc_mwh(self.site.storage[0]), context.intervals.step_hours
        yield from context.bids(
            storage.name,
            follow(storage, soc_mwh, wanted_mw, hours, available=context.availability(storage)).mw,
        )

    def _offers(self, context: Context, plan: Plan) -> list[Offer]:
        periods = [(plan.periods.at(0, t), step.moves) for t, step in enumerate(plan.steps)]
        if self.options.day_ahead == "curves":
            return [best_offer(self._payoff, *each) for each in periods]
        decimals = self.market.rules.mw_decimals
        rounded = follow(
            self._storage,
            plan.opening_soc_mwh,
            plan.storage_mw,
            plan.hours,
            decimals,
            context.availability(self._storage),
        )
        return [
            fixed_offer(self._payoff, *each)._replace(storage_mw=rounded.mw[t : t + 1])
            for t, each in enumerate(periods)
        ]

    def _at_the_meter(self, offer: Offer, output_mw: Mapping[str, float]) -> dict[str, Curve]:
        plants, loads = self.site.renewable, self.site.load
        total_mw = max(sum(output_mw[plant.name] for plant in plants), 1e-9)
        mw = {p.name: offer.plant_mw * output_mw[p.name] / total_mw for p in plants}
        mw |= {load.name: np.full(len(offer.plant_mw), -output_mw[load.name]) for load in loads}
        mw[self._storage.name] = offer.storage_mw
        share = self._metered_share(sum(mw.values()))
        return {name: offer.curve(each * share) for name, each in mw.items()}

    def _metered_share(self, net_mw: Any) -> Any:
        """Sales leave out the line's loss. Purchases cannot add it without passing a rating."""
        return np.where(net_mw > 0, self.site.connection.line_efficiency, 1.0)
