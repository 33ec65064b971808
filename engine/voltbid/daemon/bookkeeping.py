"""The job that keeps a site's books, between its gates and before each bid."""

import logging
import math
import sqlite3
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from voltbid.bidding.stress.exposure import spike_exposure, why_exposed
from voltbid.daemon.accounts.books import Books, Part
from voltbid.daemon.accounts.plans import Plans
from voltbid.daemon.accounts.reconciling import stranded_awards, stranded_bids
from voltbid.daemon.accounts.settling import Settler
from voltbid.daemon.files.feed import Snapshot, price_series, stale_prices
from voltbid.daemon.files.inbox import refusal_of
from voltbid.daemon.journal import Basis, Journal
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.monitoring.notices import derates
from voltbid.daemon.orders.grounds import grounds_of_bids, grounds_of_plans, is_current
from voltbid.daemon.orders.taking import OrderTaker
from voltbid.daemon.registration import has_new_intervals, register
from voltbid.daemon.state.codec import to_json
from voltbid.data.history import History
from voltbid.errors import InputError, VoltbidError
from voltbid.formatting import money
from voltbid.intervals import DAY_S, HOUR_S, MINUTE_S, format_utc
from voltbid.market.clock import ONE_DAY, Gate
from voltbid.market.stages import ENERGY
from voltbid.output import write_files
from voltbid.tables.findings import DataFinding, findings_to, silencing

# The alerts that keeping the books raises and clears. Each bid's record names those that are open.
_PROBLEM_KINDS = (
    *("bad-file", "future-data", "stale-prices", "old-soc", "bad-reading"),
    *("missing-awards", "award-mismatch", "stranded-awards", "restoring-trade", "unsettled"),
)
_CLOCK_SLACK_S = 60
# Bids run right up to the limit, and a reading is never quite what was projected.
_EXPOSURE_MARGIN = 1.05


