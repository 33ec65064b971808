"""What follows a bid: awards, the operating plan, and settlement."""

import json
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from typing import ClassVar

from voltbid.daemon import codec
from voltbid.daemon.alerting import Problem
from voltbid.daemon.logs import log
from voltbid.daemon.outbox import Outbox, check_file_names
from voltbid.daemon.store import Store
from voltbid.data.history import History
from voltbid.market.award_files import awards_csv
from voltbid.market.awards import Awards
from voltbid.market.base import Market
from voltbid.simulation.ledger import ledger_csv, ledger_frame
from voltbid.simulation.settlement import COSTS, REVENUES, LedgerRow


class Books:
    """A subclass says where awards, charge and ledger rows come from.

    Files that are owed are first recorded as chores, so a crash cannot lose one.
    """

    PROBLEM_KINDS: ClassVar = ("bad-file", "stale-prices", "missing-awards", "old-soc", "unsettled")

    def __init__(self, market: Market, store: Store, outbox: Outbox) -> None:
        self.market = market
        self.site = market.site
        self.store = store
        self.outbox = outbox

    def advance(self, history: History, now: int) -> list[Problem]:
        """Bring the position up to ``now``, as far as what has arrived allows."""
        raise NotImplementedError

    def ledger_rows(self, history: History, day: date, now: int) -> Sequence[LedgerRow] | None:
        """The whole day's, or None until they can be had."""
        raise NotImplementedError

    def do_chores(self, history: History, now: int) -> None:
        name = self.site.name
        for kind, day in self.store.run("SELECT kind, day FROM chores WHERE site = ?", name):
            do = self._write_plan if kind == "plan" else self._settle
            if do(history, date.fromisoformat(day), now):
                done = "DELETE FROM chores WHERE site = ? AND kind = ? AND day = ?"
                self.store.run(done, name, kind, day)

    def owe(self, kind: str, day: date) -> None:
        self.store.put("chores", site=self.site.name, kind=kind, day=day.isoformat())

    def record_awards(self, awards: Awards, hashes: Mapping[str, str]) -> None:
        self.store.put(
            "awards",
            site=self.site.name,
            day=awards.day.isoformat(),
            awards=codec.to_json(codec.encode_awards(awards)),
            files=codec.to_json(hashes),
        )
        self.owe("plan", awards.day)

    def awards_of(self, day: date) -> Awards | None:
        stored = self.store.value(
            "SELECT awards FROM awards WHERE site = ? AND day = ?", self.site.name, day.isoformat()
        )
        return codec.decode_awards(json.loads(stored)) if stored else None

    def record_rows(self, rows: Iterable[LedgerRow]) -> None:
        for row in rows:
            self.store.put(
                "ledger",
                site=self.site.name,
                interval_start=row.interval_start_utc,
                resource=row.resource,
                row=codec.to_json(row._asdict()),
            )

    def _write_plan(self, history: History, day: date, now: int) -> bool:
        position = self.store.position(self.site.name)
        if day in position.awards:
            # Not `now`, which can differ after a restart.
            known = history.as_of(max(position.at, self.market.clock.results_time(day)))
            plan = position.operating_plan(self.site, day, known)
            files = {**self.market.plan_files(plan), "awards.csv": awards_csv(plan.awards)}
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
        self.store.put(
            "settlements",
            site=self.site.name,
            day=day.isoformat(),
            profit=profit,
            totals=codec.to_json(totals),
        )
        log("settled", site=self.site.name, day=day, profit=round(profit, 2))
        return True
