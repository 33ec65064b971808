"""Live mode: awards, charge and metered output come from the inbox, and are never made up."""

import json
from collections.abc import Iterator
from datetime import date
from itertools import pairwise, product
from pathlib import Path

from voltbid.bidding.position import Position
from voltbid.daemon.accounts.base import Books
from voltbid.daemon.files.award_days import day_of_awards
from voltbid.daemon.files.inbox import Inbox
from voltbid.daemon.files.outbox import Outbox
from voltbid.daemon.files.soc_files import read_soc
from voltbid.daemon.monitoring.alerting import Problem
from voltbid.daemon.state import codec
from voltbid.daemon.state.site_records import CycleRecords
from voltbid.daemon.state.store import Store
from voltbid.data.history import History
from voltbid.errors import InputError
from voltbid.exchange.award_rows import collect_awards
from voltbid.exchange.market import Market
from voltbid.intervals import DAY_S, MINUTE_S, format_utc
from voltbid.market.auctions import DAY_AHEAD
from voltbid.market.awards import Awards
from voltbid.market.clock import ONE_DAY
from voltbid.simulation.ledger import LedgerRow
from voltbid.simulation.real_day import settle_metered
from voltbid.tables.document import read_table


class LiveBooks(Books):
    def __init__(self, market: Market, store: Store, outbox: Outbox) -> None:
        super().__init__(market, store, outbox)
        settings = self.site.daemon
        folder = settings.inbox or outbox.root / outbox.site_folder / "inbox"
        self._inbox = Inbox(folder, settings.quiet_s)
        self._unsettled: dict[date, Problem] = {}

    def advance(self, history: History, now: int) -> list[Problem]:
        known = history.as_of(now)
        refused = self._inbox.empty(
            {
                "soc": lambda path: self._take_soc(path, known, now),
                "awards": lambda path: self._take_awards(path, now),
                "meter": self._take_meter,
            }
        )
        position = self.store.position(self.site.name)
        # With no readings, the bids to be projected through would pile up without end.
        if now - position.at > 2 * DAY_S:
            self._roll(position, known, now - DAY_S)
            self.store.save_position(self.site.name, position)
        late = [*self._missing_awards(now), *self._old_readings(now)]
        return [*refused, *late, *self._unsettled.values()]

    def ledger_rows(self, history: History, day: date, now: int) -> list[LedgerRow] | None:
        intervals = self.market.clock.award_intervals(day)
        if now < intervals.end:
            return None
        opening = {
            s.name: self.records.last_soc_reading(s.name, intervals.start)
            for s in self.site.storage
        }
        soc_mwh = {name: reading[1] for name, reading in opening.items() if reading}
        try:
            if any(self._lacks_awards(name, day) for name in self.market.clock.auctions):
                raise InputError(f"Its awards are not in {self._inbox.folder / 'awards'}.")
            awards = self.awards_of(day) or Awards(day, intervals)
            rows = settle_metered(self.market, history, awards, self._kept(day, "meter"), soc_mwh)
        except InputError as error:
            if now - intervals.end > self.site.daemon.late_prices_minutes * MINUTE_S:
                text = f"{day} cannot be settled. {error}"
                self._unsettled[day] = Problem("unsettled", day.isoformat(), text)
            return None
        self._unsettled.pop(day, None)
        with self.store.transaction():
            self.record_rows(rows)
        return rows

    def _kept(self, day: date, kind: str) -> Path:
        return self.outbox.root / self.outbox.day_folder(day) / kind

    def _keep(self, day: date, kind: str, path: Path) -> None:
        self.outbox.replace(f"{self.outbox.day_folder(day)}/{kind}", {path.name: path.read_bytes()})

    def _take_awards(self, path: Path, now: int) -> None:
        """A day's files add up, and one replaces an earlier file of its name."""
        market, day = self.market, day_of_awards(self.market, path, now)
        others = [each for each in self._kept(day, "awards").glob("*") if each.name != path.name]
        rows = [row for file in (*sorted(others), path) for row in market.award_rows(file, day)]
        awards = collect_awards(rows, day, self.site, market.clock, market.products)
        own = collect_awards(
            market.award_rows(path, day), day, self.site, market.clock, market.products
        )
        self._keep(day, "awards", path)
        with self.store.transaction():
            position = self.store.position(self.site.name)
            waiting = [name for name in market.clock.auctions if (name, day) in position.open_bids]
            # A file without awards says that the first auction still open gave none.
            for auction in {award.auction for award in own.entries} or waiting[:1]:
                position.open_bids.pop((auction, day), None)
            if awards.intervals.end > position.at:
                position.awards[day] = awards
            self.store.save_position(self.site.name, position)
            self.record_awards(
                awards, {f.name: codec.sha256(f.read_bytes()) for f in (*others, path)}
            )
            if self._kept(day, "meter").exists():
                self.owe("settle", day)

    def _take_meter(self, path: Path) -> None:
        starts = read_table(path).times("interval_start_utc").tolist()
        for day in sorted(set(map(self.market.clock.day_of, starts))):
            self._keep(day, "meter", path)
            self.owe("settle", day)

    def _take_soc(self, path: Path, history: History, now: int) -> None:
        readings, store = read_soc(path, self.site, now), self.store
        with store.transaction():
            position = store.position(self.site.name)
            for reading in readings:
                last = self.records.last_soc_reading(reading.resource)
                self.records.put("soc_readings", **reading._asdict())
                if last is None or reading.at >= last[0]:
                    self._roll(position, history, reading.at)
                    position.soc_mwh[reading.resource] = reading.soc_mwh
            position.discharged_mwh = self._discharged_mwh(history.clock.day_of(position.at))
            store.save_position(self.site.name, position)

    def _roll(self, position: Position, history: History, instant: int) -> None:
        """Move on to the interval that holds ``instant``, with each charge as expected there."""
        clock = self.market.clock
        at = instant - (instant - position.at) % clock.real_time_step_s
        if at <= position.at:
            return
        position.soc_mwh = {
            storage.name: position.expected_soc_mwh(storage, at, history)
            for storage in self.site.storage
        }
        if (today := clock.day_of(at)) != clock.day_of(position.at):
            position.discharged_mwh = {}
        position.at = at
        position.standing = {start: by for start, by in position.standing.items() if start >= at}
        position.standing_offers = {s: by for s, by in position.standing_offers.items() if s >= at}
        position.awards = {day: each for day, each in position.awards.items() if day >= today}
        # Bids that still lack their results keep their day from being settled without them.
        oldest = today - 7 * ONE_DAY
        position.open_bids = {
            key: bids for key, bids in position.open_bids.items() if key[1] >= oldest
        }

    def _discharged_mwh(self, day: date) -> dict[str, float]:
        """The falls in measured charge since the day began, as energy at the grid."""
        discharged_mwh = {}
        for storage in self.site.storage:
            readings = self.records.soc_readings_mwh(storage.name, self.market.clock.day_start(day))
            fall_mwh = sum(max(before - after, 0.0) for before, after in pairwise(readings))
            discharged_mwh[storage.name] = fall_mwh * storage.discharge_efficiency
        return discharged_mwh

    def _old_readings(self, now: int) -> Iterator[Problem]:
        for name in (storage.name for storage in self.site.storage):
            if (last := self.records.last_soc_reading(name)) is None:
                text = f"{name} has no charge reading, so its charge is projected from initial_soc."
            elif now - last[0] > self.site.daemon.old_soc_minutes * MINUTE_S:
                text = (
                    f"{name}'s charge is projected from an old reading, of {format_utc(last[0])}."
                )
            else:
                continue
            yield Problem("old-soc", name, f"{text} Put a reading in {self._inbox.folder / 'soc'}.")

    def _missing_awards(self, now: int) -> Iterator[Problem]:
        clock, settings = self.market.clock, self.site.daemon
        today, grace_s = clock.day_of(now), settings.late_awards_minutes * MINUTE_S
        lead_s = self.market.rules.real_time_gate_minutes * MINUTE_S + settings.real_time_margin_s
        for day, name in product((today, today + ONE_DAY), clock.auctions):
            first_cycle = clock.auction_gate(name, day).intervals.start - lead_s
            due_at = min(clock.results_time(day, name) + grace_s, first_cycle)
            if now >= due_at and self._lacks_awards(name, day):
                which = "" if name == DAY_AHEAD else f"{name} "
                text = (
                    f"The {which}awards for {day} are missing, so bids assume that there are none. "
                    f"Put them in {self._inbox.folder / 'awards'}."
                )
                yield Problem("missing-awards", f"{which}{day}", text)

    def _lacks_awards(self, auction: str, day: date) -> bool:
        """Only the daemon's own record of having bid nothing excuses an auction without awards."""
        if (
            self.records.awards(day)
            and (auction, day) not in self.store.position(self.site.name).open_bids
        ):
            return False
        start = self.market.clock.auction_gate(auction, day).intervals.start
        if (cycle := CycleRecords(self.store, self.site.name).get(auction, start)) is None:
            return True
        bids = codec.decode_bids(json.loads(cycle["bids"])) if cycle["status"] == "written" else ()
        return any(any(bid.curve.mw) for bid in bids)
