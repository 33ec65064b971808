"""A site's record of its cycles, and the protocol that keeps it in step with the bid files.

Files are staged; the cycle is recorded as ``staged``; the files are published; the cycle becomes
``written``, and its bids enter Standing and the position. ``conclude`` finishes that from any point
of interruption. A cycle that needs approval is ``held`` before it is ``staged``.
"""

import json
import math
import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from voltbid.bidding.context import Note
from voltbid.bidding.position import Position
from voltbid.daemon.accounts.books import Books, withdraw
from voltbid.daemon.admission import Admission
from voltbid.daemon.fallback import Decision
from voltbid.daemon.files.feed import Snapshot
from voltbid.daemon.orders.grounds import BINDING, Grounds, changes
from voltbid.daemon.state import codec
from voltbid.daemon.state.queue import payload_of
from voltbid.daemon.state.standing import OfferState, Standing
from voltbid.daemon.timetable import Timetable
from voltbid.errors import InvalidBidError
from voltbid.exchange.award_rows import rating_mw
from voltbid.intervals import Intervals
from voltbid.market.bids import Bid, decode_bids
from voltbid.market.clock import ONE_DAY, Gate
from voltbid.market.curve import Curve
from voltbid.market.stages import BANDS, ENERGY, PLAN, REAL_TIME

NOT_READY = "Its files were not ready until after the gate."


class Basis(NamedTuple):
    """What a cycle's bids were made from."""

    feed: str
    data: Snapshot
    position: Position
    warnings: Sequence[str]
    grounds: Grounds


