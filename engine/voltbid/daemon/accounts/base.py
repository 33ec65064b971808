"""What follows a bid: awards, the operating plan, and settlement."""

import json
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from typing import ClassVar

from voltbid.daemon.files.outbox import Outbox, check_file_names
from voltbid.daemon.monitoring.alerting import Problem
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.state import codec
from voltbid.daemon.state.site_records import AccountRecords
from voltbid.daemon.state.store import Store
from voltbid.data.history import History
from voltbid.exchange.award_files import awards_csv
from voltbid.exchange.market import Market
from voltbid.market.auctions import DAY_AHEAD
from voltbid.market.awards import Awards
from voltbid.simulation.cash_flows import COSTS, REVENUES
from voltbid.simulation.ledger import LedgerRow, ledger_csv, ledger_frame


class Books:
    """A subclass says where awards, charge and ledger rows come from.

    Files that are owed are first recorded as chores, so a crash cannot lose one.
    """

    PROBLEM_KINDS: ClassVar = ("bad-file", "stale-prices", "missing-awards", "old-soc", "unsettled")

    def __init__(self, market: Market, store: Store, outbox: Outbox) -> None:
        self.market = market
        self.site = market.site
        self.store = store
        self.records = AccountRecords(store, self.site.name)
        self.outbox = outbox

    def advance(self, history: History, now: int) -> list[Problem]:
        """Bring the position up to ``now``, as far as what has arrived allows."""
        raise NotImplementedError

    def ledger_rows(self, history: History, day: date, now: int) -> Sequence[LedgerRow] | None:
        """The whole day's, or None until they can be had."""
        raise NotImplementedError

    def do_chores(self, history: History, now: int) -> None:
        for kind, day in self.records.chores():
            do = self._write_plan if kind == "plan" else self._settle
            if do(history, date.fromisoformat(day), now):
                self.records.finish_chore(kind, day)

    def owe(self, kind: str, day: date) -> None:
        self.records.put("chores", kind=kind, day=day.isoformat())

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
        position = self.store.position(self.site.name)
        if day in position.awards:
            # Not `now`, which can differ after a restart.
            clock, entries = self.market.clock, position.awards[day].entries
            results = [
                clock.results_time(day, name)
                for name in {e.auction for e in entries} or {DAY_AHEAD}
            ]
            known = history.as_of(max(position.at, *results))
            plan = position.operating_plan(self.site, day, known)
            files = {**self.market.plan_files(plan), "awards.csv": awards_csv(position.awards[day])}
            check_file_names(files)
            self.outbox.replace(f"{self.outbox.day_folder(day)}/plan", files)
            log("planned", site=self.site.name, day=day, files=list(files))
        return True

    def _settle(self, history: History, day: date, now: int) -> bool:
        if (rows := self.ledger_rows(history, day, now)) is None:
            return False
        ledger = ledger_frame(rows)
        totals = {column: float(ledger[column].sum()) for column in (*REVENUES, *COSTS)}
        profit = float(ledger["profit"].sum())
        self.outbox.replace(self.outbox.day_folder(day), {"ledger.csv": ledger_csv(ledger)})
        self.records.put(
            "settlements",
            day=day.isoformat(),
            profit=profit,
            totals=codec.to_json(totals),
        )
        log("settled", site=self.site.name, day=day, profit=round(profit, 2))
        return True
