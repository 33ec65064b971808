"""What follows a bid: its place in the position, its awards, and settlement."""

import json
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from typing import TypeAlias

from voltbid.bidding.position import Position
from voltbid.daemon.accounts.corrections import (
    changed_inputs,
    corrections,
    day_inputs,
    describe,
    unrecorded,
)
from voltbid.daemon.files.feed import Snapshot
from voltbid.daemon.files.outbox import Outbox
from voltbid.daemon.monitoring.alerting import Problem
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.state import codec
from voltbid.daemon.state.retention import OldRecords
from voltbid.daemon.state.site_records import AccountRecords, SiteRecord
from voltbid.daemon.state.standing import Standing, StandingRecords
from voltbid.daemon.state.store import Store
from voltbid.data.history import History
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.intervals import MINUTE_S
from voltbid.market.awards import Awards
from voltbid.market.bids import Bid
from voltbid.market.clock import ONE_DAY, Gate, days_between
from voltbid.market.curve import Curve
from voltbid.simulation.cash_flows import COSTS, REVENUES
from voltbid.simulation.ledger import LedgerRow, ledger_csv, ledger_frame

Tell: TypeAlias = Callable[[str, str, str], None]
"""Sends news: its kind, its subject and its text."""
AsItWas: TypeAlias = Callable[[str, History], tuple[Market, History]]
"""Gives the market and the history under the setup with this hash, from today's history."""
_SAME_PROFIT = _SAME_PRICE = 1e-6
# At once, since a gate may be waiting.
_MOST_PRUNED = 5


class Books:
    """A subclass says where awards, charge and ledger rows come from.

    Files that are owed are first recorded as chores, so a crash cannot lose one.
    """

    is_live = False

    def __init__(self, market: Market, store: Store, outbox: Outbox, is_replay: bool) -> None:
        self.market = market
        self.site = market.site
        self.store = store
        self.records = AccountRecords(store, self.site.name)
        self.standing = StandingRecords(store, self.site.name)
        self.outbox = outbox
        self.is_replay = is_replay
        self.position_lock = threading.RLock()
        """Held to change the position, and never while a worker thinks or a bid is sent."""
        self.unsettled: dict[date, Problem] = {}
        self.omissions: dict[date, str] = {}
        """What ``ledger_rows`` had to leave out of a day, for the operator to be told."""

    def advance(self, history: History, now: int) -> list[Problem]:
        """Bring the position up to ``now``, as far as what has arrived allows."""
        raise NotImplementedError

    def position(self, history: History, now: int) -> Position:
        """The position to bid and plan from. It is never saved."""
        return self.store.position(self.site.name)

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
        if self.is_live and self.market.rules.co_optimises(day):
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
                    setup = SiteRecord(self.store, self.site.name).setup_of_day(day, end)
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
            tell("price-corrected", found[0].series, describe(found))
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
            with self.store.transaction():
                old.remove_forecasts(day)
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
        self.store.save_position(self.site.name, position)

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
