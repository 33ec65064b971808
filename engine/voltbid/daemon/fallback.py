"""The fallback chain: the site's strategy, then a simpler one, then a bid that cannot fail."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from voltbid.bidding.context import Context
from voltbid.bidding.cycle import Bidder, Cycle
from voltbid.bidding.forecast import Forecaster
from voltbid.bidding.issuing import ForecastIssuer
from voltbid.bidding.position import Position
from voltbid.bidding.strategy import Strategy
from voltbid.daemon.files.feed import Snapshot
from voltbid.daemon.files.outbox import check_file_names
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.state import codec
from voltbid.daemon.workers.pool import Pool
from voltbid.daemon.workers.process import WorkerError
from voltbid.daemon.workers.worker import Task
from voltbid.desk import DEFAULT_STRATEGY
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.market.bids import Bid
from voltbid.market.clock import Gate
from voltbid.settings import Settings
from voltbid.site.model import Site

SAFE_BID = "safe-bid"
_REPLAY_DEADLINE_S = 600
_START_DEADLINE_S = 60


class Decision(NamedTuple):
    """Validated bids and their files, with the worker's account of them."""

    strategy: str
    bids: tuple[Bid, ...]
    files: dict[str, bytes]
    account: dict[str, Any]
    cause: str | None = None
    """Why this is not the site's own strategy."""


def own_strategy(site: Site) -> str:
    return site.strategy.name if site.strategy else DEFAULT_STRATEGY


class SafeBid(Strategy):
    """Take no new position, and deliver the awards already held."""

    def real_time(self, context: Context) -> Iterator[Bid]:
        awards = context.awards(step_s=self.market.clock.award_step_s)
        for storage in self.site.storage:
            awarded_mw = [awards.mw_at(start, storage.name) for start in range(*context.intervals)]
            # An outage, or a lower limit, may have come since the award.
            available = context.availability(storage)
            yield from context.bids(
                storage.name, np.clip(awarded_mw, -available.charge_mw, available.discharge_mw)
            )


class FallbackChain:
    def __init__(
        self, market: Market, feed: str, pool: Pool, now: Callable[[], float] | None
    ) -> None:
        """``now`` is None in a replay, where no gate closes while a strategy thinks."""
        self._market = market
        self._site = site = market.site
        self._feed = feed
        self._pool = pool
        self._now = now
        unused = Forecaster(market, Settings())
        issuer = ForecastIssuer("none", unused, unused, keep=0)
        self._safe = Bidder(SAFE_BID, SafeBid(market, Settings()), issuer)
        self._own = own_strategy(site)

    def check(self, data: Snapshot) -> None:
        """Raise ``InputError`` if the site's strategy refuses its options or the site."""
        task = Task(self._site, data.rules, None, data.revision)
        limit_s = self._site.daemon.deadline_s or _START_DEADLINE_S
        try:
            reply = self._pool.run(self._feed, task, data.history, limit_s, math.inf)
        except WorkerError:
            return  # Its first cycle will say so, and fall back.
        if reply.get("is_input"):
            raise InputError(reply["error"])

    def decide(self, gate: Gate, position: Position, data: Snapshot) -> Decision:
        fallback, causes = self._site.daemon.fallback_strategy, []
        for strategy in (None,) if fallback in (self._own, SAFE_BID) else (None, fallback):
            try:
                decision = self._ask(strategy, gate, position, data)
            except WorkerError as error:
                causes.append(f"{strategy or self._own} {str(error).rstrip('.')}.")
            else:
                return decision._replace(cause=" ".join(causes) or None)
        cycle = self._safe.cycle(gate, data.site_history, position)
        account = {"notes": cycle.notes, "plugins": {"strategy": SAFE_BID}}
        return Decision(SAFE_BID, cycle.bids, self._files(cycle), account, " ".join(causes))

    def _ask(
        self, strategy: str | None, gate: Gate, position: Position, data: Snapshot
    ) -> Decision:
        # Half the time left, so that the rest of the chain has the other half.
        wait_s = (gate.at - self._now()) / 2 if self._now else math.inf
        limit_s = wait_s if self._now else _REPLAY_DEADLINE_S
        if strategy is None:
            limit_s = self._site.daemon.deadline_s or limit_s
        else:
            # The memory is the site's own strategy's, for when it recovers.
            position = replace(position, memory={})
        task = Task(self._site, data.rules, strategy, data.revision, gate, position, data.outages)
        reply = self._pool.run(self._feed, task, data.history, limit_s, wait_s)
        if "error" in reply:
            log("strategy failed", logging.WARNING, site=self._site.name, **reply)
            raise WorkerError(f"failed: {reply['error']}")
        try:
            # The worker's own validator shares a process with the plugin.
            bids = codec.decode_bids(reply["bids"])
            self._safe.verify(gate, data.site_history, position, bids)
            files = self._files(Cycle(gate, bids, [], [], []))
        except Exception as error:
            raise WorkerError(f"made bids that cannot be written: {error}") from error
        if strategy is not None:
            del reply["memory_change"]
        return Decision(strategy or self._own, bids, files, reply)

    def _files(self, cycle: Cycle) -> dict[str, bytes]:
        files = self._safe.files(cycle)
        check_file_names(files)
        return files
