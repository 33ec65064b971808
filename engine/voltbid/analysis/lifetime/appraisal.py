"""A project's worth, how far off that could be, and the wear cost at which it is highest."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

from voltbid.analysis.lifetime.projection import (
    Projection,
    discount_factors,
    npv,
    project,
    rates_of_return,
    revenue_multiples,
    years_table,
)
from voltbid.analysis.lifetime.trials import FLOWS, Setup, Trial, TrialRunner
from voltbid.arrays import Floats, Ints
from voltbid.backtesting import check_period
from voltbid.errors import InputError
from voltbid.market.clock import check_order
from voltbid.physics.ageing import DAYS_PER_YEAR
from voltbid.site.lifetime import Finance
from voltbid.site.model import Site

# A history may lack a month of its year. Less than this leaves out too much of a season.
_LEAST_DAYS = 330
# Shares of the site's capacity: a fade too small to backtest, and a gap worth a backtest within it.
_NEGLIGIBLE, _WIDE = 0.005, 0.1
_LEAST_HEALTH = 0.05
DRAWS = 2000
PERCENTILES = (10, 50, 90)
_BLOCK_DAYS = 7
_SHARE = 0.2
_POINTS = 0.02
_FIRST_COSTS = (0.0, 10.0, 20.0, 40.0)
_MOST_DOUBLINGS = 6
# A backtest's own noise, as a share of the present value of revenue.
NOISE = 0.005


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


def resampled_range(appraisal: Appraisal) -> dict[str, Any]:
    """Percentiles of the NPV, the IRR of the draw at each, and the share of draws that pay.

    Each draw is another history, carried through all the years. A fresh draw for every year would
    average out, and hide how little one history says.
    """
    random, days = np.random.default_rng(appraisal.site.seed), appraisal.projection.flows.shape[1]
    counts = np.array([_drawn_counts(days, random) for _ in range(DRAWS)])
    cash = _cash_flows(appraisal, counts)
    values = cash @ discount_factors(appraisal.finance.discount_rate, cash.shape[1])
    figures: dict[str, Any] = {"share_with_positive_npv": float((values > 0).mean())}
    for level in PERCENTILES:
        draw = values.argsort()[DRAWS * level // 100]
        figures[f"npv_p{level}"] = float(values[draw])
        figures[f"irr_p{level}"] = next(iter(rates_of_return(cash[draw])), None)
    return figures


def by_history_year(appraisal: Appraisal, first_day: date) -> pd.DataFrame:
    """For each year of the history, the first year's revenue and the NPV if all were like it."""
    days, rows = appraisal.projection.flows.shape[1], {}
    for span in _history_years(days):
        counts = np.bincount(span, minlength=days) * (days / len(span))
        first, last = (first_day + timedelta(int(day)) for day in span[[0, -1]])
        rows[f"{first} to {last}"] = {
            "revenue": appraisal.projection.flows[0, :, FLOWS.index("revenue")] @ counts,
            "npv": npv(appraisal.finance.discount_rate, _cash_flows(appraisal, counts[None])[0]),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("history")


def sensitivities(appraisal: Appraisal) -> pd.DataFrame:
    """The change in NPV with each assumption ``lower`` and ``higher``, the widest swing first."""
    lower, higher = (
        {label: other.npv - appraisal.npv for label, other in _varied(appraisal, sign)}
        for sign in (-1, 1)
    )
    table = pd.DataFrame({"lower": lower, "higher": higher}).rename_axis("assumption")
    swing = (table["higher"] - table["lower"]).abs()
    return table.loc[swing[swing > 0].sort_values(ascending=False).index]


def _varied(appraisal: Appraisal, sign: int) -> Iterator[tuple[str, Appraisal]]:
    finance, factor, points = appraisal.finance, 1 + sign * _SHARE, sign * _POINTS
    by_share, by_points = f"by {_SHARE:.0%}", f"by {100 * _POINTS:g} points"
    path = revenue_multiples(finance, finance.years)
    drift = (1 + points) ** np.arange(finance.years)
    changes: dict[str, tuple[str, object]] = {
        f"Revenue, {by_share}": ("revenue_path", tuple(path * factor)),
        f"Revenue trend, {by_points} a year": ("revenue_path", tuple(path * drift)),
        f"Discount rate, {by_points}": ("discount_rate", finance.discount_rate + points),
    }
    for key in ("capital_cost", "fixed_cost_per_year", "variable_cost_per_mwh"):
        label = " ".join(key.split("_")[:2]).capitalize()
        changes[f"{label}, {by_share}"] = key, getattr(finance, key) * factor
    for key in ("augmentation", "replacement"):
        if renewal := getattr(finance, key):
            dearer = renewal.model_copy(update={"cost_per_mwh": renewal.cost_per_mwh * factor})
            changes[f"{key.capitalize()} cost, {by_share}"] = key, dearer
    for label, (key, value) in changes.items():
        yield label, replace(appraisal, finance=finance.model_copy(update={key: value}))
    yield f"Ageing, {by_share}", Appraisal.of(appraisal.site, appraisal.trials, factor)


def _cash_flows(appraisal: Appraisal, counts: Floats) -> Floats:
    """By draw and year, when each day of the history counts so many times. The fade stays."""
    finance, projection = appraisal.finance, appraisal.projection
    revenue, mwh = (projection.flows[:, :, FLOWS.index(f)] for f in ("revenue", "discharged_mwh"))
    margins = revenue_multiples(finance, projection.years)[:, None] * revenue
    margins -= finance.variable_cost_per_mwh * mwh
    inflated = (1 + finance.inflation) ** np.arange(1, projection.years + 1)
    changes = np.insert((counts - 1) @ margins.T * inflated, 0, 0.0, axis=1)
    return np.asarray(appraisal.years["cash_flow"].to_numpy() + changes)


def _drawn_counts(days: int, random: np.random.Generator) -> Floats:
    """How often each day is drawn: first whole years, and then weeks within each."""
    years, drawn = _history_years(days), []
    for span in (years[index] for index in random.integers(len(years), size=len(years))):
        starts = random.integers(len(span), size=-(-len(span) // _BLOCK_DAYS))
        drawn.append(span.take(starts[:, None] + np.arange(_BLOCK_DAYS), mode="wrap").ravel())
    counts = np.bincount(np.concatenate(drawn), minlength=days)
    return np.asarray(counts * (days / counts.sum()))


def _history_years(days: int) -> list[Ints]:
    return np.array_split(np.arange(days), max(round(days / DAYS_PER_YEAR), 1))


def search_wear(runner: TrialRunner, costs: Sequence[float] = ()) -> dict[float, Appraisal]:
    """The project at each wear cost that was tried, from the lowest. The site's own is one.

    Without ``costs``, it doubles the highest while that is about the best, and then halves the gaps
    on both sides of the best.
    """
    site, tried = runner.desk.site, dict[float, Appraisal]()
    if not (any(s.ageing for s in site.storage) or costs):
        raise InputError(
            f"{site.path}: no storage ages, so cycling costs no capacity. Add [storage.ageing]."
        )

    def attempt(wanted: Sequence[float | None]) -> None:
        new = sorted({cost for cost in wanted if cost is not None} - set(tried))
        tried.update(zip(new, appraise(runner, new, most_trials=2), strict=True))

    attempt([*(costs or _FIRST_COSTS), own_wear_cost(site)])
    if not costs:
        for _ in range(_MOST_DOUBLINGS):
            # A level stretch may end in a rise, so it goes on until the NPV clearly falls.
            if max(tried) in near_best(tried):
                attempt([2 * max(tried)])
        order = sorted(tried)
        place = order.index(best := best_cost(tried))
        attempt([(best + other) / 2 for other in order[max(place - 1, 0) : place + 2]])
    return dict(sorted(tried.items()))


def own_wear_cost(site: Site) -> float | None:
    """None where the storages' differ."""
    first, *others = {storage.wear_cost for storage in site.storage}
    return None if others else first


def best_cost(tried: Mapping[float, Appraisal]) -> float:
    """Of those that tie, the site's own, or else the lowest."""
    return max(
        sorted(tried),
        key=lambda cost: (round(tried[cost].npv), cost == own_wear_cost(tried[cost].site)),
    )


def near_best(tried: Mapping[float, Appraisal]) -> list[float]:
    """The costs that one history cannot tell from the best."""
    best = tried[best_cost(tried)]
    margin = NOISE * abs(npv(best.finance.discount_rate, best.years["revenue"]))
    return [cost for cost, each in tried.items() if each.npv >= best.npv - margin]


def wear_table(tried: Mapping[float, Appraisal]) -> pd.DataFrame:
    """The content of ``wear.csv``."""
    rows = {}
    for cost, each in tried.items():
        cycle_mwh = sum(s.usable_mwh * s.discharge_efficiency for s in each.site.storage)
        first, last = each.years.iloc[1], each.years.iloc[-1]
        rows[cost] = {
            "npv": round(each.npv, 2),
            "irr": next(iter(rates_of_return(each.years["cash_flow"])), float("nan")),
            "first_year_revenue": first["revenue"],
            "first_year_cycles": round(first["discharged_mwh"] / cycle_mwh, 2),
            "closing_capacity_mwh": last["closing_capacity_mwh"],
            "added_mwh": round(each.years["added_mwh"].sum(), 4),
            "years": each.projection.years,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("wear_cost")
