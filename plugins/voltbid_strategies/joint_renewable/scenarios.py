"""Scenarios of prices and output, drawn together (Gu 2024, V-B, but not independently).

Each quantity keeps its own distribution: the forecaster's for the day-ahead price, and that of
its past errors for the rest. A Gaussian copula with the past days' correlation joins them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from typing import Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from voltbid import Fees, Floats, Forecast, History, InputError, ReserveProduct, Site
from voltbid_strategies.shared.colocated.expected_output import (
    expected_by_day,
    metered_of,
    rating_mw,
)

HISTORY_DAYS = 90
_FEWEST_DAYS = 5
_USUAL_PRICE_DAYS = 7
# Real time strays further from a high day-ahead price, but less than in proportion.
_SPREAD_POWER = 0.7


class Regulation(NamedTuple):
    """One regulation product on one day."""

    name: str
    is_up: bool
    prices: Floats
    hold_hours: float
    deployment: Floats
    """The share that is called, by scenario, interval and step within the interval."""
    qualified_mw: Mapping[str, Floats] = {}
    """By storage and interval. A storage that is left out may offer its rating."""
    is_held: bool = True
    """If not, the award is only money, and a schedule cannot count on its calls."""

    @property
    def mean_call(self) -> float:
        """The MW that one MW of it is expected to send to the grid."""
        return float(self.deployment.mean()) * (1 if self.is_up else -1) * self.is_held

    @property
    def product(self) -> ReserveProduct:
        direction: Literal["up", "down"] = "up" if self.is_up else "down"
        return ReserveProduct(name=self.name, direction=direction, hold_hours=self.hold_hours)


@dataclass(frozen=True)
class Scenarios:
    """Equally likely days. Each array has a row a scenario and a column an interval."""

    day_ahead: Floats
    real_time: Floats
    output_mw: Mapping[str, Floats] = field(default_factory=dict)
    """What each plant could make and each load takes."""
    hours: float = 1.0
    two_prices: tuple[Floats, Floats] | None = None
    """What a surplus earns below the real-time price, and what a deficit pays above it."""
    regulation: tuple[Regulation, ...] = ()
    fees: Fees = field(default_factory=Fees)

    def at_the_worse_price(self) -> Self:
        """A market's two-price rule: a deviation gets the worse of the two prices."""
        spread = self.real_time - self.day_ahead
        return replace(self, two_prices=(np.maximum(spread, 0), np.maximum(-spread, 0)))

    def with_margin(self, share: float) -> Self:
        """Gu's (V-C): a deviation does worse than the real-time price by a share of it."""
        margin, (below, above) = share * np.abs(self.real_time), self.two_prices or (0, 0)
        return replace(self, two_prices=(below + margin, above + margin))

    def mean(self) -> "Scenarios":
        """The average day, with one price and no regulation."""
        day_ahead, real_time, *outputs = (
            each.mean(axis=0, keepdims=True)
            for each in (self.day_ahead, self.real_time, *self.output_mw.values())
        )
        output_mw = dict(zip(self.output_mw, outputs, strict=True))
        return Scenarios(day_ahead, real_time, output_mw, self.hours, fees=self.fees)


class Sampler:
    """What the days before ``day`` say about it."""

    def __init__(
        self, history: History, site: Site, day: date, history_days: int = HISTORY_DAYS
    ) -> None:
        clock, self._site = history.clock, site
        self._hours, slots = clock.day_ahead_intervals(day).step_hours, clock.slots(day)
        first, last = day - timedelta(history_days + 1), day - timedelta(1)
        prices = history.by_day("day_ahead", first, last)
        self._usual_price = max(float(pd.Series(np.abs(prices).ravel()).median()) / 2, 1.0)
        usual = pd.DataFrame(prices).rolling(_USUAL_PRICE_DAYS, min_periods=1).mean().shift()
        errors = [
            prices - usual.to_numpy(),
            history.by_day("spread", first, last) / self._spread_scale(prices),
        ]
        self._expected_mw = {}
        for metered in metered_of(site):
            expected = expected_by_day(history, metered.name, first, day)
            measured = history.by_day(f"output:{metered.name}", first, last)
            scale = _output_scale(expected)
            errors.append((measured - expected[:-1]) / scale[:-1])
            self._expected_mw[metered.name] = expected[-1, slots], scale[-1, slots]
        table = np.stack(errors, axis=1)
        self._errors = table[~np.isnan(table).any(axis=(1, 2))][:, :, slots]
        if len(self._errors) < _FEWEST_DAYS:
            raise InputError(
                f"{site.path}: too little history for {day}. Scenarios need {_FEWEST_DAYS} days "
                f"with every price and reading since {first}, and there are {len(self._errors)}. "
                "Add data for those days, or choose another day."
            )

    def draw(
        self,
        day_ahead: Forecast | Floats,
        count: int,
        random: np.random.Generator,
        stratified: bool = True,
    ) -> Scenarios:
        """``day_ahead`` is its forecast, or its prices once they are known.

        Stratified, each value is the mean of one of ``count`` equal slices of its distribution,
        so that even a few scenarios carry the right mean, spikes included.
        """
        days = len(self._errors)
        scores = ndtri(pd.DataFrame(self._errors.reshape(days, -1)).rank().to_numpy() / (days + 1))
        scores -= scores.mean(axis=0)
        # A random blend of the days has their correlation, with no matrix to estimate.
        normal = random.standard_normal((count, days)) @ scores
        normal /= np.maximum(np.linalg.norm(scores, axis=0), 1e-12)
        normal = normal.reshape(count, *self._errors.shape[1:])
        pick = _stratified if stratified else _at_random

        if isinstance(day_ahead, Forecast):
            shift = day_ahead.mean - day_ahead.quantiles.mean(axis=0)
            prices = pick(day_ahead.quantiles, normal[:, 0]) + shift
        else:
            prices = np.tile(day_ahead, (count, 1))
        spread = pick(self._errors[:, 1], normal[:, 1]) * self._spread_scale(prices)
        output_mw = {}
        for n, metered in enumerate(metered_of(self._site), start=2):
            expected, scale = self._expected_mw[metered.name]
            drawn = expected + scale * pick(self._errors[:, n], normal[:, n])
            output_mw[metered.name] = drawn.clip(0, rating_mw(metered))
        return Scenarios(prices, prices + spread, output_mw, self._hours)

    def _spread_scale(self, prices: Floats) -> Floats:
        return np.maximum(np.abs(prices), self._usual_price) ** _SPREAD_POWER


def _output_scale(expected_mw: Floats) -> Floats:
    """Errors shrink with the output, and all but vanish at night."""
    return np.sqrt(expected_mw + 1e-3 * np.nanmax(expected_mw) + 1e-9)


def _stratified(sample: Floats, normal: Floats) -> Floats:
    size, count = len(sample), len(normal)
    totals = np.vstack([np.zeros(sample.shape[1]), np.sort(sample, axis=0).cumsum(axis=0)])
    edges = np.linspace(0, size, count + 1)
    at_edges = np.array([np.interp(edges, np.arange(size + 1), column) for column in totals.T]).T
    means = np.diff(at_edges, axis=0) * count / size
    return np.take_along_axis(means, normal.argsort(axis=0).argsort(axis=0), axis=0)


def _at_random(sample: Floats, normal: Floats) -> Floats:
    rank = np.minimum((ndtr(normal) * len(sample)).astype(np.int64), len(sample) - 1)
    return np.take_along_axis(np.sort(sample, axis=0), rank, axis=0)
