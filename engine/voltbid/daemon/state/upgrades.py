"""The SQL functions with which a migration rewrites stored JSON.

They use none of the engine's types, which may change. Like a released step, they are never edited.
"""

import json
import math
import sqlite3
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

_Json: TypeAlias = dict[str, Any]


def register(connection: sqlite3.Connection) -> None:
    for upgrade in (awards_of_format_1, position_of_format_1, ledger_row_of_format_1):
        connection.create_function(upgrade.__name__, 1, partial(_rewritten, upgrade))
    connection.create_function("empty_results_of_format_2", 4, empty_results_of_format_2)


def awards_of_format_1(awards: _Json) -> _Json:
    (first, _, step_s), entries = awards["intervals"], []
    for resource, product, values in awards["mw"]:
        prices = awards["prices"].get(product, [math.nan] * len(values))
        for n, (mw, price) in enumerate(zip(values, prices, strict=True)):
            start, own = first + n * step_s, None if math.isnan(price) else price
            entries.append(("day-ahead", resource, product, start, start + step_s, mw, own))
    return awards | {"entries": entries}


def position_of_format_1(position: _Json) -> _Json:
    open_bids = [("day-ahead", day, bids) for day, bids in position.pop("uncleared").items()]
    awards = [awards_of_format_1(each) for each in position["awards"]]
    return position | {"awards": awards, "open_bids": open_bids}


def ledger_row_of_format_1(row: _Json) -> _Json:
    row.setdefault("reserve_cycling_cost", 0.0)  # The earliest rows of the format lack it.
    deductions = row["reserve_penalty"] + row["reserve_cycling_cost"]
    cash = {
        "day-ahead energy": row["day_ahead_revenue"],
        "day-ahead reserves": row["reserve_revenue"] + deductions,
        "real-time energy": row["real_time_revenue"],
        "reserve penalty": -row["reserve_penalty"],
        "reserve cycling": -row["reserve_cycling_cost"],
        "tax credit": row["tax_credit"],
        "imbalance": -row["imbalance_cost"],
        "line loss": -row["line_loss_cost"],
        "wear": -row["wear_cost"],
        "plant operation": -row["operating_cost"],
    }
    return row | {"cash": {name: amount for name, amount in cash.items() if amount}}


def empty_results_of_format_2(day: str, awards: str, position: str, auctions: str) -> str:
    """What format 2 took for the whole results of a kind still is.

    An auction that has no awards and no open bids was closed by a file without rows.
    """
    entries = json.loads(awards)["entries"]
    closed = {("energy" if entry[2] == "energy" else "reserve", entry[0]) for entry in entries}
    others = {name for _, name in closed}
    others |= {name for name, when, _ in json.loads(position)["open_bids"] if when == day}
    closed |= {("energy and reserve", name) for name in json.loads(auctions) if name not in others}
    return json.dumps({f"{kind} results of {name}": [name] for kind, name in sorted(closed)})


def _rewritten(upgrade: Callable[[_Json], _Json], stored: str) -> str:
    return json.dumps(upgrade(json.loads(stored)), separators=(",", ":"))
