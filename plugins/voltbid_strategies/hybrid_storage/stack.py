"""The other participants as the bidder sees them, and the prices its own quantities would set.

The operator's problems (Zhang 2026, 27-47) are merit orders, so their optimality conditions come
down to this: each market's price is that of the step on which the site's quantity leaves it.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import Any, NamedTuple, Self

import numpy as np

from voltbid import Floats, History, InputError, Intervals, MarketRules, format_utc

UP, DOWN = "up", "down"
_TOLERANCE_MW = 1e-7


class Offers(NamedTuple):
    """A value for each generator."""

    prices: Floats
    mw: Floats

    @classmethod
    def of(cls, offers: Sequence[Any]) -> Self:
        return cls(*np.array([(each.price, each.mw) for each in offers], dtype=np.float64).T)

    def cleared_mw(self, demand_mw: float) -> Floats:
        """Equal offers are taken in the order in which they are listed."""
        order = np.argsort(self.prices, kind="stable")
        before_mw = np.empty_like(self.mw)
        before_mw[order] = self.mw[order].cumsum() - self.mw[order]
        return np.clip(demand_mw - before_mw, 0.0, self.mw)

    def steps(self, demand_mw: float, low_mw: float, high_mw: float) -> Iterator["Step"]:
        """For each offer, the site's quantities from low to high that leave it the marginal one."""
        most_mw = demand_mw
        for rank, index in enumerate(np.argsort(self.prices, kind="stable")):
            least_mw = most_mw - self.mw.item(index)
            bounds_mw = max(least_mw, low_mw), min(most_mw, high_mw)
            if least_mw < most_mw and bounds_mw[0] <= bounds_mw[1] + _TOLERANCE_MW:
                yield Step(rank, self.prices.item(index), *bounds_mw)
            most_mw = least_mw
        if demand_mw == 0 and not self.mw.any():
            yield Step(0, 0.0)


class Step(NamedTuple):
    rank: int
    """Its place in the merit order."""
    price: float
    low_mw: float = 0.0
    high_mw: float = 0.0


class Regime(NamedTuple):
    """The site's up reserve, down reserve and real-time energy that give one trio of prices."""

    steps: tuple[Step, Step, Step]
    corners_mw: list[tuple[float, ...]]
    """The set is a polytope: a row for each vertex, and a column for each quantity."""


