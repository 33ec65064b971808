"""The whole study: sizing, out-of-sample days and grid-limit cases.

It sizes by multi-cut Benders (Zhang 2026, algorithm 1), and then a local search.

Profit is not concave in capacity, so a cut may exclude the best plan, and the master's value
bounds nothing. Only plans that were evaluated count.
"""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from itertools import product

import numpy as np
import pyomo.core as pyo

from voltbid import Connection, Desk, InputError
from voltbid.modelling import solve, values_of
from voltbid_strategies.hybrid_storage.plan import HybridPlan
from voltbid_strategies.hybrid_storage.sizing.evaluation import (
    LEAST_MWH,
    Capacities,
    DayTask,
    Design,
    Evaluation,
    Evaluator,
    StudyDay,
    solve_days,
)
from voltbid_strategies.hybrid_storage.strategy import HybridStorage

AS_GIVEN = "as given"
BENDERS, LOCAL_SEARCH = "Benders", "local search"
_MOST_CUTS = 15
# Shares of each storage's largest capacity. The first is long enough to cross a dip in profit.
_SEARCH_STEPS = (0.4, 0.2, 0.1, 0.05)
_MASTER_TIME_LIMIT_S = 60


@dataclass(frozen=True)
class SizingStudy:
    cases: Mapping[str, Evaluator]
    """``AS_GIVEN``, and then the grid-limit cases."""
    unfinished: Sequence[str]
    """The cases that the time limit cut short."""
    out_of_sample: Sequence[HybridPlan]

    @property
    def sizing(self) -> Evaluator:
        return self.cases[AS_GIVEN]


def design_of(desk: Desk) -> Design:
    site = desk.site
    chosen = site.strategy and site.strategy.name == "hybrid-storage"
    strategy = desk.bidder().strategy if chosen else None
    if not (isinstance(strategy, HybridStorage) and strategy.options.sizing):
        raise InputError(
            f'{site.path}: sizing needs [strategy] with name = "hybrid-storage", and for each '
            "storage to size a table [strategy.sizing.NAME] with annual_cost_per_mwh and "
            "max_energy_mwh."
        )
    return Design(site.storage, site.connection, strategy.options, site)


def run_study(
    desk: Desk,
    design: Design,
    weights: Mapping[date, float],
    test_days: Sequence[date],
    grid_limit_mw: float | None,
    time_limit_s: float,
    workers: int = 1,
    on_step: Callable[[str], None] = lambda label: None,
) -> SizingStudy:
    """The site as given has half the time if there are grid cases, and they share what is left."""
    deadline = time.monotonic() + time_limit_s
    typical, others = (
        [StudyDay.read(desk, day, design.options.price_maker) for day in days]
        for days in (weights, test_days)
    )
    shares = np.array(list(weights.values())) / sum(weights.values())
    cases, unfinished = {}, []

    def size(case: str, design: Design, start: Capacities, seconds: float) -> Capacities:
        evaluator = cases[case] = Evaluator(design, typical, shares, workers)
        search = Search(
            evaluator,
            lambda plan: on_step(
                f"{case}: {plan.stage}, plan {len(evaluator.known)}, "
                f"best {evaluator.best.net_profit:,.0f} a day"
            ),
        )
        if not search.run(start, seconds):
            unfinished.append(case)
        return evaluator.best.capacities

    limited = dict(_grid_cases(design, grid_limit_mw)) if grid_limit_mw is not None else {}
    given_mwh = {storage.name: storage.energy_mwh for storage in design.storages}
    start = design.feasible(given_mwh[name] for name in design.options.sizing)
    best = size(AS_GIVEN, design, start, time_limit_s / (2 if limited else 1))
    on_step("out-of-sample days")
    tested = [each.plan for each in solve_days([DayTask(design, d, best) for d in others], workers)]
    for done, (case, changed) in enumerate(limited.items()):
        size(case, changed, start, (deadline - time.monotonic()) / (len(limited) - done))
    return SizingStudy(cases, unfinished, tested)


