"""Meeting one site's gates: bidding, bidding again, waiting for approval, and delivering."""

import json
import logging
import math
import sqlite3
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import takewhile

from voltbid.daemon.accounts.books import withdraw
from voltbid.daemon.fallback import Decision, FallbackChain
from voltbid.daemon.journal import NOT_READY, Basis, Journal
from voltbid.daemon.monitoring.alerting import Alerter
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.orders.grounds import BY_ORDER, changes, grounds_of
from voltbid.daemon.orders.in_force import overridden
from voltbid.daemon.sending import Sender
from voltbid.daemon.state.standing import trades
from voltbid.errors import InvalidBidError
from voltbid.intervals import format_utc
from voltbid.market.bids import Bid, decode_bids
from voltbid.market.clock import Gate

_ALREADY_OUT = "Its folder holds bids that the database does not know of. They were left alone."
_PAUSED = "The site was paused."
_NOT_RUNNING = "The daemon was not running, or could not record the cycle."
_UNANSWERED = "Nobody approved them in time."
_CUT = "The approved bids, less what an outage forbids. That needs no approval"
# The time that an auction's cycle keeps for itself, when it waits for an earlier one's results.
_LEAST_MARGIN_S = 600


class GateKeeper:
    def __init__(
        self,
        journal: Journal,
        chain: FallbackChain,
        sender: Sender,
        alerter: Alerter,
        basis: Callable[[Gate], Basis],
        stop: threading.Event,
    ) -> None:
        """``basis`` takes in all that has arrived, and gives what a gate's bids must rest on."""
        self._journal, self._cycles, self._outbox = journal, journal.cycles, journal.outbox
        self._site, self._now = journal.market.site, journal.now
        self._chain, self._admission = chain, chain.admission
        self._alerter = alerter
        self._basis = basis
        self._stop = stop
        self._record, self._orders = journal.books.site_record, journal.books.orders
        self._sender = sender
        self._unmet: dict[str, tuple[Gate, str, str]] = {}
        """An open gate that was left for a later poll, with its status and cause if it closes."""
        unfinished = (*self._cycles.staged(before=math.inf), *self._cycles.held())
        self._outbox.sweep(keep=[cycle["folder"] for cycle in unfinished])
        with journal.store.transaction():
            self._cycles.forget_next_gates()
            for stage in journal.market.clock.stages:
                journal.note_next_gate(stage)

    def meet(self, stage: str) -> None:
        """Do whatever is due in one stage."""
        if self._journal.books.is_replay:
            self._meet_new_gates(stage)
            return
        self._sender.expire(stage)
        try:
            for cycle in self._journal.still_open(stage):
                self._reconsider(self._journal.gate_of(cycle))
            self._release(stage)
            self._meet_new_gates(stage)
            self._release(stage)
        finally:
            self._sender.send(stage)

    def conclude_closed(self) -> None:
        """Finish the interrupted cycles whose gate has closed."""
        for cycle in self._cycles.staged(before=self._now()):
            self._conclude(cycle)

    def _meet_new_gates(self, stage: str) -> None:
        journal = self._journal
        while not self._stop.is_set():
            gate = next(iter(journal.open_gates(stage)), None)
            if gate is None or journal.timetable.starts_at(gate) > self._now():
                return
            with self._journal.position_lock:
                cycle = journal.record_of(gate)
                is_paused = self._record.is_paused()
                if is_paused and self._now() < gate.at:
                    # Nothing is recorded while the gate is open, so that `resume` can meet it.
                    self._unmet[stage] = gate, "paused", _PAUSED
                    return
                if cycle:
                    self._conclude(cycle)
                    continue
            if is_paused or self._now() > gate.at:
                self._pass_by(gate, is_paused)
            elif self._outbox.is_published(self._outbox.gate_folder(gate)):
                self._report_missed(stage, format_utc(gate.at), _ALREADY_OUT)
                journal.record_without_bids([gate], "failed", _ALREADY_OUT)
            elif self._awaits_results(gate) or not self._bid(gate):
                return

    def _awaits_results(self, gate: Gate) -> bool:
        """Open bids count as won, so bidding before their results would offer too little."""
        settings, now = self._site.daemon, int(self._now())
        margin_s = _LEAST_MARGIN_S + settings.approval * settings.approval_margin_s
        if gate.is_real_time or now >= gate.at - margin_s:
            return False
        position = self._journal.books.stored_position()
        return any(
            day == gate.day and any(map(trades, position.open_bids[auction, day]))
            for auction, day in position.results_due(now, self._journal.market.clock)
        )

    def _pass_by(self, gate: Gate, is_paused: bool) -> None:
        now, stage = self._now(), gate.stage
        if is_paused:
            gates = list(takewhile(lambda g: g.at <= now, self._journal.open_gates(stage)))
            self._journal.record_without_bids(gates, "paused", _PAUSED)
            return
        if (unmet := self._unmet.get(stage)) and unmet[0] == gate:
            self._journal.record_without_bids([gate], *unmet[1:])
            return
        gates = list(takewhile(lambda g: g.at < now, self._journal.open_gates(stage)))
        more = f", and {len(gates) - 1} after it" if len(gates) > 1 else ""
        self._report_missed(stage, f"{format_utc(gate.at)}{more}", _NOT_RUNNING)
        self._journal.record_without_bids(gates, "missed", _NOT_RUNNING)

    def _bid(self, gate: Gate) -> bool:
        """False if the gate is left for the next poll."""
        started = time.monotonic()
        basis = self._basis(gate)
        withdraw(gate, basis.position)  # The market may hold another's bids, which these replace.
        try:
            decision = self._decide(gate, basis)
        except Exception as error:
            log("cycle failed", logging.ERROR, error, site=self._site.name)
            cause = f"Even the safe bid failed: {error}"
            self._report_missed(gate.stage, format_utc(gate.at), cause)
            self._unmet[gate.stage] = gate, "failed", cause
            if self._journal.books.is_replay:
                self._pass_by(gate, is_paused=False)
            return False
        self._submit(gate, decision, basis, started)
        return True

    def _reconsider(self, gate: Gate) -> None:
        """The one path for every change: bid again if the bids' grounds are not what they were."""
        if self._record.is_paused() or self._stop.is_set():
            return
        started, journal = time.monotonic(), self._journal
        with self._journal.position_lock:
            basis, cycle = self._basis(gate), journal.record_of(gate)
            if cycle is None or not (news := changes(cycle, basis.grounds)):
                return
            is_recorded = grounds_of(cycle) is not None
            if cycle["status"] == "staged" and (
                not self._outbox.is_staged(cycle["folder"])
                or (is_recorded and journal.allows(gate, basis, cycle))
            ):
                self._conclude(cycle)
                self._reconsider(gate)
                return
            is_given_up = cycle["status"] == "withheld" and not journal.standing(cycle).trading
            if (is_given_up or cycle["status"] == "failed") and BY_ORDER not in news:
                return  # Somebody chose to send nothing, or sent bids of their own.
            journal.rewind(gate, basis.position)
            if self._needs_approval(gate):
                self._withdraw_forbidden(gate, basis)
        decision = self._decide(gate, basis)
        with self._journal.position_lock:
            cycle = journal.record_of(gate) or cycle
            # Nobody asked for new bids, so a strategy that fails leaves its earlier ones in place.
            is_kept = (
                decision.cause
                and BY_ORDER not in news
                and cycle["cause"] is None
                and journal.allows(gate, basis, cycle)
            )
            if is_recorded and (is_kept or self._is_in_place(gate, cycle, decision.bids)):
                journal.confirm(cycle, basis.grounds)
                log("bids unchanged", site=cycle["site"], stage=gate.stage, cause=decision.cause)
                if is_kept:
                    text = f"The earlier {gate.stage} bids were kept. {decision.cause}"
                    self._alerter.report("fallback", gate.stage, text)
                return
            why = ", ".join(news) if is_recorded else "a break in the record"
            decision.account["notes"].insert(0, ("info", f"Bid again after {why}"))
            self._submit(gate, decision, basis, started)

    def _is_in_place(self, gate: Gate, cycle: sqlite3.Row, bids: Sequence[Bid]) -> bool:
        """Whether these very bids are held for approval, or stand, or are on their way."""
        if cycle["status"] in ("held", "staged"):
            return decode_bids(json.loads(cycle["bids"])) == tuple(bids)
        standing = self._journal.books.standing_at(gate)
        item = self._journal.queue.last(gate.stage, gate.intervals.start)
        is_on_its_way, latest = bool(item and item["is_open"]), {*standing.latest()}
        return (
            (standing.is_certain or is_on_its_way)
            and bool(standing or cycle["status"] == "written")
            and {*filter(trades, latest)} <= {*bids} <= latest
        )

    def _withdraw_forbidden(self, gate: Gate, basis: Basis) -> None:
        """Cut the approved bids to what is available, without waiting for anyone."""
        history, started = basis.data.site_history, time.monotonic()
        revisions = self._cycles.revisions(gate.stage, gate.intervals.start)
        if not (approved := [r for r in revisions if r["status"] in ("written", "staged")]):
            return
        source, standing = approved[-1], self._journal.books.standing_at(gate)
        is_staged = source["status"] == "staged"
        bids = decode_bids(json.loads(source["bids"])) if is_staged else standing.latest()
        if not any(
            self._admission.beyond_available(gate, history, basis.position, each)
            for each in (bids, standing.widest())
        ):
            return
        # Bids that an edit has put beyond a rating cannot be cut, and wait for the new ones.
        with suppress(InvalidBidError):
            change = json.loads(source["memory_change"])
            context = self._admission.context(gate, history, basis.position, change)
            bids = self._admission.admit(bids, context)
            account = {
                "notes": [("info", _CUT), *context.notes],
                "plugins": {"strategy": source["strategy"]},
                "memory_change": change,
                "overrides": json.loads(source["known"]).get("overrides", ()),
            }
            cut = Decision(source["strategy"], bids, self._admission.files(context, bids), account)
            self._submit(gate, cut, basis, started, is_approved=True)

    def _needs_approval(self, gate: Gate) -> bool:
        is_exempt = gate.is_real_time or self._journal.books.is_replay
        return self._site.daemon.approval and not is_exempt

    def _decide(self, gate: Gate, basis: Basis) -> Decision:
        admission = self._admission
        if unread := self._journal.books.unread_storages():
            cause = f"{', '.join(unread)} has never had a charge reading."
            decision = self._chain.safe(gate, basis.position, basis.data, cause)
        else:
            decision = self._chain.decide(gate, basis.position, basis.data)
        refusals: list[str] = []
        if overrides := self._orders.overrides(after=gate.intervals.start):
            change = decision.account.get("memory_change")
            context = admission.context(gate, basis.data.site_history, basis.position, change)
            bids, applied, refusals = overridden(admission, context, decision.bids, overrides)
            notes = [
                *decision.account["notes"],
                *context.notes,
                *(("warning", r) for r in refusals),
            ]
            account = decision.account | {"notes": notes, "overrides": applied}
            decision = decision._replace(
                bids=bids, files=admission.files(context, bids), account=account
            )
        if refusals:
            self._alerter.report("override-refused", gate.stage, " ".join(refusals))
        else:
            self._alerter.clear("override-refused", gate.stage)
        return decision

    def _submit(
        self,
        gate: Gate,
        decision: Decision,
        basis: Basis,
        started: float,
        is_approved: bool = False,
    ) -> None:
        with self._journal.position_lock:
            if self._record.is_paused():
                return
            is_held = self._needs_approval(gate) and not is_approved
            self._journal.stage(gate, decision, basis, time.monotonic() - started, is_held)
            cycle = self._journal.record_of(gate)
            assert cycle is not None
            self._conclude(cycle)

    def _release(self, stage: str) -> None:
        """Publish what has been approved, and decide what nobody has answered in time."""
        settings = self._site.daemon
        with self._journal.position_lock:
            now, is_paused, waiting = self._now(), self._record.is_paused(), None
            for cycle in (each for each in self._cycles.held() if each["stage"] == stage):
                due_at = cycle["gate_at"] - settings.approval_margin_s
                if now < (cycle["gate_at"] if is_paused else due_at):
                    waiting = cycle
                else:
                    self._unanswered(cycle, is_paused)
            for cycle in self._cycles.staged(before=now if is_paused else math.inf):
                if cycle["stage"] == stage:
                    self._conclude(cycle)
        if waiting is None:
            self._alerter.clear("awaiting-approval", stage)
            return
        fate = "sent" if settings.if_unanswered == "send" else "withheld"
        text = (
            f"The {stage} bids for {waiting['day']} wait for approval. With no answer, they are "
            f"{fate} at {format_utc(waiting['gate_at'] - settings.approval_margin_s)}."
        )
        self._alerter.report("awaiting-approval", stage, f"{text} {waiting['cause'] or ''}".strip())

    def _unanswered(self, cycle: sqlite3.Row, is_paused: bool) -> None:
        is_sent = (
            self._site.daemon.if_unanswered == "send"
            and self._now() < cycle["gate_at"]
            and self._outbox.is_staged(cycle["folder"])
        )
        fate = "sent" if is_sent else "withheld"
        text = f"The held {cycle['stage']} bids for {cycle['day']} are {fate}. {_UNANSWERED}"
        text += "" if is_sent else f" {self._journal.standing(cycle).describe()}"
        self._alerter.tell("unanswered", cycle["stage"], text)
        if is_sent:
            self._cycles.change(cycle, status="staged")
        else:
            self._journal.give_up(cycle, "withheld", _PAUSED if is_paused else _UNANSWERED)

    def _conclude(self, cycle: sqlite3.Row) -> None:
        if cycle["status"] != "staged":
            return
        stage, gate_at = cycle["stage"], format_utc(cycle["gate_at"])
        if not self._journal.conclude(cycle):
            cause = f"{NOT_READY} {self._journal.standing(cycle).describe()}"
            self._report_missed(stage, gate_at, cause)
            return
        shown = {key: cycle[key] for key in ("site", "stage", "strategy", "cause", "folder")}
        log("bids written", gate=gate_at, took_s=round(cycle["took_s"], 3), **shown)
        self._alerter.clear("missed-gate", stage)
        if cycle["cause"]:
            text = f"{cycle['strategy']} bid for the {stage} gate at {gate_at}. {cycle['cause']}"
            self._alerter.report("fallback", stage, text)
        else:
            self._alerter.clear("fallback", stage)

    def _report_missed(self, stage: str, when: str, cause: str) -> None:
        self._alerter.report(
            "missed-gate", stage, f"No bids for the {stage} gate at {when}. {cause}"
        )
