import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from types import SimpleNamespace

from voltbid.daemon import pool
from voltbid.daemon.pool import WorkerError


def test_overload_does_not_breed_workers(monkeypatch):
    alive, counts, gate = set(), [], SimpleNamespace(stage="real-time")

    class Slow(pool.WorkerProcess):
        def send(self, *arguments):
            alive.add(self)
            counts.append(len(alive))

        def receive(self, timeout_s, stop=None):
            time.sleep(max(timeout_s, 0))

        def kill(self):
            alive.discard(self)

    def ask(n):
        task = SimpleNamespace(site=SimpleNamespace(name=str(n)), strategy=None, gate=gate)
        with suppress(WorkerError):
            shared.run(f"feed {n % 10}", task, None, 0.4, 0.4)

    monkeypatch.setattr(pool, "WorkerProcess", Slow)
    shared = pool.Pool(2)
    with ThreadPoolExecutor(100) as threads:
        for _ in range(3):
            list(threads.map(ask, range(100)))
    # Six at work, a late one for each feed and four more, and a few on their way out.
    assert 2 < max(counts) <= 30
