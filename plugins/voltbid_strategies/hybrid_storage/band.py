"""What a storage's reserve awards leave it free to trade, now and without harm to later ones."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from voltbid import (
    Awards,
    Backing,
    Headroom,
    History,
    Intervals,
    ReserveProduct,
    Storage,
    output_drawing_mw,
)
from voltbid_strategies.hybrid_storage.plan import HybridPlan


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
        """The lowest and highest output that end this one interval within the band."""
        index = (step.start - self.start) // self.step_s
        share = (step.end - self.start) / self.step_s - index

        def output_mw(edges_mwh: list[float]) -> float:
            end_mwh = (1 - share) * edges_mwh[index] + share * edges_mwh[index + 1]
            mw = float(output_drawing_mw(storage, soc_mwh - end_mwh, step.step_hours))
            return min(max(mw - self.deployed_mw[index], self.low_mw[index]), self.high_mw[index])

        high_mw = output_mw(self.floor_mwh)
        return min(output_mw(self.ceiling_mwh), high_mw), high_mw
