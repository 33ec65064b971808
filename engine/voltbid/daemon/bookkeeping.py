"""The job that keeps a site's books, between its gates and before each bid."""

import math
import sqlite3
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from voltbid.bidding.position import Position
from voltbid.bidding.stress.exposure import spike_exposure, why_exposed
from voltbid.daemon.accounts.books import Books
from voltbid.daemon.accounts.plans import Plans
from voltbid.daemon.accounts.reconciling import stranded_awards, stranded_bids
from voltbid.daemon.files.feed import Feed, Snapshot, feed_name, price_series, stale_prices
from voltbid.daemon.files.inbox import refusal_of
from voltbid.daemon.journal import Basis, Journal
from voltbid.daemon.monitoring.alerting import Alerter
from voltbid.daemon.monitoring.notices import derates
from voltbid.daemon.orders.grounds import Groundwork, changes
from voltbid.daemon.orders.taking import OrderTaker
from voltbid.daemon.pool import Pool
from voltbid.daemon.registration import has_new_intervals, site_as_it_was
from voltbid.daemon.state import codec
from voltbid.data.history import History
from voltbid.data.outages import Notice
from voltbid.desk import open_market
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.formatting import money
from voltbid.intervals import DAY_S, HOUR_S, MINUTE_S, format_utc
from voltbid.market.clock import ONE_DAY, Gate
from voltbid.market.stages import ENERGY
from voltbid.output import write_files
from voltbid.plugins.registry import Registry
from voltbid.tables.findings import DataFinding, findings_to, silencing

# The alerts that keeping the books raises and clears. Each bid's record names those that are open.
_PROBLEM_KINDS = (
    *("bad-file", "future-data", "stale-prices", "old-soc", "bad-reading"),
    *("missing-awards", "award-mismatch", "stranded-awards", "restoring-trade", "unsettled"),
)
# Reconciling the awards says more of these.
_RECONCILED = ("beyond-limits",)
_CLOCK_SLACK_S = 60
# Bids run right up to the limit, and a reading is never quite what was projected.
_EXPOSURE_MARGIN = 1.05


