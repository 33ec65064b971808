"""What a strategy expected of a day when it bid. The day's plan is made from this and its bids."""

from collections.abc import Mapping
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from voltbid.arrays import Floats
from voltbid.bidding.position import ENGINE_KEY, Position
from voltbid.data.history import History
from voltbid.market.clock import ONE_DAY

INTENTS = f"{ENGINE_KEY}intents"
"""Its key in a position's memory, with which the daemon stores it and takes it back."""
_RECENT_DAYS = 7


class Intent(NamedTuple):
    """Each array has a value for each day-ahead interval."""

    prices: Floats
    """The day-ahead prices that are expected, or that were published."""
    dear_prices: Floats
    """Those that it would be a surprise to pass."""
    mw: Mapping[str, Floats]
    """By storage, where the strategy gave a plan of its own."""
    trades: bool
    """Whether the other storages go on to trade in real time, or only deliver their awards."""


def record_intent(position: Position, day: date, stated: Mapping[str, Any]) -> None:
    """Keep ``stated``, which holds those fields of ``Intent`` that are known, as JSON can."""
    earlier = position.memory.get(INTENTS, {})
    kept = {key: each for key, each in earlier.items() if key >= str(day - ONE_DAY)}
    position.memory[INTENTS] = kept | {str(day): dict(stated)}


def intent_for(position: Position, history: History, day: date) -> Intent:
    """Without a forecast, last week stands in. A day not yet bid is traded like the last one."""
    clock, known = history.clock, position.memory.get(INTENTS, {})
    stated = known.get(str(day), {})
    if "prices" in stated:
        prices = np.array([stated["prices"], stated["dear_prices"]])
    else:
        recent = recent_rows(history, history.first_prices, day)
        if not len(recent):
            recent = np.zeros((1, recent.shape[1]))
        prices = np.array([recent.mean(axis=0), recent.max(axis=0)])[:, clock.slots(day)]
    published = history[history.first_prices].on(clock.day_ahead_intervals(day))
    expected, dear = np.where(np.isnan(published), prices, published)
    mw = {name: np.array(each) for name, each in stated.get("mw", {}).items()}
    return Intent(expected, dear, mw, bool(known and known[max(known)]["trades"]))


def recent_rows(history: History, name: str, day: date) -> Floats:
    """The complete days in the last week that is known of a series before ``day``."""
    clock = history.clock
    last_day = clock.day_of(min(history[name].end, clock.day_start(day))) - ONE_DAY
    rows = history.by_day(name, last_day - (_RECENT_DAYS - 1) * ONE_DAY, last_day)
    complete: Floats = rows[~np.isnan(rows).any(axis=1)]
    return complete
