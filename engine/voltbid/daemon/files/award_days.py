"""Which day a results file is for. Operators name their files as they please."""

import re
from contextlib import suppress
from datetime import date
from pathlib import Path

from voltbid.errors import InputError
from voltbid.exchange.day_tables import files_at
from voltbid.exchange.market import Market
from voltbid.market.clock import ONE_DAY

_DAYS_BACK = 7


def day_of_awards(market: Market, path: Path, now: int) -> date:
    """The day of its first award; or the one day that the market accepts; or that in its name."""
    files_at(path)  # Refuses an empty or huge file.
    today, named = market.clock.day_of(now), _days_in_name(path)
    accepted, refusals = [], []
    for day in dict.fromkeys([*named, *(today - n * ONE_DAY for n in range(-1, _DAYS_BACK))]):
        try:
            for row in market.award_rows(path, day):
                return market.clock.day_of(row.start)
            accepted.append(day)
        except InputError as error:
            refusals.append(error)
    if not accepted:
        raise refusals[0]
    if len(accepted) > 1 and len(named) != 1:
        raise InputError(f"{path} holds no awards. Put its day in its name, as in 2024-06-30.csv.")
    return accepted[0]


def _days_in_name(path: Path) -> list[date]:
    with suppress(ValueError):
        return [date.fromisoformat(text) for text in re.findall(r"\d{4}-\d\d-\d\d", path.name)]
    return []
