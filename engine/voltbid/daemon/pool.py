"""Sharing worker processes among sites, so that no site's strategy can hold up another's.

Sites on one feed take turns in one worker, which lets them share forecasts. A task that takes more
than a small share of another's time stops counting: the other goes ahead in a new worker. A site
whose strategy has hung or crashed keeps a worker to itself from then on.
"""

import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from voltbid.daemon.process import WorkerError, WorkerProcess
from voltbid.daemon.worker import Task
from voltbid.data.history import History

_PATIENCE_SHARE = 1 / 6
# A late strategy may only be filling its caches, and would never catch up if killed each time.
_GRACE_S = 600
_SPARE_WORKER_S = 3600
# On an overloaded machine every task looks hung, and more processes would only add to the load.
_MOST_HELD_UP = 4


@dataclass(eq=False)
class _Ticket:
    group: tuple[str, ...]
    site: str
    latest: float
    patience_s: float
    since: float = field(default_factory=time.monotonic)
    served: threading.Event = field(default_factory=threading.Event)
    worker: WorkerProcess | None = None


class Pool:
    def __init__(self, size: int) -> None:
        self._size = size
        self._most = size + _MOST_HELD_UP
        self._lock = threading.Lock()
        self._waiting: list[_Ticket] = []
        self._idle: list[WorkerProcess] = []
        self._busy: list[WorkerProcess] = []
        self._late: dict[str, WorkerProcess] = {}
        self._isolated: set[tuple[str, str | None]] = set()

    def run(
        self, feed: str, task: Task, history: History, limit_s: float, wait_s: float
    ) -> dict[str, Any]:
        """The reply to a task that may run for ``limit_s``, and take ``wait_s`` with queueing."""
        site, latest = task.site.name, time.monotonic() + wait_s
        own_group = (feed, site, task.strategy or "")
        group = own_group if (site, task.strategy) in self._isolated else (feed,)
        worker = self._acquire(_Ticket(group, site, latest, min(limit_s, wait_s) * _PATIENCE_SHARE))
        try:
            worker.send(task, history, limit_s + _GRACE_S)
            allowed_s = min(limit_s, latest - time.monotonic())
            reply = worker.receive(allowed_s)
        except BaseException:
            self._isolated.add((site, task.strategy))
            self._drop(worker)
            raise
        if reply is None:
            # One that spent its time in the queue is not to blame.
            if allowed_s >= min(limit_s, wait_s) / 2:
                self._isolated.add((site, task.strategy))
                worker.group = own_group
            self._drop(worker, late_for=site)
            raise WorkerError(f"missed its deadline of {max(allowed_s, 0):.3g} s")
        with self._lock:
            self._busy.remove(worker)
            self._rest(worker)
            self._serve()
        return reply

    def close(self) -> None:
        with self._lock:
            for worker in (*self._idle, *self._busy, *self._late.values()):
                worker.kill()

    def _acquire(self, ticket: _Ticket) -> WorkerProcess:
        with self._lock:
            self._tidy()
            self._waiting.append(ticket)
            self._waiting.sort(key=lambda each: each.latest)
            self._serve()
        while ticket.worker is None:
            ticket.served.wait(min(ticket.patience_s / 4, ticket.latest - time.monotonic()))
            with self._lock:
                if ticket.worker is None and time.monotonic() >= ticket.latest:
                    self._waiting.remove(ticket)
                    raise WorkerError("found no free worker in time")
                if ticket.worker is None:
                    self._serve()
        return ticket.worker

    def _serve(self) -> None:
        """Hand out workers, most urgent ticket first, and second workers for a feed last."""
        now = time.monotonic()
        for may_double in (False, True):
            for ticket in list(self._waiting):
                if worker := self._worker_for(ticket, now, may_double):
                    worker.since, ticket.worker = now, worker
                    self._busy.append(worker)
                    self._waiting.remove(ticket)
                    ticket.served.set()

    def _worker_for(self, ticket: _Ticket, now: float, may_double: bool) -> WorkerProcess | None:
        # Isolated sites have places of their own, so that they never take another's.
        rivals = [each for each in self._busy if _is_shared(each.group) == _is_shared(ticket.group)]
        ahead = [each.group for each in rivals if now - each.since < ticket.patience_s]
        if len(ahead) >= self._size or len(rivals) >= self._most:
            return None
        if free := [worker for worker in self._idle if worker.group == ticket.group]:
            worker = max(free, key=lambda each: (ticket.site in each.sites, len(each.sites)))
            self._idle.remove(worker)
            return worker
        if any(worker.group == ticket.group for worker in rivals):
            is_worth_waiting = ticket.group in ahead and now - ticket.since < ticket.patience_s
            if is_worth_waiting or not may_double:
                return None
        return WorkerProcess(ticket.group)

    def _rest(self, worker: WorkerProcess) -> None:
        worker.since = time.monotonic()
        self._idle.append(worker)

    def _drop(self, worker: WorkerProcess, late_for: str | None = None) -> None:
        """Kill a worker, unless it is late and there is room to let it finish."""
        with self._lock:
            self._busy.remove(worker)
            if late_for is not None and len(self._late) < self._most:
                self._late.setdefault(late_for, worker)
            is_spared = worker in self._late.values()
            self._serve()
        if not is_spared:
            worker.kill()

    def _tidy(self) -> None:
        """Take back late workers that have finished, and let dead and long-unused ones go."""
        for site, worker in list(self._late.items()):
            with suppress(WorkerError):
                if worker.receive(0) is None:
                    continue
                self._rest(worker)
            del self._late[site]
        now, seen = time.monotonic(), set()
        for worker in self._idle[::-1]:
            if worker.has_died() or (worker.group in seen and now - worker.since > _SPARE_WORKER_S):
                self._idle.remove(worker)
                worker.kill()
            seen.add(worker.group)


def _is_shared(group: tuple[str, ...]) -> bool:
    return len(group) == 1
