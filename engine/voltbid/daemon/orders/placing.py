"""Leaving an order in the database, where the daemon finds it, and waiting for its answer."""

import sqlite3
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from voltbid.daemon.orders.forms import Signature, read_form
from voltbid.daemon.state import codec
from voltbid.daemon.state.backups import note_last_order
from voltbid.daemon.state.order_records import OrderRecords
from voltbid.daemon.state.site_records import SiteRecord
from voltbid.daemon.state.store import Store
from voltbid.errors import InputError
from voltbid.settings import parse_settings

_AT_ONCE = {
    "pause": "{} is paused. Bids already written stand, and no more will be.",
    "resume": "{} bids again, from the first gate that is still open.",
}
_NEED_A_REASON = ("override", "decline", "resettle")


def place_order(
    store: Store, folder: Path, site: str, kind: str, given: Mapping[str, Any], now: float
) -> int:
    """``given`` is the order's form, with ``who`` and ``why``. Returns the order's number."""
    body = {key: value for key, value in given.items() if key not in Signature.model_fields}
    read_form(kind, body, int(now))
    who, why = dict(
        parse_settings(Signature, {k: given[k] for k in given.keys() - body.keys()}, kind)
    ).values()
    if kind in _NEED_A_REASON and not why.strip():
        raise InputError(f"{kind}: say why, for the record.")
    record = SiteRecord(store, site)
    with store.transaction():
        if kind in _AT_ONCE:
            record.update(paused=kind == "pause")
        elif (known := record.get()) and known["mode"] == "replay":
            raise InputError(f"{site} is a replay, which takes no orders. Edit its site file.")
        order = OrderRecords(store, site).add(
            kind=kind,
            body=codec.to_json(body),
            who=who,
            why=why,
            at=int(now),
            state="done" if kind in _AT_ONCE else "pending",
            outcome=_AT_ONCE.get(kind, "").format(site),
        )
    note_last_order(store, folder)
    return order


def await_answer(store: Store, site: str, order: int, wait_s: float) -> sqlite3.Row:
    """The order's record, once the daemon has taken it or the time is up."""
    until, records = time.monotonic() + wait_s, OrderRecords(store, site)
    while (row := records.get(order))["state"] == "pending" and time.monotonic() < until:
        time.sleep(0.05)
    return row
