"""A project's worth, from as few backtests as will follow its fade."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd

from voltbid.errors import InputError
from voltbid.lifetime.finance import npv, years_table
from voltbid.lifetime.projection import Projection, project
from voltbid.lifetime.trials import Setup, Trial, TrialRunner
from voltbid.market.clock import check_order
from voltbid.physics.ageing import DAYS_PER_YEAR
from voltbid.simulation.backtest import check_period
from voltbid.site.lifetime import Finance
from voltbid.site.model import Site

# A history may lack a month of its year. Less than this leaves out too much of a season.
_LEAST_DAYS = 330
# Shares of the site's capacity: a fade too small to backtest, and a gap worth a backtest within it.
_NEGLIGIBLE, _WIDE = 0.005, 0.1
_LEAST_HEALTH = 0.05


@dataclass(frozen=True)
class Appraisal:
    """A site's years and their money."""

    site: Site
    finance: Finance
    trials: Sequence[Trial]
    projection: Projection

    @classmethod
    def of(cls, site: Site, trials: Sequence[Trial], fade_factor: float = 1.0) -> Self:
        finance = finance_of(site)
        return cls(site, finance, trials, project(site.storage, finance, trials, fade_factor))

    @cached_property
    def years(self) -> pd.DataFrame:
        return years_table(self.finance, self.projection)

    @property
    def npv(self) -> float:
        return npv(self.finance.discount_rate, self.years["cash_flow"])


def appraise(
    runner: TrialRunner, wear_costs: Sequence[float | None] = (None,), most_trials: int = 3
) -> list[Appraisal]:
    """One for each wear cost. Its first trial shows how far the capacity will range."""
    site = runner.desk.site
    opening = tuple(s.ageing.initial_health if s.ageing else 1.0 for s in site.storage)
    firsts = runner.run([Setup(opening, cost) for cost in wear_costs])
    wanted = [
        Setup(healths, cost)
        for cost, first in zip(wear_costs, firsts, strict=True)
        for healths in _further_healths(Appraisal.of(site, [first]), opening, most_trials)
    ]
    later = list(zip(wanted, runner.run(wanted), strict=True))
    return [
        Appraisal.of(site, [first, *(trial for each, trial in later if each.wear_cost == cost)])
        for cost, first in zip(wear_costs, firsts, strict=True)
    ]


def finance_of(site: Site) -> Finance:
    if site.finance is None:
        raise InputError(
            f"{site.path}: [finance] is missing. Add it, with years, discount_rate, capital_cost "
            "and fixed_cost_per_year."
        )
    return site.finance


def check_study(runner: TrialRunner, allow_short: bool = False) -> list[str]:
    """Refuse, before any work is done, a study that cannot be made. Give its warnings."""
    desk, days = runner.desk, runner.days
    finance_of(desk.site)
    if not desk.site.storage:
        raise InputError(f"{desk.site.path}: this study is of storage. Add a [[storage]] table.")
    check_order(runner.first_day, runner.last_day)
    if days < _LEAST_DAYS and not allow_short:
        raise InputError(
            f"The history from {runner.first_day} to {runner.last_day} is shorter than a year: "
            f"{days} days leave out seasons, and revenue differs greatly between them. Widen "
            "--from and --to, or add --short-history for a rough look."
        )
    check_period(desk, runner.first_day, runner.last_day)
    return list(_warnings(desk.site, days))


def _warnings(site: Site, days: int) -> Iterator[str]:
    if days < DAYS_PER_YEAR:
        yield (
            f"The history is shorter than a year. Its {days} days are scaled up to "
            f"{DAYS_PER_YEAR}, as if the missing ones were like them."
        )
    elif abs(days - 365.25 * round(days / 365.25)) > 7:
        yield f"The history's {days} days are not whole years, so some seasons count for more."
    for storage in site.storage:
        if not storage.ageing:
            yield (
                f"{storage.name} has no [storage.ageing] table, so it keeps all its capacity, and "
                "pays its wear_cost in cash."
            )
    if site.renewable or site.load:
        yield (
            "Revenue is the whole site's, so the costs in [finance] must be too. Plants and loads "
            "stay as they were in the history."
        )


def _further_healths(
    rough: Appraisal, opening: tuple[float, ...], most_trials: int
) -> list[tuple[float, ...]]:
    """The least and the most capacity that the project reaches, and the middle of a wide gap."""
    new_mwh = np.array([storage.energy_mwh for storage in rough.site.storage])
    shares, chosen = new_mwh / new_mwh.sum(), [np.array(opening)]
    healths = (rough.projection.capacity_mwh.reshape(-1, len(new_mwh)) / new_mwh).clip(
        _LEAST_HEALTH
    )
    for sign in (-1, 1):
        farthest = healths[(sign * healths @ shares).argmax()]
        if sign * (farthest - opening) @ shares > _NEGLIGIBLE:
            chosen.append(farthest)
    for one, other in pairwise(chosen[:2]):
        if len(chosen) < most_trials and abs((one - other) @ shares) > _WIDE:
            chosen.append((one + other) / 2)
    return [tuple(each.round(4).tolist()) for each in chosen[1:]]
