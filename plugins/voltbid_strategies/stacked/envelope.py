"""Real-time limits that keep every reserve award backed, restoring its charge in good time."""

import math
from collections.abc import Sequence

import numpy as np

from voltbid import (
    Availability,
    Context,
    Curve,
    Floats,
    Headroom,
    Intervals,
    Market,
    Storage,
    follow,
    output_drawing_mw,
)
from voltbid_strategies.shared.charge_value.obligations import (
    CALLED_MW,
    HELD_MWH,
    backing_in,
)


class SocEnvelope:
    """For one storage's ``obligations``, which have a row for each of ``intervals``.

    ``called_before_mw`` is the deployment of the day before, in which the first gates may close.
    """

    def __init__(
        self,
        market: Market,
        storage: Storage,
        intervals: Intervals,
        obligations: Floats,
        called_before_mw: Floats,
        available: Availability,
    ) -> None:
        self._storage, self._intervals, self._obligations = storage, intervals, obligations
        self._called_mw = np.append(called_before_mw, obligations[:, CALLED_MW])
        self._before = len(called_before_mw)
        rules = market.rules
        blind_minutes = rules.real_time_bid_minutes + rules.real_time_gate_minutes
        is_read_in_time = blind_minutes <= min(rules.real_time_bid_minutes, rules.day_ahead_minutes)
        self._blind = 0 if is_read_in_time else 2 * blind_minutes // rules.real_time_minutes
        self._tick_mw = 10.0**-rules.mw_decimals
        self._leak_mwh = (1 - storage.retention(intervals.step_hours)) * storage.usable_mwh
        headroom = Headroom(available, backing_in(obligations))
        self._low_mw, self._high_mw = headroom.output_range_mw
        self._floor_mwh, self._ceiling_mwh = headroom.soc_range_mwh
        needs_mwh = headroom.needs_ahead_mwh(storage, intervals.step_hours, self._leak_mwh)
        self._held_mwh, self._room_mwh = (each.tolist() for each in needs_mwh)

    def soc_range_mwh(self, start: int) -> tuple[float, float]:
        t = self._intervals.position_of(start)
        return self._floor_mwh.item(t), max(self._ceiling_mwh.item(t), self._floor_mwh.item(t))

    def mw_range(self, context: Context, earlier: Sequence[Curve]) -> tuple[float, float]:
        """For the bid that follows this gate's ``earlier`` ones, however the others clear."""
        storage, intervals = self._storage, self._intervals
        parts = context.intervals.step_s // intervals.step_s
        first = intervals.position_of(context.intervals.start) + parts * len(earlier)
        low_mw, high_mw = lowest_mw, highest_mw = self._low_mw[first], self._high_mw[first]
        called_mw = self._obligations[first, CALLED_MW]
        emptiest, fullest = self._openings_mwh(context, [c for c in earlier for _ in range(parts)])
        # The period's end comes first: a miss there lasts, when later awards leave no power free.
        for count in range(parts, 0, -1):
            least_mw, most_mw = (low_mw, high_mw) if count < parts else (-math.inf, math.inf)
            if held_mwh := self._held_mwh[first + count]:
                spare_mwh = (emptiest - storage.min_soc_mwh - held_mwh) / count - self._leak_mwh
                high_mw = min(high_mw, max(self._mw_drawing(spare_mwh) - called_mw, least_mw))
            if room_mwh := self._room_mwh[first + count]:
                excess_mwh = (fullest - storage.max_soc_mwh + room_mwh) / count
                low_mw = max(low_mw, min(self._mw_drawing(excess_mwh) - called_mw, most_mw))
        if storage.max_daily_cycles is not None:
            high_mw = min(high_mw, self._cycles_left_mw(context, first))
        low_mw, high_mw = self._narrowed(low_mw, high_mw, fullest - emptiest, first, parts)
        # The market rounds towards zero, which would leave a forced trade short.
        high_mw = max(high_mw - self._tick_mw * (high_mw < -1e-6), lowest_mw)
        low_mw = min(low_mw + self._tick_mw * (low_mw > 1e-6), highest_mw)
        if low_mw > high_mw:
            low_mw = high_mw = (low_mw + high_mw) / 2
        return float(low_mw), float(high_mw)

    def _narrowed(
        self, low_mw: float, high_mw: float, doubt_mwh: float, first: int, parts: int
    ) -> tuple[float, float]:
        """Later bids are due before this one's outcome is read, and must suit every outcome."""
        unread = slice(first + parts + 1, first + parts + self._blind + 1)
        pairs = zip(self._held_mwh[unread], self._room_mwh[unread], strict=True)
        reserved_mwh = max((held + room for held, room in pairs if held and room), default=0.0)
        if not reserved_mwh or low_mw >= high_mw:
            return low_mw, high_mw
        play_mwh = max(self._storage.usable_mwh - reserved_mwh - doubt_mwh, 0.0)
        share = min(self._mw_drawing(play_mwh / parts) / (high_mw - low_mw), 1.0)
        resting_mw = min(max(low_mw, 0.0), high_mw)
        return (
            resting_mw + share * (low_mw - resting_mw),
            resting_mw + share * (high_mw - resting_mw),
        )

    def _openings_mwh(self, context: Context, earlier: Sequence[Curve]) -> tuple[float, float]:
        """The least and the most charge that the standing curves, and then these, can leave."""
        storage, intervals = self._storage, self._intervals
        measured_at, soc_mwh = context.measured_soc(storage)
        standing = context.standing_curves(storage.name)
        waiting = range(measured_at, context.intervals.start, intervals.step_s)
        curves = [*(standing.get(start, Curve.fixed(0)) for start in waiting), *earlier]
        if not curves:
            return soc_mwh, soc_mwh
        first = self._before + intervals.position_of(context.intervals.start) - len(waiting)
        called_mw = self._called_mw.take(first + np.arange(len(curves)), mode="clip")
        end = measured_at + len(curves) * intervals.step_s
        available = context.history.availability(
            storage, Intervals(measured_at, end, intervals.step_s)
        )
        emptiest, fullest = (
            follow(
                storage,
                soc_mwh,
                called_mw + [c.mw[side] for c in curves],
                intervals.step_hours,
                available=available,
            )
            for side in (-1, 0)
        )
        return emptiest.soc_mwh.item(-1), fullest.soc_mwh.item(-1)

    def _cycles_left_mw(self, context: Context, first: int) -> float:
        """What may be sold without using the discharge that the day's reserves could call for."""
        storage, intervals = self._storage, self._intervals
        day_end = context.history.clock.day_ahead_intervals(context.day).end
        rest = self._obligations[first : intervals.position_of(day_end)]
        called_mwh = rest[:, CALLED_MW].clip(0).cumsum() * intervals.step_hours
        promised_mwh = (rest[:, HELD_MWH] * storage.discharge_efficiency + called_mwh).max()
        if not promised_mwh:
            return storage.max_discharge_mw
        left_mwh = context.discharge_left_mwh(storage) - promised_mwh
        measured_at, _ = context.measured_soc(storage)
        unmeasured_hours = (context.intervals.end - measured_at) / 3600
        # With none to spare, buying as much as is called keeps deployment off the count.
        return max(float(left_mwh) / unmeasured_hours, -max(rest.item(0, CALLED_MW), 0.0))

    def _mw_drawing(self, mwh: float) -> float:
        return float(output_drawing_mw(self._storage, mwh, self._intervals.step_hours))
