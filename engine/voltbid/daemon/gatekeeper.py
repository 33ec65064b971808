"""Meeting one site's gates: bidding, bidding again, waiting for approval, and delivering."""

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import takewhile

from voltbid.daemon.accounts.books import Part, withdraw
from voltbid.daemon.bookkeeping import Bookkeeper
from voltbid.daemon.fallback import Decision, FallbackChain
from voltbid.daemon.journal import Basis
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.orders.grounds import BY_ORDER, changes
from voltbid.daemon.orders.in_force import overridden
from voltbid.daemon.sending import Sender
from voltbid.daemon.state.codec import to_json
from voltbid.daemon.state.cycles import CycleRow, place_of
from voltbid.daemon.state.standing import trades
from voltbid.errors import InvalidBidError
from voltbid.intervals import format_utc
from voltbid.market.bids import Bid
from voltbid.market.clock import Gate

_ALREADY_OUT = "Its folder holds bids that the database does not know of. They were left alone."
_PAUSED = "The site was paused."
_NOT_RUNNING = "The daemon was not running, or could not record the cycle."
_UNANSWERED = "Nobody approved them in time."
_CUT = "The approved bids, less what an outage forbids. That needs no approval"
# The time that an auction's cycle keeps for itself, when it waits for an earlier one's results.
_LEAST_MARGIN_S = 600


