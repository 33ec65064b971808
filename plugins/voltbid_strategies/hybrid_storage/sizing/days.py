"""The days that a study plans."""

from collections.abc import Sequence
from datetime import date
from typing import NamedTuple, Self

import numpy as np

from voltbid import Desk, Floats, InputError, Intervals, ReserveProduct, days_between
from voltbid_strategies.hybrid_storage.bank import Bank
from voltbid_strategies.hybrid_storage.plan import DayModel, Prices
from voltbid_strategies.hybrid_storage.price_maker import PriceMakerModel
from voltbid_strategies.hybrid_storage.price_taker import PriceTakerModel
from voltbid_strategies.hybrid_storage.stack import Stack
from voltbid_strategies.shared.reserve_history import expected_products

_STACK_SERIES = ("stack:demand", "stack:wind_forecast", "stack:wind")


class StudyDay(NamedTuple):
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
