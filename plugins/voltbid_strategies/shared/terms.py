"""The terms on which a storage trades: outages, fees, price limits and the closing value."""

import hashlib
from collections.abc import Sequence
from datetime import timedelta
from typing import Any, NamedTuple, Self

import numpy as np

from voltbid import (
    Availability,
    Connection,
    Context,
    Fees,
    Floats,
    Forecast,
    InputError,
    Intervals,
    Market,
    Site,
    Storage,
)
from voltbid_strategies.shared.colocated.expected_output import available_mw, metered_of
from voltbid_strategies.shared.colocated.rewards import Payoff, Periods
from voltbid_strategies.shared.colocated.values import DynamicProgram
from voltbid_strategies.shared.connection import parts_left, units_of

_SOC_STEPS = 20
# Tomorrow is only a guess, so where waiting earns the same as trading today, today wins.
_DISCOUNT = 0.02
# A plan counts on a trade only if its price is this likely to be within the owner's limit.
_LIKELY = 0.8
_FAR_MW = 1e9


class ClosingValue(NamedTuple):
    """A concave function of the charge: the lowest of some lines."""

    intercepts: Floats
    slopes: Floats

    @classmethod
    def of(cls, site: Site, storage: Storage, prices: Floats, hours: float, fees: Fees) -> Self:
        """What the charge would add to another day with these ``prices`` and ``fees``."""
        alone = {"renewable": (), "load": (), "tax_credit": None, "connection": Connection()}
        program = DynamicProgram(Payoff(site.model_copy(update=alone)), storage, _SOC_STEPS)
        grid_mwh = program.grid_mwh
        values = program.values(Periods(prices[None]).with_fees(fees), hours, 0 * grid_mwh)[0]
        slopes = np.minimum.accumulate(np.diff(values) / np.diff(grid_mwh)).round(6)
        slopes -= _DISCOUNT * np.abs(slopes)
        at_edges = np.append(0, slopes * np.diff(grid_mwh)).cumsum()
        _, distinct = np.unique(slopes, return_index=True)
        return cls((at_edges[:-1] - slopes * grid_mwh[:-1])[distinct], slopes[distinct])

    def add_to(self, block: Any) -> Any:
        """The worth of a storage block's last charge, for an objective to add."""
        import pyomo.core as pyo  # Late: a stored plan needs no Pyomo.

        block.closing_value, block.closing_lines = pyo.Var(), pyo.ConstraintList()
        soc_mwh = block.soc_mwh[len(block.soc_mwh) - 1]
        for intercept, slope in np.column_stack(self).tolist():
            block.closing_lines.add(block.closing_value <= intercept + slope * soc_mwh)
        return block.closing_value


