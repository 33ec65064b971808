"""What a daily cycle limit takes from the worth of each real-time move."""

from typing import NamedTuple, Self

import numpy as np
import scipy

from voltbid import Floats, Intervals
from voltbid_strategies.shared.charge_value.allowance import allowance_values
from voltbid_strategies.shared.charge_value.price_states import PriceStates
from voltbid_strategies.shared.colocated.values import DynamicProgram, Moves

_SEGMENTS = 40


class LimitCost(NamedTuple):
    """A fixed shadow price would let the allowance lapse whenever real time runs below plan."""

    program: DynamicProgram
    day: Intervals
    table: Floats
    """The limited value less the free one: by edge of the day, of charge and of allowance."""

    @classmethod
    def of(
        cls, program: DynamicProgram, day: Intervals, prices: Floats, end_values: Floats
    ) -> Self:
        """For the storage alone, at ``prices`` for each of ``day``'s real-time intervals."""
        storage = program.storage
        edges_mwh = np.linspace(storage.min_soc_mwh, storage.max_soc_mwh, _SEGMENTS + 1)
        slopes = np.diff(np.interp(edges_mwh, program.grid_mwh, end_values)) / np.diff(edges_mwh)
        states = PriceStates(prices[:, None], np.ones((day.size, 1, 1)), np.ones(1), slopes[None])
        limited, free = (
            allowance_values(storage, day.step_hours, states, cycles)[..., 0]
            for cycles in (storage.max_daily_cycles, None)
        )
        return cls(program, day, limited - free)

    def applied(self, moves: Moves, period: Intervals, discharged_mwh: float) -> Moves:
        """``moves`` for ``period``, each less what the limit then costs later in the day."""
        storage, hours = self.program.storage, period.step_hours
        left_mwh = storage.daily_discharge_mwh - discharged_mwh - moves.mw.clip(0) * hours
        usable_mwh = moves.soc_mwh - storage.min_soc_mwh, left_mwh / storage.discharge_efficiency
        places = np.array(usable_mwh) * (_SEGMENTS / storage.usable_mwh)
        table = self.table[self.day.position_of(period.end)]
        costs = scipy.ndimage.map_coordinates(table, places, order=1, mode="nearest")
        return moves._replace(worth=moves.worth + costs / hours)
