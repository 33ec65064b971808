"""Paper mode: the backtest's simulator, run as far as the published prices reach."""

from contextlib import suppress
from datetime import date
from typing import Any

from voltbid.bidding.position import Position
from voltbid.daemon.accounts.books import Books
from voltbid.daemon.monitoring.alerting import Problem
from voltbid.daemon.state.site_records import AccountRecords, DayResults
from voltbid.data.history import History
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.intervals import HOUR_S
from voltbid.market.awards import Awards
from voltbid.market.clock import ONE_DAY, days_between
from voltbid.market.curve import Curve
from voltbid.simulation.ledger import LedgerRow, cash_flows
from voltbid.simulation.simulator import Simulator

_SAME_PRICE = 1e-6


class PaperBooks(Books):
    @property
    def _patience_s(self) -> float:
        return 0 if self.replay else self.patience_s

    def advance(self, history: History, now: int) -> list[Problem]:
        clock, position = self.clock, self.records.position()
        start = position.at
        cleared = self._clear(history, position, now)
        rows, obstacle = self._deliver(history, position, now)
        if cleared or rows:
            with self.records.store.transaction():
                self.records.save(position)
                self.accounts.replace_ledger(rows, start, position.at)
                for awards in cleared:
                    self.accounts.save_results(DayResults(awards, {}, {}))
                for day in days_between(clock.day_of(start), clock.day_of(position.at) - ONE_DAY):
                    self.accounts.owe("settle", day)
        if obstacle and now - position.at > self._patience_s:
            return [Problem("unsettled", "paper", f"The paper market has stopped. {obstacle}")]
        return []

    def realign(self, now: int) -> None:
        """The day in hand is run again, so that all its rows have the same intervals."""
        clock, position = self.clock, self.records.position()
        midnight = clock.day_start(clock.day_of(position.at))
        rows = self.accounts.ledger(midnight - HOUR_S, position.at)
        opened_at = rows[0]["interval_start_utc"] if rows else position.at
        start = max(midnight, opened_at + (midnight - opened_at) % clock.real_time_step_s)
        # With no row before the start, the site has only just opened.
        opening = {storage.name: storage.initial_soc_mwh for storage in self.site.storage}
        earlier = {r["resource"]: r["soc_mwh"] for r in rows if r["interval_start_utc"] < start}
        if rows:
            position.soc_mwh = {name: earlier.get(name, mwh) for name, mwh in opening.items()}
        position.discharged_mwh = {}
        self.accounts.replace_ledger([], midnight)
        self._restart_at(position, start, now)

    def ledger_rows(self, market: Market, history: History, day: date) -> list[LedgerRow]:
        start, end = market.clock.day_ahead_intervals(day).bounds
        # A row from before an upgrade may lack a column that was added since.
        blank: dict[str, Any] = dict.fromkeys(LedgerRow._fields, 0.0)
        flows = dict.fromkeys(cash_flows(market.site, market.rules), 0.0)
        stored = self.accounts.ledger(start, end)
        rows = [LedgerRow(**blank | row | {"cash": flows | row["cash"]}) for row in stored]
        has_changed = (
            self.accounts.settlement(day)
            or self.accounts.corrections(start, end)
            or has_other_prices(self.accounts, market, history, day)
        )
        return self._repriced(market, history, day, rows) if rows and has_changed else rows

    def _repriced(
        self, market: Market, history: History, day: date, rows: list[LedgerRow]
    ) -> list[LedgerRow]:
        """The day's awards and dispatch as they were, at the prices as they are now."""
        clock, first = market.clock, rows[0].interval_start_utc
        before = self.accounts.ledger(first - clock.real_time_step_s, first)
        soc_mwh = {row["resource"]: row["soc_mwh"] for row in before}
        position = Position.opening(market.site, first, soc_mwh)
        # The next day's awards shape the restoring trades of this one's last hours.
        for awards in filter(None, map(self.accounts.awards, (day, day + ONE_DAY))):
            position.awards[awards.day] = awards
        for gate in clock.real_time_gates(day):
            position.submit(gate, self.standing_at(gate).latest(), clock.real_time_step_s)
        loads, old = {load.name for load in market.site.load}, {row[:2]: row for row in rows}
        for row in (each for each in rows if each.resource not in loads):
            curves = position.standing.setdefault(row.interval_start_utc, {})
            traded_mw = row.dispatch_mw - row.deployed_mw - row.restoring_mw
            curves[row.resource] = Curve.fixed(traded_mw)
        simulator = Simulator(market, history, position)
        simulator.known_interim_mw = {
            (stage.name, row.resource, row.interval_start_utc): mw
            for row in rows
            for stage in market.rules.interims
            if (mw := (row.details or {}).get(f"interim_mw:{stage.name}")) is not None
        }
        again = simulator.advance(clock.day_start(day + ONE_DAY))
        return [row._replace(shortfall_mw=old.get(row[:2], row).shortfall_mw) for row in again]

    def _clear(self, history: History, position: Position, now: int) -> list[Awards]:
        cleared = []
        for auction, day in position.results_due(now, self.clock):
            # An offer without a price clears nothing, which must not follow from a late file.
            price_series, bids = (
                self.clock.auctions[auction].price_series,
                position.open_bids[auction, day],
            )
            wanted = ((price_series(bid.product), bid.end) for bid in bids)
            is_late = any(name in history and history[name].end < end for name, end in wanted)
            if not is_late or now >= self.clock.results_time(day, auction) + self._patience_s:
                # Late prices are reported as stale in due course.
                with suppress(InputError):
                    cleared.append(position.clear(auction, day, self.market.exchange(history)))
        return cleared

    def _deliver(
        self, history: History, position: Position, now: int
    ) -> tuple[list[LedgerRow], str | None]:
        """The rows of the intervals that could be run, and what stopped the next one."""
        clock = self.clock
        rows: list[LedgerRow] = []
        # Set aside, so that tomorrow's late results do not hold up today.
        open_bids, position.open_bids = position.open_bids, {}
        undecided = [(clock.auction_gate(*key).intervals.start, key[1]) for key in open_bids]
        try:
            simulator = None
            while (end := position.at + clock.real_time_step_s) <= now:
                for day in (day for start, day in undecided if start <= position.at):
                    return rows, f"The bids for {day} still lack prices to clear at."
                simulator = simulator or Simulator(self.market, history, position)
                rows += simulator.advance(end)
        except InputError as error:
            return rows, str(error)
        finally:
            position.open_bids = open_bids
        return rows, None


def has_other_prices(accounts: AccountRecords, market: Market, history: History, day: date) -> bool:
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
        for row in accounts.ledger(intervals.start, intervals.end)
    )
