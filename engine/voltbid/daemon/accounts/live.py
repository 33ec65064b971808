"""Live mode: awards, charge and metered output come from the inbox, and are never made up."""

import json
import logging
from collections.abc import Collection, Iterator
from datetime import date
from itertools import product
from pathlib import Path
from typing import Any

from voltbid.bidding.position import Position
from voltbid.daemon.accounts.base import Books
from voltbid.daemon.accounts.charge import MeasuredCharge
from voltbid.daemon.accounts.reconciling import mismatches
from voltbid.daemon.files.award_days import day_of_awards
from voltbid.daemon.files.inbox import Inbox, inbox_folder
from voltbid.daemon.files.outbox import Outbox
from voltbid.daemon.files.soc_files import read_soc
from voltbid.daemon.monitoring.alerting import Problem
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.state import codec
from voltbid.daemon.state.order_records import OrderRecords
from voltbid.daemon.state.site_records import CycleRecords
from voltbid.daemon.state.store import Store
from voltbid.data.history import History
from voltbid.errors import InputError
from voltbid.exchange.award_rows import collect_awards
from voltbid.exchange.market import Market
from voltbid.intervals import DAY_S, MINUTE_S
from voltbid.market.auctions import DAY_AHEAD
from voltbid.market.awards import Awards
from voltbid.market.bids import Bid, decode_bids
from voltbid.market.clock import ONE_DAY
from voltbid.simulation.ledger import LedgerRow
from voltbid.simulation.real_day import settle_metered
from voltbid.tables.document import read_table

# Awards are checked as they arrive, and again this often for prices that have come since.
_RECONCILE_S = 900


