"""How far the NPV could be off: with other days from the history, and with other assumptions."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd

from voltbid.arrays import Floats, Ints
from voltbid.lifetime.appraisal import Appraisal
from voltbid.lifetime.finance import discount_factors, npv, rates_of_return, revenue_multiples
from voltbid.lifetime.trials import FLOWS
from voltbid.physics.ageing import DAYS_PER_YEAR

DRAWS = 2000
PERCENTILES = (10, 50, 90)
_BLOCK_DAYS = 7
_SHARE = 0.2
_POINTS = 0.02


def resampled_range(appraisal: Appraisal) -> dict[str, float | None]:
    """Percentiles of the NPV, the IRR of the draw at each, and the share of draws that pay.

    Each draw is another history, carried through all the years. A fresh draw for every year would
    average out, and hide how little one history says.
    """
    random, days = np.random.default_rng(appraisal.site.seed), appraisal.projection.flows.shape[1]
    counts = np.array([_drawn_counts(days, random) for _ in range(DRAWS)])
    cash = _cash_flows(appraisal, counts)
    values = cash @ discount_factors(appraisal.finance.discount_rate, cash.shape[1])
    figures: dict[str, float | None] = {"share_with_positive_npv": float((values > 0).mean())}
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
