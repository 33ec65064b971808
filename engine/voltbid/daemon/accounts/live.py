"""Live mode: awards, charge and metered output come from the inbox, and are never made up."""

import logging
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from datetime import date
from itertools import product
from pathlib import Path
from typing import Any

from voltbid.bidding.position import Position
from voltbid.daemon.accounts.books import Books, Takers
from voltbid.daemon.accounts.charge import MeasuredCharge, read_soc
from voltbid.daemon.accounts.reconciling import describe_lack, mismatches, unanswered
from voltbid.daemon.monitoring.alerting import Problem
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.state.codec import sha256
from voltbid.daemon.state.site_records import DayResults
from voltbid.daemon.state.standing import Standing, trades
from voltbid.data.history import History
from voltbid.errors import InputError
from voltbid.exchange.award_rows import AwardRow, collect_awards
from voltbid.exchange.day_tables import files_at
from voltbid.exchange.market import Market
from voltbid.intervals import DAY_S, MINUTE_S
from voltbid.market.awards import Awards
from voltbid.market.bids import Bid
from voltbid.market.clock import ONE_DAY
from voltbid.market.stages import DAY_AHEAD
from voltbid.simulation.ledger import LedgerRow
from voltbid.simulation.real_day import settle_metered
from voltbid.simulation.restorer import trades_needed

# Awards are checked as they arrive, and again this often for prices that have come since.
_RECONCILE_S = 900
# Meter readings can take days to come.
_METER_S = 7 * DAY_S
_DAYS_BACK = 7


