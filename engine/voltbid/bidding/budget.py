"""A yearly budget as a price, which reaches every strategy as part of ``wear_cost``.

The price is the one at which the rest of the year, if it is like the past, spends what is left.
The past is what perfect foresight would have discharged, scaled by the strategy's own record.
"""

import copy
import math
from bisect import bisect
from collections.abc import Mapping
from datetime import date
from functools import lru_cache
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from voltbid.arrays import Floats
from voltbid.bidding.context import Context, life_at
from voltbid.bidding.strategy import Strategy
from voltbid.data.history import History
from voltbid.market.clock import ONE_DAY, days_between
from voltbid.physics.life import Spending
from voltbid.site.storage import Storage

# A new price costs a strategy its caches, so there are few to choose from.
_STEPS = np.array([10, 13, 16, 20, 25, 32, 40, 50, 63, 80])
PRICES = np.concatenate([[0.0, 2, 4, 7], _STEPS, 10 * _STEPS, 100 * _STEPS])
# What a strategy discharges beside foresight, until its own record outweighs so many days.
_USUAL_SHARE, _PRIOR_DAYS = 0.9, 20
_SHARE_RANGE = (0.3, 5.0)
_RECENT_DAYS = 60
_YEAR_DAYS = 365
# With fewer cycles than this left, they become a daily limit too, so that no plan needs more.
_LAST_CYCLES = 3.0
_STRATEGIES_KEPT = 4


class BudgetTerms(NamedTuple):
    """What one storage's budget means for a day's bids."""

    price: float = 0.0
    """Per MWh discharged."""
    daily_cycles: float | None = None

    def applied(self, storage: Storage) -> Storage:
        limits = [each for each in (self.daily_cycles, storage.max_daily_cycles) if each]
        wear_cost = storage.wear_cost + self.price
        return storage.replace(wear_cost=wear_cost, max_daily_cycles=min(limits, default=None))


class Budgeting:
    """Gives each gate the strategy as it would be for storages on that day's terms.

    A strategy keeps its decisions in ``context.memory``, so one instance can stand in for another.
    """

    def __init__(self, strategy: Strategy) -> None:
        self._strategy = strategy
        self._pricers = {s.name: BudgetPricer(s) for s in strategy.market.site.storage if s.budget}
        self._on_terms = lru_cache(_STRATEGIES_KEPT)(self._build)

    def strategy_for(self, context: Context) -> Strategy:
        if not self._pricers:
            return self._strategy
        terms = tuple(pricer.terms(context) for pricer in self._pricers.values())
        if not any(map(any, terms)):
            return self._strategy
        return self._on_terms(terms)

    def _build(self, terms: tuple[BudgetTerms, ...]) -> Strategy:
        market = copy.copy(self._strategy.market)
        by_name = dict(zip(self._pricers, terms, strict=True))
        storages = [by_name[s.name].applied(s) if s.budget else s for s in market.site.storage]
        market.site = market.site.model_copy(update={"storage": tuple(storages)})
        return type(self._strategy)(market, self._strategy.options)


