"""Carrying out one site's orders. Each is done or refused in one transaction, with its record."""

import json
import sqlite3
from collections.abc import Callable
from functools import partial
from pathlib import Path

from voltbid.daemon.accounts.base import Books
from voltbid.daemon.files.inbox import Inbox, inbox_folder
from voltbid.daemon.monitoring.alerting import Problem
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.orders import forms
from voltbid.daemon.orders.admission import Admission
from voltbid.daemon.orders.outages import as_order, changed_outages, describe_outage
from voltbid.daemon.orders.overrides import laid_out, override_of
from voltbid.daemon.state import codec
from voltbid.daemon.state.backups import note_last_order
from voltbid.daemon.state.order_records import OrderRecords
from voltbid.daemon.state.queue import DeliveryQueue
from voltbid.daemon.state.site_records import CycleRecords
from voltbid.data.history import History
from voltbid.errors import InputError, InvalidBidError
from voltbid.intervals import format_utc
from voltbid.settings import suggest
from voltbid.site.file import read_toml


class OrderTaker:
    def __init__(self, books: Books, admission: Admission, history: Callable[[], History]) -> None:
        self._books, self._admission, self._history = books, admission, history
        self._market, self._store, site = books.market, books.store, books.site
        self._clock = books.market.clock
        self._records = OrderRecords(books.store, site.name)
        self._cycles = CycleRecords(books.store, site.name)
        self._inbox = Inbox(inbox_folder(site, books.outbox), site.daemon.quiet_s)

    def take(self, now: int) -> list[Problem]:
        """Carry out the orders that wait, and the files of outages. Returns the refused files."""
        for order in self._records.pending():
            try:
                with self._store.transaction():
                    self._carry_out(order, now)
            except (OSError, sqlite3.Error):
                raise  # The disk's fault, so the order waits.
            except Exception as error:
                why = str(error) if isinstance(error, InputError | InvalidBidError) else repr(error)
                self._records.answer(order["id"], "refused", why)
            log("order", **dict(self._records.get(order["id"])))
        return self._inbox.empty({"outages": partial(self._take_outages, now=now)})

    def _carry_out(self, order: sqlite3.Row, now: int, place: str | None = None) -> None:
        kind, at = order["kind"], min(order["at"], now)
        form = forms.read_form(kind, json.loads(order["body"]), at, place)
        reason = f"{kind} order {order['id']} by {order['who']}"
        if kind == "outage":
            outcome = self._outage(form, reason, at, now, place or kind)
        elif kind == "override":
            outcome = self._override(form, order["id"], reason, now)
        elif kind == "withdraw":
            outcome = self._withdraw(form, reason, now)
        elif kind == "rebid":
            outcome = self._rebid(form, reason, now)
        else:
            outcome = self._answer(form, order, now)
        self._records.answer(order["id"], "done", outcome)

    def _take_outages(self, path: Path, now: int) -> None:
        content = read_toml(path)
        tables = content.pop("outage", None)
        if content or not isinstance(tables, list) or not all(type(t) is dict for t in tables):
            raise InputError(f"{path} must hold [[outage]] tables, and nothing else.")
        with self._store.transaction():
            for number, table in enumerate(tables, 1):
                body = as_order(table)
                who, why = body.pop("who", f"inbox file {path.name}"), body.pop("why", "")
                columns = {"body": codec.to_json(body), "who": str(who), "why": str(why), "at": now}
                order = self._records.add(kind="outage", state="pending", **columns)
                self._carry_out(self._records.get(order), now, f"{path}: outage[{number}]")
        note_last_order(self._store, self._books.outbox.root)

    def _outage(self, form: forms.OutageForm, reason: str, at: int, now: int, place: str) -> str:
        said = []
        for name, notice in changed_outages(
            self._market, self._records.outages(), form, at, place
        ).items():
            if notice:
                self._records.save_outage(name, notice)
            else:
                self._records.remove_outage(name)
            said.append(f"Outage {name}: {describe_outage(notice) if notice else 'cancelled.'}")
        self._records.ask_rebid(self._clock.stages, reason, is_asked=False)
        self._books.owe_plans(now)
        return said[-1]

    def _override(self, form: forms.OverrideForm, order: int, reason: str, now: int) -> str:
        bid, gates = override_of(self._market, form, now)
        history, own = self._history(), laid_out(bid, gates[0], self._clock)
        context = self._admission.context(gates[0], history, self._books.position(history, now))
        admitted = {each[:3]: each.curve for each in self._admission.admit(own, context)}
        curves = [admitted.get(each[:3]) for each in own]
        is_cut = any(
            curve != self._market.fit(bid.curve, gates[0], bid.product) for curve in curves
        )
        self._records.add_override(order, form.stage, bid)
        self._records.ask_rebid([form.stage], reason, is_asked=True)
        return (
            f"Override {order} sets the {form.stage} {bid.product} bids of {bid.resource} from "
            f"{format_utc(own[0].start)} to {format_utc(bid.end)}."
            + " The gates before that have closed." * (own[0].start > bid.start)
            + " It is cut to the site's limits, or to what is available and unsold." * is_cut
        )

    def _withdraw(self, form: forms.WithdrawalForm, reason: str, now: int) -> str:
        stages = {row["id"]: row["stage"] for row in self._records.overrides(after=now)}
        if form.id not in stages:
            numbers = ", ".join(map(str, stages)) or "none"
            raise InputError(f"No override {form.id} is in force. Those in force: {numbers}.")
        self._records.remove_override(form.id)
        self._records.ask_rebid([stages[form.id]], reason, is_asked=True)
        return f"Override {form.id} is withdrawn from every gate that is still open."

    def _rebid(self, form: forms.RebidForm, reason: str, now: int) -> str:
        stages = self._clock.stages
        if form.stage and form.stage not in stages:
            raise InputError(f"There is no stage {form.stage!r}. {suggest(form.stage, stages)}")
        chosen = [form.stage] if form.stage else stages
        cycles = [each for stage in chosen for each in self._cycles.still_open(stage, now)]
        if not cycles:
            raise InputError(
                "No gate that has been bid for is still open. Wait for the next cycle."
            )
        self._records.ask_rebid({cycle["stage"] for cycle in cycles}, reason, is_asked=True)
        gates = [f"the {cycle['stage']} gate at {format_utc(cycle['gate_at'])}" for cycle in cycles]
        return f"New bids are being made for {' and '.join(gates)}."

    def _answer(self, form: forms.AnswerForm, order: sqlite3.Row, now: int) -> str:
        held = [
            cycle
            for cycle in self._cycles.held()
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
        stage, start = cycle["stage"], cycle["period_start"]
        revision = self._cycles.revision(stage, start)
        name = f"Revision {revision} of the {stage} bids for {cycle['day']}"
        if order["kind"] == "decline":
            self._cycles.change(cycle, status="withheld", cause=f"Declined by {order['who']}.")
            DeliveryQueue(self._store, cycle["site"]).drop_staged_bid(stage, start)
            self._books.outbox.discard(cycle["folder"])
            return f"{name} is withheld."
        if self._records.rebids(stage) or form.revision not in (None, revision):
            raise InputError("Newer bids are taking the place of those. Look at them, and approve.")
        if not self._books.outbox.is_staged(cycle["folder"]):
            raise InputError("The files of those bids are gone. Have them made again with rebid.")
        self._cycles.change(cycle, status="staged")
        return f"{name} is approved."