class LiveBooks(Books):
    def __init__(self, market: Market, store: Store, outbox: Outbox) -> None:
        super().__init__(market, store, outbox, is_replay=False)
        self._inbox = Inbox(inbox_folder(self.site, outbox), self.site.daemon.quiet_s)
        self._charge = MeasuredCharge(market, self.records)
        self._mismatched: tuple[object, list[Problem]] = None, []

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
            self._charge.roll(position, known, now - DAY_S)
            self.store.save_position(self.site.name, position)
        if self._mismatched[0] != now // _RECONCILE_S:
            self._mismatched = now // _RECONCILE_S, list(self._mismatches(known, now))
        return [
            *refused,
            *self._missing_awards(now),
            *self._mismatched[1],
            *self._charge.problems(now, self._inbox.folder / "soc"),
        ]

    def position(self, history: History, now: int) -> Position:
        return self._charge.projected(self.store.position(self.site.name), history.as_of(now), now)

    def ledger_rows(self, history: History, day: date, now: int) -> list[LedgerRow] | None:
        intervals = self.market.clock.award_intervals(day)
        if now < intervals.end:
            return None
        opening = {
            s.name: self.records.last_soc_reading(s.name, intervals.start)
            for s in self.site.storage
        }
        soc_mwh = {name: reading[1] for name, reading in opening.items() if reading}
        if any(self._lacks_awards(name, day) for name in self.market.clock.auctions):
            raise InputError(f"Its awards are not in {self._inbox.folder / 'awards'}.")
        awards = self.awards_of(day) or Awards(day, intervals)
        notes: list[Any] = []
        meter = self._kept(day, "meter")
        rows = settle_metered(self.market, history, awards, meter, soc_mwh, notes=notes)
        if notes:
            log("settled in part", logging.WARNING, site=self.site.name, day=day, notes=notes)
            # Without reserves, all that can be missing is a charge that is usually nothing.
            if self.site.data.reserve_prices:
                self.omissions[day] = (
                    f"{day} is settled only in part. {notes[0].text.partition('. ')[0]}. Send its "
                    "meter file again, with set_point_mw and a column for each real-time reserve."
                )
        return rows

    def _kept(self, day: date, kind: str) -> Path:
        return self.outbox.root / self.outbox.day_folder(day) / kind

    def _keep(self, day: date, kind: str, path: Path) -> None:
        self.outbox.replace(f"{self.outbox.day_folder(day)}/{kind}", {path.name: path.read_bytes()})

    def _take_awards(self, path: Path, now: int) -> None:
        """A day's files add up, and one replaces an earlier file of its name."""
        market, day = self.market, day_of_awards(self.market, path, now)
        others = [each for each in self._kept(day, "awards").glob("*") if each.name != path.name]
        if self._is_repeat(path, day):
            return
        rows = [row for file in (*sorted(others), path) for row in market.award_rows(file, day)]
        awards = collect_awards(rows, day, self.site, market.clock, market.products)
        own = collect_awards(
            market.award_rows(path, day), day, self.site, market.clock, market.products
        )
        self._keep(day, "awards", path)
        self._mismatched = None, []
        with self.store.transaction():
            position = self.store.position(self.site.name)
            decided = {award.auction for award in own.entries} or self._gave_nothing(
                path, day, position, now
            )
            for auction in decided:
                position.open_bids.pop((auction, day), None)
            self._bid_again(day, decided, now)
            if awards.intervals.end > position.at:
                position.awards[day] = awards
            self.store.save_position(self.site.name, position)
            self.record_awards(
                awards, {f.name: codec.sha256(f.read_bytes()) for f in (*others, path)}
            )
            if self._kept(day, "meter").exists():
                self.owe("settle", day)

    def _is_repeat(self, path: Path, day: date) -> bool:
        """Two auctions that gave nothing can send the same bytes, so there the name counts too."""
        stored, digest = self.records.awards(day), codec.sha256(path.read_bytes())
        hashes = json.loads(stored["files"]) if stored else {}
        if any(True for _ in self.market.award_rows(path, day)):
            return digest in hashes.values()
        return bool(hashes.get(path.name) == digest)

    def _gave_nothing(self, path: Path, day: date, position: Position, now: int) -> list[str]:
        """The auction that a file without awards names, or else the first that owes results."""
        clock = self.market.clock
        if named := [name for name in clock.auctions if name in path.name.lower()]:
            return named
        return [
            name
            for name in clock.auctions
            if clock.auction_gate(name, day).at <= now
            and any(any(bid.curve.mw) for bid in position.open_bids.get((name, day), ()))
        ][:1]

    def _bid_again(self, day: date, decided: Collection[str], now: int) -> None:
        """At the day's other gates that are open, and were bid for without these awards."""
        cycles = CycleRecords(self.store, self.site.name)
        stages = [
            stage
            for stage in self.market.clock.stages
            if stage not in decided
            and any(cycle["day"] == str(day) for cycle in cycles.still_open(stage, now))
        ]
        OrderRecords(self.store, self.site.name).ask_rebid(stages, "new awards", is_asked=False)

    def _take_meter(self, path: Path) -> None:
        starts = read_table(path).times("interval_start_utc").tolist()
        for day in sorted(set(map(self.market.clock.day_of, starts))):
            self._keep(day, "meter", path)
            self.owe("settle", day)

    def _take_soc(self, path: Path, history: History, now: int) -> None:
        readings, faults = read_soc(path, self.site, now)
        with self.store.transaction():
            position = self.store.position(self.site.name)
            self._charge.take(readings, faults, position, history, now)
            self.store.save_position(self.site.name, position)

    def _mismatches(self, history: History, now: int) -> Iterator[Problem]:
        """Today's and tomorrow's awards that the bids do not account for."""
        clock = self.market.clock
        today = clock.day_of(now)
        for day in (today, today + ONE_DAY):
            if not (awards := self.awards_of(day)):
                continue
            for name in (each for each in clock.auctions if not self._lacks_awards(each, day)):
                bids = self._bids_for(name, day)
                if bids is None or now < clock.auction_gate(name, day).at:
                    continue
                if found := mismatches(self.market, history, name, awards, bids):
                    more = f" There are {len(found) - 1} more such cases." * (len(found) > 1)
                    text = (
                        f"The {name} awards for {day} do not fit the bids, and are used as they "
                        f"stand. {found[0]}{more} Check them, and send any correction."
                    )
                    yield Problem("award-mismatch", f"{name} {day}", text)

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
        bids = self._bids_for(auction, day)
        return bids is None or any(any(bid.curve.mw) for bid in bids)

    def _bids_for(self, auction: str, day: date) -> tuple[Bid, ...] | None:
        """Those that stand. None if the gate was never the daemon's to meet."""
        cycles = CycleRecords(self.store, self.site.name)
        start = self.market.clock.auction_gate(auction, day).intervals.start
        if standing := cycles.standing(auction, start):
            return decode_bids(json.loads(standing["bids"]))
        return () if cycles.get(auction, start) else None
