"""The search for capacities: multi-cut Benders (Zhang 2026, algorithm 1), then a local search.

Profit is not concave in capacity, so a cut may exclude the best plan, and the master's value
bounds nothing. Only plans that were evaluated count.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import product, zip_longest
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pyomo.core as pyo
from joblib import Parallel, delayed

from voltbid import Desk, Floats, InputError, Site
from voltbid.modelling import solve, values_of
from voltbid_strategies.hybrid_storage.bank import Bank, Unit
from voltbid_strategies.hybrid_storage.plan import Choices, DayModel, HybridPlan
from voltbid_strategies.hybrid_storage.sizing.days import StudyDay
from voltbid_strategies.hybrid_storage.strategy import HybridOptions, HybridStorage

Capacities: TypeAlias = tuple[float, ...]
"""MWh, in the order of the site's ``sizing`` tables."""

# Stands for not building a storage, and still has a marginal value.
_LEAST_MWH = 0.01
_NUDGE_MWH = 0.05
_DAYS_PER_YEAR = 365
_MOST_CUTS = 15
# Shares of each storage's largest capacity. The first is long enough to cross a dip in profit.
_SEARCH_STEPS = (0.4, 0.2, 0.1, 0.05)
_LP_TIME_LIMIT_S = 120


class Design(NamedTuple):
    """A site whose capacities are open."""

    site: Site
    options: HybridOptions

    @classmethod
    def of(cls, desk: Desk) -> Self:
        site = desk.site
        chosen = site.strategy and site.strategy.name == "hybrid-storage"
        strategy = desk.bidder().strategy if chosen else None
        if not (isinstance(strategy, HybridStorage) and strategy.options.sizing):
            raise InputError(
                f'{site.path}: sizing needs [strategy] with name = "hybrid-storage", and for each '
                "storage to size a table [strategy.sizing.NAME] with annual_cost_per_mwh and "
                "max_energy_mwh."
            )
        return cls(site, strategy.options)

    @property
    def daily_cost_per_mwh(self) -> Floats:
        candidates = self.options.sizing.values()
        return np.array([each.annual_cost_per_mwh / _DAYS_PER_YEAR for each in candidates])

    @property
    def max_mwh(self) -> Floats:
        return np.array([each.max_energy_mwh for each in self.options.sizing.values()])

    def feasible(self, capacities_mwh: Iterable[float]) -> Capacities:
        return tuple(np.clip(np.round(list(capacities_mwh), 2), _LEAST_MWH, self.max_mwh).tolist())

    def sized(self, capacities: Iterable[float]) -> Site:
        chosen_mwh = dict(zip(self.options.sizing, map(float, capacities), strict=True))
        sizes = ((each, chosen_mwh.get(each.name, each.energy_mwh)) for each in self.site.storage)
        storages = [s.scaled(mwh / s.energy_mwh).replace(energy_mwh=mwh) for s, mwh in sizes]
        return self.site.model_copy(update={"storage": storages})

    def model(self, day: StudyDay, capacities: Iterable[float]) -> DayModel:
        """Each day starts where it must end, so that no charge comes free."""
        site = self.sized(capacities)
        levels = ((s, max(self.options.end_soc_mwh(s), s.min_soc_mwh)) for s in site.storage)
        units = tuple(Unit(storage, mwh, mwh) for storage, mwh in levels)
        return day.model(Bank(units, site, day.day, day.intervals))

    def plan(self, day: StudyDay, mwh: Capacities, start: Choices | None = None) -> HybridPlan:
        """The auxiliary problem (eq. 52)."""
        limits = self.options.sizing_time_limit_s, self.options.sizing_gap
        return self.model(day, mwh).solve(*limits, start)

    def bound(self, day: StudyDay, mwh: Iterable[float], choices: Choices | None = None) -> float:
        """The most that a plan with these choices earns. Without any, the binaries are relaxed."""
        return self.model(day, mwh).best_within(choices or {}, _LP_TIME_LIMIT_S)

    def slopes(self, day: StudyDay, mwh: Capacities, choices: Choices) -> Floats:
        """Capacity is a constant of the model, so eq. 54's duals are its slopes to the right."""
        nudges_mwh = _NUDGE_MWH * np.eye(len(mwh) + 1, len(mwh), -1)
        here, *nudged = (self.bound(day, mwh + each, choices) for each in nudges_mwh)
        return np.array([(profit - here) / _NUDGE_MWH for profit in nudged])


class Evaluation(NamedTuple):
    capacities: Capacities
    stage: str
    plans: list[HybridPlan]
    operating_profit: float
    """Weighted, for one day."""
    investment_cost: float

    @property
    def net_profit(self) -> float:
        return self.operating_profit - self.investment_cost