class Terms(NamedTuple):
    """For the intervals of one plan. The defaults are a storage that is free to do anything."""

    available: Availability | None = None
    fees: Fees = Fees()
    may_buy: Any = True
    """Whether the price is within the owner's limit: one flag, or one for each interval."""
    may_sell: Any = True
    closing: ClosingValue | None = None
    spill_mw: Any = 0.0
    """Its part of the plants' output that the line could not carry."""
    spill_price: float = 0.0
    """What that output costs to make, per MWh."""

    @classmethod
    def of(
        cls, context: Context, site: Site, storage: Storage, intervals: Intervals, prices: Floats
    ) -> Self:
        """``prices`` are known, or have a row for each of some equally likely outcomes."""
        available = context.history.availability(storage, intervals)
        return cls(available, Fees.of(site, context.history, intervals)).at_prices(site, prices)

    @classmethod
    def for_day(
        cls,
        context: Context,
        site: Site,
        storage: Storage,
        forecast: Forecast,
        values_closing: bool,
    ) -> Self:
        """For a whole day. If the closing charge is valued, the next day is taken to repeat it."""
        day = forecast.intervals
        terms = cls.of(context, site, storage, day, forecast.quantiles)
        if not values_closing:
            return terms
        return terms._replace(
            closing=ClosingValue.of(site, storage, forecast.mean, day.step_hours, terms.fees)
        )

    def beside_plants(self, context: Context, site: Site, storage: Storage) -> Self:
        """For the day being bid, with what the plants and loads are expected to leave of the line.

        A sale on a full line would only push out the plants' own.
        """
        if not (self.available and metered_of(site)):
            return self
        day = context.history.clock.day_ahead_intervals(context.day)
        [own] = (each for each in units_of(site) if each.name == storage.name)
        expected = Periods(0.0).with_output(site, available_mw(context.history, site, context.day))
        net_mw, (low_mw, high_mw) = (
            expected.plant_mw - expected.load_mw,
            site.connection.site_range_mw,
        )
        share = parts_left(context.history, site, day)[storage.name] * own.share
        free_mw = (share * mw.clip(0, _FAR_MW) for mw in (net_mw - low_mw, high_mw - net_mw))
        credit = site.tax_credit.per_mwh if site.tax_credit else 0.0
        return self._replace(
            available=self.available.within(*free_mw),
            spill_mw=share * (net_mw - high_mw).clip(0),
            spill_price=Payoff(site).operating_cost - credit,
        )

    def spill_gains(self, prices: Floats) -> Floats:
        """What a MWh that would have been spilled saves, against buying it at ``prices``."""
        gains = (prices + self.fees.on_import - self.spill_price).clip(0)
        return np.where(self.spill_mw > 0, gains, 0.0)

    def at_prices(self, site: Site, prices: Floats) -> Self:
        """The same, with the owner's limits tested against these prices, given as in ``of``."""
        sell_from, buy_until = site.limits.price_range
        if np.isinf([sell_from, buy_until]).all():
            return self
        low, high = np.quantile(np.atleast_2d(prices), (1 - _LIKELY, _LIKELY), axis=0)
        return self._replace(may_buy=high < buy_until, may_sell=low > sell_from)

    def from_position(self, first: int) -> Self:
        """For the rest of the intervals."""
        rest = slice(first, None)
        may_buy, may_sell, spill_mw = (
            each[rest] if np.ndim(each) else each
            for each in (self.may_buy, self.may_sell, self.spill_mw)
        )
        fields = self.available and self.available.at(rest), self.fees.at(rest), may_buy, may_sell
        return type(self)(*fields, self.closing, spill_mw, self.spill_price)

    def tradable(self, storage: Storage) -> Availability:
        """The availability, without the power that the price limits rule out."""
        available = self.available or Availability.nameplate(storage)
        return available._replace(
            charge_mw=available.charge_mw * self.may_buy,
            discharge_mw=available.discharge_mw * self.may_sell,
        )

    def restrict(self, block: Any, energy_mw: Sequence[Any]) -> None:
        """Hold the trades of a storage that also serves reserves to the price limits."""
        from pyomo.core import ConstraintList  # Late: soc-policy needs no Pyomo.

        block.price_limits = ConstraintList()
        for sign, allowed in ((-1, self.may_buy), (1, self.may_sell)):
            for t in np.flatnonzero(~np.broadcast_to(allowed, len(energy_mw))).tolist():
                block.price_limits.add(sign * energy_mw[t] <= 0)

    def closing_worth(self, block: Any) -> Any:
        """What a storage block's last charge adds to an objective."""
        return self.closing.add_to(block) if self.closing else 0.0


FREE = Terms()
"""No outage, fee or limit."""


def require_day_ahead_prices(market: Market) -> None:
    if not market.has_day_ahead_prices:
        raise InputError(
            f"{market.site.path}: this strategy needs day-ahead prices, and the site has none. "
            "Choose soc-policy or stacked. If the market has such prices, add "
            "data.day_ahead_prices."
        )


def outage_digest(context: Context, site: Site) -> str | None:
    """It changes when news comes of today's or tomorrow's availability. None if all is whole."""
    history = context.history
    if not (history.outages or site.availability):
        return None
    intervals = history.clock.real_time_intervals(context.day, context.day + timedelta(1))
    known = [history.availability(each, intervals) for each in site.storage]
    known += [history.availability(each, intervals) for each in site.renewable]
    if not any(each.varies for each in known):
        return None
    content = np.hstack([field for each in known for field in each]).tobytes()
    return hashlib.sha256(content).hexdigest()[:16]
