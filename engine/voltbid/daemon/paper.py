"""Paper mode: the backtest's venue, run as far as the published prices reach."""

import json
from collections.abc import Iterable
from datetime import date

from voltbid.bidding.position import Position
from voltbid.daemon.alerting import Problem
from voltbid.daemon.books import Books
from voltbid.daemon.outbox import Outbox
from voltbid.daemon.store import Store
from voltbid.data.history import History
from voltbid.errors import InputError
from voltbid.intervals import MINUTE_S
from voltbid.market.awards import Awards
from voltbid.market.base import Market
from voltbid.market.bids import Bid
from voltbid.market.clock import ONE_DAY, days_between
from voltbid.simulation.settlement import LedgerRow
from voltbid.simulation.venue import Venue


class PaperBooks(Books):
    def __init__(self, market: Market, store: Store, outbox: Outbox, is_replay: bool) -> None:
        super().__init__(market, store, outbox)
        self._patience_s = 0 if is_replay else self.site.daemon.late_prices_minutes * MINUTE_S

    def advance(self, history: History, now: int) -> list[Problem]:
        clock, position = self.market.clock, self.store.position(self.site.name)
        first_day = clock.day_of(position.at)
        cleared = self._clear(history, position, now)
        rows, obstacle = self._deliver(history, position, now)
        if cleared or rows:
            with self.store.transaction():
                self.store.save_position(self.site.name, position)
                self.record_rows(rows)
                for awards in cleared:
                    self.record_awards(awards, {})
                for day in days_between(first_day, clock.day_of(position.at) - ONE_DAY):
                    self.owe("settle", day)
        if obstacle and now - position.at > self._patience_s:
            return [Problem("unsettled", "paper", f"The paper market has stopped. {obstacle}")]
        return []

    def ledger_rows(self, history: History, day: date, now: int) -> list[LedgerRow]:
        start, end, _ = self.market.clock.day_ahead_intervals(day)
        stored = self.store.run(
            "SELECT row FROM ledger WHERE site = ? AND interval_start >= ? AND interval_start < ? "
            "ORDER BY interval_start, rowid",
            *(self.site.name, start, end),
        )
        # A row from before an upgrade may lack a column that was added since.
        blank = dict.fromkeys(LedgerRow._fields, 0.0)
        return [LedgerRow(**blank | json.loads(row)) for (row,) in stored]

    def _clear(self, history: History, position: Position, now: int) -> list[Awards]:
        cleared = []
        for day in [d for d in position.uncleared if self.market.clock.results_time(d) <= now]:
            if self._awaits_reserve_prices(history, position.uncleared[day], day, now):
                continue
            try:
                awards = self.market.exchange(history).clear_day_ahead(day, position.uncleared[day])
            except InputError:
                continue  # The prices are late. They are reported as stale in due course.
            position.awards[day] = awards
            del position.uncleared[day]
            cleared.append(awards)
        return cleared

    def _awaits_reserve_prices(
        self, history: History, bids: Iterable[Bid], day: date, now: int
    ) -> bool:
        """An offer without a price clears nothing, which must not follow from a late file."""
        if now >= self.market.clock.results_time(day) + self._patience_s:
            return False
        names = ((f"reserve:{bid.product}", bid.end) for bid in bids)
        return any(name in history and history[name].end < end for name, end in names)

    def _deliver(
        self, history: History, position: Position, now: int
    ) -> tuple[list[LedgerRow], str | None]:
        """The rows of the intervals that could be run, and what stopped the next one."""
        clock = self.market.clock
        rows: list[LedgerRow] = []
        # Set aside, so that tomorrow's late results do not hold up today.
        uncleared, position.uncleared = position.uncleared, {}
        try:
            venue = None
            while (end := position.at + clock.real_time_step_s) <= now:
                if (day := clock.day_of(position.at)) in uncleared:
                    return rows, f"The bids for {day} still lack prices to clear at."
                venue = venue or Venue(self.market, history, position)
                rows += venue.advance(end)
        except InputError as error:
            return rows, str(error)
        finally:
            position.uncleared = uncleared
        return rows, None
