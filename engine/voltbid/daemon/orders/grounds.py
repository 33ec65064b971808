"""What bids and plans rest on. Whenever any of it changes, they are made again."""

from datetime import date
from typing import Any, TypeAlias

import numpy as np

from voltbid.daemon.accounts.books import Books
from voltbid.daemon.files.feed import stale_prices
from voltbid.daemon.orders.in_force import laid_out
from voltbid.daemon.state.codec import digest, sha256
from voltbid.daemon.state.cycles import CycleRow
from voltbid.data.history import History
from voltbid.intervals import DAY_S
from voltbid.market.clock import ONE_DAY, Gate

Grounds: TypeAlias = dict[str, Any]
"""A mark of each thing that bids rest on, under the words that tell of its change."""
BY_ORDER = "an order"
_EDIT, _AVAILABILITY, _AWARDS = "an edit of the site", "a change of availability", "new awards"
BINDING = _EDIT, _AVAILABILITY, _AWARDS
"""After a change of these, earlier bids may no longer be allowed."""
# These come once a day, so each arrival is news. Real-time prices are news only if they were late.
_DAILY = ("day_ahead", "reserve:", "intraday:", "feature:", "output_forecast:")


def grounds_of_bids(books: Books, gate: Gate, history: History, now: int) -> Grounds:
    history, orders = history.as_of(gate.at), books.records.orders
    own = (each for each in orders.overrides(gate.intervals.start) if each.stage == gate.stage)
    overrides = [each.id for each in own if laid_out(each.bid, gate, books.clock)]
    rebid = orders.last_rebid(gate.stage, since=gate.at - DAY_S)
    stale = [problem.subject for problem in stale_prices(books.market, history, now)]
    series = [name for name in history.names() if name.startswith(_DAILY) or name in stale]
    awards = books.accounts.stored_results(gate.day)
    return {
        BY_ORDER: [*overrides, *[rebid] * bool(rebid)],
        _EDIT: books.settings_mark,
        _AVAILABILITY: _available(books, history, gate.day - ONE_DAY, gate.day),
        _AWARDS: awards and digest(*awards),
        "late data": digest([(name, history[name].edition) for name in series]),
        "a first charge reading": books.unread_storages(),
    }


def grounds_of_plans(books: Books, history: History, now: int) -> str:
    """Beside the awards and the bids, which each owe a plan as they come."""
    today = books.clock.day_of(now)
    last_day = today + books.market.rules.plan_days * ONE_DAY
    available = _available(books, history.as_of(now), today, last_day)
    return digest(books.settings_mark, available, books.unread_storages())


def changes(cycle: CycleRow, grounds: Grounds) -> list[str]:
    """What is new since the cycle's bids were made. With no record of its grounds, all may be."""
    before = cycle.known.get("grounds", {BY_ORDER: []})
    return [words for words, mark in grounds.items() if before.get(words) != mark]


def is_current(books: Books, cycle: CycleRow) -> bool:
    """Whether a cycle's bids still rest on all that is known."""
    gate, history = cycle.gate(books.clock), books.data().site_history
    return not changes(cycle, grounds_of_bids(books, gate, history, int(books.now())))


def _available(books: Books, history: History, first_day: date, last_day: date) -> str:
    intervals = books.clock.real_time_intervals(first_day, last_day)
    limits = (history.availability(each, intervals) for each in books.site.storages_and_plants)
    return sha256(b"".join(np.asarray(x).tobytes() for each in limits for x in each))[:16]