class GateKeeper(Part):
    def __init__(self, bookkeeper: Bookkeeper) -> None:
        super().__init__(bookkeeper.books)
        self.chain, self.sender = FallbackChain(self.books), Sender(bookkeeper)
        self._journal, self._basis = bookkeeper.journal, bookkeeper.basis
        self._unmet: dict[str, tuple[Gate, str, str]] = {}
        """An open gate that was left for a later poll, with its status and cause if it closes."""

    def meet(self, stage: str) -> None:
        """Do whatever is due in one stage."""
        if self.books.replay:
            self._meet_new_gates(stage)
            return
        self.sender.expire(stage)
        try:
            for cycle in self.cycles.still_open(stage, self.now()):
                if self.books.timetable.starts_at(gate := cycle.gate(self.clock)) <= self.now():
                    self._reconsider(gate)
            self._release(stage)
            self._meet_new_gates(stage)
            self._release(stage)
        finally:
            self.sender.send(stage)

    def _meet_new_gates(self, stage: str) -> None:
        journal = self._journal
        while not self.books.services.stop.is_set():
            gate = next(journal.open_gates(stage), None)
            if gate is None or self.books.timetable.starts_at(gate) > self.now():
                return
            with self.books.lock:
                cycle, is_paused = journal.record_of(gate), self.records["paused"]
                if is_paused and self.now() < gate.at:
                    # Nothing is recorded while the gate is open, so that `resume` can meet it.
                    self._unmet[stage] = gate, "paused", _PAUSED
                    return
                if cycle:
                    journal.conclude(cycle)
                    continue
            if is_paused or self.now() > gate.at:
                self._pass_by(gate, is_paused)
            elif self.outbox.is_published(self.outbox.gate_folder(gate)):
                journal.report_missed(stage, format_utc(gate.at), _ALREADY_OUT)
                journal.record_without_bids([gate], "failed", _ALREADY_OUT)
            elif self._awaits_results(gate) or not self._bid(gate):
                return

    def _awaits_results(self, gate: Gate) -> bool:
        """Open bids count as won, so bidding before their results would offer too little."""
        settings, now = self.site.daemon, int(self.now())
        margin_s = _LEAST_MARGIN_S + settings.approval * settings.approval_margin_s
        if gate.is_real_time or now >= gate.at - margin_s:
            return False
        position = self.records.position()
        return any(
            day == gate.day and any(map(trades, position.open_bids[auction, day]))
            for auction, day in position.results_due(now, self.clock)
        )

    def _pass_by(self, gate: Gate, is_paused: bool) -> None:
        journal, now, stage = self._journal, self.now(), gate.stage
        if is_paused:
            gates = list(takewhile(lambda g: g.at <= now, journal.open_gates(stage)))
            journal.record_without_bids(gates, "paused", _PAUSED)
        elif (unmet := self._unmet.get(stage)) and unmet[0] == gate:
            journal.record_without_bids([gate], *unmet[1:])
        else:
            gates = list(takewhile(lambda g: g.at < now, journal.open_gates(stage)))
            more = f", and {len(gates) - 1} after it" if len(gates) > 1 else ""
            journal.report_missed(stage, f"{format_utc(gate.at)}{more}", _NOT_RUNNING)
            journal.record_without_bids(gates, "missed", _NOT_RUNNING)

    def _bid(self, gate: Gate) -> bool:
        """False if the gate is left for the next poll."""
        basis = self._basis(gate)
        withdraw(gate, basis.position)  # The market may hold another's bids, which these replace.
        try:
            decision = self._decide(basis)
        except Exception as error:
            log("cycle failed", logging.ERROR, error, site=self.site.name)
            cause = f"Even the safe bid failed: {error}"
            self._journal.report_missed(gate.stage, format_utc(gate.at), cause)
            self._unmet[gate.stage] = gate, "failed", cause
            if self.books.replay:
                self._pass_by(gate, is_paused=False)
            return False
        self._submit(basis, decision)
        return True

    def _reconsider(self, gate: Gate) -> None:
        """The one path for every change: bid again if the bids' grounds are not what they were."""
        if self.records["paused"] or self.books.services.stop.is_set():
            return
        journal = self._journal
        with self.books.lock:
            basis, cycle = self._basis(gate), journal.record_of(gate)
            if cycle is None or not (news := changes(cycle, basis.grounds)):
                return
            is_recorded, status = "grounds" in cycle.known, cycle["status"]
            if status == "staged" and (
                not self.outbox.is_staged(cycle["folder"])
                or (is_recorded and journal.allows(basis, cycle))
            ):
                journal.conclude(cycle)
                self._reconsider(gate)
                return
            is_given_up = status == "withheld" and not self.books.standing_at(gate).trading
            if (is_given_up or status == "failed") and BY_ORDER not in news:
                return  # Somebody chose to send nothing, or sent bids of their own.
            journal.rewind(gate, basis.position)
            if self._needs_approval(gate):
                self._withdraw_forbidden(basis)
        decision = self._decide(basis)
        with self.books.lock:
            cycle = journal.record_of(gate) or cycle
            # Nobody asked for new bids, so a strategy that fails leaves its earlier ones in place.
            is_kept = (
                decision.cause
                and BY_ORDER not in news
                and cycle["cause"] is None
                and journal.allows(basis, cycle)
            )
            if is_recorded and (is_kept or self._is_in_place(cycle, decision.bids)):
                self.cycles.change(cycle, known=to_json(cycle.known | {"grounds": basis.grounds}))
                log("bids unchanged", site=cycle["site"], stage=gate.stage, cause=decision.cause)
                if is_kept:
                    text = f"The earlier {gate.stage} bids were kept. {decision.cause}"
                    self.alerter.report("fallback", gate.stage, text)
                return
            why = ", ".join(news) if is_recorded else "a break in the record"
            decision.account["notes"].insert(0, ("info", f"Bid again after {why}"))
            self._submit(basis, decision)

    def _is_in_place(self, cycle: CycleRow, bids: Sequence[Bid]) -> bool:
        """Whether these very bids are held for approval, or stand, or are on their way."""
        if cycle["status"] in ("held", "staged"):
            return cycle.bids == tuple(bids)
        standing, item = self.records.standing.of(*cycle.place), self.queue.last(*cycle.place)
        is_on_its_way, latest = bool(item and item["is_open"]), {*standing.latest()}
        return (
            (standing.is_certain or is_on_its_way)
            and bool(standing or cycle["status"] == "written")
            and {*filter(trades, latest)} <= {*bids} <= latest
        )

    def _withdraw_forbidden(self, basis: Basis) -> None:
        """Cut the approved bids to what is available, without waiting for anyone."""
        gate, admission = basis.gate, self.admission
        revisions = self.cycles.revisions(*place_of(gate))
        if not (approved := [r for r in revisions if r["status"] in ("written", "staged")]):
            return
        source, standing = approved[-1], self.books.standing_at(gate)
        bids = source.bids if source["status"] == "staged" else standing.latest()
        if not any(
            admission.beyond_available(gate, basis.data.site_history, basis.position, each)
            for each in (bids, standing.widest())
        ):
            return
        # Bids that an edit has put beyond a rating cannot be cut, and wait for the new ones.
        with suppress(InvalidBidError):
            context = self._journal.context(basis, change := source.decoded("memory_change"))
            bids = admission.admit(bids, context)
            account = {
                "notes": [("info", _CUT), *context.notes],
                "plugins": {"strategy": source["strategy"]},
                "memory_change": change,
                "overrides": source.known.get("overrides", ()),
            }
            cut = Decision(bids, admission.files(context, bids), account)
            self._submit(basis, cut, is_approved=True)

    def _needs_approval(self, gate: Gate) -> bool:
        return self.site.daemon.approval and not (gate.is_real_time or self.books.replay)

    def _decide(self, basis: Basis) -> Decision:
        gate, refusals = basis.gate, list[str]()
        decision = self.chain.decide(gate, basis.position, basis.data)
        if overrides := self.records.orders.overrides(after=gate.intervals.start):
            context = self._journal.context(basis, decision.account.get("memory_change"))
            bids, applied, refusals = overridden(self.admission, context, decision.bids, overrides)
            notes = [*decision.account["notes"], *context.notes]
            notes += (("warning", text) for text in refusals)
            account = decision.account | {"notes": notes, "overrides": applied}
            decision = Decision(bids, self.admission.files(context, bids), account, decision.cause)
        self.alerter.report("override-refused", gate.stage, " ".join(refusals))
        return decision

    def _submit(self, basis: Basis, decision: Decision, is_approved: bool = False) -> None:
        with self.books.lock:
            if not self.records["paused"]:
                is_held = self._needs_approval(basis.gate) and not is_approved
                self._journal.stage(basis, decision, "held" if is_held else "staged")
                self._journal.conclude(self._journal.record_of(basis.gate))

    def _release(self, stage: str) -> None:
        """Publish what has been approved, and decide what nobody has answered in time."""
        settings, text = self.site.daemon, ""
        with self.books.lock:
            now, is_paused = self.now(), self.records["paused"]
            for cycle in (each for each in self.cycles.held() if each["stage"] == stage):
                due_at = cycle["gate_at"] - settings.approval_margin_s
                if now >= (cycle["gate_at"] if is_paused else due_at):
                    self._unanswered(cycle, is_paused)
                    continue
                fate = "sent" if settings.if_unanswered == "send" else "withheld"
                text = (
                    f"The {stage} bids for {cycle['day']} wait for approval. With no answer, they "
                    f"are {fate} at {format_utc(due_at)}. {cycle['cause'] or ''}"
                )
            for cycle in self.cycles.staged(before=now if is_paused else math.inf):
                if cycle["stage"] == stage:
                    self._journal.conclude(cycle)
        self.alerter.report("awaiting-approval", stage, text.strip())

    def _unanswered(self, cycle: CycleRow, is_paused: bool) -> None:
        is_sent = (
            self.site.daemon.if_unanswered == "send"
            and self.now() < cycle["gate_at"]
            and self.outbox.is_staged(cycle["folder"])
        )
        fate = "sent" if is_sent else "withheld"
        text = f"The held {cycle['stage']} bids for {cycle['day']} are {fate}. {_UNANSWERED}"
        text += "" if is_sent else f" {self.records.standing.of(*cycle.place).describe()}"
        self.alerter.tell("unanswered", cycle["stage"], text)
        if is_sent:
            self.cycles.change(cycle, status="staged")
        else:
            self._journal.give_up(cycle, "withheld", _PAUSED if is_paused else _UNANSWERED)
