"""The ``joint-renewable`` strategy."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from math import inf
from typing import Any, Literal

import numpy as np
from pydantic import Field

from voltbid import ENERGY, Bid, Context, Floats, Fraction, History, InputError, Market, Strategy
from voltbid_strategies.joint_renewable.model import best_position
from voltbid_strategies.joint_renewable.problem import Owner, Risk, plant_of, storage_of
from voltbid_strategies.joint_renewable.regulation import priced_products, with_regulation
from voltbid_strategies.joint_renewable.scenarios import HISTORY_DAYS, Sampler, Scenarios
from voltbid_strategies.shared.colocated.delivery import Paths
from voltbid_strategies.shared.colocated.expected_output import (
    note_missing_forecasts,
    within_outages,
)
from voltbid_strategies.shared.colocated.rolling import Rolling
from voltbid_strategies.shared.colocated.values import ProgramOptions
from voltbid_strategies.shared.connection import with_tradable_ratings, within_connection
from voltbid_strategies.shared.limit_prices import with_limit_prices
from voltbid_strategies.shared.terms import Terms, require_day_ahead_prices

_TIE_MARGIN = 0.05


class JointRenewableOptions(ProgramOptions):
    risk: Literal["expected", "cvar", "worst-case"] = "expected"
    """What the day-ahead bids maximise: the expected profit, its CVaR, or the worst scenario's
    profit.
    """
    cvar_level: Fraction = 0.95
    """CVaR is the mean of the worst ``1 - cvar_level`` of the scenarios."""
    storage_cvar_level: Fraction | None = None
    """The storage's own ``cvar_level``, in separate operation."""
    risk_weight: Fraction = 1.0
    """The weight of CVaR or the worst case. The rest goes to the mean."""
    deviation_margin: Fraction = 0.0
    """Bid day-ahead as if a deviation lost this share of the real-time price.

    With no real-time prices, or with no bet on the spread, it is 0.05 on the mean scenario.
    """
    operation: Literal["joint", "separate"] = "joint"
    """With ``separate``, the storage is bid as if it were alone, and so is the rest.

    They still share the meter.
    """
    scenarios: int | None = Field(default=None, ge=1, le=5000)
    """The number of day-ahead scenarios.

    By default 40, or 6 for expected profit with regulation, whose scenarios are large.
    """
    real_time_scenarios: int = Field(default=12, ge=1, le=1000)
    """The number of scenarios that value the charge in real time."""
    spread_share: Fraction = 0.25
    """The share of each scenario's spread that the value of charge counts on. A scenario foresees
    its own spikes, so at 1 the storage waits too long for them."""
    history_days: int = Field(default=HISTORY_DAYS, ge=7, le=1100)
    """How many past days give the errors and their correlation."""
    regulation: bool = True
    """Offer regulation up and down, if the site has their prices."""
    deployment_steps: int = Field(default=4, ge=1, le=60)
    """The number of regulation calls within each day-ahead interval.

    Each is absent or uniform, with the site's mean deployment.
    """
    time_limit_s: float = Field(default=120, gt=0)
    """The most seconds that one solve may take."""

    def risk_of(self, is_storage_alone: bool) -> Risk:
        level = self.cvar_level
        if is_storage_alone and self.storage_cvar_level is not None:
            level = self.storage_cvar_level
        return Risk({"expected": 0, "cvar": level, "worst-case": 1}[self.risk], self.risk_weight)


class JointRenewable(Strategy):
    """Day-ahead bids for plant and storage together, against scenarios of output and price."""

    Options = JointRenewableOptions
    options: JointRenewableOptions

    def __init__(self, market: Market, options: Any) -> None:
        super().__init__(market, options)
        require_day_ahead_prices(market)
        site = with_tradable_ratings(self.site)
        self._parts = [site]
        if self.options.operation == "separate" and site.storage and (site.renewable or site.load):
            if site.connection.max_import_mw == 0:
                raise InputError(
                    f"{site.path} [strategy]: a storage that is run separately must buy from the "
                    'grid, and this connection cannot import. Set operation = "joint".'
                )
            self._parts = [plant_of(site), storage_of(site)]
        self._rolling = [Rolling(market, part, self.options, self._paths) for part in self._parts]

    def day_ahead(self, context: Context) -> list[Bid]:
        note_missing_forecasts(context, self.site)
        options, scenarios = self.options, self._scenarios(context)
        soc_mwh = {storage.name: context.soc_mwh(storage) for storage in self.site.storage}
        bids, forecast = [], context.forecast()
        for part in self._parts:
            risk = options.risk_of(len(self._parts) > 1 and bool(part.storage))
            terms = {
                s.name: Terms.for_day(context, part, s, forecast, options.end_soc is None)
                for s in part.storage
            }
            owner = Owner(part, risk, soc_mwh, options.end_soc, options.time_limit_s, terms)
            position, report = best_position(owner, scenarios)
            context.solves.append(report)
            for (name, product), mw in position.items():
                own = context.bids(name, mw, product)
                bids += own if product == ENERGY else [b for b in own if b.curve.mw[0] > 1e-6]
        storages = {storage.name for storage in self.site.storage}
        bids.sort(key=lambda bid: (bid.product != ENERGY, bid.resource in storages))
        return with_limit_prices(context, self.market, within_connection(self.market, bids))

    def real_time(self, context: Context) -> Iterator[Bid]:
        for rolling in self._rolling:
            yield from rolling.bids(context)

    def _scenarios(self, context: Context) -> Scenarios:
        options, history, day, random = self.options, context.history, context.day, context.random()
        sampler = Sampler(history, self.site, day, options.history_days)
        regulates = bool(options.regulation and self.site.storage and priced_products(history))
        count = options.scenarios or (6 if regulates and options.risk == "expected" else 40)
        scenarios = sampler.draw(context.forecast(), count, random)
        output_mw = within_outages(history, self.site, context.intervals, scenarios.output_mw)
        scenarios = replace(scenarios, output_mw=output_mw, fees=context.fees())
        margin = options.deviation_margin
        is_two_price = self.market.rules.imbalance == "two-price"
        if options.risk == "expected" and not is_two_price and self.market.max_stress_loss < inf:
            # A bet on the spread is undone in real time, which the limit does not allow.
            scenarios = replace(scenarios, real_time=scenarios.day_ahead)
        if np.allclose(scenarios.real_time, scenarios.day_ahead):
            # With no spread every position earns the same, so bid what will be done.
            margin = margin or _TIE_MARGIN
            scenarios = scenarios if regulates else scenarios.mean()
        if is_two_price:
            scenarios = scenarios.at_the_worse_price()
        if margin:
            scenarios = scenarios.with_margin(margin)
        if not regulates:
            return scenarios
        return with_regulation(
            scenarios,
            self.market,
            history,
            day,
            lambda name: context.forecast(name).mean,
            options.deployment_steps,
            random,
        )

    def _paths(self, history: History, day: date, day_ahead_prices: Floats) -> Paths:
        sampler = Sampler(history, self.site, day, self.options.history_days)
        random = np.random.default_rng([self.site.seed, day.toordinal()])
        scenarios = sampler.draw(day_ahead_prices, self.options.real_time_scenarios, random)
        spread = self.options.spread_share * (scenarios.real_time - scenarios.day_ahead)
        return Paths(scenarios.day_ahead + spread, scenarios.output_mw)
