"""The page's outlooks and reviews. Each is made in a process of its own, so that no gate waits."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from typing import Any, TypeAlias

from cachetools import TTLCache

from voltbid.analysis.expectation import expect
from voltbid.analysis.outlook import Outlook
from voltbid.analysis.past_errors import past_errors
from voltbid.analysis.review import Review
from voltbid.bidding.cycle import Cycle
from voltbid.bidding.position import Position
from voltbid.daemon.reviewing import Recorded, review_recorded
from voltbid.data.history import History
from voltbid.desk import Desk
from voltbid.errors import VoltbidError
from voltbid.exchange.market import Market
from voltbid.market.bids import Bid
from voltbid.market.clock import Gate
from voltbid.report.page import render_sections

Job: TypeAlias = Callable[[], Outlook | Review]
_CONTEXT = multiprocessing.get_context("forkserver")
_LIMIT_S = _KEPT_S = 600
_MOST_KEPT = 16
_NICENESS = 15


class Analyst:
    """Does one job at a time. Whoever asks meanwhile is told to ask again."""

    def __init__(self) -> None:
        self._answers: TTLCache[Hashable, dict[str, Any]] = TTLCache(_MOST_KEPT, _KEPT_S)
        self._lock, self._turn = threading.Lock(), threading.Lock()

    def answer(self, key: Hashable, prepare: Callable[[], Job]) -> dict[str, Any]:
        """Its ``state`` is ``working``, ``done`` with a ``summary`` and ``html``, or ``failed``."""
        with self._lock:
            if answer := self._answers.get(key):
                return answer
        if not self._turn.locked():
            job = prepare()
            if self._turn.acquire(blocking=False):
                threading.Thread(target=self._await, args=(key, job), daemon=True).start()
        return {"state": "working"}

    def _await(self, key: Hashable, job: Job) -> None:
        answer = _failed(f"It ran out of memory, or took over {_LIMIT_S // 60} minutes.")
        try:
            ours, theirs = _CONTEXT.Pipe(duplex=False)
            with ours, suppress(EOFError):
                with theirs:
                    _CONTEXT.Process(target=_work, args=(job, theirs), daemon=True).start()
                answer = ours.recv()
        finally:
            with self._lock:
                self._answers[key] = answer
            self._turn.release()


def _work(job: Job, connection: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.alarm(_LIMIT_S)  # The system ends it, even inside a solver.
    os.nice(_NICENESS)
    try:
        found = job()
        # The page has a table of the bids already.
        sections = found.sections(False) if isinstance(found, Outlook) else found.sections()
        answer = {"state": "done", "summary": found.summary(), "html": render_sections(sections)}
    except Exception as error:
        answer = _failed(str(error) if isinstance(error, VoltbidError) else repr(error))
    connection.send(answer)


def _failed(why: str) -> dict[str, Any]:
    return {"state": "failed", "failure": f"It could not be worked out. {why}"}


def settled_review(market: Market, history: History, record: Recorded) -> Review:
    return review_recorded(Desk(market.site, market, history), record)


def held_outlook(
    market: Market,
    history: History,
    position: Position,
    gate: Gate,
    bids: tuple[Bid, ...],
    targets: Sequence[str],
) -> Outlook:
    """``position`` has the held ``bids``, and ``targets`` are the series that they asked for."""
    desk, day = Desk(market.site, market, history.as_of(gate.at)), gate.day
    bidder, start = desk.bidder(), market.clock.day_start(day)
    forecasts = [bidder.issuer.latest(desk.history, day, target) for target in targets]
    opening = Position(
        start,
        {s.name: position.expected_soc_mwh(s, start, desk.history) for s in market.site.storage},
        awards={each: awards for each, awards in position.awards.items() if each >= day},
        open_bids={key: own for key, own in position.open_bids.items() if key[1] == day},
        memory=position.memory,
        lives=position.lives,
    )
    seen = expect(desk, bidder, day, made=(Cycle(gate, bids, [], [], forecasts), opening))
    errors = past_errors(desk, gate.at, None, bidder)
    # The exposure is the one that the site will show once the bids are out.
    return Outlook(desk, bidder.name, replace(seen, position=position), errors)
