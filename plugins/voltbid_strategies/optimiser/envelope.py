"""What awards, outages and the line leave a storage in real time, and how it keeps within that."""

import math
from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from functools import cached_property

import numpy as np

from voltbid import (
    Backing,
    Bid,
    Context,
    Curve,
    Floats,
    Headroom,
    Intervals,
    Market,
    Storage,
    days_between,
    follow,
    output_drawing_mw,
)
from voltbid_strategies.optimiser.holdings import Holdings
from voltbid_strategies.shared.terms import outage_digest


class Obligations:
    """One storage's, in each real-time interval from the day being bid to ``last_day``."""

    def __init__(self, context: Context, market: Market, storage: Storage, last_day: date) -> None:
        self.market, self.storage, self.last_day = market, storage, last_day
        clock, history = market.clock, context.history
        self.intervals = clock.real_time_intervals(context.day, last_day)
        self.available = history.availability(storage, self.intervals)
        backings, energy_mw = [], []
        # The first gates of a day may close in the day before.
        for day in map(
            clock.real_time_intervals, days_between(context.day - timedelta(1), last_day)
        ):
            held = Holdings.of(context, market, storage, day)
            backings.append(
                held.backing(storage, history.availability(storage, day), day.step_hours)
            )
            energy_mw.append(held.energy_mw)
        self.called_before_mw, self.energy_mw = backings[0].called_mw, np.hstack(energy_mw[1:])
        self.backing = _beyond_tapers(storage, Backing(*np.hstack(backings[1:])))
        self.has_reserves = bool(self.backing.up_mw.any() or self.backing.down_mw.any())
        self.is_short = bool(np.any(self.energy_mw > self.available.discharge_mw + 1e-6))
        """Whether an outage rules out a sale."""
        self.share = 1.0
        """Of the site's plants and line."""
        self.site_backing = self.backing

    @cached_property
    def envelope(self) -> "SocEnvelope":
        return SocEnvelope(self)


class SiteObligations:
    """Every storage's. They are worked out again when there are new awards or outages."""

    def __init__(self, market: Market, storages: Sequence[Storage], shares_line: bool) -> None:
        self._market, self._storages, self._shares_line = market, storages, shares_line
        self._key: object = None

    def at(self, context: Context, last_day: date) -> list[Obligations]:
        market, step_s = self._market, self._market.clock.award_step_s
        awards = [context.awards(day, step_s).entries for day in (context.day, last_day)]
        occasion = None if context.gate.is_real_time else context.gate
        key = context.day, last_day, occasion, awards, outage_digest(context, market.site)
        if key != self._key:
            self._due = [Obligations(context, market, each, last_day) for each in self._storages]
            self._key = key
            if self._shares_line and len(self._due) > 1:
                self._share_line()
        return self._due

    def _share_line(self) -> None:
        """What reserves leave of it goes by the power that they and outages leave each storage."""
        site, all_due = self._market.site, self._due
        total = Backing(*np.sum([due.backing for due in all_due], axis=0))
        free_mw = np.abs([Headroom(due.available, due.backing).output_range_mw for due in all_due])
        line_mw = np.abs(
            total.free_range_mw(site.connection.site_range_mw[0], site.connection.max_export_mw)
        )
        kept = np.minimum(line_mw / free_mw.sum(axis=0).clip(1e-9), 1)
        powers_mw = np.array([np.mean(due.available.discharge_mw) for due in all_due]).clip(1e-6)
        for due, own_mw, share in zip(all_due, free_mw, powers_mw / powers_mw.sum(), strict=True):
            due.share, due.site_backing = share, total
            if not (site.renewable or site.load) and (kept < 1).any():
                held_mw = due.backing.down_mw, due.backing.up_mw
                due.available = due.available.within(*(held_mw + own_mw * kept))


def delivering_bids(context: Context, all_due: Sequence[Obligations]) -> Iterator[Bid]:
    """Each energy award, or the nearest output that keeps the reserves backed."""
    for due in (each for each in all_due if each.has_reserves):
        curves: list[Curve] = []
        for start, _ in context.periods:
            low_mw, high_mw = due.envelope.mw_range(context, curves)
            awarded_mw = context.awards().mw_at(start, due.storage.name)
            curves.append(Curve.fixed(min(max(awarded_mw, low_mw), high_mw)))
        yield from context.bids(due.storage.name, curves)


def _beyond_tapers(storage: Storage, backing: Backing) -> Backing:
    """A reserve must also stay out of a taper, the further the more of the power it takes."""
    held_mwh, room_mwh = backing.held_mwh, backing.room_mwh
    if (taper := storage.discharge_taper) and taper.from_mw:
        depth_mwh = taper.from_soc * storage.energy_mwh - storage.min_soc_mwh
        held_mwh = held_mwh + backing.up_mw * max(depth_mwh, 0.0) / taper.from_mw
    if (taper := storage.charge_taper) and taper.from_mw:
        depth_mwh = storage.max_soc_mwh - taper.from_soc * storage.energy_mwh
        room_mwh = room_mwh + backing.down_mw * max(depth_mwh, 0.0) / taper.from_mw
    return backing._replace(held_mwh=held_mwh, room_mwh=room_mwh)


class SocEnvelope:
    """Real-time limits that keep every reserve award backed, restoring its charge in good time."""

    def __init__(self, due: Obligations) -> None:
        storage, intervals, rules = due.storage, due.intervals, due.market.rules
        self._storage, self._intervals, self._backing = storage, intervals, due.backing
        self._called_mw: Floats = np.append(due.called_before_mw, due.backing.called_mw)
        self._before = len(due.called_before_mw)
        blind_minutes = rules.real_time_bid_minutes + rules.real_time_gate_minutes
        is_read_in_time = blind_minutes <= min(rules.real_time_bid_minutes, rules.day_ahead_minutes)
        self._blind = 0 if is_read_in_time else 2 * blind_minutes // rules.real_time_minutes
        self._tick_mw = 10.0**-rules.mw_decimals
        self._leak_mwh = (1 - storage.retention(intervals.step_hours)) * storage.usable_mwh
        headroom = Headroom(due.available, due.backing)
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
        called_mw = self._called_mw[self._before + first]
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
        rest = slice(first, intervals.position_of(day_end))
        called_mw = self._backing.called_mw[rest]
        called_mwh = called_mw.clip(0).cumsum() * intervals.step_hours
        promised_mwh = (
            self._backing.held_mwh[rest] * storage.discharge_efficiency + called_mwh
        ).max()
        if not promised_mwh:
            return storage.max_discharge_mw
        left_mwh = context.discharge_left_mwh(storage) - promised_mwh
        measured_at, _ = context.measured_soc(storage)
        unmeasured_hours = (context.intervals.end - measured_at) / 3600
        # With none to spare, buying as much as is called keeps deployment off the count.
        return max(float(left_mwh) / unmeasured_hours, -max(called_mw.item(0), 0.0))

    def _mw_drawing(self, mwh: float) -> float:
        return float(output_drawing_mw(self._storage, mwh, self._intervals.step_hours))
