"""Meeting one site's gates: bidding, bidding again, waiting for approval, and delivering."""

import json
import logging
import math
import sqlite3
import threading
import time
from collections.abc import Callable, Sequence
from itertools import takewhile

from voltbid.daemon.delivery.base import DeliveryChannel
from voltbid.daemon.delivery.courier import BidCourier
from voltbid.daemon.fallback import Decision, FallbackChain
from voltbid.daemon.journal import NOT_READY, Basis, Journal
from voltbid.daemon.monitoring.alerting import Alerter
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.orders.overrides import overridden
from voltbid.daemon.state import codec
from voltbid.daemon.state.order_records import OrderRecords
from voltbid.daemon.state.site_records import SiteRecord
from voltbid.intervals import format_utc
from voltbid.market.clock import Gate

_ALREADY_OUT = "Its folder holds bids that the database does not know of. They were left alone."
_PAUSED = "The site was paused."
_NOT_RUNNING = "The daemon was not running, or could not record the cycle."
_UNANSWERED = "Nobody approved them in time."
# The time that an auction's cycle keeps for itself, when it waits for an earlier one's results.
_LEAST_MARGIN_S = 600


class GateKeeper:
    def __init__(
        self,
        journal: Journal,
        chain: FallbackChain,
        delivery: DeliveryChannel | None,
        alerter: Alerter,
        basis: Callable[[], Basis],
        stop: threading.Event,
    ) -> None:
        self._journal, self._cycles, self._outbox = journal, journal.cycles, journal.outbox
        self._site, self._now = journal.market.site, journal.now
        self._chain = chain
        self._alerter = alerter
        self._basis = basis
        self._stop = stop
        self._record = SiteRecord(journal.store, self._site.name)
        self._orders = OrderRecords(journal.store, self._site.name)
        self._courier = BidCourier(delivery, journal.queue, alerter, self._now, self._fall)
        self.position_lock = threading.RLock()
        """Held to change the position, and never while a strategy thinks or a bid is sent."""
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
        if self._journal.timetable.is_replay:
            self._meet_new_gates(stage)
            return
        self._courier.expire(stage)
        try:
            self._release(stage)
            self._meet_new_gates(stage)
            self._bid_again(stage)
            self._release(stage)
        finally:
            if not self._record.is_paused():
                self._courier.send(stage)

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
            with self.position_lock:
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
        position = self._journal.store.position(self._site.name)
        return any(
            day == gate.day and any(any(bid.curve.mw) for bid in position.open_bids[auction, day])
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
        basis = self._basis_for(gate)
        try:
            decision = self._decide(gate, basis)
        except Exception as error:
            log("cycle failed", logging.ERROR, error, site=self._site.name)
            cause = f"Even the safe bid failed: {error}"
            self._report_missed(gate.stage, format_utc(gate.at), cause)
            self._unmet[gate.stage] = gate, "failed", cause
            if self._journal.timetable.is_replay:
                self._pass_by(gate, is_paused=False)
            return False
        self._submit(gate, decision, basis, started)
        return True

    def _bid_again(self, stage: str) -> None:
        """Revise the bids for open gates that were made before an order or an outage."""
        if not (reasons := self._orders.rebids(stage)):
            return
        for cycle in self._cycles.still_open(stage, self._now()):
            if self._record.is_paused() or self._stop.is_set():
                return
            made_after = json.loads(cycle["known"] or "{}").get("rebid_serial", 0)
            if news := [each for each in reasons if each["serial"] > made_after]:
                self._revise(cycle, news)
        if not self._record.is_paused():
            self._orders.finish_rebids(stage, reasons[-1]["serial"])

    def _revise(self, cycle: sqlite3.Row, reasons: Sequence[sqlite3.Row]) -> None:
        started, gate = time.monotonic(), self._journal.gate_of(cycle)
        standing = self._cycles.standing(gate.stage, gate.intervals.start)
        is_asked = any(each["is_asked"] for each in reasons)
        if cycle["status"] in ("withheld", "failed") and not (standing or is_asked):
            return  # Somebody chose to send nothing, or sent bids of their own.
        basis = self._basis_for(gate)
        self._journal.rewind(gate, basis.position)
        decision = self._decide(gate, basis)
        present = cycle if cycle["status"] == "held" else standing
        if present and present["bids"] == codec.to_json(decision.bids):
            log("bids unchanged", site=self._site.name, stage=gate.stage, gate=format_utc(gate.at))
            return
        why = "; ".join(each["why"] for each in reasons)
        decision.account["notes"] = [("info", f"Bid again after {why}"), *decision.account["notes"]]
        self._submit(gate, decision, basis, started)

    def _basis_for(self, gate: Gate) -> Basis:
        with self.position_lock:
            basis = self._basis()
            serial = max((each["serial"] for each in self._orders.rebids(gate.stage)), default=0)
        warnings = [*basis.warnings, *self._journal.market.caveats(gate)]
        return basis._replace(warnings=warnings, serial=serial)

    def _decide(self, gate: Gate, basis: Basis) -> Decision:
        decision, admission = (
            self._chain.decide(gate, basis.position, basis.data),
            self._chain.admission,
        )
        refusals: list[str] = []
        if overrides := self._orders.overrides(after=gate.intervals.start):
            context = admission.context(gate, basis.data.site_history, basis.position)
            bids, applied, refusals = overridden(admission, context, decision.bids, overrides)
            notes = [
                *decision.account["notes"],
                *context.notes,
                *(("warning", r) for r in refusals),
            ]
            account = decision.account | {"notes": notes, "overrides": applied}
            decision = decision._replace(
                bids=bids, files=admission.files(gate, bids), account=account
            )
        if refusals:
            self._alerter.report("override-refused", gate.stage, " ".join(refusals))
        else:
            self._alerter.clear("override-refused", gate.stage)
        return decision

    def _submit(self, gate: Gate, decision: Decision, basis: Basis, started: float) -> None:
        with self.position_lock:
            if self._record.is_paused():
                return
            self._journal.stage(gate, decision, basis, time.monotonic() - started)
            cycle = self._journal.record_of(gate)
            assert cycle is not None
            self._conclude(cycle)

    def _release(self, stage: str) -> None:
        """Publish what has been approved, and decide what nobody has answered in time."""
        settings = self._site.daemon
        with self.position_lock:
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
        text = f"The {cycle['stage']} bids for {cycle['day']} are {fate}. {_UNANSWERED}"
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
            is_revision = self._cycles.standing(stage, cycle["period_start"])
            self._report_missed(
                stage, gate_at, NOT_READY + " Earlier bids stand." * bool(is_revision)
            )
            return
        shown = {key: cycle[key] for key in ("site", "stage", "strategy", "cause", "folder")}
        log("bids written", gate=gate_at, took_s=round(cycle["took_s"], 3), **shown)
        self._alerter.clear("missed-gate", stage)
        if cycle["cause"]:
            text = f"{cycle['strategy']} bid for the {stage} gate at {gate_at}. {cycle['cause']}"
            self._alerter.report("fallback", stage, text)
        else:
            self._alerter.clear("fallback", stage)

    def _fall(self, item: sqlite3.Row, state: str, detail: str) -> None:
        with self.position_lock:
            self._journal.fall(item, state, detail)

    def _report_missed(self, stage: str, when: str, cause: str) -> None:
        self._alerter.report(
            "missed-gate", stage, f"No bids for the {stage} gate at {when}. {cause}"
        )
