"""A site's record of its cycles, and the protocol that keeps it in step with the bid files.

Files are staged; the cycle is recorded as ``staged``; the files are published; the cycle becomes
``written``, and its bids enter Standing and the position. ``conclude`` finishes that from any point
of interruption. A cycle that needs approval is ``held`` before it is ``staged``.
"""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from voltbid.bidding.context import Context, Note
from voltbid.bidding.position import Position
from voltbid.daemon.accounts.books import Part, withdraw
from voltbid.daemon.fallback import Decision
from voltbid.daemon.files.feed import Snapshot
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.orders.grounds import BINDING, Grounds, changes
from voltbid.daemon.state.codec import apply_memory_change, sha256, to_json
from voltbid.daemon.state.cycles import CycleRow, Place, place_of
from voltbid.daemon.state.queue import payload_of
from voltbid.daemon.state.standing import OfferState
from voltbid.errors import InvalidBidError
from voltbid.exchange.award_rows import rating_mw
from voltbid.intervals import format_utc
from voltbid.market.bids import Bid, decode_bids
from voltbid.market.clock import Gate
from voltbid.market.curve import Curve
from voltbid.market.stages import BANDS, ENERGY, PLAN, REAL_TIME

_NOT_READY = "Its files were not ready until after the gate."


class Basis(NamedTuple):
    """What a gate's bids are made from."""

    gate: Gate
    data: Snapshot
    position: Position
    warnings: Sequence[str]
    grounds: Grounds
    started: float
    """When work on them began, on the monotonic clock."""


