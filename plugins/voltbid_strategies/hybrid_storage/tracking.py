"""Real-time curves that steer each storage along a plan, within what its reserves leave free."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from voltbid import (
    Awards,
    Backing,
    Curve,
    Fees,
    Headroom,
    History,
    Intervals,
    ReserveProduct,
    Storage,
    follow,
    output_drawing_mw,
)
from voltbid_strategies.hybrid_storage.offers import refill_cost, resale_value
from voltbid_strategies.hybrid_storage.plan import HybridPlan


class SocEnvelope(NamedTuple):
    """In plain lists, so that the strategy's memory can hold it."""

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
        plan: HybridPlan,
        products: Sequence[ReserveProduct],
        days: Sequence[Awards],
        history: History,
    ) -> Self:
        """From the start of ``plan``, which ends with the first of ``days``, to the last's end."""
        bank, own = plan.bank, plan.units[storage.name]
        start, step_s = bank.intervals.start, bank.intervals.step_s
        first, size = days[0].intervals.position_of(start), bank.intervals.size
        by_day = (Backing.of_awards(storage, awards, products) for awards in days)
        due = Backing(*(np.hstack(rows)[first:] for rows in zip(*by_day, strict=True)))
        transfer_mw = np.pad(own.transfer_mw, (0, len(due.up_mw) - size))
        grid_low_mw, grid_high_mw = np.clip(storage.grid_range_mw, *bank.range_mw)
        if beside := bank.neighbours:
            plant_mw, load_mw = (np.pad(mw, (0, len(due.up_mw) - size)) for mw in beside[:2])
            low_mw, high_mw = storage.grid_range_mw
            grid_low_mw = np.clip(bank.range_mw[0] - plant_mw + load_mw, low_mw, 0)
            grid_high_mw = np.minimum(bank.range_mw[1] + load_mw, high_mw)
        available = history.availability(
            storage, replace(bank.intervals, end=days[-1].intervals.end)
        )
        reachable = available._replace(
            charge_mw=np.minimum(-grid_low_mw - transfer_mw.clip(max=0), available.charge_mw),
            discharge_mw=np.minimum(grid_high_mw + transfer_mw.clip(min=0), available.discharge_mw),
        )
        headroom = Headroom(reachable, due)
        held_mwh, room_mwh = headroom.needs_ahead_mwh(storage, bank.intervals.step_hours)
        floor_mwh, ceiling_mwh = storage.min_soc_mwh + held_mwh, storage.max_soc_mwh - room_mwh
        if bank.may_transfer:
            # The plan may count on transfers tomorrow, which are not known here.
            planned = slice(1, size + 1)
            floor_mwh[planned] = np.minimum(floor_mwh[planned], own.soc_mwh)
            ceiling_mwh[planned] = np.maximum(ceiling_mwh[planned], own.soc_mwh)
        rows = (*headroom.output_range_mw, due.called_mw, floor_mwh, ceiling_mwh)
        return cls(start, step_s, *(row[: size + 1].tolist() for row in rows))

    def range_mw(self, storage: Storage, step: Intervals, soc_mwh: float) -> tuple[float, float]:
        """The lowest and highest output that end this one interval within the envelope."""
        index = (step.start - self.start) // self.step_s
        share = (step.end - self.start) / self.step_s - index

        def output_mw(edges_mwh: list[float]) -> float:
            end_mwh = (1 - share) * edges_mwh[index] + share * edges_mwh[index + 1]
            mw = float(output_drawing_mw(storage, soc_mwh - end_mwh, step.step_hours))
            return min(max(mw - self.deployed_mw[index], self.low_mw[index]), self.high_mw[index])

        high_mw = output_mw(self.floor_mwh)
        return min(output_mw(self.ceiling_mwh), high_mw), high_mw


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
    def of(cls, plan: HybridPlan, deployment_is_bid: bool) -> dict[str, Self]:
        """By storage. A price taker's deployment comes on top of its curve, so it is left out."""
        start, step_s = plan.bank.intervals.start, plan.bank.intervals.step_s
        tracks = {}
        for unit in plan.bank.units:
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
        index, into_s = divmod(instant - self.start, self.step_s)
        before_mwh, after_mwh = self.soc_mwh[index : index + 2]
        return soc_mwh - before_mwh - (after_mwh - before_mwh) * into_s / self.step_s

    def wanted_mw(self, instant: int, soc_mwh: float, hours: float) -> float:
        """The planned output, and what undoes the drift. What losses leave is undone next time."""
        return self.output_mw[self.position_of(instant)] + self.drift_mwh(instant, soc_mwh) / hours


def price_taker_curves(
    storage: Storage,
    track: Track,
    envelope: SocEnvelope,
    prices: Sequence[float],
    period: Intervals,
    soc_mwh: float,
    tick: float,
    fees: Fees,
) -> Iterator[Curve]:
    """Follow the plan while that pays, and go to the envelope's edge at prices beyond the day's."""
    cheapest, dearest = min(prices) - tick, max(prices) + tick
    for start in period.starts.tolist():
        due = fees.at(period.position_of(start))
        sell_from, buy_until = (
            refill_cost(storage, cheapest, due),
            resale_value(storage, dearest, due),
        )
        index, hours = track.position_of(start), period.step_hours
        step = Intervals(start, start + period.step_s, period.step_s)
        low_mw, high_mw = envelope.range_mw(storage, step, soc_mwh)
        rest_mw, wanted_mw = (
            min(max(mw, low_mw), high_mw)
            for mw in (track.transfer_mw[index], track.wanted_mw(start, soc_mwh, hours))
        )
        if storage.max_daily_cycles is not None:
            # Shedding spare charge would spend discharge that the plan keeps for a dearer hour.
            wanted_mw = min(wanted_mw, max(track.output_mw[index], rest_mw))
        # The plan may trade at a loss to back a reserve, so its own price is always good enough.
        if wanted_mw > rest_mw:
            planned_limit = min(sell_from, track.price[index] - tick)
        else:
            planned_limit = max(buy_until, track.price[index] + tick)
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
    for start, mwh, wanted_mw in along(storage, track, period, soc_mwh):
        index = track.position_of(start)
        awarded_mw = awards.mw_at(start, storage.name) + track.transfer_mw[index]
        rest_mw = follow(storage, mwh, [awarded_mw], period.step_hours).mw.item()
        limit = track.price[index] + (-tick if wanted_mw > rest_mw else tick)
        yield _staircase(sorted((rest_mw, wanted_mw)), [limit])


def along(
    storage: Storage, track: Track, period: Intervals, soc_mwh: float
) -> Iterator[tuple[int, float, float]]:
    """Each interval's start, opening charge and output, on the plan as far as physics allows."""
    hours = period.step_hours
    for start in period.starts.tolist():
        low_mw, high_mw = np.add(storage.grid_range_mw, track.transfer_mw[track.position_of(start)])
        wanted_mw = min(max(track.wanted_mw(start, soc_mwh, hours), low_mw), high_mw)
        given = follow(storage, soc_mwh, [wanted_mw], hours)
        yield start, soc_mwh, given.mw.item()
        soc_mwh = given.soc_mwh.item()


def _staircase(levels_mw: Sequence[float], limits: Sequence[float]) -> Curve:
    """A step from each level to the next, at each limit."""
    steps = zip(limits, pairwise(levels_mw), strict=True)
    return Curve(*zip(*((limit, mw) for limit, pair in steps for mw in pair), strict=True))
