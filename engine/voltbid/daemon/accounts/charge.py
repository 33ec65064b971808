"""A live site's charge: its readings, which to believe, and what has happened since the last."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from voltbid.bidding.position import Position, record_charge
from voltbid.daemon.monitoring.alerting import Problem
from voltbid.daemon.state.site_records import AccountRecords
from voltbid.data.history import History
from voltbid.errors import InputError
from voltbid.exchange.day_tables import as_named, names_in
from voltbid.exchange.market import Market
from voltbid.intervals import HOUR_S, MINUTE_S, Intervals, format_utc
from voltbid.physics.storage import drawn_mwh, power_range_mw
from voltbid.site.model import Site
from voltbid.site.storage import Storage
from voltbid.tables.document import read_table
from voltbid.tables.table import Table

_CLOCK_SKEW_S = 2 * MINUTE_S
_MOST_FAULTS = 500
# A battery can run a little above its rating, and clocks are never quite in step.
_OVERSHOOT, _SKEW_S = 1.2, 30
# A jump that lasts this long, over this many readings, is the battery correcting its estimate.
_LASTING_S, _LASTING_READINGS = 5 * MINUTE_S, 3
_Level: TypeAlias = tuple[int, float]
"""An instant, and the MWh stored then."""


class SocReading(NamedTuple):
    at: int
    resource: str
    soc_mwh: float


def read_soc(path: Path, site: Site, now: int) -> tuple[list[SocReading], list[str]]:
    """The good rows in order, and what is wrong with each of the others.

    The columns are ``time_utc``, ``resource`` (if there are several), and ``soc`` or ``soc_mwh``.
    A file that is mostly wrong may have the wrong unit or zone throughout, and is refused.
    """
    table = read_table(path)
    readings: list[SocReading] = []
    faults: list[str] = []
    parts = [table]
    while parts:
        part = parts.pop()
        try:
            readings += _readings(part, site, now)
        except InputError as error:
            if len(part) > 1:
                is_early = np.arange(len(part)) < len(part) // 2
                parts += [part.where(~is_early), part.where(is_early)]
                continue
            faults.append(str(error))
            if len(faults) > min(len(table) / 2, _MOST_FAULTS):
                raise InputError(faults[0]) from error
    return sorted(readings), faults


def _readings(table: Table, site: Site, now: int) -> list[SocReading]:
    when = table.find("time_utc", "time", "timestamp") or "time_utc"
    instants = table.times(when)
    table.column(when).check(instants > now + _CLOCK_SKEW_S, "Check its time zone.", "is to come")
    capacity_mwh = {storage.name: storage.energy_mwh for storage in site.storage}
    if table.find("resource") or len(capacity_mwh) != 1:
        resources = [as_named(name, capacity_mwh) for name in names_in(table, "resource")]
        unknown = np.array([name not in capacity_mwh for name in resources], dtype=bool)
        table.column("resource").check(unknown, f"Use {', '.join(capacity_mwh)}.", "is no storage")
    else:
        resources = list(capacity_mwh) * len(table)
    full_mwh = np.array([capacity_mwh[name] for name in resources])
    if column := table.find("soc_mwh"):
        soc_mwh, cure = table.numbers(column), "Give MWh, from 0 to the storage's energy_mwh."
    elif (column := table.find("soc")) and column.strip().lower() == "soc":
        soc_mwh, cure = table.numbers(column) * full_mwh, "Give a fraction from 0 to 1."
    else:
        # A header such as "SoC (%)" would make 1% read as full.
        raise InputError(
            f"{table.place} needs a column named soc, a fraction from 0 to 1, or soc_mwh."
        )
    table.column(column).check(~((soc_mwh >= 0) & (soc_mwh <= full_mwh)), cure, "is out of range")
    return list(map(SocReading, instants.tolist(), resources, soc_mwh.tolist()))


class MeasuredCharge:
    """The stored position stays at the interval of the oldest of the storages' last readings.

    It therefore still has the bids through which each of them must be projected.
    """

    def __init__(self, market: Market, records: AccountRecords) -> None:
        self._site, self._clock = market.site, market.clock
        self._records = records
        self._as_built = {storage.name: storage for storage in self._site.storage_as_built}
        self._doubted: dict[str, list[SocReading]] = {}
        """By storage, the latest readings that were set aside and agree with each other."""

    def take(
        self,
        readings: Iterable[SocReading],
        faults: Iterable[str],
        position: Position,
        history: History,
        now: int,
    ) -> None:
        """Store the readings that can be true, and move ``position`` on to them."""
        doubts, fresh = [("", fault) for fault in faults], set()
        for reading in readings:
            if (doubt := self._doubt(reading)) and not self._has_lasted(reading):
                doubts.append((reading.resource, doubt))
            else:
                self._doubted.pop(reading.resource, None)
                self._age(position, reading)
                self._records.put("soc_readings", **reading._asdict())
                fresh.add(reading)
        for resource, why in doubts:
            self._records.put("doubtful_readings", resource=resource, noted_at=now, why=why)
        last = {name: self._records.last_soc_reading(name) for name in self._as_built}
        oldest = min((each[0] if each else position.at for each in last.values()), default=now)
        self.roll(position, history, min(oldest, now))
        for name, newest in last.items():
            is_fresh = newest and SocReading(newest[0], name, newest[1]) in fresh
            if newest and is_fresh and newest[0] < position.at + self._clock.real_time_step_s:
                position.soc_mwh[name] = newest[1]
        position.discharged_mwh = self._discharged_mwh(position.at)

    def roll(self, position: Position, history: History, instant: int) -> None:
        """Move on to the interval that holds ``instant``, with each charge as expected there."""
        at = instant - (instant - position.at) % self._clock.real_time_step_s
        if at > position.at:
            last = {name: self._records.last_soc_reading(name, at) for name in self._as_built}
            self._move(position, history, at, last)

    def projected(self, position: Position, history: History, now: int) -> Position:
        """``position``, moved to the first interval that starts after the newest reading.

        A reading already holds what was done before it, so only the rest of its interval counts.
        """
        found = {name: self._records.last_soc_reading(name) for name in self._as_built}
        last = {name: each and (min(each[0], now), each[1]) for name, each in found.items()}
        newest = max([position.at, *(each[0] for each in last.values() if each)])
        self._move(position, history, self._next_start(position, newest), last)
        return position

    def problems(self, now: int, folder: Path) -> Iterator[Problem]:
        old_s = self._site.daemon.old_soc_minutes * MINUTE_S
        for name in self._as_built:
            if (last := self._records.last_soc_reading(name)) is None:
                text = f"{name} has never had a charge reading, so the site opens no position."
            elif now - last[0] > old_s:
                text = (
                    f"{name}'s charge is projected from an old reading, of {format_utc(last[0])}."
                )
            else:
                continue
            yield Problem("old-soc", name, f"{text} Put a reading in {folder}.")
        for resource, why in self._records.doubtful_readings(since=now - old_s):
            yield Problem("bad-reading", resource, f"A charge reading was set aside. {why}")

    def _age(self, position: Position, reading: SocReading) -> None:
        """Count a new reading towards ageing and the yearly budget, unless it may be noise."""
        storage = next(each for each in self._site.storage if each.name == reading.resource)
        life = position.lives.get(storage.name)
        if life is None or (
            reading.at >= life.at and abs(reading.soc_mwh - life.soc_mwh) > self._noise_mwh(storage)
        ):
            record_charge(position, storage, self._clock, reading.at, reading.soc_mwh)

    def _doubt(self, reading: SocReading) -> str | None:
        """Why the storage cannot have got there from the reading before, if it cannot."""
        storage = self._as_built[reading.resource]
        if (before := self._records.last_soc_reading(storage.name, reading.at - 1)) is None:
            return None
        if self._can_go(storage, before, (reading.at, reading.soc_mwh)):
            return None
        return (
            f"{storage.name} cannot go from {before[1]:g} MWh at {format_utc(before[0])} to "
            f"{reading.soc_mwh:g} MWh at {format_utc(reading.at)}. Check the telemetry."
        )

    def _has_lasted(self, reading: SocReading) -> bool:
        """Whether a doubted level has held. Failed telemetry reads 0, so that never counts."""
        run, storage = self._doubted.get(reading.resource, []), self._as_built[reading.resource]
        follows = run and run[-1].at < reading.at
        if not (follows and self._can_go(storage, run[-1][::2], reading[::2])):
            run = []
        run = self._doubted[reading.resource] = [*run, reading] if reading.soc_mwh else []
        return len(run) >= _LASTING_READINGS and reading.at - run[0].at >= _LASTING_S

    def _can_go(self, storage: Storage, before: _Level, after: _Level) -> bool:
        hours = (after[0] - before[0] + _SKEW_S) / HOUR_S * _OVERSHOOT
        fall_mwh = before[1] - after[1]
        if abs(fall_mwh) <= (noise_mwh := self._noise_mwh(storage)):
            return True
        mw = storage.max_discharge_mw if fall_mwh > 0 else -storage.max_charge_mw
        return bool(abs(fall_mwh) <= abs(drawn_mwh(storage, mw, hours)) + noise_mwh)

    def _move(
        self,
        position: Position,
        history: History,
        at: int,
        last: dict[str, _Level | None],
    ) -> None:
        today, soc_mwh = self._clock.day_of(at), {}
        discharged_mwh = self._discharged_mwh(at)
        for storage in self._site.storage:
            name, since = storage.name, position
            if (reading := last[name]) and reading[0] >= position.at:
                start = self._next_start(position, reading[0])
                hours = (start - reading[0]) / HOUR_S
                mw = self._output_mw(position, storage, history, *reading, hours) if hours else 0.0
                left_mwh = reading[1] - float(drawn_mwh(storage, mw, hours))
                since = replace(position, at=start, soc_mwh={name: left_mwh})
                if self._clock.day_of(reading[0]) == today:
                    discharged_mwh[name] += max(mw, 0.0) * hours
            soc_mwh[name] = since.expected_soc_mwh(storage, at, history)
        position.at, position.soc_mwh, position.discharged_mwh = at, soc_mwh, discharged_mwh
        position.standing = {start: by for start, by in position.standing.items() if start >= at}
        position.standing_offers = {s: by for s, by in position.standing_offers.items() if s >= at}
        position.awards = {day: each for day, each in position.awards.items() if day >= today}

    def _output_mw(
        self,
        position: Position,
        storage: Storage,
        history: History,
        at: int,
        soc_mwh: float,
        hours: float,
    ) -> float:
        """What it is expected to do for the ``hours`` that are left of the interval at ``at``."""
        clock, step_s = self._clock, self._clock.real_time_step_s
        start = self._next_start(position, at) - step_s
        if curve := position.standing.get(start, {}).get(storage.name):
            wanted_mw = curve.mw_at(history["real_time"].values[-1:].sum().item())
        else:
            wanted_mw = position.awards_on(clock.day_of(start), clock).mw_at(start, storage.name)
        available = history.availability(storage, Intervals(start, start + step_s, step_s))
        done_mwh = position.discharged_mwh.get(storage.name, 0.0)
        low_mw, high_mw = power_range_mw(storage, soc_mwh, hours, done_mwh, available.throughout())
        return min(max(wanted_mw, low_mw), high_mw)

    def _next_start(self, position: Position, instant: int) -> int:
        return instant + (position.at - instant) % self._clock.real_time_step_s

    def _discharged_mwh(self, instant: int) -> dict[str, float]:
        """The falls in measured charge since the day began, as energy at the grid."""
        start, discharged_mwh = self._clock.day_start(self._clock.day_of(instant)), {}
        for storage in self._as_built.values():
            steps = pairwise(self._records.soc_readings(storage.name, start))
            # A jump to a corrected level moved no energy.
            moves = (new[1] - old[1] for old, new in steps if self._can_go(storage, old, new))
            fall_mwh = total_fall([*accumulate(moves, initial=0.0)], self._noise_mwh(storage))
            discharged_mwh[storage.name] = fall_mwh * storage.discharge_efficiency
        return discharged_mwh

    def _noise_mwh(self, storage: Storage) -> float:
        return self._site.daemon.soc_noise * storage.energy_mwh


def total_fall(values: Sequence[float], noise: float) -> float:
    """The sum of the falls from each peak to the next trough. A turn within ``noise`` is none."""
    total, is_falling, extreme = 0.0, False, values[0] if values else 0.0
    for value in values:
        if is_falling != (value < extreme):
            if abs(value - extreme) <= noise:
                continue
            is_falling = not is_falling
        total += max(extreme - value, 0.0)
        extreme = value
    return total