class Bookkeeper:
    """Brings the books up to date with what has arrived, and raises the alerts that follow."""

    def __init__(
        self,
        journal: Journal,
        feed: Feed,
        outages: Sequence[Notice],
        alerter: Alerter,
        pool: Pool,
        registry: Registry,
    ) -> None:
        """``outages`` are those of the site file."""
        books = self._books = journal.books
        self._journal, self._market, self._now = journal, journal.market, journal.now
        self._feed, self._outages = feed, outages
        self._alerter, self._registry = alerter, registry
        self.plans = Plans(books, pool, feed.name, self.data, self._now, journal.is_delivered)
        self._groundwork = Groundwork(books, journal.setup)
        self._taker = OrderTaker(books, self.plans, journal.admission, self.data, self._is_current)
        self._earlier_feeds: dict[str, Feed] = {}
        self._reviewed: Snapshot | None = None
        self._figured: object = None
        self._pruned_hour = 0

    def data(self) -> Snapshot:
        declared = self._books.orders.outages().values()
        return self._feed.latest()._replace(outages=(*self._outages, *declared))

    def basis(self, gate: Gate) -> Basis:
        data, now = self.data(), int(self._now())
        history, is_replay = data.site_history, self._books.is_replay
        position = self._books.position(history, now)
        grounds = {} if is_replay else self._groundwork.of_bids(gate, history, now)
        warnings = [each.text for each in self._alerter.problems() if each.kind in _PROBLEM_KINDS]
        warnings += self._market.caveats(gate)
        return Basis(self._feed.name, data, position, warnings, grounds)

    def keep(self, now: int, is_for_bid: bool) -> None:
        """The caller holds the position's lock. Before a bid, whatever can wait is left."""
        books, alerter, replay = self._books, self._alerter, self._journal.timetable.replay
        findings: list[DataFinding] = []
        with findings_to(findings.append), silencing(books.site.checks.silence):
            problems = [] if replay else self._taker.take(now)
            data = self.data()
            history = data.site_history
            self._review(data, now)
            problems += books.advance(history, now)
            if replay:
                if now == self._market.clock.first_gate(replay.last_day + ONE_DAY).at:
                    books.site_record.bookmark(now)
            else:
                problems += [*self._feed.problems, *stale_prices(self._market, history, now)]
                for awards in books.stored_position().awards.values():
                    problems += stranded_awards(self._market, history.as_of(now), awards, now)
                self.plans.reconsider(self._groundwork.of_plans(history, now), now)
            try:
                if replay or not is_for_bid:
                    books.settle(history, now, alerter.tell, self._as_it_was)
            finally:
                alerter.report_only(_PROBLEM_KINDS, [*problems, *books.unsettled.values()])
            self._tell_of(each for each in findings if each.check not in _RECONCILED)
            if not (replay or is_for_bid):
                self._keep_up(data, now)

    def receive(self, kind: str, name: str, content: bytes) -> None:
        now, findings = int(self._now()), list[DataFinding]()
        takers = self._books.takers(self.data().site_history, now) | self._taker.takers(now)
        if kind not in takers:
            raise InputError(f"A site that is not live takes no {kind} readings.")
        with (
            self._journal.position_lock,
            tempfile.TemporaryDirectory() as folder,
            findings_to(findings.append),
            silencing(self._books.site.checks.silence),
        ):
            if reason := refusal_of(write_files(Path(folder), {name: content})[0], takers[kind]):
                raise InputError(reason.replace(f"{folder}/", ""))
        self._tell_of(
            each._replace(place=each.place.replace(f"{folder}/", ""))
            for each in findings
            if each.check not in _RECONCILED
        )

    def catch_up(self, before: Mapping[str, Any]) -> None:
        """With what became of the database, and of the market's intervals, since the last run."""
        books, record = self._books, self._books.site_record
        now, clock = int(self._now()), self._market.clock
        at = books.stored_position().at
        is_off_grid = (at - clock.day_start(clock.day_of(at))) % clock.real_time_step_s
        if is_off_grid or has_new_intervals(before, self._journal.setup):
            books.realign(max(now, at))
        if record.value("is_restored"):
            record.update(is_restored=False)
            if books.is_live:
                since = max(map(record.value, ("reached_at", "opened_at")))
                self._journal.record_restore(since)

    def watch_clock(self) -> None:
        """When the clock goes back, the gates that it ran past are open again."""
        books, record = self._books, self._books.site_record
        if books.is_replay or abs(self._now() - record.value("reached_at")) < _CLOCK_SLACK_S:
            return
        with self._journal.position_lock:
            now, reached_at = int(self._now()), int(record.value("reached_at"))
            if has_gone_back := reached_at - now >= _CLOCK_SLACK_S:
                text = (
                    f"The clock went back from {format_utc(reached_at)} to {format_utc(now)}. The "
                    "daemon bids by it as it now is. Check that it is right, and keep it in step."
                )
                self._alerter.report("clock", "", text)
            with books.store.transaction():
                record.update(reached_at=now)
                if has_gone_back:
                    self._journal.cycles.reopen(now)
                    for stage in self._market.clock.stages:
                        self._journal.note_next_gate(stage)
                    if books.is_live:
                        books.realign(now)
                        self.plans.owe(now)

    def watch_standing(self) -> None:
        if self._books.is_live:
            with self._journal.position_lock:
                now = int(self._now())
                history = self.data().site_history.as_of(now)
                found = stranded_bids(self._books, self._journal.admission, history, now)
                self._alerter.report_only(["stranded-bids"], list(found))

    def _is_current(self, cycle: sqlite3.Row) -> bool:
        gate, history = self._journal.gate_of(cycle), self.data().site_history
        return not changes(cycle, self._groundwork.of_bids(gate, history, int(self._now())))

    def _as_it_was(self, setup: str, history: History) -> tuple[Market, History]:
        """Under a day's own settings. Their data is read again if it is not the same as today's."""
        registry, path = self._registry, self._market.site.path
        old = self._books.store.document(setup)
        if not (site := site_as_it_was(old, self._journal.setup, path)):
            return self._market, history
        market = open_market(site, registry)
        if (name := feed_name(market)) not in (self._feed.name, *self._earlier_feeds):
            now = None if self._books.is_replay else self._now
            self._earlier_feeds[name] = Feed(market, registry, now)
        data = self._earlier_feeds.get(name, self._feed).latest()
        return type(market)(site, data.rules), data.history.with_outages(history.outages)

    def _review(self, data: Snapshot, now: int) -> None:
        """Look for corrections when past values or the outages have changed, and at the start."""
        before = self._reviewed
        if before is None or _past(before) != _past(data):
            self._books.review(before, data, now, self._alerter.tell)
        if before is None or before.findings != data.findings:
            # On the wall clock, the review tells of corrections.
            is_replay = self._books.is_replay
            self._tell_of(f for f in data.findings if f.check != "correction" or is_replay)
        self._reviewed = data

    def _tell_of(self, findings: Iterable[DataFinding]) -> None:
        for each in findings:
            self._alerter.tell_once("doubtful-data", f"{each.check} {each.place}", str(each))

    def _keep_up(self, data: Snapshot, now: int) -> None:
        """What no bid depends on."""
        books, record = self._books, self._books.site_record
        if not record.is_paused():
            self._alerter.clear("restored", "")
        position = books.store.position_text(books.site.name)
        state = (now // MINUTE_S, position, data.outages, data.hashes)
        if state != self._figured:
            history = data.site_history.as_of(now)
            figures = site_figures(books, books.position(history, now), history)
            if (text := codec.to_json(figures)) != codec.to_json(record.figures()):
                record.save_figures(text)
            self._figured = state
            self._watch_exposure(figures["stress_loss"], history)
        if now // HOUR_S != self._pruned_hour:
            # Published prices show that the days have really passed, whatever the clock says.
            books.prune(self._market.clock.day_of(min(now, data.history["real_time"].end)))
            self._earlier_feeds.clear()
            for alert in books.store.open_alerts():
                if alert[:2] == (books.site.name, "clock") and now - alert["raised_at"] > DAY_S:
                    self._alerter.clear("clock", "")
            self._pruned_hour = now // HOUR_S

    def _watch_exposure(self, loss: float, history: History) -> None:
        limit, currency = self._market.max_stress_loss, self._market.rules.currency
        if loss <= limit * _EXPOSURE_MARGIN + 1:
            self._alerter.clear("over-exposed", "")
            return
        text = (
            f"A price spike could cost {money(loss)} {currency}, and limits.max_stress_loss is "
            f"{money(limit)}: {why_exposed(self._market, history, history.at)}. Trade out of the "
            "awards that the site may not be able to deliver."
        )
        self._alerter.report("over-exposed", "", text)


def _past(data: Snapshot) -> object:
    return data.revision, data.outages, data.replaced


def site_figures(books: Books, position: Position, history: History) -> dict[str, Any]:
    """Where a site stands, as ``status``, the metrics and the page show it.

    ``history`` ends now. On paper, a charge counts as measured where the prices end.
    """
    site, clock, now = books.site, books.market.clock, history.at
    awards = books.awards_of(today := clock.day_of(now)) or position.awards_on(today, clock)
    storages = []
    for storage in site.storage:
        reading = books.records.last_soc_reading(storage.name)
        on_paper = position.at if site.daemon.mode == "paper" else None
        measured_at, soc_mwh = reading or (on_paper, position.soc_mwh[storage.name])
        storages.append(
            {
                "name": storage.name,
                "soc_mwh": soc_mwh,
                "energy_mwh": storage.energy_mwh,
                "measured_at": measured_at,
            }
        )
    awarded_mw = {key: awards.mw_at(now, *key) for key in awards.mw}
    return {
        "storages": storages,
        "position_mw": sum(mw for key, mw in awarded_mw.items() if key[1] == ENERGY),
        "reserves_mw": sum(mw for key, mw in awarded_mw.items() if key[1] != ENERGY),
        "stress_loss": round(spike_exposure(books.market, history, position, now), 2),
        "max_stress_loss": limit if (limit := books.market.max_stress_loss) < math.inf else None,
        "derates": list(derates(site, history)),
        "prices_until": {name: history[name].end for name in price_series(books.market)},
    }