class Stack(NamedTuple):
    """One day of the market that the site faces."""

    energy: Offers
    up: Offers
    down: Offers
    real_time: Offers
    wind_price: float
    real_time_cap: float
    demand_mw: Floats
    wind_forecast_mw: Floats
    wind_mw: Floats
    up_required_mw: Floats
    down_required_mw: Floats

    @classmethod
    def read(
        cls, rules: MarketRules, history: History, intervals: Intervals, hindsight: bool = False
    ) -> Self:
        """Without ``hindsight``, wind is taken to blow as forecast."""
        market: Any = rules
        wind = "wind" if hindsight else "wind_forecast"
        names = ("demand", "wind_forecast", wind, "up_requirement", "down_requirement")
        demand, forecast, blown, up, down = (
            history[f"stack:{name}"].for_settlement(intervals) for name in names
        )
        energy, up_offers, down_offers, real_time = (
            Offers.of([getattr(each, offer) for each in market.generators])
            for offer in ("energy", UP, DOWN, "real_time")
        )
        cap = rules.price_cap if rules.real_time_price_cap is None else rules.real_time_price_cap
        short_mw = forecast - blown - up - real_time.mw.sum()
        for t in np.flatnonzero(short_mw > _TOLERANCE_MW)[:1]:
            raise InputError(
                f"{history['stack:wind'].origin}: at {format_utc(int(intervals.starts[t]))} wind "
                f"falls {short_mw[t]:g} MW further below its forecast than the generators can "
                "make up. Raise their real_time offers, or choose another day."
            )
        offers = (energy, up_offers, down_offers, real_time)
        return cls(*offers, market.wind_price, cap, demand, forecast, blown, up, down)

    def energy_steps(self, t: int, low_mw: float, high_mw: float) -> Iterator[Step]:
        offers = Offers(
            np.append(self.wind_price, self.energy.prices),
            np.append(self.wind_forecast_mw[t], self.energy.mw),
        )
        return offers.steps(self.demand_mw.item(t), low_mw, high_mw)

    def regimes(
        self, t: int, up_mw: float, down_mw: float, low_mw: float, high_mw: float
    ) -> Iterator[Regime]:
        """All that the site can reach with at most this reserve, and this real-time range.

        Reserve that the site takes from a generator leaves the real-time stack too (eqs. 41, 42).
        Within one step of each reserve stack, that moves the real-time steps linearly.
        """
        for up, down in product(
            self.up.steps(self.up_required_mw.item(t), 0.0, up_mw),
            self.down.steps(self.down_required_mw.item(t), 0.0, down_mw),
        ):
            prices, edges_mw = self._real_time_edges(t, up.low_mw, down.low_mw)
            _, after_up_mw = self._real_time_edges(t, up.high_mw, down.low_mw)
            _, after_down_mw = self._real_time_edges(t, up.low_mw, down.high_mw)
            # The edges as planes over the shares, from 0 to 1, of the two reserve steps.
            planes = np.column_stack([after_up_mw - edges_mw, after_down_mw - edges_mw, edges_mw])
            origin_mw = np.array([up.low_mw, down.low_mw, 0.0])
            sizes_mw = np.array([up.high_mw - up.low_mw, down.high_mw - down.low_mw, 1.0])
            upper, lower = planes[:-1], planes[1:]
            is_wide = np.abs(upper - lower).max(axis=1) >= _TOLERANCE_MW
            ranks = np.flatnonzero(
                (is_wide | (prices >= self.real_time_cap))
                & (upper[:, 2] + upper[:, :2].clip(min=0).sum(axis=1) >= low_mw - _TOLERANCE_MW)
                & (lower[:, 2] + lower[:, :2].clip(max=0).sum(axis=1) <= high_mw + _TOLERANCE_MW)
            )
            for rank in ranks.tolist():
                corners = _corners(lower[rank], upper[rank], low_mw, high_mw)
                corners_mw = set(map(tuple, (origin_mw + corners * sizes_mw).round(9).tolist()))
                yield Regime((up, down, Step(rank, prices.item(rank))), sorted(corners_mw))

    def _real_time_edges(self, t: int, up_mw: float, down_mw: float) -> tuple[Floats, Floats]:
        """The real-time prices, rising, and the site's quantities that bound their steps.

        A generator's down reserve, and spilt wind, count as called already and as on offer again.
        The last step has no width: there the others are spent, and the site names the price.
        """
        others_up_mw = self.up.cleared_mw(self.up_required_mw[t] - up_mw)
        others_down_mw = self.down.cleared_mw(self.down_required_mw[t] - down_mw)
        offered = np.r_[self.wind_price, self.energy.prices, self.real_time.prices]
        mw = np.r_[self.wind_mw[t], others_up_mw + others_down_mw, self.real_time.mw, 0.0]
        prices, level = np.unique(np.append(offered, self.real_time_cap), return_inverse=True)
        wanted_mw = self.wind_forecast_mw[t] + others_down_mw.sum()
        return prices, wanted_mw - np.r_[0.0, np.bincount(level, mw).cumsum()]


_TRIPLES = np.array(list(combinations(range(8), 3)))


def _corners(lower: Floats, upper: Floats, low_mw: float, high_mw: float) -> Floats:
    """The vertices of the space over the unit square that is between two planes and in a range."""
    faces = np.vstack([np.eye(3), -np.eye(3), [*-upper[:2], 1], [*lower[:2], -1]])
    limits = np.array([1, 1, high_mw, 0, 0, -low_mw, upper[2], -lower[2]])
    meeting = _TRIPLES[np.abs(np.linalg.det(faces[_TRIPLES])) > 1e-9]
    points = np.linalg.solve(faces[meeting], limits[meeting][..., None])[..., 0]
    corners: Floats = points[(points @ faces.T <= limits + _TOLERANCE_MW).all(axis=1)]
    return corners
