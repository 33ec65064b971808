"""Carrying out one site's orders. Each is done or refused in one transaction, with its record."""

import json
import sqlite3
from functools import partial
from pathlib import Path
from typing import Any

from voltbid.bidding.banding import bands_at
from voltbid.bidding.shaping import fit_bids
from voltbid.daemon.accounts.books import Part, Takers
from voltbid.daemon.accounts.plans import Plans
from voltbid.daemon.monitoring.alerting import Problem
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.orders import placing
from voltbid.daemon.orders.grounds import is_current
from voltbid.daemon.orders.in_force import changed_outages, describe_outage, laid_out, override_of
from voltbid.daemon.state.codec import to_json
from voltbid.daemon.state.upkeep import note_last_order
from voltbid.errors import InputError, InvalidBidError
from voltbid.intervals import format_utc
from voltbid.market.clock import ONE_DAY
from voltbid.market.stages import PLAN
from voltbid.settings import suggest
from voltbid.site.file import read_toml

_WAITING = " The site is paused, so no bid changes and nothing is sent until `voltbid resume`."


class OrderTaker(Part):
    def __init__(self, plans: Plans) -> None:
        super().__init__(plans.books)
        self._plans, self._orders = plans, self.records.orders

    def take(self, now: int) -> list[Problem]:
        """Carry out the orders that wait, and the files of outages. Returns the refused files."""
        for order in self._orders.pending():
            try:
                with self.store.transaction():
                    self._carry_out(order, now)
            except (OSError, sqlite3.Error):
                raise  # The disk's fault, so the order waits.
            except Exception as error:
                why = str(error) if isinstance(error, InputError | InvalidBidError) else repr(error)
                self._orders.answer(order["id"], "refused", why)
            log("order", **dict(self._orders.get(order["id"])))
        return self.books.inbox.empty(self.takers(now))

    def takers(self, now: int) -> Takers:
        return {"outages": partial(self._take_outages, now=now)}

    def _carry_out(self, order: sqlite3.Row, now: int, place: str | None = None) -> None:
        kind, at = order["kind"], min(order["at"], now)
        form = placing.read_form(kind, json.loads(order["body"]), at, place)
        if kind == "outage":
            outcome = self._outage(form, at, place or kind)
        elif kind == "override":
            outcome = self._override(form, order["id"], now)
        elif kind == "withdraw":
            outcome = self._withdraw(form, now)
        elif kind == "rebid":
            outcome = self._rebid(form, now)
        elif kind == "resettle":
            outcome = self._resettle(form, order, now)
        else:
            outcome = self._answer(form, order, now)
        must_wait = kind not in ("resettle", "decline") and self.records["paused"]
        self._orders.answer(order["id"], "done", outcome + _WAITING * must_wait)

    def _take_outages(self, path: Path, now: int) -> None:
        content = _read_json(path) if path.suffix == ".json" else read_toml(path)
        tables = content.pop("outage", None)
        if content or not isinstance(tables, list) or not all(type(t) is dict for t in tables):
            raise InputError(f"{path} must hold [[outage]] tables, and nothing else.")
        with self.store.transaction():
            for number, table in enumerate(tables, 1):
                # The daemon knows of an outage when it arrives, whatever the table says of that.
                body = {
                    key: value.isoformat() if hasattr(value, "isoformat") else value
                    for key, value in table.items()
                    if key not in ("forced", "announced")
                }
                who, why = body.pop("who", f"inbox file {path.name}"), body.pop("why", "")
                order = self._orders.add("outage", body, str(who), str(why), now)
                self._carry_out(self._orders.get(order), now, f"{path}: outage[{number}]")
        note_last_order(self.store, self.outbox.root)

    def _outage(self, form: placing.OutageForm, at: int, place: str) -> str:
        changed = changed_outages(self.market, self._orders.outages(), form, at, place)
        for name, notice in changed.items():
            if notice:
                self.records.put("outages", id=name, notice=to_json(notice))
            else:
                self.records.remove("outages", id=name)
        return f"Outage {name}: {describe_outage(notice) if notice else 'cancelled.'}"

    def _override(self, form: placing.OverrideForm, order: int, now: int) -> str:
        bid, gates = override_of(self.market, form, now)
        history, own = self.books.data().site_history, laid_out(bid, gates[0], self.clock)
        context = self.admission.context(gates[0], history, self.books.position(history, now))
        admitted = {each[:3]: each.curve for each in self.admission.admit(own, context)}
        curves = [admitted.get(each[:3]) for each in own]
        is_cut = curves != [each.curve for each in fit_bids(self.market, own, context)]
        is_banded = bool(bands_at(self.market, context))
        self.records.put(
            "overrides", id=order, stage=form.stage, period_end=bid.end, bid=to_json(bid)
        )
        return (
            f"Override {order} sets the {form.stage} {bid.product} bids of {bid.resource} from "
            f"{format_utc(own[0].start)} to {format_utc(bid.end)}."
            + " The gates before that have closed." * (own[0].start > bid.start)
            + " It is cut to the site's limits, or to what is available and unsold." * is_cut
            + " Its MW go into the day's price bands, within the charge." * is_banded
        )

    def _withdraw(self, form: placing.WithdrawalForm, now: int) -> str:
        numbers = [each.id for each in self._orders.overrides(after=now)]
        if form.id not in numbers:
            listed = ", ".join(map(str, numbers)) or "none"
            raise InputError(f"No override {form.id} is in force. Those in force: {listed}.")
        self.records.remove("overrides", id=form.id)
        return f"Override {form.id} is withdrawn, and its open gates are to be bid again."

    def _rebid(self, form: placing.RebidForm, now: int) -> str:
        stages = self.clock.stages
        if form.stage == PLAN:
            self._plans.owe(now)
            return "The plans are to be made again, and sent if the market does not have them."
        if form.stage and form.stage not in stages:
            cure = suggest(form.stage, [*stages, PLAN])
            raise InputError(f"There is no stage {form.stage!r}. {cure}")
        chosen = [form.stage] if form.stage else stages
        cycles = [each for stage in chosen for each in self.cycles.still_open(stage, now)]
        if not cycles:
            raise InputError(
                "No gate that has been bid for is still open. Wait for the next cycle."
            )
        gates = [f"the {cycle['stage']} gate at {format_utc(cycle['gate_at'])}" for cycle in cycles]
        return f"New bids are to be made for {' and '.join(gates)}."

    def _resettle(self, form: placing.ResettleForm, order: sqlite3.Row, now: int) -> str:
        day, records = form.day, self.accounts
        is_known = records.settlement(day) or day in records.chores("settle")
        if not is_known or records.is_removed(day) or now < self.clock.day_start(day + ONE_DAY):
            raise InputError(f"{day} is not over, or its records are not kept. Give another day.")
        self.records.put("setups", since=now, setup=self.records.setup(), day=str(day))
        records.owe("settle", day, f"order {order['id']} by {order['who']}")
        return f"{day} is to be settled under today's settings."

    def _answer(self, form: placing.AnswerForm, order: sqlite3.Row, now: int) -> str:
        held = [
            cycle
            for cycle in self.cycles.held()
            if form.stage in (None, cycle["stage"])
            and str(form.day or cycle["day"]) == cycle["day"]
            # An answer cannot be about bids that were made after it.
            and int(cycle["ran_at"]) <= order["at"]
            and now < cycle["gate_at"]
        ]
        if len(held) != 1:
            several = "Several sets of bids wait for approval. Name a stage."
            raise InputError(several if held else "No such bids wait for approval.")
        [cycle] = held
        stage, start = cycle.place
        revision = self.cycles.revision(stage, start)
        name = f"Revision {revision} of the {stage} bids for {cycle['day']}"
        if form.revision not in (None, revision):
            raise InputError(f"{name} is the one that waits. Look at it, and answer for it.")
        if order["kind"] == "decline":
            self.cycles.change(cycle, status="withheld", cause=f"Declined by {order['who']}.")
            self.queue.drop_staged_bid(stage, start)
            self.outbox.discard(cycle["folder"])
            return f"{name} is withheld. {self.records.standing.of(stage, start).describe()}"
        if not is_current(self.books, cycle):
            newer = "Newer bids are to take the place of those. Look at them, and approve."
            raise InputError(newer + _WAITING * self.records["paused"])
        if not self.outbox.is_staged(cycle["folder"]):
            raise InputError("The files of those bids are gone. Have them made again with rebid.")
        self.cycles.change(cycle, status="staged")
        return f"{name} is approved."


def _read_json(path: Path) -> dict[str, Any]:
    """A list of what the ``[[outage]]`` tables would hold."""
    try:
        return {"outage": json.loads(path.read_bytes())}
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not whole JSON: {error}. Send a list of outages.") from error
