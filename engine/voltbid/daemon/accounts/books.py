"""What follows a bid: its place in the position, its awards, settlement and corrections."""

import json
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from voltbid.bidding.position import Position
from voltbid.daemon.files.feed import CorrectedValue, Snapshot
from voltbid.daemon.files.outbox import Outbox
from voltbid.daemon.monitoring.alerting import Problem
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.state import codec
from voltbid.daemon.state.codec import sha256
from voltbid.daemon.state.queue import DeliveryQueue
from voltbid.daemon.state.site_records import AccountRecords, CycleRecords, OrderRecords, SiteRecord
from voltbid.daemon.state.standing import Standing, StandingRecords
from voltbid.daemon.state.store import Store
from voltbid.daemon.state.upkeep import OldRecords
from voltbid.data.history import History
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.intervals import MINUTE_S, Intervals, format_utc
from voltbid.market.awards import Awards
from voltbid.market.bids import Bid
from voltbid.market.clock import ONE_DAY, Gate, days_between
from voltbid.market.curve import Curve
from voltbid.simulation.ledger import COSTS, REVENUES, LedgerRow, ledger_csv, ledger_frame

Tell: TypeAlias = Callable[[str, str, str], None]
"""Sends news: its kind, its subject and its text."""
AsItWas: TypeAlias = Callable[[str, History], tuple[Market, History]]
"""Gives the market and the history under the setup with this hash, from today's history."""
_SAME_PROFIT = _SAME_PRICE = 1e-6
# At once, since a gate may be waiting.
_MOST_PRUNED = 5
# No money follows from these, and forecasts change all the time.
_UNSETTLED = ("spread", "feature:", "output_forecast:")


