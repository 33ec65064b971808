"""What follows a bid: awards, the operating plan, and settlement."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from functools import partial
from typing import TypeAlias

from voltbid.bidding.planning import plan_files
from voltbid.bidding.position import Position
from voltbid.daemon.accounts.corrections import (
    corrections,
    day_inputs,
    describe,
    differs,
    unrecorded,
)
from voltbid.daemon.files.feed import Snapshot
from voltbid.daemon.files.outbox import Outbox, check_file_names
from voltbid.daemon.monitoring.alerting import Problem
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.state import codec
from voltbid.daemon.state.retention import OldRecords
from voltbid.daemon.state.site_records import AccountRecords
from voltbid.daemon.state.store import Store
from voltbid.data.history import History
from voltbid.errors import InputError
from voltbid.exchange.award_files import awards_csv
from voltbid.exchange.market import Market
from voltbid.intervals import MINUTE_S
from voltbid.market.auctions import DAY_AHEAD
from voltbid.market.awards import Awards
from voltbid.market.clock import ONE_DAY
from voltbid.simulation.cash_flows import COSTS, REVENUES
from voltbid.simulation.ledger import LedgerRow, ledger_csv, ledger_frame

Tell: TypeAlias = Callable[[str, str, str], None]
"""Sends news: its kind, its subject and its text."""
_SAME_PROFIT = _SAME_PRICE = 1e-6
# At once, since a gate may be waiting.
_MOST_PRUNED = 5


class Books:
    """A subclass says where awards, charge and ledger rows come from.

    Files that are owed are first recorded as chores, so a crash cannot lose one.
    """

    def __init__(self, market: Market, store: Store, outbox: Outbox, is_replay: bool) -> None:
        self.market = market
        self.site = market.site
        self.store = store
        self.records = AccountRecords(store, self.site.name)
        self.outbox = outbox
        self.is_replay = is_replay
        self.unsettled: dict[date, Problem] = {}
        self.omissions: dict[date, str] = {}
        """What ``ledger_rows`` had to leave out of a day, for the operator to be told."""

    def advance(self, history: History, now: int) -> list[Problem]:
        """Bring the position up to ``now``, as far as what has arrived allows."""
        raise NotImplementedError

    def position(self, history: History, now: int) -> Position:
        """The position to bid and plan from. It is never saved."""
        return self.store.position(self.site.name)

    def ledger_rows(self, history: History, day: date, now: int) -> Sequence[LedgerRow] | None:
        """The whole day's, or None until it is over. ``InputError`` says what they lack."""
        raise NotImplementedError

    def do_chores(self, history: History, now: int, tell: Tell) -> None:
        """One that fails holds up no other."""
        failures = []
        for kind, day in self.records.chores():
            do = self._write_plan if kind == "plan" else partial(self._settle, tell=tell)
            try:
                if do(history, date.fromisoformat(day), now):
                    self.records.finish_chore(kind, day)
            except Exception as error:
                failures.append(error)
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
            tell("price-corrected", found[0].series, describe(found))
        with self.store.transaction():
            for each in found:
                self.records.put("corrections", **each._asdict(), noted_at=now)
            for text, profit, inputs in self.records.settled_inputs():
                day = date.fromisoformat(text)
                if inputs is None:
                    # It was settled by a release that kept only the ledger.
                    self._record_revision(history, day, 1, profit, now)
                    has_changed = self.ledger_is_stale(history, day)
                else:
                    has_changed = inputs != "{}" and differs(json.loads(inputs), history, day)
                if has_changed:
                    self.owe("settle", day)

    def ledger_is_stale(self, history: History, day: date) -> bool:
        """Whether the day's stored rows have another real-time price than the published one."""
        intervals = self.market.clock.real_time_intervals(day)
        prices = history["real_time"].published_on(intervals)
        rules = self.market.rules
        if rules.co_optimises(day) and (rules.settlement_minutes or 0) > rules.real_time_minutes:
            # The ledger holds the price that is paid, which is the mean of several intervals'.
            count = (rules.settlement_minutes or 0) // rules.real_time_minutes
            prices = prices.reshape(-1, count).mean(axis=1).repeat(count)
        return not self.site.impact and any(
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
            with self.store.transaction():
                old.remove_forecasts(day)
                old.remove(day, *self.market.clock.day_ahead_intervals(day)[:2])
            log("day removed", site=self.site.name, day=day)

    def owe(self, kind: str, day: date) -> None:
        self.records.put("chores", kind=kind, day=day.isoformat())

    def owe_plans(self, now: int) -> None:
        """Today's and tomorrow's, because the ratings have changed."""
        for days in (0, 1):
            self.owe("plan", self.market.clock.day_of(now) + days * ONE_DAY)

    def record_awards(self, awards: Awards, hashes: Mapping[str, str]) -> None:
        self.records.put(
            "awards",
            day=awards.day.isoformat(),
            awards=codec.to_json(codec.encode_awards(awards)),
            files=codec.to_json(hashes),
        )
        self.owe("plan", awards.day)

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

    def _write_plan(self, history: History, day: date, now: int) -> bool:
        clock, position = self.market.clock, self.position(history, now)
        if position.at >= clock.day_start(day + ONE_DAY):
            return True
        awards = position.awards.get(day)
        if self.is_replay:
            # Not `now`, which can differ after a restart.
            auctions = {entry.auction for entry in awards.entries} if awards else set()
            now = max(position.at, *(clock.results_time(day, a) for a in auctions or {DAY_AHEAD}))
        files = plan_files(self.market, position, history.as_of(now), day)
        if awards:
            files["awards.csv"] = awards_csv(awards)
        check_file_names(files)
        self.outbox.replace(f"{self.outbox.day_folder(day)}/plan", files)
        log("planned", site=self.site.name, day=day, files=list(files))
        return True

    def _settle(self, history: History, day: date, now: int, tell: Tell) -> bool:
        try:
            if (rows := self.ledger_rows(history, day, now)) is None:
                return False
        except InputError as error:
            late_s = now - self.market.clock.day_start(day + ONE_DAY)
            if late_s > self.site.daemon.late_prices_minutes * MINUTE_S:
                text = f"{day} cannot be settled. {error}"
                self.unsettled[day] = Problem("unsettled", day.isoformat(), text)
            return False
        self.unsettled.pop(day, None)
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
                f"{day} was settled again, as revision {revision}. Its profit went from "
                f"{earlier[-1]['profit']:,.2f} to {profit:,.2f} {self.market.rules.currency}.",
            )
        self.outbox.replace(folder, files)
        with self.store.transaction():
            self.record_rows(rows)
            self.records.put(
                "settlements", day=str(day), profit=profit, totals=codec.to_json(totals)
            )
            self._record_revision(history, day, revision, profit, now)
        log("settled", site=self.site.name, day=day, profit=round(profit, 2), revision=revision)
        return True

    def _record_revision(
        self, history: History, day: date, revision: int, profit: float, now: int
    ) -> None:
        self.records.put(
            "settlement_revisions",
            day=day.isoformat(),
            revision=revision,
            settled_at=now,
            profit=profit,
            inputs=codec.to_json(day_inputs(history, day)),
        )
