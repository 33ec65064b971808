"""The fallback chain: the site's strategy, then a simpler one, then a bid that cannot fail."""

import logging
import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from voltbid.arrays import Floats
from voltbid.bidding.banding import FIXED_BANDS
from voltbid.bidding.context import Context
from voltbid.bidding.forecast import FALLBACK_FORECASTER
from voltbid.bidding.position import Position, engine_memory
from voltbid.daemon.accounts.books import Books, Part
from voltbid.daemon.files.feed import Snapshot
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.pool import WorkerError
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.intervals import HOUR_S
from voltbid.market.bids import Bid, decode_bids
from voltbid.market.clock import ONE_DAY, Gate
from voltbid.market.curve import Curve
from voltbid.market.stages import ENERGY
from voltbid.physics.headroom import Backing
from voltbid.physics.storage import drawn_mwh, output_drawing_mw
from voltbid.site.storage import Storage

SAFE_BID = "safe-bid"
_REPLAY_DEADLINE_S = 600
_START_DEADLINE_S = 60
_FIT_S = 900


class Decision(NamedTuple):
    """Validated bids and their files, with the worker's account of them."""

    bids: tuple[Bid, ...]
    files: dict[str, bytes]
    account: dict[str, Any]
    cause: str | None = None
    """Why this is not the site's own strategy."""


class _RefusalError(WorkerError):
    """The strategy, or its forecaster, refused what it was given."""


