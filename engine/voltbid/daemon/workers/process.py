"""The daemon's end of one worker process."""

import json
import multiprocessing
import multiprocessing.forkserver
import pickle
import socket
import struct
import threading
import time
from collections.abc import Iterable
from multiprocessing.connection import Connection
from multiprocessing.context import ForkServerProcess
from typing import Any, Literal, NamedTuple

from voltbid.daemon.workers import worker
from voltbid.data.history import History

# Forking the daemon itself would copy its threads' locks, and a fresh start takes seconds.
_CONTEXT = multiprocessing.get_context("forkserver")
# Plugins load these on first use, which would cost each worker seconds and memory of its own.
_LIBRARIES = ("voltbid.cli", "voltbid.modelling", "scipy.signal", "scipy.spatial", "scipy.stats")
_SEND_TIMEOUT_S = 5
_GLANCE_S = 0.5


class WorkerError(Exception):
    """A task gave no answer. The message completes "the strategy ..."."""


class Group(NamedTuple):
    """The workers that may take a task."""

    lane: Literal["shared", "standby", "isolated"]
    feed: str
    owner: object = None


def start_fork_server(modules: Iterable[str]) -> None:
    """Import ``modules`` once, for all workers to come."""
    _CONTEXT.set_forkserver_preload([worker.__name__, *_LIBRARIES, *modules])
    multiprocessing.forkserver.ensure_running()


class WorkerProcess:
    """Starts with its first task."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self.since = time.monotonic()
        """When it last took or finished a task."""
        self.sites: set[str] = set()
        """Whose caches it holds."""
        self._history: History | None = None
        self._process: ForkServerProcess | None = None
        self._connection: Connection | None = None

    def send(self, task: worker.Task, history: History, lifetime_s: float) -> None:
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
            process = _CONTEXT.Process(target=worker.serve, args=(far_end,), name="voltbid-worker")
            process.start()
            self._process, self._connection = process, Connection(ours.detach())
        return self._connection
