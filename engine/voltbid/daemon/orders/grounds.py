"""What bids and plans rest on. Whenever any of it changes, they are made again."""

import json
import sqlite3
from collections.abc import Mapping
from datetime import date
from typing import Any, TypeAlias

import numpy as np

from voltbid.daemon.accounts.books import Books
from voltbid.daemon.files.feed import stale_prices
from voltbid.daemon.orders.in_force import laid_out, stored_bid
from voltbid.daemon.state import codec
from voltbid.data.history import History
from voltbid.intervals import DAY_S
from voltbid.market.clock import ONE_DAY, Gate

Grounds: TypeAlias = dict[str, Any]
"""A mark of each thing that bids rest on, under the words that tell of its change."""
BY_ORDER = "an order"
BINDING = _EDIT, _AVAILABILITY, _AWARDS = (
    "an edit of the site",
    "a change of availability",
    "new awards",
)
"""After a change of these, earlier bids may no longer be allowed."""
# These come once a day, so each arrival is news. Real-time prices are news only if they were late.
_DAILY = ("day_ahead", "reserve:", "intraday:", "feature:", "output_forecast:")


class Groundwork:
    def __init__(self, books: Books, setup: Mapping[str, Any]) -> None:
        self._books, self._market = books, books.market
        code = setup["strategy_file"], setup.get("forecast_file")
        self._settings = _digest({**setup["site"], "daemon": None}, *code)

    def of_bids(self, gate: Gate, history: History, now: int) -> Grounds:
        history, clock = history.as_of(gate.at), self._market.clock
        overrides = [
            row["id"]
            for row in self._books.orders.overrides(after=gate.intervals.start)
            if row["stage"] == gate.stage and laid_out(stored_bid(row), gate, clock)
        ]
        rebid = self._books.orders.last_rebid(gate.stage, since=gate.at - DAY_S)
        stale = [problem.subject for problem in stale_prices(self._market, history, now)]
        series = [name for name in history.names() if name.startswith(_DAILY) or name in stale]
        awards = self._books.records.awards(gate.day)
        return {
            BY_ORDER: [*overrides, *[rebid] * bool(rebid)],
            _EDIT: self._settings,
            _AVAILABILITY: self._available(history, gate.day - ONE_DAY, gate.day),
            _AWARDS: awards and _digest(*awards),
            "late data": _digest([(name, history[name].edition) for name in series]),
            "a first charge reading": self._books.unread_storages(),
        }

    def of_plans(self, history: History, now: int) -> str:
        """Beside the awards and the bids, which each owe a plan as they come."""
        today = self._market.clock.day_of(now)
        last_day = today + self._market.rules.plan_days * ONE_DAY
        available = self._available(history.as_of(now), today, last_day)
        return _digest(self._settings, available, self._books.unread_storages())

    def _available(self, history: History, first_day: date, last_day: date) -> str:
        resources = self._market.site.storages_and_plants
        intervals = self._market.clock.real_time_intervals(first_day, last_day)
        limits = (
            np.asarray(x) for each in resources for x in history.availability(each, intervals)
        )
        return codec.sha256(b"".join(each.tobytes() for each in limits))[:16]


def changes(cycle: Mapping[str, Any] | sqlite3.Row, grounds: Grounds) -> list[str]:
    """What is new since the cycle's bids were made. With no record of its grounds, all may be."""
    if (before := grounds_of(cycle)) is None:
        before = {BY_ORDER: []}
    return [words for words, mark in grounds.items() if before.get(words) != mark]


def grounds_of(cycle: Mapping[str, Any] | sqlite3.Row) -> Grounds | None:
    grounds: Grounds | None = json.loads(cycle["known"] or "{}").get("grounds")
    return grounds


def _digest(*values: object) -> str:
    return codec.sha256(codec.to_json(values).encode())[:16]
