"""What awards, outages, fees, tapers, plants and the owner's limits change in the value of charge.

The chain values a free storage. The same recursion with and without these gives the difference.
"""

import math
from datetime import timedelta

import numpy as np

from voltbid import Context, Floats, Intervals, Market, Storage, StressLimit
from voltbid_strategies.shared.charge_value.committed_value import CommittedValue
from voltbid_strategies.shared.charge_value.curves import ChargeValues
from voltbid_strategies.shared.charge_value.neighbours import Neighbours
from voltbid_strategies.shared.charge_value.obligations import (
    EXPORT_FEE,
    HELD_MWH,
    IMPORT_FEE,
    ROOM_MWH,
    standing_obligations,
)
from voltbid_strategies.shared.charge_value.timeline import reference_end
from voltbid_strategies.shared.charge_value.valuer import Valuer
from voltbid_strategies.shared.terms import outage_digest


class ValueShifts:
    """For one storage. It solves again when awards, day-ahead prices or outages are published."""

    def __init__(
        self, market: Market, storage: Storage, valuer: Valuer, extra_loss_weight: float = 0.0
    ) -> None:
        self._site, self._storage, self._valuer = market.site, storage, valuer
        self._extra_loss_weight = extra_loss_weight
        is_limited = self._site.limits.price_range != (-math.inf, math.inf)
        self._neighbours = Neighbours.of(self._site, storage)
        self._stress = StressLimit(market) if market.max_stress_loss < math.inf else None
        self._is_never_free = bool(
            is_limited or self._site.fee or storage.taper_lines or self._neighbours
        )
        self._key: object = None
        self._awarded: Floats | None = None

    def applied(
        self,
        context: Context,
        worth: ChargeValues,
        start: int,
        end: int,
        awarded: Floats | None = None,
    ) -> ChargeValues:
        """``worth``, which is for the period from ``start`` to ``end``, with the shifts added.

        ``awarded`` holds the obligations of any awards, from the start of the day being bid.
        """
        outages, floor_mwh = outage_digest(context, self._site), np.zeros(0)
        if self._stress:
            days = context.history.clock.real_time_intervals(
                context.day, context.day + timedelta(1)
            )
            floor_mwh = self._stress.floor_mwh(context, self._storage.name, days)
        is_free = not (outages or self._is_never_free or floor_mwh.any())
        if is_free and awarded is None:
            return worth
        if self._neighbours:
            worth = worth._replace(
                line=self._neighbours.next(context, context.intervals.position_of(start))
            )
        key = (context.day, reference_end(context.history), outages, floor_mwh.tobytes())
        if key != self._key or awarded is not self._awarded:
            self._intervals = self._horizon(context, is_free, awarded)
            self._shifts = self._solve(context, awarded, floor_mwh)
            self._key, self._awarded = key, awarded
        shifts = self._shifts[self._intervals.span(start, end)]
        return worth._replace(values=worth.shifted(shifts.sum(axis=0) / len(shifts)))

    def _horizon(self, context: Context, is_free: bool, awarded: Floats | None) -> Intervals:
        """Today, and tomorrow once it has awards or prices that matter."""
        clock = context.history.clock
        today = clock.real_time_intervals(context.day)
        has_awards = awarded is not None and len(awarded) > today.size
        has_prices = not is_free and reference_end(context.history) > today.end
        return clock.real_time_intervals(
            context.day, context.day + timedelta(has_awards or has_prices)
        )

    def _solve(self, context: Context, awarded: Floats | None, floor_mwh: Floats) -> Floats:
        """By interval, price state and segment."""
        storage, intervals = self._storage, self._intervals
        obligations = standing_obligations(context, self._site, storage, intervals)
        if awarded is not None:
            obligations[: len(awarded)] += awarded
        if len(floor_mwh):
            obligations[:, HELD_MWH] = np.maximum(
                obligations[:, HELD_MWH], floor_mwh[: intervals.size]
            )
        line = self._neighbours.ahead(context, intervals) if self._neighbours else None
        if line:
            obligations[:, [IMPORT_FEE, EXPORT_FEE]] = 0.0
        states = self._valuer.price_states(context, intervals.start, intervals.end)
        terms = intervals.step_hours, states, self._extra_loss_weight
        bound = CommittedValue.of(storage, *terms, self._site.limits.price_range)
        free = CommittedValue.of(storage.replace(charge_taper=None, discharge_taper=None), *terms)
        bound_values, free_values = (
            each.solve(states.prices, states.transitions, own, each.closing(states), beside)
            for each, own, beside in (
                (bound, obligations, line),
                (free, np.zeros_like(obligations), None),
            )
        )
        shifts = np.diff(bound_values[1:] - free_values[1:], axis=1) / bound.segment_mwh
        # The reserved segments are guarded apart. Their steep values would spill into nearby bids.
        held, room = np.ceil(obligations[:, [HELD_MWH, ROOM_MWH]].T / bound.segment_mwh - 1e-6)
        segments = np.arange(shifts.shape[1])
        nearest = segments.clip(held[:, None], np.maximum(segments[-1] - room[:, None], 0))
        return np.take_along_axis(shifts.transpose(0, 2, 1), nearest.astype(int)[:, None], axis=2)
