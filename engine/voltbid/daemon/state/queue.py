"""The stored queue of what a site still has to deliver: bids to its market, and alerts."""

import sqlite3
from collections.abc import Mapping
from datetime import date
from typing import Any

from voltbid.daemon.state import codec
from voltbid.daemon.state.store import THIS_GATE, Records
from voltbid.market.clock import Gate

BIDS = "bids"
"""The channel of bids. Every other is an alert channel."""
_WAITING = "FROM deliveries INDEXED BY open_deliveries WHERE site = ? AND is_open"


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
        key = codec.sha256(codec.to_json([self.site, place, content, now]).encode())[:32]
        item = {"key": key, "gate_at": gate.at, "payload": payload, "content": content, **place}
        self._add("deliveries", channel=BIDS, state="staged", is_open=0, queued_at=now, **item)

    def release_bid(self, stage: str, period_start: int, revision: int) -> bool:
        """Have a staged bid sent, if there is one. No earlier revision may follow it there."""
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
        staged = f"{THIS_GATE} AND revision = ? AND state = 'staged'", stage, period_start, revision
        return self._update("deliveries", *staged, state="written", is_open=1)

    def drop_staged_bid(self, stage: str, period_start: int) -> None:
        self.remove("deliveries", stage=stage, period_start=period_start, state="staged")

    def last(self, stage: str, period_start: int) -> sqlite3.Row | None:
        """The gate's latest revision."""
        last = f"SELECT * FROM deliveries WHERE {THIS_GATE} ORDER BY revision DESC LIMIT 1"
        return self._row(last, stage, period_start)

    def fates(self, stage: str, period_start: int) -> dict[int, dict[str, Any]]:
        """By revision, how its delivery has gone."""
        sql = f"SELECT revision, key, state, attempts, detail FROM deliveries WHERE {THIS_GATE}"
        return {row[0]: dict(row) for row in self._run(f"{sql} ORDER BY 1", stage, period_start)}

    def forget_sent(self) -> None:
        """After a restore: whatever waits may have been sent since, and anything replaced."""
        for item in self.waiting(BIDS):
            self.finish(item["id"], "sent", item["detail"])
        self._update("deliveries", "site = ? AND content NOT NULL", content=None)

    def forget_content(self, stage: str, period_start: int) -> None:
        """The market no longer holds what was sent, so the same files are to be sent again."""
        self._update("deliveries", THIS_GATE, stage, period_start, content=None)

    def add_alert(self, channel: str, payload: str, now: int) -> None:
        item = {"channel": channel, "payload": payload, "queued_at": now}
        self._add("deliveries", state="written", is_open=1, **item)

    def waiting(self, channel: str) -> list[sqlite3.Row]:
        """Oldest first."""
        return self._run(f"SELECT * {_WAITING} AND channel = ? ORDER BY id", channel)

    def backlog(self) -> dict[str, int]:
        """How much each channel has to send."""
        rows = self._run(f"SELECT channel, count(*) {_WAITING} GROUP BY channel")
        return {row[0]: row[1] for row in rows}

    def tallies(self) -> dict[str, int]:
        """How many bids ended in each state."""
        rows = self._run("SELECT state, count FROM delivery_tallies WHERE site = ?")
        return {row["state"]: row["count"] for row in rows}

    def count(self, state: str, count: int) -> None:
        self.put("delivery_tallies", state=state, count=self.tallies().get(state, 0) + count)

    def note(self, item: int, **columns: object) -> bool:
        """False if the item no longer waits."""
        return self._update("deliveries", "site = ? AND id = ? AND is_open", item, **columns)

    def finish(self, item: int, state: str, detail: str) -> None:
        closed = {"state": state, "detail": detail, "is_open": 0, "payload": None}
        self._update("deliveries", "site = ? AND id = ?", item, **closed)