class BudgetPricer:
    """For one storage. The terms change only at midnight."""

    def __init__(self, storage: Storage) -> None:
        assert storage.budget
        self._storage, self._budget = storage, storage.budget
        self._demand_mwh: dict[date, Floats] = {}
        self._key: object = None
        self._price: float | None = None

    def terms(self, context: Context) -> BudgetTerms:
        storage, clock = self._storage, context.history.clock
        life = life_at(context, storage)
        assert life.spending
        first_day, spending = clock.day_of(life.at), life.spending
        if (year := self._budget.year_of(context.day)) == self._budget.year_of(first_day):
            record = self._record(context, spending, year[0])
        else:
            first_day, spending = year[0], Spending("")
            record = {"from_mwh": 0.0, "prices": {}}
        left_mwh = max(storage.yearly_discharge_mwh - spending.earlier_mwh, 0.0)
        if (key := (clock.day_of(context.history.at), first_day, left_mwh)) != self._key:
            spent_mwh = spending.earlier_mwh - record["from_mwh"]
            share = self._found_share(context.history, record["prices"], first_day, spent_mwh)
            self._price = self._price_for(context.history, first_day, left_mwh / share)
            self._key = key
        if [*record["prices"].values()][-1:] != [price := self._price or 0.0]:
            record["prices"][first_day.isoformat()] = price
        if not context.gate.is_real_time:
            self._explain(context, spending)
        cycle_mwh = storage.usable_mwh * storage.discharge_efficiency
        if first_day < context.day and left_mwh < 2 * _LAST_CYCLES * cycle_mwh:
            sold = context.awards(first_day)
            left_mwh -= sold.mw_of(storage.name).clip(0).sum() * sold.intervals.step_hours
        cycles = max(float(left_mwh) / cycle_mwh, 1e-6)
        return BudgetTerms(price, cycles if cycles < _LAST_CYCLES else None)

    def _record(self, context: Context, spending: Spending, year_start: date) -> dict[str, Any]:
        """This year's prices by the day on which each began, and what was spent before them."""
        key, count = f"voltbid.budget:{self._storage.name}", f"{year_start} {spending.stated}"
        if context.memory.get(key, {}).get("count") != count:
            context.memory[key] = {"count": count, "from_mwh": spending.earlier_mwh, "prices": {}}
        record: dict[str, Any] = context.memory[key]
        return record

    def _found_share(
        self, history: History, prices: Mapping[str, float], today: date, spent_mwh: float
    ) -> float:
        """What the strategy has discharged, as a share of what foresight would at its prices."""
        starts = sorted(map(date.fromisoformat, prices))
        if not starts or starts[0] >= today:
            return _USUAL_SHARE
        foreseen_mwh = sum(
            row[PRICES.searchsorted(prices[starts[bisect(starts, day) - 1].isoformat()])]
            for day, row in self._past_demand_mwh(history, starts[0], today - ONE_DAY).items()
        )
        prior_mwh = self._storage.yearly_discharge_mwh * _PRIOR_DAYS / _YEAR_DAYS
        share = (spent_mwh + _USUAL_SHARE * prior_mwh) / (foreseen_mwh + prior_mwh)
        return float(np.clip(share, *_SHARE_RANGE))

    def _price_for(self, history: History, first_day: date, wanted_mwh: float) -> float | None:
        """At which foresight would discharge so much by the year's end. None without history."""
        days_left = (self._budget.year_of(first_day)[1] - first_day).days
        yesterday = history.clock.day_of(history.at) - ONE_DAY
        year_ago = first_day - _YEAR_DAYS * ONE_DAY
        spans = (
            (yesterday - _RECENT_DAYS * ONE_DAY, yesterday),
            (year_ago, min(year_ago + max(days_left, _RECENT_DAYS) * ONE_DAY, yesterday)),
        )
        means_mwh = [
            np.mean(list(rows.values()), axis=0)
            for span in spans
            if (rows := self._past_demand_mwh(history, *span))
        ]
        if not means_mwh:
            return None
        expected_mwh = days_left * np.mean(means_mwh, axis=0)
        return float(PRICES[np.abs(expected_mwh - wanted_mwh).argmin()])

    def _past_demand_mwh(
        self, history: History, first_day: date, last_day: date
    ) -> dict[date, Floats]:
        """For each day that has all its day-ahead prices."""
        days, known = list(days_between(first_day, last_day)), self._demand_mwh
        if missing := [day for day in days if day not in known]:
            prices = history.by_day(history.first_prices, missing[0], missing[-1])
            hourly = prices.reshape(len(prices), 24, -1).mean(axis=2)
            whole = ~np.isnan(hourly).any(axis=1)
            whole_days = compress(days_between(missing[0], missing[-1]), whole)
            known.update(zip(whole_days, demand_mwh(self._storage, hourly[whole]), strict=True))
        return {day: known[day] for day in days if day in known}

    def _explain(self, context: Context, spending: Spending) -> None:
        name = self._storage.name
        if self._price is None:
            text = f"{name}'s yearly budget has no price yet, for want of past prices"
            context.note(text, "warning")
        else:
            context.note(f"{name}'s yearly budget adds {self._price:g} a MWh to its wear cost")
        if spending.assumed_mwh:
            context.note(
                f"{name}'s yearly budget is taken to have been spent evenly on the days that were "
                "not counted. State what was spent in budget.spent and budget.spent_by",
                "warning",
            )


def sellable_mwh(context: Context, storage: Storage) -> float:
    """What a gate may offer of the budget, if every standing bid is called in full."""
    if not storage.budget:
        return math.inf
    clock, life = context.history.clock, life_at(context, storage)
    year = storage.budget.year_of(context.day)
    is_this_year = year == storage.budget.year_of(clock.day_of(life.at))
    left_mwh = life.unspent_mwh(storage) if is_this_year else storage.yearly_discharge_mwh
    return left_mwh - standing_mwh(context, storage, year[0])


def standing_mwh(context: Context, storage: Storage, first_day: date) -> float:
    """The most that standing bids could discharge, from a day on and before the gate's periods."""
    clock, standing = context.history.clock, context.standing_curves(storage.name).items()
    earlier = range(clock.day_start(first_day), context.intervals.start)
    standing_mw = sum(max(curve.mw[-1], 0.0) for start, curve in standing if start in earlier)
    return standing_mw * clock.rules.real_time_minutes / 60


def demand_mwh(storage: Storage, prices: Floats) -> Floats:
    """What each day of 24 hourly ``prices`` would discharge at each of ``PRICES``, if foreseen.

    A coarse dynamic program runs each day from empty to empty.
    """
    hours = storage.usable_mwh * storage.discharge_efficiency / storage.max_discharge_mw
    parts = int(np.clip(round(2 * hours), 2, 16))
    part_mwh = storage.usable_mwh / parts
    sold_mwh = part_mwh * storage.discharge_efficiency
    bought_mwh = part_mwh / storage.charge_efficiency
    most_down = max(round(storage.max_discharge_mw / sold_mwh), 1)
    most_up = max(round(storage.max_charge_mw / bought_mwh), 1)
    # By charge, day and price: the best gain so far, and what it discharged.
    gains = np.full((parts + 1, len(prices), len(PRICES)), -np.inf)
    gains[0], totals_mwh = 0.0, np.zeros(gains.shape)
    for price in prices.T[:, :, None]:
        before, before_mwh = gains.copy(), totals_mwh.copy()
        sale = (price - storage.wear_cost - PRICES) * sold_mwh
        purchase = -(price + storage.charge_cost) * bought_mwh
        for move in (*range(-min(most_down, parts), 0), *range(1, min(most_up, parts) + 1)):
            low, high = slice(None, -abs(move)), slice(abs(move), None)
            start, end = (low, high) if move > 0 else (high, low)
            tried = before[start] + abs(move) * (purchase if move > 0 else sale)
            is_better = tried > gains[end] + 1e-9
            np.copyto(gains[end], tried, where=is_better)
            total_mwh = before_mwh[start] + max(-move, 0) * sold_mwh
            np.copyto(totals_mwh[end], total_mwh, where=is_better)
    return np.asarray(totals_mwh[0].clip(max=storage.daily_discharge_mwh))
