"""The stored queue of what a site still has to deliver: bids to its market, and alerts."""

import sqlite3
from collections.abc import Collection, Mapping
from datetime import date

from voltbid.daemon.state import codec
from voltbid.daemon.state.site_records import THIS_GATE, Records
from voltbid.market.clock import Gate

BIDS = "bids"
"""The channel of bids. Every other is an alert channel."""


def payload_of(day: date, files: Mapping[str, bytes]) -> str:
    """The queue keeps its own copy of the files, since an uploader may take those in the folder."""
    return codec.to_json({"day": day.isoformat(), "files": codec.encode_files(files)})


class DeliveryQueue(Records):
    """A bid is ``staged`` until its files are out, and then ``written``, ``sent``, and at last
    ``accepted``, ``partial``, ``rejected``, ``undelivered``, or ``replaced`` by a later one."""

    def stage_bid(self, gate: Gate, revision: int, payload: str, now: int) -> None:
        place = {"stage": gate.stage, "period_start": gate.intervals.start, "revision": revision}
        content = codec.sha256(payload.encode())
        # With the time, because a restored backup numbers its revisions again.
        key = codec.sha256(codec.to_json([self._site, place, content, now]).encode())[:32]
        item = {"key": key, "gate_at": gate.at, "payload": payload, "content": content, **place}
        self._add(channel=BIDS, state="staged", is_open=0, queued_at=now, **item)

    def release_bid(self, stage: str, period_start: int, revision: int) -> None:
        """Have a staged bid sent. An earlier revision must never follow it to the market."""
        self._run(
            "UPDATE deliveries SET is_open = 0, payload = NULL, "
            f"state = iif(state = 'written', 'replaced', state) WHERE {THIS_GATE} "
            "AND is_open AND revision < ?",
            *(stage, period_start, revision),
        )
        self._run(
            f"DELETE FROM standing WHERE {THIS_GATE} AND revision IN (SELECT revision "
            "FROM deliveries WHERE (site, stage, period_start, state) = (?1, ?2, ?3, 'replaced'))",
            *(stage, period_start),
        )
        self._run(
            f"UPDATE deliveries SET state = 'written', is_open = 1 WHERE {THIS_GATE} "
            "AND revision = ? AND state = 'staged'",
            *(stage, period_start, revision),
        )

    def last(self, stage: str, period_start: int) -> sqlite3.Row | None:
        """The gate's latest revision."""
        last = f"SELECT * FROM deliveries WHERE {THIS_GATE} ORDER BY revision DESC LIMIT 1"
        return self._row(last, stage, period_start)

    def forget_sent(self) -> None:
        """After a restore: whatever waits may have been sent since, and anything replaced."""
        self._run(
            "UPDATE deliveries SET state = 'sent', is_open = 0, payload = NULL "
            "WHERE site = ? AND channel = ? AND is_open",
            BIDS,
        )
        self._run("UPDATE deliveries SET content = NULL WHERE site = ? AND content NOT NULL")

    def drop_staged_bid(self, stage: str, period_start: int) -> None:
        drop = f"DELETE FROM deliveries WHERE {THIS_GATE} AND state = 'staged'"
        self._run(drop, stage, period_start)

    def add_alert(self, channel: str, payload: str, now: int) -> None:
        self._add(channel=channel, state="written", is_open=1, queued_at=now, payload=payload)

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

    def count(self, state: str, count: int) -> None:
        self._run(
            "INSERT INTO delivery_tallies VALUES (?1, ?2, ?3) "
            "ON CONFLICT DO UPDATE SET count = count + ?3",
            *(state, count),
        )

    def forget_content(self, stage: str, period_start: int) -> None:
        """The market no longer holds what was sent, so the same files are to be sent again."""
        self._run(f"UPDATE deliveries SET content = NULL WHERE {THIS_GATE}", stage, period_start)

    def note(
        self, item: int, state: str, detail: str, attempts: int, not_before: float = 0
    ) -> bool:
        """False if the item no longer waits."""
        changed = self._run(
            "UPDATE deliveries SET state = ?3, detail = ?4, attempts = ?5, not_before = ?6 "
            "WHERE site = ?1 AND id = ?2 AND is_open RETURNING id",
            *(item, state, detail, attempts, not_before),
        )
        return bool(changed)

    def finish(self, item: int, state: str, detail: str) -> None:
        self._run(
            "UPDATE deliveries SET state = ?3, detail = ?4, is_open = 0, payload = NULL "
            "WHERE site = ?1 AND id = ?2",
            *(item, state, detail),
        )

    def remove(self, item: int) -> None:
        self._run("DELETE FROM deliveries WHERE site = ? AND id = ?", item)

    def _add(self, **columns: object) -> None:
        self._store.add("deliveries", site=self._site, **columns)