class Bookkeeper(Part):
    """Brings the books up to date with what has arrived, and raises the alerts that follow."""

    def __init__(self, books: Books) -> None:
        super().__init__(books)
        self.journal, self.plans, self._settler = Journal(books), Plans(books), Settler(books)
        self._taker = OrderTaker(self.plans)
        self._reviewed: Snapshot | None = None
        self._figured: object = None
        self._pruned_hour = 0

    def open(self) -> None:
        """Record the site, and catch up with what became of it since its last run."""
        books, records, clock, now = self.books, self.records, self.clock, int(self.now())
        with self.store.transaction():
            before = register(self.market, books.setup, records, now, books.replay)
            at = records.position().at
            is_off_grid = (at - clock.day_start(clock.day_of(at))) % clock.real_time_step_s
            if is_off_grid or has_new_intervals(before, books.setup):
                books.realign(max(now, at))
            if records["is_restored"] and books.is_live:
                self.journal.record_restore(max(records["reached_at"], records["opened_at"]))
            records.update(is_restored=False)
            records.remove("next_gates")
            self.journal.note_next_gate(*clock.stages)
        unfinished = (*self.cycles.staged(before=math.inf), *self.cycles.held())
        self.outbox.sweep(keep=[cycle["folder"] for cycle in unfinished])

    @contextmanager
    def contained(self, job: str) -> Iterator[None]:
        """On the wall clock a failure is an alert, and the next poll tries again."""
        try:
            yield
        except Exception as error:
            is_storage = isinstance(error, OSError | sqlite3.Error)
            if self.books.replay and is_storage:
                raise VoltbidError(
                    f"{self.site.name}: cannot write ({error}). Nothing recorded is lost: "
                    "put it right, and run the same command to resume."
                ) from error
            if self.books.replay:
                raise
            log("job failed", logging.ERROR, error, site=self.site.name, job=job)
            kind = "storage" if is_storage else "job-failed"
            self.alerter.report(kind, job, f"The {job} job failed: {error!r}")
        else:
            self.alerter.clear("storage", job)
            self.alerter.clear("job-failed", job)

    def basis(self, gate: Gate) -> Basis:
        """All that has arrived. Trouble with the books never costs a gate."""
        books, started = self.books, time.monotonic()
        with books.lock:
            with self.contained("books"):
                self.keep(is_for_bid=True)
            data, now = books.data(), int(self.now())
            position = books.position(history := data.site_history, now)
            grounds = {} if books.replay else grounds_of_bids(books, gate, history, now)
            warnings = [p.text for p in self.alerter.problems() if p.kind in _PROBLEM_KINDS]
            warnings += self.market.caveats(gate)
            return Basis(gate, data, position, warnings, grounds, started)

    def keep(self, is_for_bid: bool = False) -> None:
        """Before a bid, whatever can wait is left."""
        books, replay = self.books, self.books.replay
        with books.lock, self._telling_of_doubts():
            self.watch_clock()
            now = int(self.now())
            for cycle in self.cycles.staged(before=self.now()):
                self.journal.conclude(cycle)
            problems = [] if replay else self._taker.take(now)
            history = (data := books.data()).site_history
            self._review(data, now)
            problems += books.advance(history, now)
            if not replay:
                problems += [*books.feed.problems, *stale_prices(self.market, history, now)]
                for awards in self.records.position().awards.values():
                    problems += stranded_awards(self.market, history.as_of(now), awards, now)
                self.plans.reconsider(grounds_of_plans(books, history, now), now)
            elif now == self.clock.first_gate(replay.last_day + ONE_DAY).at:
                self.records.bookmark(now)
            try:
                if replay or not is_for_bid:
                    self._settler.settle(history, now)
            finally:
                problems += self._settler.unsettled.values()
                self.alerter.report_only(_PROBLEM_KINDS, problems)
            if not (replay or is_for_bid):
                self._keep_up(data, now)

    def receive(self, kind: str, name: str, content: bytes) -> None:
        """Take a file as if it had come to the inbox. ``InputError`` says why it is refused."""
        books, now = self.books, int(self.now())
        takers = books.takers(books.data().site_history, now) | self._taker.takers(now)
        if kind not in takers:
            raise InputError(f"A site that is not live takes no {kind} readings.")
        with books.lock, tempfile.TemporaryDirectory() as folder:
            [path] = write_files(Path(folder), {name: content})
            with self._telling_of_doubts(hidden=f"{folder}/"):
                if reason := refusal_of(path, takers[kind]):
                    raise InputError(reason.replace(f"{folder}/", ""))

    def watch_clock(self) -> None:
        """When the clock goes back, the gates that it ran past are open again."""
        if self.books.replay or abs(self.now() - self.records["reached_at"]) < _CLOCK_SLACK_S:
            return
        with self.books.lock:
            now, reached_at = int(self.now()), int(self.records["reached_at"])
            if has_gone_back := reached_at - now >= _CLOCK_SLACK_S:
                text = (
                    f"The clock went back from {format_utc(reached_at)} to {format_utc(now)}. The "
                    "daemon bids by it as it now is. Check that it is right, and keep it in step."
                )
                self.alerter.report("clock", "", text)
            with self.store.transaction():
                self.records.update(reached_at=now)
                if has_gone_back:
                    self.cycles.reopen(now)
                    self.journal.note_next_gate(*self.clock.stages)
                    if self.books.is_live:
                        self.books.realign(now)
                        self.plans.owe(now)

    def watch_standing(self) -> None:
        if self.books.is_live:
            with self.books.lock:
                history = self.books.data().site_history.as_of(int(self.now()))
                found = list(stranded_bids(self.books, history))
                self.alerter.report_only(["stranded-bids"], found)

    def _review(self, data: Snapshot, now: int) -> None:
        """Look for corrections when past values or the outages have changed, and at the start."""
        before = self._reviewed
        if before is None or before.past != data.past:
            self._settler.review(before, data, now)
        if before is None or before.findings != data.findings:
            # On the wall clock, the review tells of corrections.
            self._tell_of(f for f in data.findings if f.check != "correction" or self.books.replay)
        self._reviewed = data

    @contextmanager
    def _telling_of_doubts(self, hidden: str = "") -> Iterator[None]:
        findings: list[DataFinding] = []
        with findings_to(findings.append), silencing(self.site.checks.silence):
            yield
        # Reconciling the awards says more of those beyond the limits.
        news = (each for each in findings if each.check != "beyond-limits")
        self._tell_of(each._replace(place=each.place.replace(hidden, "")) for each in news)

    def _tell_of(self, findings: Iterable[DataFinding]) -> None:
        for each in findings:
            if not self.records.alerts.has_told("doubtful-data", f"{each.check} {each.place}"):
                self.alerter.tell("doubtful-data", f"{each.check} {each.place}", str(each))

    def _keep_up(self, data: Snapshot, now: int) -> None:
        """What no bid depends on."""
        records = self.records
        if not records["paused"]:
            self.alerter.clear("restored", "")
        state = (now // MINUTE_S, records.position_text(), data.outages, data.hashes)
        if state != self._figured:
            figures = self._figures(history := data.site_history.as_of(now))
            if (text := to_json(figures)) != to_json(records.figures()):
                records.put("figures", figures=text)
            self._figured = state
            self._watch_exposure(figures["stress_loss"], history)
        if now // HOUR_S != self._pruned_hour:
            # Published prices show that the days have really passed, whatever the clock says.
            self._settler.prune(self.clock.day_of(min(now, data.history["real_time"].end)))
            if any(
                a["kind"] == "clock" and now - a["raised_at"] > DAY_S for a in records.alerts.open()
            ):
                self.alerter.clear("clock", "")
            self._pruned_hour = now // HOUR_S

    def _watch_exposure(self, loss: float, history: History) -> None:
        limit, currency = self.market.max_stress_loss, self.market.rules.currency
        if loss <= limit * _EXPOSURE_MARGIN + 1:
            self.alerter.clear("over-exposed", "")
            return
        # Bids that are about to be made again are judged once they have been.
        cycles = (
            c for name in self.clock.auctions for c in self.cycles.still_open(name, history.at)
        )
        out = (cycle for cycle in cycles if cycle["status"] == "written")
        if self.records["paused"] or all(is_current(self.books, cycle) for cycle in out):
            text = (
                f"A price spike could cost {money(loss)} {currency}, and limits.max_stress_loss is "
                f"{money(limit)}: {why_exposed(self.market, history, history.at)}. Trade out of "
                "the awards that the site may not be able to deliver."
            )
            self.alerter.report("over-exposed", "", text)

    def _figures(self, history: History) -> dict[str, Any]:
        """Where the site stands when ``history`` ends, for ``status``, the metrics and the page."""
        site, market, clock, now = self.site, self.market, self.clock, history.at
        position, today, storages = self.books.position(history, now), clock.day_of(now), []
        for storage in site.storage:
            # On paper, a charge counts as measured where the prices end.
            known = None if self.books.is_live else position.at, position.soc_mwh[storage.name]
            measured_at, soc_mwh = self.accounts.last_soc_reading(storage.name) or known
            charge = {"name": storage.name, "soc_mwh": soc_mwh, "energy_mwh": storage.energy_mwh}
            storages.append(charge | {"measured_at": measured_at})
        awards = self.accounts.awards(today) or position.awards_on(today, clock)
        awarded_mw = {key: awards.mw_at(now, *key) for key in awards.mw}
        return {
            "storages": storages,
            "position_mw": sum(mw for key, mw in awarded_mw.items() if key[1] == ENERGY),
            "reserves_mw": sum(mw for key, mw in awarded_mw.items() if key[1] != ENERGY),
            "stress_loss": round(spike_exposure(market, history, position, now), 2),
            "max_stress_loss": limit if (limit := market.max_stress_loss) < math.inf else None,
            "derates": list(derates(site, history)),
            "prices_until": {name: history[name].end for name in price_series(market)},
        }
