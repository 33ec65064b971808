"""The whole study: sizing, out-of-sample days and grid-limit cases."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from voltbid import Connection, Desk, InputError
from voltbid_strategies.hybrid_storage.plan import HybridPlan
from voltbid_strategies.hybrid_storage.sizing.days import StudyDay
from voltbid_strategies.hybrid_storage.sizing.evaluation import (
    Capacities,
    DayTask,
    Design,
    Evaluator,
    solve_days,
)
from voltbid_strategies.hybrid_storage.sizing.search import Search
from voltbid_strategies.hybrid_storage.strategy import HybridStorage

AS_GIVEN = "as given"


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
