"""What a storage's reserve awards leave it free to trade, now and without harm to later ones."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from voltbid import Awards, Floats, Intervals, ReserveProduct, Storage
from voltbid_strategies.hybrid_storage.plan import Plan


class Band(NamedTuple):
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
        plan: Plan,
        products: Sequence[ReserveProduct],
        days: Sequence[Awards],
    ) -> Self:
        """From the start of ``plan``, which ends with the first of ``days``, to the last's end."""
        fleet, own = plan.fleet, plan.units[storage.name]
        start, _, step_s = fleet.intervals
        first, size = days[0].intervals.position_of(start), fleet.intervals.size
        up_mw, up_mwh, raised_mw = _totals(storage, products, days, "up")[:, first:]
        down_mw, down_mwh, lowered_mw = _totals(storage, products, days, "down")[:, first:]
        transfer_mw = np.pad(own.transfer_mw, (0, len(up_mw) - size))
        grid_low_mw, grid_high_mw = np.clip(storage.grid_range_mw, *fleet.range_mw)
        low_mw = np.maximum(grid_low_mw + transfer_mw.clip(max=0), -storage.max_charge_mw)
        high_mw = np.minimum(grid_high_mw + transfer_mw.clip(min=0), storage.max_discharge_mw)
        low_mw, high_mw = (low_mw + down_mw).clip(max=0), (high_mw - up_mw).clip(min=0)
        deployed_mw, hours = raised_mw - lowered_mw, fleet.intervals.step_hours
        floor_mwh = storage.min_soc_mwh + _needed_mwh(
            up_mwh / storage.discharge_efficiency, -_drawn_mw(storage, low_mw + deployed_mw) * hours
        )
        ceiling_mwh = storage.max_soc_mwh - _needed_mwh(
            down_mwh * storage.charge_efficiency, _drawn_mw(storage, high_mw + deployed_mw) * hours
        )
        if fleet.may_transfer:
            # The plan may count on transfers tomorrow, which are not known here.
            planned = slice(1, size + 1)
            floor_mwh[planned] = np.minimum(floor_mwh[planned], own.soc_mwh)
            ceiling_mwh[planned] = np.maximum(ceiling_mwh[planned], own.soc_mwh)
        rows = (low_mw, high_mw, deployed_mw, floor_mwh, ceiling_mwh)
        return cls(start, step_s, *(row[: size + 1].tolist() for row in rows))

    def range_mw(self, storage: Storage, step: Intervals, soc_mwh: float) -> tuple[float, float]:
        """The lowest and highest output that end this one interval within the band."""
        index = (step.start - self.start) // self.step_s
        share = (step.end - self.start) / self.step_s - index

        def output_mw(edges_mwh: list[float]) -> float:
            end_mwh = (1 - share) * edges_mwh[index] + share * edges_mwh[index + 1]
            drawn_mw = (soc_mwh - end_mwh) / step.step_hours
            mw = min(drawn_mw * storage.discharge_efficiency, drawn_mw / storage.charge_efficiency)
            return min(max(mw - self.deployed_mw[index], self.low_mw[index]), self.high_mw[index])

        high_mw = output_mw(self.floor_mwh)
        return min(output_mw(self.ceiling_mwh), high_mw), high_mw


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
