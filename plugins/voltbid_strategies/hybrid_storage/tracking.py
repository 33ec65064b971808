"""Real-time curves that steer each storage along a plan."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from voltbid import Awards, Curve, Floats, Intervals, ReserveProduct, Storage, follow
from voltbid_strategies.hybrid_storage.offers import refill_cost, resale_value
from voltbid_strategies.hybrid_storage.plan import Plan


class Track(NamedTuple):
    """One storage's plan in plain lists, so that the strategy's memory can hold it."""

    start: int
    step_s: int
    soc_mwh: list[float]
    """At the edges of the intervals."""
    output_mw: list[float]
    transfer_mw: list[float]
    price: list[float]
    """Expected in real time."""

    @classmethod
    def of(cls, plan: Plan, deployment_is_bid: bool) -> dict[str, Self]:
        """By storage. A price taker's deployment comes on top of its curve, so it is left out."""
        start, _, step_s = plan.fleet.intervals
        tracks = {}
        for unit in plan.fleet.units:
            own = plan.units[unit.storage.name]
            tracks[unit.storage.name] = cls(
                start,
                step_s,
                [unit.opening_soc_mwh, *own.soc_mwh.tolist()],
                (own.output_mw - (0.0 if deployment_is_bid else own.real_time_mw)).tolist(),
                own.transfer_mw.tolist(),
                plan.prices.real_time.tolist(),
            )
        return tracks

    def position_of(self, instant: int) -> int:
        return (instant - self.start) // self.step_s

    def drift_mwh(self, instant: int, soc_mwh: float) -> float:
        """How far the charge is above the plan's."""
        return soc_mwh - _between(self.soc_mwh, (instant - self.start) / self.step_s)

    def wanted_mw(self, instant: int, soc_mwh: float, hours: float) -> float:
        """The planned output, and what undoes the drift. What losses leave is undone next time."""
        return self.output_mw[self.position_of(instant)] + self.drift_mwh(instant, soc_mwh) / hours


class Band(NamedTuple):
    """What one storage's reserve awards leave it free to do, now and without harm to later ones."""

    start: int
    step_s: int
    low_mw: list[float]
    high_mw: list[float]
    deployed_mw: list[float]
    floor_mwh: list[float]
    """At the edges of the intervals."""
    ceiling_mwh: list[float]

    @classmethod
    def of(
        cls,
        storage: Storage,
        range_mw: tuple[float, float],
        products: Sequence[ReserveProduct],
        days: Sequence[Awards],
    ) -> Self:
        up_mw, up_mwh, raised_mw = _totals(storage, products, days, "up")
        down_mw, down_mwh, lowered_mw = _totals(storage, products, days, "down")
        low_mw = np.minimum(range_mw[0] + down_mw, 0.0)
        high_mw = np.maximum(range_mw[1] - up_mw, 0.0)
        deployed_mw = raised_mw - lowered_mw
        start, _, step_s = intervals = days[0].intervals
        floor_mwh = _needed_mwh(
            up_mwh / storage.discharge_efficiency,
            -_drawn_mw(storage, low_mw + deployed_mw) * intervals.step_hours,
        )
        room_mwh = _needed_mwh(
            down_mwh * storage.charge_efficiency,
            _drawn_mw(storage, high_mw + deployed_mw) * intervals.step_hours,
        )
        edges = (storage.min_soc_mwh + floor_mwh, storage.max_soc_mwh - room_mwh)
        return cls(start, step_s, *(a.tolist() for a in (low_mw, high_mw, deployed_mw, *edges)))

    def range_mw(
        self, storage: Storage, start: int, step_s: int, soc_mwh: float
    ) -> tuple[float, float]:
        """The outputs that end the interval from ``start`` within the band."""
        index, hours = (start - self.start) // self.step_s, step_s / 3600
        end = (start + step_s - self.start) / self.step_s

        def output_mw(edges_mwh: list[float]) -> float:
            drawn_mw = (soc_mwh - _between(edges_mwh, end)) / hours
            mw = min(drawn_mw * storage.discharge_efficiency, drawn_mw / storage.charge_efficiency)
            return min(max(mw - self.deployed_mw[index], self.low_mw[index]), self.high_mw[index])

        high_mw = output_mw(self.floor_mwh)
        return min(output_mw(self.ceiling_mwh), high_mw), high_mw


