"""The days that a study plans, and what a set of capacities earns over them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from joblib import Parallel, delayed

from voltbid import (
    Connection,
    Desk,
    Floats,
    InputError,
    Intervals,
    ReserveProduct,
    Site,
    Storage,
    days_between,
)
from voltbid_strategies.hybrid_storage.bank import Bank, Unit
from voltbid_strategies.hybrid_storage.plan import Choices, DayModel, HybridPlan, Prices
from voltbid_strategies.hybrid_storage.price_maker import PriceMakerModel
from voltbid_strategies.hybrid_storage.price_taker import PriceTakerModel
from voltbid_strategies.hybrid_storage.stack import Stack
from voltbid_strategies.hybrid_storage.strategy import HybridOptions
from voltbid_strategies.shared.reserve_history import expected_products

_STACK_SERIES = ("stack:demand", "stack:wind_forecast", "stack:wind")
Capacities: TypeAlias = tuple[float, ...]
"""MWh, in the order of the site's ``sizing`` tables."""


LEAST_MWH = 0.01
"""Stands for not building a storage, and still has a marginal value."""
_DAYS_PER_YEAR = 365
_NUDGE_MWH = 0.05
_LP_TIME_LIMIT_S = 120


@dataclass(frozen=True)
class StudyDay:
    """Known in hindsight, as the paper's typical days are. It is sent to worker processes."""

    day: date
    intervals: Intervals
    market: Stack | Prices
    products: Sequence[ReserveProduct]

    @classmethod
    def read(cls, desk: Desk, day: date, price_maker: bool) -> Self:
        history, rules = desk.history, desk.market.rules
        intervals = history.clock.day_ahead_intervals(day)
        if price_maker:
            stack = Stack.read(rules, history, intervals, hindsight=True)
            return cls(day, intervals, stack, rules.reserve_products)
        products = expected_products(desk.market, history, day)
        products = [product for product in products if f"reserve:{product.name}" in history]
        prices = Prices(
            history["day_ahead"].for_settlement(intervals),
            history["real_time"].for_settlement(intervals),
            {p.name: history[f"reserve:{p.name}"].published_on(intervals) for p in products},
        )
        return cls(day, intervals, prices, products)

    def model(self, bank: Bank) -> DayModel:
        if isinstance(self.market, Stack):
            return PriceMakerModel(bank, self.market, self.products)
        return PriceTakerModel(bank, self.market, self.products)