class LiveBooks(Books):
    is_live = True

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        self._charge = MeasuredCharge(self.market, self.accounts)
        self._reconciled: tuple[object, list[Problem]] = None, []

    def advance(self, history: History, now: int) -> list[Problem]:
        known = history.as_of(now)
        refused = self.inbox.empty(self.takers(history, now))
        position = self.records.position()
        before = position.at, position.open_bids
        # With no readings, the bids to be projected through would pile up without end.
        if now - position.at > 2 * DAY_S:
            self._charge.roll(position, known, now - DAY_S)
        position.open_bids = dict(self._still_open(position, known, now))
        if before != (position.at, position.open_bids):
            self.records.save(position)
            self._reconciled = None, []
        if self._reconciled[0] != now // _RECONCILE_S:
            found = [*self._mismatches(known, now), *self._restoring_trades(known, now)]
            self._reconciled = now // _RECONCILE_S, found
        return [
            *refused,
            *self._missing_awards(position, now),
            *self._reconciled[1],
            *self._charge.problems(now, self.inbox.folder / "soc"),
        ]

    def takers(self, history: History, now: int) -> Takers:
        return {
            "soc": lambda path: self._take_soc(path, history.as_of(now), now),
            "awards": lambda path: self._take_awards(path, now),
            "meter": self._take_meter,
        }

    def position(self, history: History, now: int) -> Position:
        return self._charge.projected(self.records.position(), history.as_of(now), now)

    def unread_storages(self) -> list[str]:
        return [s.name for s in self.site.storage if not self.accounts.last_soc_reading(s.name)]

    def realign(self, now: int) -> None:
        clock, position = self.clock, self.records.position()
        for name in position.soc_mwh if position.at > now else ():
            reading = self.accounts.last_soc_reading(name, now)
            position.soc_mwh[name] = reading[1] if reading else position.soc_mwh[name]
        today, start = clock.day_of(now), min(position.at, now)
        for name, day in product(clock.auctions, self.days(now)):
            self._reopen(name, day, position)
        start -= (start - clock.day_start(today)) % clock.real_time_step_s
        self._restart_at(position, start, now)

    def is_due(self, history: History, day: date, now: int) -> bool:
        clock, folder = self.clock, self.inbox.folder
        if (age_s := now - clock.day_start(day + ONE_DAY)) < 0:
            return False
        for name in clock.auctions:
            if (lack := self._lack(name, day, history)) is not None:
                raise InputError(f"Its {name} awards are not all in {folder / 'awards'}. {lack}")
        is_metered = self._kept(day, "meter").exists()
        if age_s > _METER_S and not is_metered:
            raise InputError(f"Its meter readings are not in {folder / 'meter'}.")
        return is_metered

    def ledger_rows(self, market: Market, history: History, day: date) -> list[LedgerRow]:
        intervals, site = market.clock.award_intervals(day), market.site
        opening = {
            s.name: self.accounts.last_soc_reading(s.name, intervals.start) for s in site.storage
        }
        soc_mwh = {name: reading[1] for name, reading in opening.items() if reading}
        awards = (self.accounts.awards(day) or Awards(day, intervals)).with_step(intervals.step_s)
        notes: list[Any] = []
        meter = self._kept(day, "meter")
        rows = settle_metered(market, history, awards, meter, soc_mwh, notes=notes)
        if notes:
            log("settled in part", logging.WARNING, site=site.name, day=day, notes=notes)
            # Without reserves, all that can be missing is a charge that is usually nothing.
            if site.data.reserve_prices:
                text = (
                    f"{day} is settled only in part. {notes[0].text.partition('. ')[0]}. Send its "
                    "meter file again, with set_point_mw and a column for each real-time reserve."
                )
                self.alerter.tell("settled-in-part", str(day), text)
        return rows

    def _kept(self, day: date, kind: str) -> Path:
        return self.outbox.root / self.outbox.day_folder(day) / kind

    def _keep(self, day: date, kind: str, path: Path) -> None:
        self.outbox.replace(f"{self.outbox.day_folder(day)}/{kind}", {path.name: path.read_bytes()})

    def _refuse_removed(self, path: Path, days: Sequence[date]) -> list[date]:
        """The days that can still be settled. It is an ``InputError`` if there are only others."""
        kept = [day for day in days if not self.accounts.is_removed(day)]
        if days and not kept:
            raise InputError(
                f"{path} is for {days[0]}, which was settled and then removed under keep_days. "
                "Its profit stays as it is. Remove the file."
            )
        return kept

    def _take_awards(self, path: Path, now: int) -> None:
        """A day's files add up, and one replaces an earlier file of its name."""
        [day] = self._refuse_removed(path, [day_of_awards(self.market, path, now)])
        own, stored = list(self.market.award_rows(path, day)), self.accounts.results(day)
        hashes = stored.files if stored else {}
        # Two auctions that gave nothing can send the same bytes, so there the name counts too.
        if sha256(path.read_bytes()) in (hashes.values() if own else [hashes.get(path.name)]):
            return
        awards, hashes, empty = self._results_without(day, [path.name], own)
        if not collect_awards(own, day, self.site, self.clock, self.market.products).entries:
            empty[path.name] = self._gave_nothing(path, DayResults(awards, hashes, empty), now)
        self._keep(day, "awards", path)
        hashes[path.name] = sha256(path.read_bytes())
        self._enter_results(DayResults(awards, hashes, empty), f"the awards in {path.name}")

    def withdraw_awards(self, day: date, names: Collection[str]) -> None:
        """The market has corrected its results, and they no longer have these files."""
        with self.lock:
            results = self._results_without(day, names)
            for name in names:
                (self._kept(day, "awards") / name).unlink(missing_ok=True)
            self._enter_results(results, f"the withdrawal of {', '.join(sorted(names))}")

    def _results_without(
        self, day: date, names: Collection[str], more: Sequence[AwardRow] = ()
    ) -> DayResults:
        """From the day's other files, and from ``more`` rows."""
        files = sorted(f for f in self._kept(day, "awards").glob("*") if f.name not in names)
        rows = [row for file in files for row in self.market.award_rows(file, day)]
        empty = stored.empty if (stored := self.accounts.results(day)) else {}
        return DayResults(
            collect_awards([*rows, *more], day, self.site, self.clock, self.market.products),
            {file.name: sha256(file.read_bytes()) for file in files},
            {name: auctions for name, auctions in empty.items() if name not in names},
        )

    def _enter_results(self, results: DayResults, cause: str) -> None:
        awards, self._reconciled = results.awards, (None, [])
        with self.records.store.transaction():
            position = self.records.position()
            for name in self.clock.auctions:
                self._reopen(name, awards.day, position)
            if awards.intervals.end > position.at:
                position.awards[awards.day] = awards
            self.records.save(position)
            self.accounts.save_results(results)
            self.accounts.owe("settle", awards.day, cause)

    def _gave_nothing(self, path: Path, results: DayResults, now: int) -> list[str]:
        """The auction that a file without awards names, or else the first that owes results."""
        auctions, (awards, _, empty) = self.clock.auctions, results
        named = [name for name in auctions if name in path.name.lower()]
        if named or len(auctions) == 1:
            return named or [*auctions]
        decided = {award.auction for award in awards.entries}.union(*empty.values())
        gates = (self.clock.auction_gate(n, awards.day) for n in auctions if n not in decided)
        return [g.stage for g in gates if g.at <= now and self.standing_at(g).trading][:1]

    def _take_meter(self, path: Path) -> None:
        starts = self.market.read_table(path).times("interval_start_utc").tolist()
        for day in self._refuse_removed(path, sorted(set(map(self.clock.day_of, starts)))):
            self._keep(day, "meter", path)
            self.accounts.owe("settle", day, f"the readings in {path.name}")

    def _take_soc(self, path: Path, history: History, now: int) -> None:
        readings, faults = read_soc(path, self.site, now)
        if self.market.rules.restoring_cost is not None:
            self._reconciled = None, []
        with self.records.store.transaction():
            position = self.records.position()
            self._charge.take(readings, faults, position, history, now)
            self.records.save(position)

    def _reopen(self, auction: str, day: date, position: Position) -> None:
        """Count all that was bid as open, until ``advance`` finds which bids have their answer."""
        gate = self.clock.auction_gate(auction, day)
        if self.standing_at(gate) or (auction, day) in position.open_bids:
            self.enter(gate, position)

    def _unanswered(self, auction: str, day: date, history: History) -> Standing | None:
        """None if the auction has no results at all."""
        if (results := self.accounts.results(day)) is None:
            return None
        standing = self.standing_at(self.clock.auction_gate(auction, day))
        return unanswered(self.clock.auctions[auction], standing, results, history)

    def _still_open(
        self, position: Position, history: History, now: int
    ) -> Iterator[tuple[tuple[str, date], tuple[Bid, ...]]]:
        """A past day's bids no longer bind the site, though they keep that day unsettled."""
        today = self.clock.day_of(now)
        for key, bids in (each for each in position.open_bids.items() if each[0][1] >= today):
            if (offers := self._unanswered(*key, history)) is None:
                yield key, bids
            elif offers:
                yield key, offers.widest()

    def _is_unrecorded(self, auction: str, day: date) -> bool:
        """Whether a gate came before the daemon's time, and its day has no results either."""
        start = self.clock.auction_gate(auction, day).intervals.start
        return not (self.records.cycles.get(auction, start) or self.accounts.stored_results(day))

    def _lack(self, auction: str, day: date, history: History) -> str | None:
        """What keeps an auction's results from being complete, if anything does."""
        if (offers := self._unanswered(auction, day, history)) is not None:
            return describe_lack(offers.widest()) if offers else None
        if (standing := self.standing_at(self.clock.auction_gate(auction, day))).trading:
            return standing.describe()
        return "Its gate was not the daemon's." if self._is_unrecorded(auction, day) else None

    def _mismatches(self, history: History, now: int) -> Iterator[Problem]:
        """Today's and tomorrow's awards that the bids do not account for, or the reverse."""
        clock = self.clock
        for day, name in product(self.days(now), clock.auctions):
            gate, offers = clock.auction_gate(name, day), self._unanswered(name, day, history)
            if (
                offers is None
                or now < gate.at
                or not self.records.cycles.get(name, gate.intervals.start)
            ):
                continue
            awards = self.accounts.awards(day)
            assert awards is not None
            lacking = [describe_lack(offers.widest())] if offers else []
            if found := lacking or mismatches(name, awards, self.standing_at(gate).widest()):
                more = f" There are {len(found) - 1} more such cases." * (len(found) > 1)
                text = (
                    f"The {name} awards for {day} do not fit the bids, and are used as they "
                    f"stand. {found[0]}{more} Check them, and send any correction."
                )
                yield Problem("award-mismatch", f"{name} {day}", text)

    def _restoring_trades(self, history: History, now: int) -> Iterator[Problem]:
        if not self.unread_storages():
            needed = trades_needed(self.market, history, self.position(history, now))
            yield from (Problem("restoring-trade", name, text) for name, text in needed.items())

    def _missing_awards(self, position: Position, now: int) -> Iterator[Problem]:
        clock, settings = self.clock, self.site.daemon
        grace_s = settings.late_awards_minutes * MINUTE_S
        lead_s = self.market.rules.real_time_gate_minutes * MINUTE_S + settings.real_time_margin_s
        for day, name in product(self.days(now), clock.auctions):
            first_cycle = clock.auction_gate(name, day).intervals.start - lead_s
            due_at = min(clock.results_time(day, name) + grace_s, first_cycle)
            is_open = any(map(trades, position.open_bids.get((name, day), ())))
            if now >= due_at and (is_open or self._is_unrecorded(name, day)):
                which = "" if name == DAY_AHEAD else f"{name} "
                text = (
                    f"The {which}awards for {day} are missing, or some of them are, so bids assume "
                    f"that there are no others. Put them in {self.inbox.folder / 'awards'}."
                )
                yield Problem("missing-awards", f"{which}{day}", text)


def day_of_awards(market: Market, path: Path, now: int) -> date:
    """The day of its first award; or the one day that the market accepts; or that in its name."""
    files_at(path)  # Refuses an empty or huge file.
    today, named = market.clock.day_of(now), _days_in_name(path)
    accepted, refusals = [], []
    for day in dict.fromkeys([*named, *(today - n * ONE_DAY for n in range(-1, _DAYS_BACK))]):
        try:
            for row in market.award_rows(path, day):
                return market.clock.day_of(row.start)
            if named == [day]:
                return day
            accepted.append(day)
        except InputError as error:
            refusals.append(error)
    if not accepted:
        raise refusals[0]
    if len(accepted) > 1 and len(named) != 1:
        raise InputError(f"{path} holds no awards. Put its day in its name, as in 2024-06-30.csv.")
    return accepted[0]


def _days_in_name(path: Path) -> list[date]:
    with suppress(ValueError):
        return [date.fromisoformat(text) for text in re.findall(r"\d{4}-\d\d-\d\d", path.name)]
    return []
