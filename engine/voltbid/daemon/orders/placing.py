"""What each kind of order may say, and leaving one in the database for the daemon to find.

The command line, the page and the inbox all use these forms.
"""

import sqlite3
import time
from collections.abc import Mapping
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any, Self

from pydantic import Field, model_validator

from voltbid.daemon.state.site_records import SiteRecords
from voltbid.daemon.state.upkeep import note_last_order
from voltbid.errors import InputError
from voltbid.market.curve import Curve
from voltbid.market.stages import ENERGY, REAL_TIME
from voltbid.settings import Settings, parse_settings, suggest
from voltbid.site.fields import Name, NonNegative, Number
from voltbid.site.outage import Moment

NOW = "now"
SIZES = ("power_mw", "charge_power_mw", "discharge_power_mw", "energy_mwh")
_AT_ONCE = {
    "pause": "{} is paused. Bids already written stand, and no more will be.",
    "resume": "{} bids again, from the first gate that is still open.",
}
_NEED_A_REASON = ("override", "decline", "resettle")


class Signature(Settings):
    who: Name = Field(max_length=200)
    why: str = Field(default="", max_length=2000)


class OutageForm(Settings):
    """Declares an outage or a derate. With ``id``, it changes what it gives of that one."""

    id: Name | None = None
    resource: Name | None = None
    start: Moment | None = None
    end: Moment | None = None
    power_mw: NonNegative | None = None
    charge_power_mw: NonNegative | None = None
    discharge_power_mw: NonNegative | None = None
    energy_mwh: NonNegative | None = None
    cancel: bool = Field(default=False, strict=True)

    @model_validator(mode="after")
    def _say_which(self) -> Self:
        if not (self.id or (self.resource and not self.cancel)):
            raise ValueError("give a resource to declare an outage, or the id of one to change it.")
        return self


class OverrideForm(Settings):
    """Puts one curve in place of the strategy's, in each period from ``start`` to ``end``."""

    start: Moment
    end: Moment
    stage: str = REAL_TIME
    resource: Name | None = None
    """May be left out if the site has only one."""
    product: str = ENERGY
    mw: Number | None = None
    """At any price. Positive sells."""
    points: tuple[tuple[Number, Number], ...] = Field(default=(), max_length=500)
    """Each a price and a MW."""

    @property
    def curve(self) -> Curve:
        return Curve(*zip(*self.points, strict=True)) if self.mw is None else Curve.fixed(self.mw)

    @model_validator(mode="after")
    def _give_one_curve(self) -> Self:
        if (self.mw is None) == (not self.points):
            raise ValueError("give either mw or points.")
        return self


class WithdrawalForm(Settings):
    """Ends an override."""

    id: int = Field(ge=1, lt=2**63)


class RebidForm(Settings):
    stage: str | None = None
    """By default, every stage."""


class ResettleForm(Settings):
    """Settles a day under today's settings, in place of its own."""

    day: date


class AnswerForm(Settings):
    """Approves or declines held bids. What it gives must match them."""

    stage: str | None = None
    day: date | None = None
    revision: int | None = None


FORMS: dict[str, type[Settings]] = {
    "pause": Settings,
    "resume": Settings,
    "outage": OutageForm,
    "override": OverrideForm,
    "withdraw": WithdrawalForm,
    "rebid": RebidForm,
    "resettle": ResettleForm,
    "approve": AnswerForm,
    "decline": AnswerForm,
}


def read_form(kind: str, body: Mapping[str, Any], now: int, place: str | None = None) -> Any:
    """Raise ``InputError`` unless ``body`` is an order of this kind."""
    if kind not in FORMS:
        raise InputError(f"There is no order {kind!r}. {suggest(kind, FORMS)}")
    moment = datetime.fromtimestamp(now, UTC)
    timed = {key: moment for key in ("start", "end") if body.get(key) == NOW}
    return parse_settings(FORMS[kind], {**body, **timed}, place or kind)


def place_order(
    records: SiteRecords, folder: Path, kind: str, given: Mapping[str, Any], now: float
) -> int:
    """``given`` is the order's form, with ``who`` and ``why``. Returns the order's number."""
    body = {key: value for key, value in given.items() if key not in Signature.model_fields}
    read_form(kind, body, int(now))
    signed = parse_settings(
        Signature, {key: given[key] for key in given.keys() - body.keys()}, kind
    )
    if kind in _NEED_A_REASON and not signed.why.strip():
        raise InputError(f"{kind}: say why, for the record.")
    with records.store.transaction():
        if outcome := _AT_ONCE.get(kind, "").format(records.site):
            records.update(paused=kind == "pause")
        elif records["mode"] == "replay":
            raise InputError(
                f"{records.site} is a replay, which takes no orders. Edit its site file."
            )
        order = records.orders.add(kind, body, signed.who, signed.why, int(now), outcome)
    note_last_order(records.store, folder)
    return order


def await_answer(records: SiteRecords, order: int, wait_s: float) -> sqlite3.Row:
    """The order's record, once the daemon has taken it or the time is up."""
    until = time.monotonic() + wait_s
    while (row := records.orders.get(order))["state"] == "pending" and time.monotonic() < until:
        time.sleep(0.05)
    return row