def complete_days(
    desk: Desk, price_maker: bool, first_day: date | None, last_day: date | None
) -> dict[date, Floats]:
    """The days without gaps, each with a row for every series that sets its profit."""
    history, clock = desk.history, desk.market.clock
    shapes = _STACK_SERIES if price_maker else ("day_ahead", *history.names("reserve:"))
    first_day = first_day or clock.day_of(history["day_ahead"].start)
    last_day = last_day or clock.day_of(history["day_ahead"].end - 1)
    days = {}
    for day in days_between(first_day, last_day):
        intervals = clock.day_ahead_intervals(day)
        rows = np.array([history[name].published_on(intervals) for name in ("real_time", *shapes)])
        if not np.isnan(rows).any():
            days[day] = rows[1:, (clock.slot_starts(day) - intervals.start) // intervals.step_s]
    return days


def cluster_days(days: dict[date, Floats], count: int, seed: int) -> dict[date, float]:
    """By k-means: the real day nearest each centre, weighted by its cluster's share of days."""
    from sklearn.cluster import KMeans

    # The series share a unit, so scaling them would only lend weight to the small ones.
    features = np.array([rows.ravel() for rows in days.values()])
    distinct = len(np.unique(features, axis=0)) if days else 0
    if distinct < count:
        raise InputError(
            f"{count} typical days are wanted, but the period has {distinct} different days "
            "without gaps. Widen --from and --to, or lower --typical-days."
        )
    clusters = KMeans(count, n_init=10, random_state=seed % 2**32).fit(features)
    distances, dates = clusters.transform(features), list(days)
    weights = {}
    for cluster in range(count):
        members = np.flatnonzero(clusters.labels_ == cluster)
        weights[dates[members[distances[members, cluster].argmin()]]] = len(members) / len(days)
    return dict(sorted(weights.items()))


def spread_evenly(days: Sequence[date], count: int) -> list[date]:
    count = min(count, len(days))
    return [days[int((n + 0.5) * len(days) / count)] for n in range(count)]


@dataclass(frozen=True)
class Design:
    """A site whose capacities are open."""

    storages: Sequence[Storage]
    connection: Connection
    options: HybridOptions
    site: Site
    """For its terms on reserves."""

    @property
    def daily_cost_per_mwh(self) -> Floats:
        annual = [each.annual_cost_per_mwh for each in self.options.sizing.values()]
        return np.array([cost / _DAYS_PER_YEAR for cost in annual])

    @property
    def max_mwh(self) -> Floats:
        return np.array([each.max_energy_mwh for each in self.options.sizing.values()])

    def feasible(self, capacities_mwh: Iterable[float]) -> Capacities:
        return tuple(np.clip(np.round(list(capacities_mwh), 2), LEAST_MWH, self.max_mwh).tolist())

    def sized(self, capacities: Capacities) -> list[Storage]:
        chosen_mwh = dict(zip(self.options.sizing, capacities, strict=True))
        return [_resized(s, chosen_mwh.get(s.name, s.energy_mwh)) for s in self.storages]

    def model(self, capacities: Capacities, day: StudyDay) -> DayModel:
        model = day.model(self.bank(capacities, day))
        model.cap_reserves(self.site.model_copy(update={"storage": self.sized(capacities)}))
        return model

    def bank(self, capacities: Capacities, day: StudyDay) -> Bank:
        """Each day starts where it must end, so that no charge comes free."""
        units = []
        for storage in self.sized(capacities):
            soc_mwh = max(self.options.end_soc_mwh(storage), storage.min_soc_mwh)
            units.append(Unit(storage, soc_mwh, soc_mwh))
        return Bank(tuple(units), self.connection, day.day, day.intervals)


class DayTask(NamedTuple):
    design: Design
    day: StudyDay
    capacities: Capacities
    start: Choices | None = None
    wants_slopes: bool = False


class DayResult(NamedTuple):
    plan: HybridPlan
    choices: Choices
    slopes: Floats
    """Profit per MWh of each capacity, while the choices stay. Empty unless asked for."""


class Evaluation(NamedTuple):
    capacities: Capacities
    stage: str
    days: list[DayResult]
    operating_profit: float
    """Weighted, for one day."""
    investment_cost: float

    @property
    def net_profit(self) -> float:
        return self.operating_profit - self.investment_cost


@dataclass
class Evaluator:
    design: Design
    days: Sequence[StudyDay]
    weights: Floats
    workers: int = 1
    known: dict[Capacities, Evaluation] = field(default_factory=dict)

    @property
    def best(self) -> Evaluation:
        return max(self.known.values(), key=lambda each: each.net_profit)

    def evaluate(self, capacities: Capacities, stage: str, slopes: bool = False) -> Evaluation:
        if capacities not in self.known:
            tasks = [
                DayTask(self.design, day, capacities, self._start(capacities, n), slopes)
                for n, day in enumerate(self.days)
            ]
            days = solve_days(tasks, self.workers)
            profit = float(self.weights @ [day.plan.profit for day in days])
            cost = float(self.design.daily_cost_per_mwh @ capacities)
            self.known[capacities] = Evaluation(capacities, stage, days, profit, cost)
        return self.known[capacities]

    def _start(self, capacities: Capacities, index: int) -> Choices | None:
        """The best plan of a smaller site, which a larger one can always follow."""
        smaller = [
            each.days[index]
            for each in self.known.values()
            if np.less_equal(each.capacities, capacities).all()
        ]
        return max(smaller, key=lambda day: day.plan.profit).choices if smaller else None


def solve_day(task: DayTask) -> DayResult:
    """The auxiliary problem (eq. 52), then the subproblem's sensitivities (eqs. 53, 54)."""
    design, day, options = task.design, task.day, task.design.options
    model = design.model(task.capacities, day)
    plan = model.solve(options.sizing_time_limit_s, options.sizing_gap, task.start)
    choices = model.choices()
    if not task.wants_slopes:
        return DayResult(plan, choices, np.empty(0))
    # Capacity is a constant of the storage block, so the duals of eq. 54 are found as the linear
    # program's slopes to the right.
    nudged = [
        design.model(tuple((task.capacities + nudge_mwh).tolist()), day)
        for nudge_mwh in _NUDGE_MWH * np.eye(len(task.capacities))
    ]
    profits = []
    for each in (model, *nudged):
        each.fix(choices)
        profits.append(each.solve(_LP_TIME_LIMIT_S, 0.0).profit)
    return DayResult(plan, choices, (np.array(profits[1:]) - profits[0]) / _NUDGE_MWH)


def solve_days(tasks: Sequence[DayTask], workers: int) -> list[DayResult]:
    """Solves in threads of one process hang, so days go to processes."""
    return list(Parallel(workers, max_nbytes=None)(map(delayed(solve_day), tasks)))


def _resized(storage: Storage, energy_mwh: float) -> Storage:
    return storage.scaled(energy_mwh / storage.energy_mwh).replace(energy_mwh=energy_mwh)
