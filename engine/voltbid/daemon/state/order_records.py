"""One site's orders, and what they leave in force: outages, overrides and reasons to bid again."""

import json
import sqlite3

from voltbid.daemon.state import codec
from voltbid.daemon.state.site_records import Records
from voltbid.data.outages import Notice
from voltbid.market.bids import Bid


class OrderRecords(Records):
    def add(self, **columns: object) -> int:
        return self._sql.add("orders", site=self._site, **columns)

    def get(self, order: int) -> sqlite3.Row:
        return self._run("SELECT * FROM orders WHERE site = ? AND id = ?", order)[0]

    def pending(self) -> list[sqlite3.Row]:
        return self._run("SELECT * FROM orders WHERE site = ? AND state = 'pending' ORDER BY id")

    def between(self, start: int, end: int) -> list[sqlite3.Row]:
        return self._run(
            "SELECT * FROM orders WHERE site = ? AND at >= ? AND at < ? ORDER BY id", start, end
        )

    def answer(self, order: int, state: str, outcome: str) -> None:
        self._run(
            "UPDATE orders SET state = ?3, outcome = ?4 WHERE site = ?1 AND id = ?2",
            *(order, state, outcome),
        )

    def outages(self) -> dict[str, Notice]:
        rows = self._run("SELECT id, notice FROM outages WHERE site = ? ORDER BY rowid")
        return {row["id"]: Notice(*json.loads(row["notice"])) for row in rows}

    def save_outage(self, name: str, notice: Notice) -> None:
        self._sql.put("outages", site=self._site, id=name, notice=codec.to_json(notice))

    def remove_outage(self, name: str) -> None:
        self._run("DELETE FROM outages WHERE site = ? AND id = ?", name)

    def add_override(self, order: int, stage: str, bid: Bid) -> None:
        columns = {"id": order, "stage": stage, "period_end": bid.end, "bid": codec.to_json(bid)}
        self._sql.add("overrides", site=self._site, **columns)

    def overrides(self, after: float) -> list[sqlite3.Row]:
        """Those that reach beyond an instant, oldest first, each with who gave it, when and why."""
        return self._run(
            "SELECT id, stage, bid, who, why, at FROM overrides JOIN orders USING (id, site) "
            "WHERE site = ? AND period_end > ? ORDER BY id",
            after,
        )

    def remove_override(self, order: int) -> None:
        self._run("DELETE FROM overrides WHERE site = ? AND id = ?", order)

    def last_rebid(self, stage: str, since: int) -> int:
        """The number of the last order to bid again in this stage, or 0."""
        number = self._value(
            "SELECT max(id) FROM orders WHERE site = ? AND kind = 'rebid' AND state = 'done' "
            "AND coalesce(json_extract(body, '$.stage'), ?2) = ?2 AND at >= ?3",
            *(stage, since),
        )
        return int(number or 0)