class Books:
    """A subclass says where awards, charge and ledger rows come from.

    Files that are owed are first recorded as chores, so a crash cannot lose one.
    """

    is_live = False

    def __init__(self, market: Market, store: Store, outbox: Outbox, is_replay: bool) -> None:
        self.market = market
        self.site = market.site
        self.store = store
        self.site_record = SiteRecord(store, self.site.name)
        self.cycles = CycleRecords(store, self.site.name)
        self.orders = OrderRecords(store, self.site.name)
        self.queue = DeliveryQueue(store, self.site.name)
        self.records = AccountRecords(store, self.site.name)
        self.standing = StandingRecords(store, self.site.name)
        self.outbox = outbox
        self.is_replay = is_replay
        self.position_lock = threading.RLock()
        """Held to change the position, and never while a worker thinks or a bid is sent."""
        self.unsettled: dict[date, Problem] = {}
        self.omissions: dict[date, str] = {}
        """What ``ledger_rows`` had to leave out of a day, for the operator to be told."""

    def stored_position(self) -> Position:
        return self.store.position(self.site.name)

    def save(self, position: Position) -> None:
        self.store.save_position(self.site.name, position)

    def advance(self, history: History, now: int) -> list[Problem]:
        """Bring the position up to ``now``, as far as what has arrived allows."""
        raise NotImplementedError

    def takers(self, history: History, now: int) -> dict[str, Callable[[Path], None]]:
        """By kind, what takes each file that comes from outside."""
        return {}

    def position(self, history: History, now: int) -> Position:
        """The position to bid and plan from. It is never saved."""
        return self.stored_position()

    def unread_storages(self) -> list[str]:
        """Those whose charge is not known at all."""
        return []

    def is_due(self, history: History, day: date, now: int) -> bool:
        """Whether a day that is owed can be settled yet. ``InputError`` says what is overdue."""
        return True

    def ledger_rows(self, market: Market, history: History, day: date) -> Sequence[LedgerRow]:
        """The whole day's, under its own ``market``. ``InputError`` says what they lack."""
        raise NotImplementedError

    def realign(self, now: int) -> None:
        """Put the position in order after the market's intervals or the clock have changed."""
        raise NotImplementedError

    def standing_at(self, gate: Gate) -> Standing:
        return self.standing.of(gate.stage, gate.intervals.start)

    def enter(self, gate: Gate, position: Position) -> None:
        """Make ``position`` show what stands at this gate."""
        standing = self.standing_at(gate)
        withdraw(gate, position)
        bids = standing.latest() if gate.is_real_time else standing.widest()
        position.submit(gate, bids, self.market.clock.real_time_step_s)

    def dispatchable(self, day: date, since: int) -> Standing | None:
        """All that stands from an instant on, where an offer lives until any other replaces it."""
        if self.is_live and self.market.rules.real_time_on(day).standing_offers:
            return self.standing.for_dispatch(day, since, self.market.clock.day_ahead_step_s)
        return None

    def revision(
        self, gate: Gate, bids: Sequence[Bid]
    ) -> tuple[tuple[Bid, ...], Mapping[str, bytes]]:
        """``bids`` with one of 0 MW for each offer that they drop, and the files that cancel."""
        market = self.market
        standing = self.dispatchable(gate.day, gate.intervals.start) if gate.is_real_time else None
        standing = standing or self.standing_at(gate)
        if not (dropped := standing.dropped(bids, market.clock.periods(gate))):
            return tuple(bids), {}
        idle = (b._replace(curve=market.fit(Curve.fixed(0), gate, b.sells)) for b in dropped)
        whole = tuple(sorted({bid[:3]: bid for bid in (*idle, *bids)}.values()))
        return whole, market.cancel_files(gate, dropped, whole)

    def settle(self, history: History, now: int, tell: Tell, as_it_was: AsItWas) -> None:
        """Each day that is owed and complete. One that fails holds up no other."""
        failures = []
        for day, cause in self.records.chores("settle").items():
            try:
                if self.records.is_removed(day):
                    self.records.finish_chore("settle", day)
                elif self.is_due(history, day, now):
                    end = self.market.clock.day_start(day + ONE_DAY)
                    setup = self.site_record.setup_of_day(day, end)
                    rows = self.ledger_rows(*as_it_was(setup, history), day)
                    self._settle(rows, history, day, cause, now, tell)
            except InputError as error:
                late_s = now - self.market.clock.day_start(day + ONE_DAY)
                if late_s > self.site.daemon.late_prices_minutes * MINUTE_S:
                    text = f"{day} cannot be settled. {error}"
                    self.unsettled[day] = Problem("unsettled", day.isoformat(), text)
            except Exception as error:
                failures.append(error)
            else:
                self.unsettled.pop(day, None)
        if failures:
            raise failures[0]

    def review(self, before: Snapshot | None, data: Snapshot, now: int, tell: Tell) -> None:
        """Record what was corrected since ``before``, and owe each settled day that has changed."""
        history, found = data.site_history, []
        if data.replaced and not self.is_replay:
            starts = [each.interval_start for each in data.replaced]
            found = unrecorded(
                data.replaced, self.records.corrections(min(starts), max(starts) + 1)
            )
        # A file that was written again leaves no trace of its old values.
        noted = {each[:2] for each in found}
        changed = corrections(before.history.as_of(now), history) if before else ()
        found += [each for each in changed if each[:2] not in noted]
        if found:
            tell("price-corrected", found[0].series, _describe(found))
        with self.store.transaction():
            for each in found:
                self.records.put("corrections", **each._asdict(), noted_at=now)
            for text, profit, inputs in self.records.settled_inputs():
                day = date.fromisoformat(text)
                if inputs is None:
                    # It was settled by a release that kept only the ledger.
                    self._record_revision(history, day, 1, profit, now, "")
                    causes = ["real_time"] * self.ledger_is_stale(self.market, history, day)
                else:
                    causes = changed_inputs(json.loads(inputs), history, day)
                for name in causes:
                    self.records.owe("settle", day, f"a change of {name}")

    def ledger_is_stale(self, market: Market, history: History, day: date) -> bool:
        """Whether the day's stored rows have another real-time price than the published one."""
        intervals, rules = market.clock.real_time_intervals(day), market.rules
        prices = history["real_time"].published_on(intervals)
        count = (rules.real_time_on(day).settlement_minutes or 0) // rules.real_time_minutes
        if count > 1:
            # The ledger holds the price that is paid, which is the mean of several intervals'.
            prices = prices.reshape(-1, count).mean(axis=1).repeat(count)
        return not market.site.impact and any(
            abs(row["real_time_price"] - prices[intervals.position_of(row["interval_start_utc"])])
            > _SAME_PRICE
            for row in self.records.ledger(intervals.start, intervals.end)
        )

    def prune(self, today: date) -> None:
        """Remove the settled days that are older than ``keep_days``."""
        if (keep_days := self.site.daemon.keep_days) is None:
            return
        old = OldRecords(self.store, self.site.name)
        for day in old.days_before(today - keep_days * ONE_DAY)[:_MOST_PRUNED]:
            self.outbox.remove_day(day)
            old.remove(day, *self.market.clock.day_ahead_intervals(day).bounds)
            log("day removed", site=self.site.name, day=day)

    def record_awards(
        self, awards: Awards, hashes: Mapping[str, str], empty_results: Mapping[str, list[str]]
    ) -> None:
        self.records.put(
            "awards",
            day=awards.day.isoformat(),
            awards=codec.to_json(codec.encode_awards(awards)),
            files=codec.to_json(hashes),
            empty_results=codec.to_json(empty_results),
        )
        self.records.owe("plan", awards.day)

    def awards_of(self, day: date) -> Awards | None:
        stored = self.records.awards(day)
        return codec.decode_awards(json.loads(stored["awards"])) if stored else None

    def record_rows(self, rows: Iterable[LedgerRow]) -> None:
        for row in rows:
            self.records.put(
                "ledger",
                interval_start=row.interval_start_utc,
                resource=row.resource,
                row=codec.to_json(row._asdict()),
            )

    def _restart_at(self, position: Position, start: int, now: int) -> None:
        """Save ``position`` as of ``start``, with the awards and real-time bids from there on."""
        clock = self.market.clock
        position.at, position.standing, position.standing_offers = start, {}, {}
        days = days_between(clock.day_of(start), clock.day_of(now) + ONE_DAY)
        for awards in filter(None, map(self.awards_of, days)):
            position.awards[awards.day] = awards.with_step(clock.award_step_s)
        due_at = now + self.site.daemon.real_time_margin_s
        for gate in (g for day in days for g in clock.real_time_gates(day) if g.at <= due_at):
            self.enter(gate, position)
        self.save(position)

    def _settle(
        self,
        rows: Sequence[LedgerRow],
        history: History,
        day: date,
        cause: str,
        now: int,
        tell: Tell,
    ) -> None:
        if omission := self.omissions.pop(day, None):
            tell("settled-in-part", day.isoformat(), omission)
        ledger = ledger_frame(rows)
        totals = {column: float(ledger[column].sum()) for column in (*REVENUES, *COSTS)}
        profit, earlier = float(ledger["profit"].sum()), self.records.revisions(day)
        is_revised = bool(earlier) and abs(profit - earlier[-1]["profit"]) > _SAME_PROFIT
        revision = max(len(earlier) + is_revised, 1)
        files, folder = {"ledger.csv": ledger_csv(ledger)}, self.outbox.day_folder(day)
        if is_revised:
            replaced = self.outbox.root / folder / "ledger.csv"
            if replaced.exists() and not replaced.with_stem(f"ledger.{revision - 1}").exists():
                self.outbox.replace(folder, {f"ledger.{revision - 1}.csv": replaced.read_bytes()})
            tell(
                "resettled",
                day.isoformat(),
                f"{day} was settled again after {cause or 'a correction'}, as revision {revision}. "
                f"Its profit went from {earlier[-1]['profit']:,.2f} to {profit:,.2f} "
                f"{self.market.rules.currency}.",
            )
        self.outbox.replace(folder, files)
        with self.store.transaction():
            self.record_rows(rows)
            self.records.put(
                "settlements", day=str(day), profit=profit, totals=codec.to_json(totals)
            )
            if earlier and not is_revised:
                now, cause = earlier[-1]["settled_at"], earlier[-1]["cause"]
            self._record_revision(history, day, revision, profit, now, cause * (revision > 1))
            self.records.finish_chore("settle", day)
        log("settled", site=self.site.name, day=day, profit=round(profit, 2), revision=revision)

    def _record_revision(
        self, history: History, day: date, revision: int, profit: float, now: int, cause: str
    ) -> None:
        self.records.put(
            "settlement_revisions",
            day=day.isoformat(),
            revision=revision,
            settled_at=now,
            profit=profit,
            inputs=codec.to_json(day_inputs(history, day)),
            cause=cause,
        )


