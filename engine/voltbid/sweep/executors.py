"""Where cases run. Each executor yields a case's key and outcome as soon as it ends."""

import multiprocessing
import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeAlias

from voltbid.errors import InputError
from voltbid.sweep.case import Case, run_case

Outcomes: TypeAlias = Iterator[tuple[str, dict[str, Any]]]
_ATTEMPTS = 2
_CONNECT_TIMEOUT_S = 10


def serially(cases: Mapping[str, Case]) -> Outcomes:
    return ((key, run_case(case)) for key, case in cases.items())


def on_processes(cases: Mapping[str, Case], workers: int) -> Outcomes:
    """Each thread feeds a process of its own, so a process that dies takes only its own case."""
    pools: dict[int, ProcessPoolExecutor] = {}
    stopping = threading.Event()

    def run(case: Case) -> dict[str, Any]:
        thread = threading.get_ident()
        for _ in range(_ATTEMPTS):
            if stopping.is_set():
                break
            if thread not in pools:
                pools[thread] = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
            try:
                return pools[thread].submit(run_case, case).result()
            except BrokenProcessPool:
                pools.pop(thread).shutdown()
        return {"error": f"its process died {_ATTEMPTS} times, perhaps for want of memory"}

    threads = ThreadPoolExecutor(workers)
    try:
        futures = {threads.submit(run, case): key for key, case in cases.items()}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        stopping.set()
        threads.shutdown(cancel_futures=True)
        for pool in pools.values():
            pool.shutdown()


def on_dask(cases: Mapping[str, Case], address: str) -> Outcomes:
    """Dask itself moves a dead worker's cases to the others."""
    try:
        import distributed
    except ImportError as error:
        raise InputError("--scheduler needs Dask. Install Voltbid with its dask extra.") from error
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {address}: {error}. Start one with `dask scheduler`, or correct this."
        ) from error
    with client:
        futures = {client.submit(run_case, case, pure=False): key for key, case in cases.items()}
        for future in distributed.as_completed(list(futures), loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = {"error": f"{type(error).__name__}: {error}"}
            yield futures[future], outcome
