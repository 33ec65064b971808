"""What a daily cycle limit adds to the price of a sale, and takes from the value of charge.

The day's remaining allowance joins the charge as a second state of a dynamic program on the
chain. Its difference from the same program without a limit corrects the values.
"""

import numpy as np

from voltbid import Context, Floats, Storage
from voltbid_strategies.shared.charge_value.allowance import allowance_values
from voltbid_strategies.shared.charge_value.curves import ChargeValues
from voltbid_strategies.shared.charge_value.timeline import reference_end
from voltbid_strategies.shared.charge_value.valuer import Valuer


class Ration:
    """For one storage. It solves each day again when more day-ahead prices are published."""

    def __init__(self, storage: Storage, valuer: Valuer) -> None:
        self._storage, self._valuer = storage, valuer
        self._key: object = None

    def applied(self, context: Context, worth: ChargeValues, start: int, end: int) -> ChargeValues:
        """``worth``, which is for the period from ``start`` to ``end``, within the cycle limit."""
        storage = self._storage
        if storage.max_daily_cycles is None:
            return worth
        if (key := (context.day, reference_end(context.history))) != self._key:
            self._day = day = context.history.clock.real_time_intervals(context.day)
            price_states = self._valuer.price_states(context, day.start, day.end)
            self._limited = allowance_values(
                storage, day.step_hours, price_states, storage.max_daily_cycles
            )
            self._free = np.diff(
                allowance_values(storage, day.step_hours, price_states)[:, :, 0], axis=1
            )
            self._key = key
        row = (self._day.position_of(start) + self._day.position_of(end - 1)) // 2 + 1
        limited, free = self._limited[row], self._free[row]
        per_mwh = len(free) / storage.usable_mwh
        left_mwh = context.discharge_left_mwh(storage)
        left = left_mwh / storage.discharge_efficiency * per_mwh
        position = (context.soc_mwh(storage) - storage.min_soc_mwh) * per_mwh
        # A sale spends allowance with the charge, so it moves along the table's diagonal.
        buying = _read(np.diff(limited, axis=0), np.full(len(free), left))
        left_at = np.arange(len(free), dtype=np.float64) + (left - position)
        selling = _read(limited[1:, 1:] - limited[:-1, :-1], left_at)
        return worth._replace(
            values=worth.shifted((buying - free).T * per_mwh),
            sale_values=worth.shifted((selling - free).T * per_mwh),
        )


def _read(table: Floats, columns: Floats) -> Floats:
    """Each row of ``table`` at its own fractional column, or the nearest that there is."""
    rows, last = np.arange(len(table)), table.shape[1] - 1
    columns = columns.clip(0, last)
    below = columns.astype(np.int64)
    low, high = table[rows, below], table[rows, np.minimum(below + 1, last)]
    read: Floats = low + (columns - below)[:, None] * (high - low)
    return read
