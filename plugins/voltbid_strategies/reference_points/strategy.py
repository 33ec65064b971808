"""The ``reference-points`` strategy."""

from collections.abc import Iterator
from datetime import date
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from voltbid import (
    ENERGY,
    Bid,
    Context,
    Curve,
    Floats,
    History,
    InputError,
    Market,
    Settings,
    Site,
    Strategy,
    follow,
)
from voltbid_strategies.colocated.access import with_tradable_ratings, within_connection
from voltbid_strategies.colocated.offers import Offer, best_offer, fixed_offer
from voltbid_strategies.colocated.options import ProgramOptions
from voltbid_strategies.colocated.outlook import expected_mw, note_missing_forecasts
from voltbid_strategies.colocated.rewards import Periods, Trader
from voltbid_strategies.colocated.rolling import Rolling
from voltbid_strategies.colocated.values import Program
from voltbid_strategies.reference_points.planning import Plan, only_storage


class LowerReservoir(Settings):
    """Of a closed-loop pumped hydro plant, in the MWh that its water would store when pumped."""

    capacity_mwh: float = Field(gt=0, strict=True)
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
    """Bid the plan at any price, or each interval's policy as a curve, or stay out."""
    real_time: Literal["curves", "deliver"] = "curves"
    """Follow the policy at real-time prices, or deliver the awards."""
    lower_reservoir: LowerReservoir | None = None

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
        site = with_tradable_ratings(self.site)
        if self.options.lower_reservoir:
            site = self.options.lower_reservoir.bounding(site)
        self.planned_site, self._storage = site, only_storage(site)
        self._trader = Trader(site, site.impact and site.impact.within("day-ahead"))
        self._rolling = Rolling(market, site, self.options)

    def plan(self, history: History, day: date, prices: Floats, soc_mwh: float) -> Plan:
        """The day-ahead plan for these expected prices."""
        output_mw = {name: mw[None] for name, mw in expected_mw(history, self.site, day).items()}
        periods = Periods(prices[None]).with_output(self.site, output_mw)
        hours = history.clock.day_ahead_intervals(day).step_hours
        program = Program(self._trader, self._storage, self.options.soc_steps)
        program, end_values = self.options.prepared(program, periods, hours, soc_mwh)
        return Plan(program, periods, hours, soc_mwh, end_values)

    def day_ahead(self, context: Context) -> list[Bid]:
        note_missing_forecasts(context, self.site)
        if self.options.day_ahead == "none":
            return []
        soc_mwh, hours = context.soc_mwh(self.site.storage[0]), context.intervals.step_hours
        plan = self.plan(context.history, context.day, context.forecast().mean, soc_mwh)
        offer_of = best_offer if self.options.day_ahead == "curves" else fixed_offer
        offers = [
            offer_of(self._trader, plan.periods.at(0, t), step.moves)
            for t, step in enumerate(plan.steps)
        ]
        curves = [offer.curve(offer.storage_mw) for offer in offers]
        if self.options.day_ahead == "quantities":
            decimals = self.market.rules.mw_decimals
            planned = follow(self._storage, soc_mwh, plan.storage_mw, hours, decimals)
            curves = [Curve.fixed(mw) for mw in planned.mw]
        bids = [
            *self._metered_bids(context, plan, offers),
            *context.bids(self._storage.name, curves),
        ]
        return within_connection(self.market, bids)

    def real_time(self, context: Context) -> Iterator[Bid]:
        if self.options.real_time == "curves":
            yield from self._rolling.bids(context)
            return
        storage, awards, (start, end, step_s) = self._storage, context.awards(), context.intervals
        awarded_mw = [awards.mw_at(each, storage.name) for each in range(start, end, step_s)]
        soc_mwh, hours = context.soc_mwh(self.site.storage[0]), context.intervals.step_hours
        yield from context.bids(storage.name, follow(storage, soc_mwh, awarded_mw, hours).mw)

    def _metered_bids(self, context: Context, plan: Plan, offers: list[Offer]) -> Iterator[Bid]:
        """Awards are at the meter, so the plants' offers leave out the line's loss."""
        output_mw = expected_mw(context.history, self.site, context.day)
        for t, (start, offer) in enumerate(zip(range(*context.intervals), offers, strict=True)):
            period, end = plan.periods.at(0, t), start + context.intervals.step_s
            net_mw = offer.storage_mw + offer.plant_mw - period.load_mw
            sold_mw = np.maximum(offer.plant_mw - net_mw + self._trader.metered_mw(net_mw), 0)
            for plant in self.site.renewable:
                share = output_mw[plant.name][t] / max(period.plant_mw, 1e-9)
                yield Bid(plant.name, ENERGY, start, end, offer.curve(sold_mw * share))
        for load in self.site.load:
            yield from context.bids(load.name, -output_mw[load.name])