class Journal:
    def __init__(
        self,
        books: Books,
        admission: Admission,
        setup: Mapping[str, Any],
        timetable: Timetable,
        now: Callable[[], float],
        is_delivered: bool,
    ) -> None:
        self.books, self.market = books, books.market
        self.store, self.outbox = books.store, books.outbox
        self.cycles, self.queue = books.cycles, books.queue
        self.position_lock = books.position_lock
        self.admission = admission
        self.setup = setup
        self.timetable = timetable
        self.now = now
        self.is_delivered = is_delivered

    def open_gates(self, stage: str) -> Iterator[Gate]:
        """In order, the gates that have no final record."""
        last = self.cycles.last_closed(stage, math.inf if self.books.is_replay else self.now())
        opened_at = self.books.site_record.value("opened_at")
        for gate in self.timetable.gates(stage, last["period_end"] if last else opened_at):
            cycle = self.record_of(gate)
            if gate.at >= opened_at and (cycle is None or cycle["status"] == "staged"):
                yield gate

    def still_open(self, stage: str) -> list[sqlite3.Row]:
        """The cycles that have fallen due, and whose gate has not closed."""
        now, starts_at = self.now(), self.timetable.starts_at
        return [c for c in self.cycles.still_open(stage, now) if starts_at(self.gate_of(c)) <= now]

    def note_next_gate(self, stage: str) -> None:
        at = next((gate.at for gate in self.open_gates(stage)), None)
        self.cycles.note_next_gate(stage, at)

    def record_of(self, gate: Gate) -> sqlite3.Row | None:
        return self.cycles.get(gate.stage, gate.intervals.start)

    def standing(self, cycle: sqlite3.Row) -> Standing:
        return self.books.standing.of(cycle["stage"], cycle["period_start"])

    def record_without_bids(self, gates: Sequence[Gate], status: str, cause: str) -> None:
        with self.store.transaction():
            for gate in gates:
                self._add(gate, status, cause=cause)
                if self.books.is_live and self.outbox.is_published(self.outbox.gate_folder(gate)):
                    self._record_unknown(gate)
            self.note_next_gate(gates[0].stage)

    def record_restore(self, since: float) -> None:
        """The database is a copy from ``since``, so anything may have been bid after that."""
        clock, now = self.market.clock, int(self.now())
        self.queue.forget_sent()
        self.cycles.reopen(now)
        for stage in clock.stages:
            for gate in self.timetable.gates(stage, clock.day_start(clock.day_of(int(since)))):
                if self.timetable.starts_at(gate) > now:
                    break
                if gate.at >= since and (gate.intervals.end > now or not gate.is_real_time):
                    self._record_unknown(gate)
        for day in (clock.day_of(now), clock.day_of(now) + ONE_DAY):
            if (
                self.market.rules.real_time_on(day).standing_offers
                and clock.results_time(day) <= now
            ):
                gate = Gate(REAL_TIME, now, day, clock.day_ahead_intervals(day))
                self.books.standing.add(
                    (PLAN, gate.intervals.start), day, 0, "unknown", self._any_bids(gate)
                )

    def stage(
        self, gate: Gate, decision: Decision, basis: Basis, took_s: float, is_held: bool
    ) -> None:
        """Record bids and stage their files, as a new revision if the gate has a cycle already."""
        store, account = self.store, decision.account
        start, earlier = gate.intervals.start, self.record_of(gate)
        number = revision = self.cycles.revision(gate.stage, start) + bool(earlier)
        # After a restore, the folder may hold revisions that the database does not.
        while earlier and self.outbox.is_published(self.outbox.gate_folder(gate, number)):
            number += 1
        folder = self.outbox.gate_folder(gate, number)
        bids, cancelling = self.books.revision(gate, decision.bids)
        files, change = decision.files, account.get("memory_change")
        held = {} if earlier else self._held_files(gate)
        if held or bids != decision.bids:
            context = self.admission.context(gate, basis.data.site_history, basis.position, change)
            context.notes += (Note(*note) for note in account["notes"])
            files = self.admission.files(context, bids, held)
        files = {**files, **cancelling}
        self.outbox.stage(folder, files)
        warnings = (("warning", text) for text in basis.warnings)
        withdrawals = sorted({*bids} - {*decision.bids})
        with store.transaction():
            columns = {
                "took_s": took_s,
                "strategy": decision.strategy,
                "cause": decision.cause,
                "setup": store.add_document({**self.setup, **account["plugins"]}),
                "feed": basis.feed,
                "feed_version": store.add_inputs(basis.feed, basis.data.hashes),
                "known": codec.to_json(
                    _known(gate, basis, account.get("overrides", ()), withdrawals)
                ),
                "forecasts": codec.to_json(
                    [*map(store.add_document, account.get("forecasts", ()))]
                ),
                "solves": codec.to_json(account.get("solves", ())),
                "notes": codec.to_json([*warnings, *account["notes"]]),
                "bids": codec.to_json(decision.bids),
                "memory_change": codec.to_json(change),
                "folder": folder,
                "files": codec.to_json({name: codec.sha256(each) for name, each in files.items()}),
            }
            status = "held" if is_held else "staged"
            if earlier:
                self.queue.drop_staged_bid(gate.stage, start)
                self.cycles.supersede(earlier, status=status, ran_at=self.now(), **columns)
            else:
                self._add(gate, status, **columns)
            if self.is_delivered:
                self.queue.stage_bid(gate, revision, payload_of(gate.day, files), int(self.now()))
        if earlier and earlier["status"] in ("held", "staged"):
            self.outbox.discard(earlier["folder"])

    def allows(self, gate: Gate, basis: Basis, cycle: Mapping[str, Any] | sqlite3.Row) -> bool:
        """Whether bids that were made earlier may still go out."""
        if {*changes(cycle, basis.grounds)} & {*BINDING}:
            change = json.loads(cycle["memory_change"])
            context = self.admission.context(gate, basis.data.site_history, basis.position, change)
            try:
                self.admission.verify(decode_bids(json.loads(cycle["bids"])), context)
            except InvalidBidError:
                return False
        return True

    def confirm(self, cycle: sqlite3.Row, grounds: Grounds) -> None:
        """Record that the cycle's bids hold on these grounds too."""
        known = json.loads(cycle["known"]) | {"grounds": grounds}
        self.cycles.change(cycle, known=codec.to_json(known))

    def conclude(self, cycle: sqlite3.Row) -> bool:
        """Publish a staged cycle if its gate is still open. Returns whether its bids are out."""
        store, folder = self.store, cycle["folder"]
        stage, start = cycle["stage"], cycle["period_start"]
        if self.outbox.is_staged(folder):
            if self.now() > cycle["gate_at"]:
                self.give_up(cycle, "withheld" if self.standing(cycle) else "missed", NOT_READY)
                return False
            self.outbox.publish(folder)
        with store.transaction():
            gate, position = self.gate_of(cycle), self.books.stored_position()
            self.rewind(gate, position)
            if change := json.loads(cycle["memory_change"]):
                undo = codec.apply_memory_change(position.memory, change)
                if not self.books.is_replay:
                    self.cycles.change(cycle, memory_change=codec.to_json(change | {"undo": undo}))
            self.cycles.change(cycle, status="written")
            revision = self.cycles.revision(stage, start)
            self.queue.release_bid(stage, start, revision)
            item, known = self.queue.last(stage, start), json.loads(cycle["known"])
            is_queued = item and item["revision"] == revision
            bids = decode_bids([*json.loads(cycle["bids"]), *known.get("withdrawals", ())])
            state: OfferState = "possible" if is_queued else "accepted"
            self.books.standing.add((stage, start), gate.day, revision, state, bids)
            self.restate(gate, position)
            self.note_next_gate(stage)
            if not (gate.is_real_time or self.books.is_replay):
                # A market may bound the award by the plan, so it must have one before the gate.
                self.books.records.owe("plan", gate.day)
        return True

    def give_up(self, cycle: sqlite3.Row, status: str, cause: str) -> None:
        """Record that a staged or held cycle's bids will never be out."""
        with self.store.transaction():
            self.cycles.change(cycle, status=status, cause=cause, files=None)
            self.queue.drop_staged_bid(cycle["stage"], cycle["period_start"])
            self.note_next_gate(cycle["stage"])
        self.outbox.discard(cycle["folder"])

    def restate(self, gate: Gate, position: Position | None = None) -> None:
        """Bring the stored position into line with what stands at a gate."""
        position = position or self.books.stored_position()
        self.books.enter(gate, position)
        if gate.stage == BANDS:
            self._restate_bands(gate, position)
        self.books.save(position)

    def rewind(self, gate: Gate, position: Position) -> None:
        """Undo what the gate's earlier bids did to ``position``, so that it can be bid afresh."""
        withdraw(gate, position)
        revisions = self.cycles.revisions(gate.stage, gate.intervals.start)
        written = [each for each in revisions if each["status"] == "written"]
        if written and (undo := (json.loads(written[-1]["memory_change"]) or {}).get("undo")):
            codec.apply_memory_change(position.memory, undo)

    def gate_of(self, cycle: Mapping[str, Any] | sqlite3.Row) -> Gate:
        clock, start, end = self.market.clock, cycle["period_start"], cycle["period_end"]
        if (stage := cycle["stage"]) in clock.stages[:-1]:
            step_s = clock.auction_step_s(stage)
        else:
            step_s = math.gcd(end - start, clock.award_step_s)
        return Gate(stage, cycle["gate_at"], clock.day_of(start), Intervals(start, end, step_s))

    def _restate_bands(self, gate: Gate, position: Position) -> None:
        """Rebids must use the prices that the market took, which may be an earlier day's."""
        revisions = [offer.revision for offer in self.books.standing_at(gate)]
        if 0 in revisions:
            return  # There is no record of what stands.
        self.rewind(gate, position)
        if revisions:
            cycle = self.cycles.revisions(gate.stage, gate.intervals.start)[max(revisions) - 1]
            if change := json.loads(cycle["memory_change"]):
                codec.apply_memory_change(position.memory, change)

    def _held_files(self, gate: Gate) -> dict[str, bytes]:
        """The day's last rebid or its daily bid, if nothing since has left the market in doubt."""
        clock, (start, end) = self.market.clock, gate.intervals.bounds
        if not (clock.rules.bands and gate.is_real_time):
            return {}
        first = clock.day_start(gate.day)
        earlier = ((REAL_TIME, at) for at in reversed(range(first, start, end - start)))
        for place in (*earlier, (BANDS, first)):
            cycle, item = self.cycles.get(*place), self.queue.last(*place)
            if not cycle or cycle["status"] != "written" or (item and item["state"] != "accepted"):
                break
            if own := json.loads(cycle["files"]).keys() - {"bids.csv"}:
                with suppress(OSError):
                    folder = self.outbox.root / cycle["folder"]
                    return {name: (folder / name).read_bytes() for name in own}
                break
        return {}

    def _record_unknown(self, gate: Gate) -> None:
        place = gate.stage, gate.intervals.start
        self.books.standing.add(place, gate.day, 0, "unknown", self._any_bids(gate))
        self.restate(gate)

    def _any_bids(self, gate: Gate) -> list[Bid]:
        """Curves that span all that the site could have bid at a gate."""
        market, site, limits = self.market, self.market.site, self.market.limits(gate)
        auction = market.clock.auctions.get(gate.stage)
        sold = auction.products if auction else (ENERGY, *market.products)
        offers = [(name, ENERGY) for name in site.resource_names if ENERGY in sold]
        if site.data.reserve_prices:
            offers += ((s.name, p) for s in site.storage for p in sold if p != ENERGY)
        bids = []
        for name, product in offers:
            low_mw, high_mw = rating_mw(site, name)
            mw = low_mw if product == ENERGY and math.isfinite(low_mw) else 0.0, high_mw
            curve = Curve((limits.price_floor, limits.price_cap), mw)
            bids += [Bid(name, product, *period, curve) for period in market.clock.periods(gate)]
        return bids

    def _add(self, gate: Gate, status: str, **columns: object) -> None:
        self.cycles.add(
            stage=gate.stage,
            period_start=gate.intervals.start,
            period_end=gate.intervals.end,
            day=gate.day.isoformat(),
            gate_at=gate.at,
            status=status,
            ran_at=self.now(),
            **columns,
        )
        if self.books.is_live and not gate.is_real_time:
            self.books.records.owe("settle", gate.day)


def _known(
    gate: Gate, basis: Basis, overrides: Sequence[object], withdrawals: Sequence[Bid]
) -> Mapping[str, Any]:
    view, position = basis.data.history.as_of(gate.at), basis.position
    return {
        "overrides": overrides,
        "withdrawals": withdrawals,
        "last_price": next(iter(view["real_time"].values[-1:].tolist()), None),
        "grounds": basis.grounds,
        "soc_at": position.at,
        "soc_mwh": position.soc_mwh,
        "discharged_mwh": position.discharged_mwh,
        "has_awards": gate.day in position.awards,
        "series_end": {name: view[name].end for name in view.names() if name != "spread"},
    }
