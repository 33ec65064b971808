"""Settling a site's days, settling them again after corrections, and removing the old ones."""

import json
from collections.abc import Iterator
from datetime import date

import numpy as np

from voltbid.daemon.accounts.books import Books, Part
from voltbid.daemon.accounts.paper import has_other_prices
from voltbid.daemon.files.feed import CorrectedValue, Feed, Snapshot, feed_name
from voltbid.daemon.monitoring.alerting import Problem
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.registration import site_as_it_was
from voltbid.daemon.state.codec import sha256, to_json
from voltbid.daemon.state.upkeep import OldRecords
from voltbid.data.history import History
from voltbid.desk import open_market
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.intervals import Intervals, format_utc
from voltbid.market.clock import ONE_DAY
from voltbid.simulation.ledger import COSTS, REVENUES, ledger_csv, ledger_frame

_SAME_PROFIT = 1e-6
# At once, since a gate may be waiting.
_MOST_PRUNED = 5
# No money follows from these, and forecasts change all the time.
_UNSETTLED = ("spread", "feature:", "output_forecast:")


class Settler(Part):
    def __init__(self, books: Books) -> None:
        super().__init__(books)
        self.unsettled: dict[date, Problem] = {}
        self._earlier_feeds: dict[str, Feed] = {}

    def settle(self, history: History, now: int) -> None:
        """Each day that is owed and complete. One that fails holds up no other."""
        failures = []
        for day, cause in self.accounts.chores("settle").items():
            try:
                if self.accounts.is_removed(day):
                    self.accounts.finish_chore("settle", day)
                elif self.books.is_due(history, day, now):
                    self._settle(history, day, cause, now)
            except InputError as error:
                if now - self.clock.day_start(day + ONE_DAY) > self.books.patience_s:
                    text = f"{day} cannot be settled. {error}"
                    self.unsettled[day] = Problem("unsettled", str(day), text)
            except Exception as error:
                failures.append(error)
            else:
                self.unsettled.pop(day, None)
        if failures:
            raise failures[0]

    def review(self, before: Snapshot | None, data: Snapshot, now: int) -> None:
        """Record what was corrected since ``before``, and owe each settled day that has changed."""
        history, found = data.site_history, [] if self.books.replay else self._unrecorded(data)
        # A file that was written again leaves no trace of its old values.
        noted = {each[:2] for each in found}
        changed = _corrections(before.history.as_of(now), history) if before else ()
        found += [each for each in changed if each[:2] not in noted]
        if found:
            name, start, old, new = max(found, key=lambda each: abs(each.new - each.old))
            more = f", the largest of {len(found):,} corrections" * (len(found) > 1)
            text = f"{name} at {format_utc(start)} was corrected from {old:g} to {new:g}{more}."
            text += " The new values are in use."
            self.alerter.tell("price-corrected", found[0].series, text)
        with self.store.transaction():
            for each in found:
                self.records.put("corrections", **each._asdict(), noted_at=now)
            for text, profit, inputs in self.accounts.settled_inputs():
                day = date.fromisoformat(text)
                if inputs is None:
                    # It was settled by a release that kept only the ledger.
                    self._record(history, day, revision=1, profit=profit, settled_at=now)
                    causes = ["real_time"] * has_other_prices(
                        self.accounts, self.market, history, day
                    )
                else:
                    causes = _changed_inputs(json.loads(inputs), history, day)
                for name in causes:
                    self.accounts.owe("settle", day, f"a change of {name}")

    def prune(self, today: date) -> None:
        """Remove the settled days that are older than ``keep_days``."""
        self._earlier_feeds.clear()
        old, keep_days = OldRecords(self.store, self.site.name), self.site.daemon.keep_days
        days = [] if keep_days is None else old.days_before(today - keep_days * ONE_DAY)
        for day in days[:_MOST_PRUNED]:
            self.outbox.remove_day(day)
            old.remove_day(day, *self.clock.day_ahead_intervals(day).bounds)
            log("day removed", site=self.site.name, day=day)

    def _unrecorded(self, data: Snapshot) -> list[CorrectedValue]:
        """Corrections that came while the daemon was stopped are found only in this way."""
        replaced = [each for each in data.replaced if not each.series.startswith(_UNSETTLED)]
        starts = [each.interval_start for each in replaced] or [0]
        recorded = self.accounts.corrections(min(starts), max(starts) + 1)
        known = {(series, start, round(new, 6)) for series, start, _, new, _ in recorded}
        return [each for each in replaced if (*each[:2], round(each.new, 6)) not in known]

    def _as_it_was(self, day: date, history: History) -> tuple[Market, History]:
        """Under a day's own settings. Their data is read again if it is not the same as today's."""
        books, registry = self.books, self.books.services.registry
        old = self.records.setup_of_day(day, self.clock.day_start(day + ONE_DAY))
        if not (site := site_as_it_was(old, books.setup, self.site.path)):
            return self.market, history
        market = open_market(site, registry)
        if (name := feed_name(market)) not in (books.feed.name, *self._earlier_feeds):
            self._earlier_feeds[name] = Feed(market, registry, None if books.replay else self.now)
        data = self._earlier_feeds.get(name, books.feed).latest()
        return type(market)(site, data.rules), data.history.with_outages(history.outages)

    def _settle(self, history: History, day: date, cause: str, now: int) -> None:
        rows = self.books.ledger_rows(*self._as_it_was(day, history), day)
        ledger, earlier = ledger_frame(rows), self.accounts.revisions(day)
        totals = {column: float(ledger[column].sum()) for column in (*REVENUES, *COSTS)}
        profit, folder = float(ledger["profit"].sum()), self.outbox.day_folder(day)
        entry = dict(earlier[-1]) if earlier else {"revision": 1, "settled_at": now}
        if earlier and abs(profit - entry["profit"]) > _SAME_PROFIT:
            number, replaced = len(earlier), self.outbox.root / folder / "ledger.csv"
            if replaced.exists() and not replaced.with_stem(f"ledger.{number}").exists():
                self.outbox.replace(folder, {f"ledger.{number}.csv": replaced.read_bytes()})
            text = (
                f"{day} was settled again after {cause or 'a correction'}, as revision "
                f"{number + 1}. Its profit went from {entry['profit']:,.2f} to {profit:,.2f} "
                f"{self.market.rules.currency}."
            )
            self.alerter.tell("resettled", str(day), text)
            entry = {"revision": number + 1, "settled_at": now, "cause": cause}
        self.outbox.replace(folder, {"ledger.csv": ledger_csv(ledger)})
        with self.store.transaction():
            self.accounts.replace_ledger(rows, *self.clock.day_ahead_intervals(day).bounds)
            self.records.put("settlements", day=str(day), profit=profit, totals=to_json(totals))
            self._record(history, day, **entry | {"profit": profit})
            self.accounts.finish_chore("settle", day)
        revision = entry["revision"]
        log("settled", site=self.site.name, day=day, profit=round(profit, 2), revision=revision)

    def _record(self, history: History, day: date, **revision: object) -> None:
        inputs = to_json(_day_inputs(history, day))
        self.records.put("settlement_revisions", day=str(day), inputs=inputs, **revision)