def price_taker_curves(
    storage: Storage, track: Track, band: Band, prices: Floats, period: Intervals, soc_mwh: float
) -> Iterator[Curve]:
    """Follow the plan while that pays, and go to the band's edge at prices beyond the day's."""
    cheapest, dearest = float(prices.min()), float(prices.max())
    sell_from, buy_until = refill_cost(storage, cheapest), resale_value(storage, dearest)
    for start in range(*period):
        index, hours = track.position_of(start), period.step_hours
        low_mw, high_mw = band.range_mw(storage, start, period.step_s, soc_mwh)
        transfer_mw = track.transfer_mw[index]
        low_mw, high_mw = low_mw + min(transfer_mw, 0.0), high_mw + max(transfer_mw, 0.0)
        rest_mw, wanted_mw = (
            min(max(mw, low_mw), high_mw)
            for mw in (transfer_mw, track.wanted_mw(start, soc_mwh, hours))
        )
        # The plan may trade at a loss to back a reserve, so its own price is always good enough.
        if wanted_mw > rest_mw:
            planned_limit = min(sell_from, track.price[index])
        else:
            planned_limit = max(buy_until, track.price[index])
        levels_mw = (low_mw, *sorted((rest_mw, wanted_mw)), high_mw)
        limits = (
            min(cheapest, buy_until, planned_limit),
            planned_limit,
            max(dearest, sell_from, planned_limit),
        )
        yield _staircase(levels_mw, limits)
        soc_mwh = follow(storage, soc_mwh, [wanted_mw], hours).soc_mwh.item()


def price_maker_curves(
    storage: Storage, track: Track, awards: Awards, tick: float, period: Intervals, soc_mwh: float
) -> Iterator[Curve]:
    """Deliver what physics allows of the award, and move to the plan at its price, less a tick."""
    low_mw, high_mw = storage.grid_range_mw
    for start in range(*period):
        index, hours = track.position_of(start), period.step_hours
        transfer_mw = track.transfer_mw[index]
        traded_mw = min(max(track.wanted_mw(start, soc_mwh, hours) - transfer_mw, low_mw), high_mw)
        rest, wanted = (
            follow(storage, soc_mwh, [mw + transfer_mw], hours)
            for mw in (awards.mw_at(start, storage.name), traded_mw)
        )
        rest_mw, wanted_mw = rest.mw.item(), wanted.mw.item()
        limit = track.price[index] + (-tick if wanted_mw > rest_mw else tick)
        yield _staircase(sorted((rest_mw, wanted_mw)), [limit])
        soc_mwh = wanted.soc_mwh.item()


def _staircase(levels_mw: Sequence[float], limits: Sequence[float]) -> Curve:
    """A step from each level to the next, at each limit."""
    steps = zip(limits, pairwise(levels_mw), strict=True)
    return Curve(*zip(*((limit, mw) for limit, pair in steps for mw in pair), strict=True))


def _between(edges: Sequence[float], position: float) -> float:
    index = min(int(position), len(edges) - 2)
    return edges[index] + (position - index) * (edges[index + 1] - edges[index])


def _totals(
    storage: Storage, products: Sequence[ReserveProduct], days: Sequence[Awards], direction: str
) -> Floats:
    """Rows of the MW awarded in one direction, the MWh to hold for them, and the MW called."""
    totals = [np.zeros((3, awards.intervals.size)) for awards in days]
    for total, awards in zip(totals, days, strict=True):
        for product in products:
            if product.direction == direction:
                per_mw = (1.0, product.hold_hours_on(awards.day), product.deployment)
                total += np.outer(per_mw, awards.mw_of(storage.name, product.name))
    rows: Floats = np.hstack(totals)
    return rows


def _drawn_mw(storage: Storage, mw: Floats) -> Floats:
    return mw * np.where(mw > 0, 1 / storage.discharge_efficiency, storage.charge_efficiency)


def _needed_mwh(held_mwh: Floats, gain_mwh: Floats) -> Floats:
    """At each edge, the least from which every later hold is met, gaining at most so much."""
    needed_mwh: Floats = np.maximum(np.r_[held_mwh, 0.0], np.r_[0.0, held_mwh])
    for index in reversed(range(len(held_mwh))):
        needed_mwh[index] = max(needed_mwh[index], needed_mwh[index + 1] - gain_mwh[index])
    return needed_mwh
