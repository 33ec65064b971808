"""Sharing worker processes among sites, so that no site's strategy can hold up another's.

Sites on one feed take turns in one worker, which lets them share forecasts. A task that takes more
than a small share of another's time stops counting: the other goes ahead in a new worker. There
are three lanes, which never wait for each other: shared workers, those on standby for fallbacks,
and those of sites that are isolated because their strategy has crashed or hung.
"""

import json
import math
import multiprocessing
import multiprocessing.forkserver
import pickle
import socket
import struct
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from multiprocessing.context import ForkServerProcess
from typing import Any, Literal, NamedTuple

from voltbid.daemon.worker import Task, serve
from voltbid.data.history import History

# Forking the daemon itself would copy its threads' locks, and a fresh start takes seconds.
_CONTEXT = multiprocessing.get_context("forkserver")
# Plugins load these on first use, which would cost each worker seconds and memory of its own.
_LIBRARIES = ("voltbid.cli", "voltbid.modelling", "scipy.signal", "scipy.spatial", "scipy.stats")
_SEND_TIMEOUT_S = 5
_GLANCE_S = 0.5
_PATIENCE_SHARE = 1 / 6
# A late strategy may only be filling its caches, and would never catch up if killed each time.
_GRACE_S = 600
_SPARE_WORKER_S = 3600
# On an overloaded machine every task looks hung, and more processes would only add to the load.
_MOST_HELD_UP = 4


class WorkerError(Exception):
    """A task gave no answer. The message completes "the strategy ..."."""


class Group(NamedTuple):
    """The workers that may take a task."""

    lane: Literal["shared", "standby", "isolated"]
    feed: str
    owner: object = None


def start_fork_server(modules: Iterable[str]) -> None:
    """Import ``modules`` once, for all workers to come."""
    _CONTEXT.set_forkserver_preload([serve.__module__, *_LIBRARIES, *modules])
    multiprocessing.forkserver.ensure_running()