def _corrections(before: History, after: History) -> Iterator[CorrectedValue]:
    """A gap that was filled, or a value that was removed, is no correction."""
    for name in (
        each for each in before.names() if each in after and not each.startswith(_UNSETTLED)
    ):
        series = before[name]
        grid = Intervals(series.start, series.end, series.step_s)
        old, new = series.published_on(grid), after[name].published_on(grid)
        for n in np.flatnonzero(np.abs(new - old) > 1e-9).tolist():
            yield CorrectedValue(name, grid.start + n * grid.step_s, old.item(n), new.item(n))


def _day_inputs(history: History, day: date) -> dict[str, tuple[int, str]]:
    """For each series and for the outages, how many values the day has, and their digest."""
    intervals, inputs = history.clock.real_time_intervals(day), {}
    for name in (each for each in history.names() if not each.startswith(_UNSETTLED)):
        values = history[name].published_on(intervals)
        known = values[~np.isnan(values)]
        inputs[name] = len(known), sha256((known.round(9) + 0.0).tobytes())[:16]
    outages = sorted(
        (each.resource, max(each.start, intervals.start), min(each.end, intervals.end), *each[4:])
        for each in history.outages
        if each.start < intervals.end and each.end > intervals.start
    )
    return inputs | {"outages": (0, sha256(repr(outages).encode())[:16])}


def _changed_inputs(
    settled_on: dict[str, tuple[int, str]], history: History, day: date
) -> list[str]:
    """Old price files may be cleared away, so a day with fewer values is left as it was."""
    return [
        name
        for name, (count, digest) in (_day_inputs(history, day) if settled_on else {}).items()
        if name in settled_on and count >= settled_on[name][0] and digest != settled_on[name][1]
    ]
