"""Where cases run. Each executor yields a case's key and outcome as soon as it ends."""

from collections.abc import Iterator, Mapping
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from typing import Any, TypeAlias

from joblib import Parallel, delayed

from voltbid.errors import InputError
from voltbid.sweep.case import Case, run_case

Outcomes: TypeAlias = Iterator[tuple[str, dict[str, Any]]]
_CONNECT_TIMEOUT_S = 10


def on_processes(cases: Mapping[str, Case], workers: int) -> Outcomes:
    """With one worker, they run in this process."""
    left = dict(cases)
    pool = Parallel(workers, return_as="generator_unordered", batch_size=1)
    with suppress(BrokenProcessPool):
        for key, outcome in pool(delayed(_keyed)(*each) for each in cases.items()):
            del left[key]
            yield key, outcome
    # A process that dies takes the pool with it. Alone, a case can lose no other.
    for key, case in left.items():
        try:
            yield from Parallel(workers)([delayed(_keyed)(key, case)])
        except BrokenProcessPool:
            yield key, {"error": "its process died, perhaps for want of memory"}


def _keyed(key: str, case: Case) -> tuple[str, dict[str, Any]]:
    return key, run_case(case)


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