def withdraw(gate: Gate, position: Position) -> None:
    """Take a gate's bids out of ``position``."""
    if not gate.is_real_time:
        position.open_bids.pop((gate.stage, gate.day), None)
        return
    for standing in (position.standing, position.standing_offers):
        for start in [at for at in standing if gate.intervals.start <= at < gate.intervals.end]:
            del standing[start]


def unrecorded(
    replaced: Iterable[CorrectedValue], recorded: Iterable[Sequence[Any]]
) -> list[CorrectedValue]:
    """Those that came while the daemon was stopped are found only in this way."""
    known = {(series, start, round(new, 6)) for series, start, _, new, *_ in recorded}
    return [
        each
        for each in replaced
        if not each.series.startswith(_UNSETTLED)
        and (each.series, each.interval_start, round(each.new, 6)) not in known
    ]


def corrections(before: History, after: History) -> Iterator[CorrectedValue]:
    """A gap that was filled, or a value that was removed, is no correction."""
    for name in (each for each in _settled_series(before) if each in after):
        series = before[name]
        grid = Intervals(series.start, series.end, series.step_s)
        old, new = series.published_on(grid), after[name].published_on(grid)
        for n in np.flatnonzero(np.abs(new - old) > 1e-9).tolist():
            yield CorrectedValue(name, grid.start + n * grid.step_s, old.item(n), new.item(n))