class FallbackChain(Part):
    def __init__(self, books: Books) -> None:
        super().__init__(books)
        self.has_fits = True
        self._fitted: object = None
        # Where the site names none, a worker chooses one, and says which.
        self._own = self.site.strategy.name if self.site.strategy else "The default strategy"

    def check(self) -> None:
        """Raise ``InputError`` if the site's strategy refuses its options or the site."""
        limit_s = self.site.daemon.deadline_s or _START_DEADLINE_S
        # After any other failure, its first cycle will say so, and fall back.
        with suppress(WorkerError):
            if (reply := self._run(self.books.data(), limit_s, math.inf)).get("is_input"):
                raise InputError(reply["error"])

    def fit_ahead(self) -> None:
        """Have the strategy make its fits: once an hour, and when what they rest on changes."""
        if not self.has_fits:
            return
        data, now, services = self.books.data(), int(self.now()), self.books.services
        state = (now // HOUR_S, data.revision, data.history.as_of(now).day_ahead_end)
        if state == self._fitted:
            return
        is_first, self._fitted = self._fitted is None, state
        with services.pool.turn_to_fit(self.books.feed.name):
            try:
                reply = (
                    {} if services.stop.is_set() else self._run(data, _FIT_S, _FIT_S, fit_at=now)
                )
            except WorkerError as error:
                reply = {"error": str(error)}
        if "error" in reply:
            # If it matters, the next gate will fall back and say so.
            log("fit failed", logging.WARNING, site=self.site.name, **reply)
        self.has_fits &= reply.get("has_fits", True)
        if is_first:
            log("fits made", site=self.site.name)

    def decide(self, gate: Gate, position: Position, data: Snapshot) -> Decision:
        fallback, causes = self.site.daemon.fallback_strategy, []
        links: list[tuple[str | None, str | None]] = [(None, None)]
        links += [(fallback, None)] * (fallback not in (self._own, SAFE_BID))
        if unread := self.books.unread_storages():
            links, causes = [], [f"{', '.join(unread)} has never had a charge reading."]
        while links:
            strategy, forecaster = links.pop(0)
            try:
                decision = self._ask(gate, position, data, strategy, forecaster)
            except WorkerError as error:
                causes.append(f"{strategy or self._own} {str(error).rstrip('.')}.")
                # What it refused may have been its forecast.
                is_forecast = isinstance(error, _RefusalError) or any(
                    each.table == "forecast" and str(each.path) in str(error)
                    for each in self.books.version.code
                )
                if is_forecast and len(causes) == 1 and self.site.forecast:
                    links.insert(0, (None, FALLBACK_FORECASTER))
            else:
                causes += [f"It bid on the forecast of {forecaster}."] * bool(forecaster)
                return decision._replace(cause=" ".join(causes) or None)
        context = self.admission.context(gate, data.site_history, position)
        bids = self.admission.admit(safe_bids(self.market, context), context)
        files = self.admission.files(context, bids)
        account = {"notes": context.notes, "plugins": {"strategy": SAFE_BID}}
        change = {"memory_change": _bands_alone(context.memory, position)}
        return Decision(bids, files, account | change, " ".join(causes))

    def _run(self, data: Snapshot, limit_s: float, wait_s: float, **work: Any) -> dict[str, Any]:
        task, services = self.books.task(data, **work), self.books.services
        stop = None if task.fit_at is None else services.stop
        reply = services.pool.run(self.books.feed.name, task, data.history, limit_s, wait_s, stop)
        if task.strategy is None and "plugins" in reply:
            self._own = reply["plugins"]["strategy"]
        return reply

    def _ask(
        self,
        gate: Gate,
        position: Position,
        data: Snapshot,
        strategy: str | None,
        forecaster: str | None,
    ) -> Decision:
        # Half the time left, so that the rest of the chain has the other half.
        limit_s = wait_s = (gate.at - self.now()) / 2
        if self.books.replay:
            limit_s, wait_s = _REPLAY_DEADLINE_S, math.inf
        if strategy is None:
            limit_s = self.site.daemon.deadline_s or limit_s
        else:
            # The memory is the site's own strategy's, for when it recovers.
            position = replace(position, memory=engine_memory(position.memory))
        plugins = {"strategy": strategy, "forecaster": forecaster}
        reply = self._run(data, limit_s, wait_s, gate=gate, position=position, **plugins)
        if "error" in reply:
            log("strategy failed", logging.WARNING, site=self.site.name, **reply)
            failure = _RefusalError if reply.get("is_input") else WorkerError
            raise failure(f"failed: {reply['error']}")
        try:
            # The worker's own validator shares a process with the plugin.
            bids, change = decode_bids(reply["bids"]), reply["memory_change"]
            context = self.admission.context(gate, data.site_history, position, change)
            self.admission.verify(bids, context)
            if strategy is not None and gate.is_real_time:
                bids = self.admission.admit(keeping_reserves(self.market, context, bids), context)
            files = self.admission.files(context, bids)
        except Exception as error:
            raise WorkerError(f"made bids that cannot be written: {error}") from error
        if strategy is not None:
            reply["memory_change"] = _bands_alone(context.memory, position)
        return Decision(bids, files, reply)


def _bands_alone(memory: dict[str, Any], before: Position) -> dict[str, Any] | None:
    """A fallback leaves the memory as it was, but the prices that it fixes bind the whole day."""
    if memory.get(FIXED_BANDS) == before.memory.get(FIXED_BANDS):
        return None
    return {"set": {FIXED_BANDS: memory[FIXED_BANDS]}, "removed": []}


def safe_bids(market: Market, context: Context) -> list[Bid]:
    """Take no new position, and keep every commitment.

    That is nothing in an auction, and in real time as much of each award as the reserves leave.
    """
    if not context.gate.is_real_time:
        return []
    awards = context.awards(step_s=context.intervals.step_s)
    delivering = [
        Bid(storage.name, ENERGY, start, end, Curve.fixed(awards.mw_at(start, storage.name)))
        for storage in market.site.storage
        for start, end in context.periods
    ]
    return keeping_reserves(market, context, delivering)


def keeping_reserves(market: Market, context: Context, bids: Iterable[Bid]) -> list[Bid]:
    """Real-time ``bids``, cut so that no price can make them use what reserves need.

    Curves only shrink towards zero: a fallback never buys at any price to make up a lack.
    """
    bids, names = sorted(bids), {storage.name for storage in market.site.storage}
    kept = [bid for bid in bids if bid.product != ENERGY or bid.resource not in names]
    for storage in market.site.storage:
        own = [bid for bid in bids if bid[:2] == (storage.name, ENERGY)]
        kept += _cut(market, context, storage, own)
    return kept


def _cut(market: Market, context: Context, storage: Storage, bids: list[Bid]) -> Iterator[Bid]:
    step_s, hours = context.intervals.step_s, context.intervals.step_hours
    days = [context.awards(day, step_s) for day in (context.day, context.day + ONE_DAY)]
    # Where real time awards reserves afresh, an auction's awards are only money.
    backings = [
        Backing.of_awards(
            storage, day, () if market.reserves_are_financial(day.day) else market.products.values()
        )
        for day in days
    ]
    backing = Backing(*map(np.concatenate, zip(*backings, strict=True)))
    intervals = replace(days[0].intervals, end=days[1].intervals.end)
    available = context.history.availability(storage, intervals)
    low_mw, high_mw = backing.free_range_mw(-available.charge_mw, available.discharge_mw)
    awarded_mw = np.concatenate([day.mw_of(storage.name) for day in days]).clip(low_mw, high_mw)
    drawn = drawn_mwh(storage, awarded_mw, hours)
    called = drawn_mwh(storage, backing.called_mw, hours)
    held_mwh = _needed_after(backing.held_mwh, np.maximum(-drawn, 0.0) - np.maximum(called, 0.0))
    room_mwh = _needed_after(backing.room_mwh, np.maximum(drawn, 0.0) - np.maximum(-called, 0.0))
    least_mwh = most_mwh = context.soc_mwh(storage)
    for bid in bids:
        t = intervals.position_of(bid.start)
        there, low, high = available.at(t), low_mw.item(t), high_mw.item(t)
        if held_mwh[t]:
            spare_mwh = least_mwh - there.floor_mwh - held_mwh[t] - max(called[t], 0.0)
            high = min(high, float(output_drawing_mw(storage, max(spare_mwh, 0.0), hours)))
        if room_mwh[t]:
            spare_mwh = there.ceiling_mwh - most_mwh - room_mwh[t] - max(-called[t], 0.0)
            low = max(low, float(output_drawing_mw(storage, -max(spare_mwh, 0.0), hours)))
        curve = bid.curve.within(low, high)
        least_mwh -= drawn_mwh(storage, curve.mw[-1], hours) + max(called[t], 0.0)
        most_mwh -= drawn_mwh(storage, curve.mw[0], hours) + min(called[t], 0.0)
        yield bid._replace(curve=curve)


def _needed_after(needed_mwh: Floats, gained_mwh: Floats) -> list[float]:
    """What each interval must end with, counting only on what later awards will bring."""
    after, before_next = [], 0.0
    for needed, gained in zip(needed_mwh[::-1].tolist(), gained_mwh[::-1].tolist(), strict=True):
        after.append(max(needed, before_next))
        before_next = max(needed, after[-1] - gained, 0.0) if after[-1] else 0.0
    return after[::-1]
