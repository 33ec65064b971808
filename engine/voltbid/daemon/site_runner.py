"""One site's jobs: meeting its gates, keeping its books, and making its fits ahead."""

import math
import threading
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

from voltbid.daemon.accounts.books import Books, Part
from voltbid.daemon.bookkeeping import Bookkeeper
from voltbid.daemon.gatekeeper import GateKeeper
from voltbid.daemon.inquiring import Inquirer
from voltbid.daemon.timetable import POLL_S, Trigger
from voltbid.data.history import History
from voltbid.errors import InputError
from voltbid.market.stages import REAL_TIME

_RETIRING_S = 0.2


class Job(NamedTuple):
    """Safe to run at any time and any number of times: it does whatever is due."""

    trigger: Trigger
    run: Callable[[], None]


class SiteRunner(Part):
    """It changes nothing until its bookkeeper has opened the site."""

    def __init__(self, books: Books) -> None:
        super().__init__(books)
        self.claims = {claim for each in books.deliveries.values() for claim in each.claims()}
        self.bookkeeper = bookkeeper = Bookkeeper(books)
        self.gates, self._inquirer = GateKeeper(bookkeeper), Inquirer(bookkeeper)
        jobs = (*self.clock.stages, "books", "plans", "fits", "market", "readings")
        self._turns = {job: threading.Lock() for job in jobs}

    def jobs(self) -> list[Job]:
        """In the order in which a replay runs those of one instant."""
        timetable = self.books.timetable
        jobs = [Job(timetable.books_trigger(), self._keep_books)]
        jobs += (
            Job(timetable.cycle_trigger(stage), partial(self._run, stage, self._meet, stage))
            for stage in self.clock.stages
        )
        polled = {"market": self._watch_market, "fits": self.gates.chain.fit_ahead}
        for name, work in () if self.books.replay else polled.items():
            jobs.append(Job(timetable.poll_trigger(), partial(self._run, name, work)))
        return jobs

    def receive(self, kind: str, name: str, content: bytes) -> None:
        """Take a file as if it had come to the inbox. ``InputError`` says why it is refused."""
        if not self._turns["readings"].acquire(timeout=POLL_S):
            raise InputError("The site is busy, or is taking up an edit. Send them again.")
        try:
            self.bookkeeper.receive(kind, name, content)
        finally:
            self._turns["readings"].release()

    def hurry(self) -> None:
        """Act on an order at once. Real time comes first, and again last to send the plans."""
        self._run("books", self.bookkeeper.keep, wait_s=POLL_S)
        for stage in (REAL_TIME, *self.clock.stages):
            self._run(stage, self._meet, stage, wait_s=POLL_S)

    def retire(self) -> bool:
        """Run no job again, unless one is running now. Returns whether it has retired."""
        with ExitStack() as taken:
            for turn in (turn for job, turn in self._turns.items() if job != "fits"):
                if not turn.acquire(timeout=_RETIRING_S):
                    return False
                taken.callback(turn.release)
            taken.pop_all()
        self.gates.chain.has_fits = False
        return True

    def history(self) -> History:
        """With the site's outages, and with whatever its files hold of the future."""
        return self.books.data().site_history

    def reached(self) -> int:
        """The last instant that the site is known to have reached."""
        final = filter(None, (self.cycles.last_closed(s, math.inf) for s in self.clock.stages))
        return int(max([self.records["opened_at"], *(cycle["gate_at"] for cycle in final)]))

    def _meet(self, stage: str) -> None:
        self.bookkeeper.watch_clock()
        self._inquirer.read_gates(stage)
        self.gates.meet(stage)
        self._inquirer.read_gates(stage)
        if self._inquirer.fetch_results(stage):
            self._run("books", self.bookkeeper.keep)
        if stage != REAL_TIME and not self.books.replay:
            self._run("plans", self.bookkeeper.plans.write)
        self.bookkeeper.watch_standing()

    def _watch_market(self) -> None:
        self.gates.sender.ask_after_gates()
        self._inquirer.keep_watch()

    def _keep_books(self) -> None:
        self._run("books", self.bookkeeper.keep)
        self._run("plans", self.bookkeeper.plans.write)

    def _run(self, job: str, work: Callable[..., None], *given: str, wait_s: float = 0) -> None:
        # A job that is still running will find whatever has fallen due since.
        if self._turns[job].acquire(timeout=wait_s):
            try:
                with self.bookkeeper.contained(job):
                    work(*given)
            finally:
                self._turns[job].release()