def _describe(found: Sequence[CorrectedValue]) -> str:
    largest = max(found, key=lambda each: abs(each.new - each.old))
    more = f", the largest of {len(found):,} corrections" * (len(found) > 1)
    return (
        f"{largest.series} at {format_utc(largest.interval_start)} was corrected from "
        f"{largest.old:g} to {largest.new:g}{more}. The new values are in use."
    )


def day_inputs(history: History, day: date) -> dict[str, tuple[int, str]]:
    """For each series and for the outages, how many values the day has, and their digest."""
    intervals, inputs = history.clock.real_time_intervals(day), {}
    for name in _settled_series(history):
        values = history[name].published_on(intervals)
        known = values[~np.isnan(values)]
        inputs[name] = len(known), sha256((known.round(9) + 0.0).tobytes())[:16]
    outages = sorted(
        (each.resource, max(each.start, intervals.start), min(each.end, intervals.end), *each[4:])
        for each in history.outages
        if each.start < intervals.end and each.end > intervals.start
    )
    return inputs | {"outages": (0, sha256(repr(outages).encode())[:16])}


def changed_inputs(settled_on: Mapping[str, Any], history: History, day: date) -> list[str]:
    """Old price files may be cleared away, so a day with fewer values is left as it was."""
    return [
        name
        for name, (count, digest) in (day_inputs(history, day) if settled_on else {}).items()
        if name in settled_on and count >= settled_on[name][0] and digest != settled_on[name][1]
    ]


def _settled_series(history: History) -> list[str]:
    return [name for name in history.names() if not name.startswith(_UNSETTLED)]