class Journal(Part):
    def open_gates(self, stage: str) -> Iterator[Gate]:
        """In order, the gates that have no final record."""
        last = self.cycles.last_closed(stage, math.inf if self.books.replay else self.now())
        opened_at = self.records["opened_at"]
        for gate in self.books.timetable.gates(stage, last["period_end"] if last else opened_at):
            cycle = self.record_of(gate)
            if gate.at >= opened_at and (cycle is None or cycle["status"] == "staged"):
                yield gate

    def note_next_gate(self, *stages: str) -> None:
        for stage in stages:
            self.cycles.note_next_gate(stage, next((g.at for g in self.open_gates(stage)), None))

    def record_of(self, gate: Gate) -> CycleRow | None:
        return self.cycles.get(*place_of(gate))

    def context(self, basis: Basis, memory_change: Any) -> Context:
        history = basis.data.site_history
        return self.admission.context(basis.gate, history, basis.position, memory_change)

    def record_without_bids(self, gates: Sequence[Gate], status: str, cause: str) -> None:
        with self.store.transaction():
            for gate in gates:
                self._add(gate, status=status, cause=cause)
                if self.books.is_live and self.outbox.is_published(self.outbox.gate_folder(gate)):
                    self._record_unknown(place_of(gate), gate)
            self.note_next_gate(gates[0].stage)

    def record_restore(self, since: float) -> None:
        """The database is a copy from ``since``, so anything may have been bid after that."""
        clock, timetable, now = self.clock, self.books.timetable, int(self.now())
        self.queue.forget_sent()
        self.cycles.reopen(now)
        for stage in clock.stages:
            for gate in timetable.gates(stage, clock.day_start(clock.day_of(int(since)))):
                if timetable.starts_at(gate) > now:
                    break
                if gate.at >= since and (gate.intervals.end > now or not gate.is_real_time):
                    self._record_unknown(place_of(gate), gate)
        for day in self.books.days(now):
            if clock.rules.real_time_on(day).standing_offers and clock.results_time(day) <= now:
                gate = Gate(REAL_TIME, now, day, clock.day_ahead_intervals(day))
                self._record_unknown((PLAN, gate.intervals.start), gate)

    def stage(self, basis: Basis, decision: Decision, status: str) -> None:
        """Record bids and stage their files, as a new revision if the gate has a cycle already."""
        gate, store, account = basis.gate, self.store, decision.account
        earlier, took_s = self.record_of(gate), time.monotonic() - basis.started
        number = revision = self.cycles.revision(*place_of(gate)) + bool(earlier)
        # After a restore, the folder may hold revisions that the database does not.
        while earlier and self.outbox.is_published(self.outbox.gate_folder(gate, number)):
            number += 1
        folder = self.outbox.gate_folder(gate, number)
        bids, cancelling = self.books.revision(gate, decision.bids)
        files, change = decision.files, account.get("memory_change")
        held = {} if earlier else self._held_files(gate)
        if held or bids != decision.bids:
            context = self.context(basis, change)
            context.notes += (Note(*note) for note in account["notes"])
            files = self.admission.files(context, bids, held)
        files = {**files, **cancelling}
        self.outbox.stage(folder, files)
        with store.transaction():
            details = {
                "known": _known(basis, decision, withdrawals=sorted({*bids} - {*decision.bids})),
                "forecasts": [*map(store.add_document, account.get("forecasts", ()))],
                "solves": account.get("solves", ()),
                "notes": [*(("warning", text) for text in basis.warnings), *account["notes"]],
                "bids": decision.bids,
                "memory_change": change,
                "files": {name: sha256(each) for name, each in files.items()},
            }
            columns = {name: to_json(value) for name, value in details.items()} | {
                "status": status,
                "took_s": took_s,
                "strategy": account["plugins"]["strategy"],
                "cause": decision.cause,
                "setup": store.add_document({**self.books.setup, **account["plugins"]}),
                "feed": self.books.feed.name,
                "feed_version": store.add_inputs(self.books.feed.name, basis.data.hashes),
                "folder": folder,
            }
            if earlier:
                self.queue.drop_staged_bid(*earlier.place)
                self.cycles.supersede(earlier, ran_at=self.now(), **columns)
            else:
                self._add(gate, **columns)
            if self.books.deliveries:
                self.queue.stage_bid(gate, revision, payload_of(gate.day, files), int(self.now()))
        if earlier and earlier["status"] in ("held", "staged"):
            self.outbox.discard(earlier["folder"])

    def allows(self, basis: Basis, cycle: CycleRow) -> bool:
        """Whether bids that were made earlier may still go out."""
        try:
            if {*changes(cycle, basis.grounds)} & {*BINDING}:
                context = self.context(basis, cycle.decoded("memory_change"))
                self.admission.verify(cycle.bids, context)
        except InvalidBidError:
            return False
        return True

    def conclude(self, cycle: CycleRow | None) -> None:
        """Publish a cycle that is staged, if its gate is still open."""
        if cycle is None or cycle["status"] != "staged":
            return
        stage, gate_at = cycle["stage"], format_utc(cycle["gate_at"])
        if self.outbox.is_staged(cycle["folder"]):
            if self.now() > cycle["gate_at"]:
                standing = self.records.standing.of(*cycle.place)
                self.report_missed(stage, gate_at, f"{_NOT_READY} {standing.describe()}")
                self.give_up(cycle, "withheld" if standing else "missed", _NOT_READY)
                return
            self.outbox.publish(cycle["folder"])
        with self.store.transaction():
            self._enter(cycle)
        shown = {key: cycle[key] for key in ("site", "stage", "strategy", "cause", "folder")}
        log("bids written", gate=gate_at, took_s=round(cycle["took_s"], 3), **shown)
        self.alerter.clear("missed-gate", stage)
        text = f"{cycle['strategy']} bid for the {stage} gate at {gate_at}. {cycle['cause']}"
        self.alerter.report("fallback", stage, cycle["cause"] and text)

    def give_up(self, cycle: CycleRow, status: str, cause: str) -> None:
        """Record that a staged or held cycle's bids will never be out."""
        with self.store.transaction():
            self.cycles.change(cycle, status=status, cause=cause, files=None)
            self.queue.drop_staged_bid(*cycle.place)
            self.note_next_gate(cycle["stage"])
        self.outbox.discard(cycle["folder"])

    def report_missed(self, stage: str, when: str, cause: str) -> None:
        text = f"No bids for the {stage} gate at {when}. {cause}"
        self.alerter.report("missed-gate", stage, text)

    def restate(self, gate: Gate, position: Position | None = None) -> None:
        """Bring the stored position into line with what stands at a gate."""
        position = position or self.records.position()
        self.books.enter(gate, position)
        # Rebids must use the prices that the market took, which may be an earlier day's. Of
        # revision 0 there is no record.
        if gate.stage == BANDS and all(taken := [o.revision for o in self.books.standing_at(gate)]):
            self.rewind(gate, position)
            if taken:
                cycle = self.cycles.revisions(*place_of(gate))[max(taken) - 1]
                apply_memory_change(position.memory, cycle.decoded("memory_change"))
        self.records.save(position)

    def rewind(self, gate: Gate, position: Position) -> None:
        """Undo what the gate's earlier bids did to ``position``, so that it can be bid afresh."""
        withdraw(gate, position)
        written = [c for c in self.cycles.revisions(*place_of(gate)) if c["status"] == "written"]
        if written and (change := written[-1].decoded("memory_change")):
            apply_memory_change(position.memory, change.get("undo"))

    def _enter(self, cycle: CycleRow) -> None:
        gate, position = cycle.gate(self.clock), self.records.position()
        self.rewind(gate, position)
        undo = apply_memory_change(position.memory, change := cycle.decoded("memory_change"))
        if change and not self.books.replay:
            self.cycles.change(cycle, memory_change=to_json(change | {"undo": undo}))
        self.cycles.change(cycle, status="written")
        revision = self.cycles.revision(*cycle.place)
        is_queued = self.queue.release_bid(*cycle.place, revision)
        state: OfferState = "possible" if is_queued else "accepted"
        bids = cycle.bids + decode_bids(cycle.known.get("withdrawals", ()))
        self.records.standing.add(cycle.place, gate.day, revision, state, bids)
        self.restate(gate, position)
        self.note_next_gate(gate.stage)
        if not (gate.is_real_time or self.books.replay):
            # A market may bound the award by the plan, so it must have one before the gate.
            self.accounts.owe(PLAN, gate.day)

    def _held_files(self, gate: Gate) -> dict[str, bytes]:
        """The day's last rebid or its daily bid, if nothing since has left the market in doubt."""
        if not (self.clock.rules.bands and gate.is_real_time):
            return {}
        first, (start, end) = self.clock.day_start(gate.day), gate.intervals.bounds
        earlier = ((REAL_TIME, at) for at in reversed(range(first, start, end - start)))
        for place in (*earlier, (BANDS, first)):
            cycle, item = self.cycles.get(*place), self.queue.last(*place)
            is_in_doubt = item and not (item["state"] == "accepted" and item["content"])
            if not cycle or cycle["status"] != "written" or is_in_doubt:
                break
            if own := cycle.decoded("files").keys() - {"bids.csv"}:
                with suppress(OSError):
                    folder = self.outbox.root / cycle["folder"]
                    return {name: (folder / name).read_bytes() for name in own}
                break
        return {}

    def _record_unknown(self, place: Place, gate: Gate) -> None:
        """With curves that span all that the site could have bid at the gate."""
        market, site, limits = self.market, self.site, self.market.limits(gate)
        auction = self.clock.auctions.get(gate.stage)
        sold = auction.products if auction else (ENERGY, *market.products)
        offers = [(name, ENERGY) for name in site.resource_names if ENERGY in sold]
        if site.data.reserve_prices:
            offers += ((s.name, p) for s in site.storage for p in sold if p != ENERGY)
        bids = []
        for name, product in offers:
            low_mw, high_mw = rating_mw(site, name)
            mw = low_mw if product == ENERGY and math.isfinite(low_mw) else 0.0, high_mw
            curve = Curve((limits.price_floor, limits.price_cap), mw)
            bids += [Bid(name, product, *period, curve) for period in self.clock.periods(gate)]
        self.records.standing.add(place, gate.day, 0, "unknown", bids)
        if place == place_of(gate):
            self.restate(gate)

    def _add(self, gate: Gate, **columns: object) -> None:
        self.cycles.add(gate, ran_at=self.now(), **columns)
        if self.books.is_live and not gate.is_real_time:
            self.accounts.owe("settle", gate.day)


def _known(basis: Basis, decision: Decision, withdrawals: Sequence[Bid]) -> dict[str, Any]:
    view, position = basis.data.history.as_of(basis.gate.at), basis.position
    return {
        "overrides": decision.account.get("overrides", ()),
        "withdrawals": withdrawals,
        "last_price": next(iter(view["real_time"].values[-1:].tolist()), None),
        "grounds": basis.grounds,
        "soc_at": position.at,
        "soc_mwh": position.soc_mwh,
        "discharged_mwh": position.discharged_mwh,
        "has_awards": basis.gate.day in position.awards,
        "series_end": {name: view[name].end for name in view.names() if name != "spread"},
    }
