"""The stored queue of what a site still has to deliver: bids to its market, and alerts."""

import sqlite3
from collections.abc import Collection

from voltbid.daemon.state.site_records import Records

BIDS = "bids"
"""The channel of bids. Every other is an alert channel."""
_THIS_GATE = "site = ? AND stage = ? AND period_start = ?"


class DeliveryQueue(Records):
    """A bid is ``staged`` until its files are out, and then ``written``, ``sent``, and at last
    ``accepted``, ``rejected``, ``undelivered``, or ``replaced`` by a later revision."""

    def stage_bid(self, **columns: object) -> None:
        self._sql.add(
            "deliveries", site=self._site, channel=BIDS, state="staged", is_open=0, **columns
        )

    def release_bid(self, stage: str, period_start: int, revision: int) -> None:
        """Have a staged bid sent. An earlier revision must never follow it to the market."""
        self._run(
            "UPDATE deliveries SET is_open = 0, payload = NULL, "
            f"state = iif(state = 'written', 'replaced', state) WHERE {_THIS_GATE} "
            "AND is_open AND revision < ?",
            *(stage, period_start, revision),
        )
        self._run(
            f"UPDATE deliveries SET state = 'written', is_open = 1 WHERE {_THIS_GATE} "
            "AND revision = ? AND state = 'staged'",
            *(stage, period_start, revision),
        )

    def drop_staged_bid(self, stage: str, period_start: int) -> None:
        drop = f"DELETE FROM deliveries WHERE {_THIS_GATE} AND state = 'staged'"
        self._run(drop, stage, period_start)

    def add_alert(self, channel: str, payload: str, now: int) -> None:
        columns = {"channel": channel, "payload": payload, "queued_at": now}
        self._sql.add("deliveries", site=self._site, state="written", is_open=1, **columns)

    def drop_alerts(self, but: Collection[str]) -> None:
        for row in self.backlog():
            if row["channel"] not in (BIDS, *but):
                self._run("DELETE FROM deliveries WHERE site = ? AND channel = ?", row["channel"])

    def waiting(self, channel: str) -> list[sqlite3.Row]:
        """Oldest first."""
        return self._run(
            "SELECT * FROM deliveries INDEXED BY open_deliveries "
            "WHERE site = ? AND channel = ? AND is_open ORDER BY id",
            channel,
        )

    def backlog(self) -> list[sqlite3.Row]:
        """How much each channel has to send."""
        return self._run(
            "SELECT channel, count(*) AS count FROM deliveries "
            "INDEXED BY open_deliveries WHERE site = ? AND is_open GROUP BY channel"
        )

    def tallies(self) -> dict[str, int]:
        """How many bids ended in each state."""
        rows = self._run("SELECT state, count FROM delivery_tallies WHERE site = ?")
        return {row["state"]: row["count"] for row in rows}

    def note(self, item: int, state: str, detail: str, attempts: int) -> None:
        self._run(
            "UPDATE deliveries SET state = ?3, detail = ?4, attempts = ?5 "
            "WHERE site = ?1 AND id = ?2",
            *(item, state, detail, attempts),
        )

    def finish(self, item: int, state: str, detail: str) -> None:
        self._run(
            "UPDATE deliveries SET state = ?3, detail = ?4, is_open = 0, payload = NULL "
            "WHERE site = ?1 AND id = ?2",
            *(item, state, detail),
        )

    def remove(self, item: int) -> None:
        self._run("DELETE FROM deliveries WHERE site = ? AND id = ?", item)