@dataclass
class Search:
    design: Design
    days: Sequence[StudyDay]
    weights: Floats
    workers: int = 1
    known: dict[Capacities, Evaluation] = field(default_factory=dict)
    _deadline = _slowest_s = 0.0

    @property
    def best(self) -> Evaluation:
        return max(self.known.values(), key=lambda each: each.net_profit)

    def run(self, time_limit_s: float, on_plan: Callable[[str], None]) -> bool:
        """Say if the search ended in time. The site's own capacities are always tried."""
        started, is_finished = time.monotonic(), True
        stages = {"Benders": (0.5, self._benders), "local search": (1.0, self._local_search)}
        for stage, (share, candidates) in stages.items():
            self._deadline = started + share * time_limit_s
            for capacities in candidates():
                if self._is_late():
                    is_finished = False
                    break
                now = time.monotonic()
                self.evaluate(capacities, stage)
                self._slowest_s = max(self._slowest_s, time.monotonic() - now)
                on_plan(f"{stage}, plan {len(self.known)}, best {self.best.net_profit:,.0f} a day")
        return is_finished

    def evaluate(self, capacities: Capacities, stage: str) -> Evaluation:
        # Each day starts from the best plan of a smaller site, which a larger one can follow.
        smaller = [e for e in self.known.values() if np.less_equal(e.capacities, capacities).all()]
        by_day = zip(*(each.plans for each in smaller), strict=True)
        starts = [max(plans, key=lambda plan: plan.profit).choices for plans in by_day]
        plans = self.each_day(self.design.plan, capacities, starts)
        profit = float(self.weights @ [plan.profit for plan in plans])
        cost = float(self.design.daily_cost_per_mwh @ capacities)
        self.known[capacities] = Evaluation(capacities, stage, plans, profit, cost)
        return self.known[capacities]

    def each_day(
        self, work: Callable[..., Any], mwh: Capacities, choices: Sequence[Choices] = ()
    ) -> list[Any]:
        """Solves in threads of one process hang, so days go to processes."""
        tasks = (delayed(work)(day, mwh, own) for day, own in zip_longest(self.days, choices))
        return list(Parallel(self.workers, max_nbytes=None)(tasks))

    def _benders(self) -> Iterator[Capacities]:
        """The master is eqs. 48-51, with a cut for each day at each plan so far."""
        design, master = self.design, pyo.ConcreteModel("the sizing master problem")
        limits_mwh = design.max_mwh.tolist()
        master.mwh = pyo.Var(
            range(len(limits_mwh)), bounds=lambda _, n: (_LEAST_MWH, limits_mwh[n])
        )
        master.profit, master.cuts = pyo.Var(range(len(self.days))), pyo.ConstraintList()
        mwh, profits = (np.array(list(each.values())) for each in (master.mwh, master.profit))
        # A free storage needs some cost, or it would drop out of the program.
        net_profit = self.weights @ profits - (design.daily_cost_per_mwh + 1e-9) @ mwh
        master.net_profit = pyo.Objective(expr=net_profit, sense=pyo.maximize)
        given_mwh = {storage.name: storage.energy_mwh for storage in design.site.storage}
        capacities = design.feasible(given_mwh[name] for name in design.options.sizing)
        while capacities not in self.known and len(self.known) < _MOST_CUTS:
            yield capacities
            plans = self.known[capacities].plans
            slopes = self.each_day(design.slopes, capacities, [plan.choices for plan in plans])
            for profit, plan, slope in zip(profits, plans, slopes, strict=True):
                master.cuts.add(profit <= plan.profit + slope @ (mwh - capacities))
            promised = solve(master, _LP_TIME_LIMIT_S).objective
            if promised - self.best.net_profit <= self._tolerance(self.best):
                return
            capacities = design.feasible(values_of(master.mwh))

    def _local_search(self) -> Iterator[Capacities]:
        """A compass search, which ignores gains too small to tell from the days' gaps.

        It plans only the moves that gain with the binaries relaxed, which is far quicker to tell.
        """
        design, centre = self.design, self.best

        @cache
        def relaxed(capacities: Capacities) -> float:
            profit = self.weights @ self.each_day(design.bound, capacities)
            return float(profit - design.daily_cost_per_mwh @ capacities)

        for share in _SEARCH_STEPS:
            axes_mwh = np.diag(share * design.max_mwh)
            moves_mwh, failures = [sign * mwh for sign, mwh in product((-1, 1), axes_mwh)], 0
            while failures < len(moves_mwh):
                moved = design.feasible(centre.capacities + moves_mwh[0])
                least_gain = self._tolerance(centre) / 10
                if moved not in self.known and (
                    self._is_late() or relaxed(moved) > relaxed(centre.capacities) + least_gain
                ):
                    yield moved
                if self.known.get(moved, centre).net_profit > centre.net_profit + least_gain:
                    centre, failures = self.known[moved], 0
                else:
                    moves_mwh, failures = [*moves_mwh[1:], moves_mwh[0]], failures + 1

    def _is_late(self) -> bool:
        return bool(self.known) and time.monotonic() + self._slowest_s > self._deadline

    def _tolerance(self, plan: Evaluation) -> float:
        return self.design.options.sizing_gap * abs(plan.operating_profit) + 1e-6