def _grid_cases(design: Design, limit_mw: float) -> Iterator[tuple[str, Design]]:
    """The rows of the paper's Table V."""
    for side in ("import", "export"):
        limit = {f"{side}_limit_mw": limit_mw}
        connection = Connection.model_validate(design.connection.model_dump() | limit)
        yield f"shared {side} limit", replace(design, connection=connection)
        if len(design.storages) > 1:
            for limited in design.storages:
                storages = [s.replace(**limit) if s is limited else s for s in design.storages]
                yield f"{side} limit on {limited.name}", replace(design, storages=storages)


class _OutOfTimeError(Exception):
    pass


class Search:
    def __init__(self, evaluator: Evaluator, on_plan: Callable[[Evaluation], None]) -> None:
        self._evaluator = evaluator
        self._design = evaluator.design
        self._on_plan = on_plan
        self._deadline = self._slowest_s = 0.0

    def run(self, start: Capacities, time_limit_s: float) -> bool:
        """Fill the evaluator, and say if the search ended in time. ``start`` is always tried."""
        started, finished = time.monotonic(), True
        for share, stage in ((0.5, partial(self._benders, start)), (1.0, self._local_search)):
            self._deadline = started + share * time_limit_s
            try:
                stage()
            except _OutOfTimeError:
                finished = False
        return finished

    def _evaluate(self, capacities: Capacities, stage: str) -> Evaluation:
        evaluator, now = self._evaluator, time.monotonic()
        if capacities not in evaluator.known:
            if evaluator.known and now + self._slowest_s > self._deadline:
                raise _OutOfTimeError
            self._on_plan(evaluator.evaluate(capacities, stage, slopes=stage == BENDERS))
            self._slowest_s = max(self._slowest_s, time.monotonic() - now)
        return evaluator.known[capacities]

    def _benders(self, capacities: Capacities) -> None:
        cuts: list[Evaluation] = []
        while capacities not in self._evaluator.known and len(cuts) < _MOST_CUTS:
            cuts.append(self._evaluate(capacities, BENDERS))
            capacities, promised = self._master(cuts)
            best = self._evaluator.best
            if promised - best.net_profit <= self._tolerance(best):
                return

    def _master(self, cuts: list[Evaluation]) -> tuple[Capacities, float]:
        """Eqs. 48-51, with a cut for each day at each plan so far."""
        design, weights = self._design, self._evaluator.weights
        model = pyo.ConcreteModel("the sizing master problem")
        limits_mwh = design.max_mwh.tolist()
        model.mwh = pyo.Var(range(len(limits_mwh)), bounds=lambda _, n: (LEAST_MWH, limits_mwh[n]))
        model.profit = pyo.Var(range(len(weights)))
        model.cuts = pyo.ConstraintList()
        for each in cuts:
            for j, day in enumerate(each.days):
                rise = sum(
                    slope * (model.mwh[n] - each.capacities[n])
                    for n, slope in enumerate(day.slopes.tolist())
                )
                model.cuts.add(model.profit[j] <= day.plan.profit + rise)
        # A free storage needs some cost, or it would drop out of the program.
        costs = (design.daily_cost_per_mwh + 1e-9).tolist()
        model.net_profit = pyo.Objective(
            expr=sum(weight * model.profit[j] for j, weight in enumerate(weights.tolist()))
            - sum(cost * model.mwh[n] for n, cost in enumerate(costs)),
            sense=pyo.maximize,
        )
        promised = solve(model, _MASTER_TIME_LIMIT_S).objective
        return design.feasible(values_of(model.mwh)), promised

    def _local_search(self) -> None:
        """A compass search, which ignores gains too small to tell from the days' gaps."""
        centre, size = self._evaluator.best, len(self._design.max_mwh)
        for share in _SEARCH_STEPS:
            moves_mwh = [
                sign * share * self._design.max_mwh * axis
                for sign, axis in product((-1, 1), np.eye(size))
            ]
            failures = 0
            while failures < len(moves_mwh):
                capacities = self._design.feasible(centre.capacities + moves_mwh[0])
                tried = self._evaluate(capacities, LOCAL_SEARCH)
                if tried.net_profit > centre.net_profit + self._tolerance(centre) / 10:
                    centre, failures = tried, 0
                else:
                    moves_mwh, failures = [*moves_mwh[1:], moves_mwh[0]], failures + 1

    def _tolerance(self, plan: Evaluation) -> float:
        return self._design.options.sizing_gap * abs(plan.operating_profit) + 1e-6