class WorkerProcess:
    """The daemon's end of one worker process, which starts with its first task."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self.since = time.monotonic()
        """When it last took or finished a task."""
        self.sites: set[str] = set()
        """Whose caches it holds."""
        self._history: History | None = None
        self._process: ForkServerProcess | None = None
        self._connection: Connection | None = None

    def send(self, task: Task, history: History, lifetime_s: float) -> None:
        news = None if history is self._history else history
        # Protocol 5 keeps read-only arrays read-only.
        message = pickle.dumps((task, news, lifetime_s), protocol=5)
        try:
            (self._connection or self._start()).send_bytes(message)
        except (OSError, EOFError) as error:
            raise WorkerError(f"could not be started ({error})") from error
        self._history = history
        self.sites.add(task.site.name)

    def receive(
        self, timeout_s: float, stop: threading.Event | None = None
    ) -> dict[str, Any] | None:
        """The reply, or None if there is none in time or before ``stop``."""
        assert self._connection is not None
        until = time.monotonic() + timeout_s
        try:
            while not self._connection.poll(min(max(until - time.monotonic(), 0), _GLANCE_S)):
                if time.monotonic() >= until or (stop and stop.is_set()):
                    return None
            reply: dict[str, Any] = json.loads(self._connection.recv_bytes())
        except (OSError, EOFError) as error:
            raise WorkerError(f"crashed (exit code {self.kill()})") from error
        return reply

    def has_died(self) -> bool:
        """For an idle worker, which has nothing to say unless it is gone."""
        return self._connection is not None and self._connection.poll()

    def kill(self) -> int | None:
        process, self._process = self._process, None
        if self._connection:
            self._connection.close()
            self._connection = None
        if process is None:
            return None
        process.kill()
        process.join(1)
        return process.exitcode

    def _start(self) -> Connection:
        ours, theirs = socket.socketpair()
        with ours, Connection(theirs.detach()) as far_end:
            for option in (socket.SO_SNDTIMEO, socket.SO_RCVTIMEO):
                ours.setsockopt(socket.SOL_SOCKET, option, struct.pack("ll", _SEND_TIMEOUT_S, 0))
            process = _CONTEXT.Process(target=serve, args=(far_end,), name="voltbid-worker")
            process.start()
            self._process, self._connection = process, Connection(ours.detach())
        return self._connection


@dataclass(eq=False)
class _Ticket:
    group: Group
    site: str
    latest: float
    patience_s: float
    since: float = field(default_factory=time.monotonic)
    served: threading.Event = field(default_factory=threading.Event)
    worker: WorkerProcess | None = None


class Pool:
    def __init__(self, size: int) -> None:
        self._size = size
        self._lock = threading.Lock()
        self._waiting: list[_Ticket] = []
        self._idle: list[WorkerProcess] = []
        self._busy: list[WorkerProcess] = []
        self._late: dict[WorkerProcess, Task] = {}
        self._isolated: set[tuple[str, str | None]] = set()
        self._fitting: dict[str, threading.Lock] = {}
        self._fitters = threading.Semaphore(size)

    def run(
        self,
        feed: str,
        task: Task,
        history: History,
        limit_s: float,
        wait_s: float,
        stop: threading.Event | None = None,
    ) -> dict[str, Any]:
        """The reply to a task that may run for ``limit_s``, and take ``wait_s`` with queueing.

        ``stop`` ends the wait for a task that no gate needs.
        """
        latest, budget_s = time.monotonic() + wait_s, min(limit_s, wait_s)
        group = self._group_for(feed, task)
        worker = self._acquire(_Ticket(group, task.site.name, latest, budget_s * _PATIENCE_SHARE))
        try:
            worker.send(task, history, limit_s + _GRACE_S)
            allowed_s = max(min(limit_s, latest - time.monotonic()), 0)
            reply = worker.receive(allowed_s, stop)
        except BaseException:
            self._isolated.add(_owner(task))
            self._drop(worker)
            raise
        if reply is None:
            # With no gate to wait for, as in a replay, time given to a late one is only lost.
            self._drop(worker, task if wait_s < math.inf else None)
            raise WorkerError(f"missed its deadline of {allowed_s:.3g} s")
        with self._lock:
            self._busy.remove(worker)
            self._rest(worker)
            self._serve()
        return reply

    @contextmanager
    def turn_to_fit(self, feed: str) -> Iterator[None]:
        """One fit at a time on a feed, so that the next site finds it made, and one a core."""
        with self._lock:
            turn = self._fitting.setdefault(feed, threading.Lock())
        with turn, self._fitters:
            yield

    def close(self) -> None:
        with self._lock:
            for worker in (*self._idle, *self._busy, *self._late):
                worker.kill()

    def _group_for(self, feed: str, task: Task) -> Group:
        with self._lock:
            self._tidy()
            if any(_job(late) == _job(task) for late in self._late.values()):
                raise WorkerError("is still at work on an earlier gate")
        if _owner(task) in self._isolated:
            return Group("isolated", feed, _owner(task))
        is_own_work = not task.strategy and (task.gate or task.fit_at is not None)
        return Group("shared" if is_own_work else "standby", feed)

    def _acquire(self, ticket: _Ticket) -> WorkerProcess:
        with self._lock:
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
        rivals = [each for each in self._busy if each.group.lane == ticket.group.lane]
        ahead = [each.group for each in rivals if now - each.since < ticket.patience_s]
        if len(ahead) >= self._size or len(rivals) >= self._size + _MOST_HELD_UP:
            return None
        if free := [worker for worker in self._idle if worker.group == ticket.group]:
            worker = max(free, key=lambda w: (ticket.site in w.sites, len(w.sites), w.since))
            self._idle.remove(worker)
            return worker
        if any(worker.group == ticket.group for worker in (*rivals, *self._late)):
            is_worth_waiting = ticket.group in ahead and now - ticket.since < ticket.patience_s
            if is_worth_waiting or not may_double:
                return None
        return WorkerProcess(ticket.group)

    def _rest(self, worker: WorkerProcess) -> None:
        worker.since = time.monotonic()
        self._idle.append(worker)

    def _drop(self, worker: WorkerProcess, late_with: Task | None = None) -> None:
        """Kill a worker, unless it is late and there is room to let it finish."""
        with self._lock:
            self._busy.remove(worker)
            groups = {each.group for each in self._late}
            has_room = worker.group not in groups or len(self._late) - len(groups) < _MOST_HELD_UP
            if late_with and has_room:
                self._late[worker] = late_with
            self._serve()
        if not (late_with and has_room):
            worker.kill()

    def _tidy(self) -> None:
        """Take back late workers that have finished, and let dead and long-unused ones go."""
        for worker, task in list(self._late.items()):
            try:
                if worker.receive(0) is None:
                    continue
                self._rest(worker)
            except WorkerError:
                self._isolated.add(_owner(task))
            del self._late[worker]
        now, seen = time.monotonic(), set()
        for worker in self._idle[::-1]:
            is_spare = worker.group in seen and now - worker.since > _SPARE_WORKER_S
            if is_spare or worker.has_died():
                self._idle.remove(worker)
                worker.kill()
            seen.add(worker.group)


def _owner(task: Task) -> tuple[str, str | None]:
    return task.site.name, task.strategy


def _job(task: Task) -> tuple[object, ...]:
    return _owner(task), task.gate and task.gate.stage
