"""Using a machine's other cores, in a way that cannot change a result.

Helpers are forks, which start at once with the data, the plugins and the imports that this process
has. Whatever a helper fails to do is done here instead, and so raises its error here.
"""

import gc
import multiprocessing
import os
import pickle
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any

from voltbid.errors import InputError

_YIELDING_NICENESS = 10


def spare_cores() -> int:
    """How many helpers may run. ``VOLTBID_CORES`` limits them, and counts this process too."""
    wanted = os.environ.get("VOLTBID_CORES", "").strip()
    if wanted and not (wanted.isdecimal() and int(wanted)):
        raise InputError(f"VOLTBID_CORES is {wanted!r}. Give a whole number of cores, such as 1.")
    # Only Linux forks safely. A worker of a sweep or of the daemon already has its share of cores.
    is_alone = multiprocessing.parent_process() is None
    if not (sys.platform == "linux" and is_alone):
        return 0
    if threading.current_thread() is not threading.main_thread():
        return 0
    from joblib import cpu_count

    return int(wanted or cpu_count()) - 1


@contextmanager
def side_by_side(
    named_jobs: Mapping[Any, Callable[[], Any]], helpers: int
) -> Iterator[Callable[[], dict[Any, Any]]]:
    """Start on the jobs in order, and yield a function that finishes them and gives the results.

    Without helpers, they are all done before the block begins.
    """
    jobs = list(named_jobs.values())
    if not (helpers := min(helpers, len(jobs))):
        yield {name: job() for name, job in named_jobs.items()}.copy
        return
    with ExitStack() as stack:
        files = [stack.enter_context(tempfile.TemporaryFile()) for _ in jobs]
        # Reading a byte from a pipe hands each job to exactly one process, without a lock.
        queue, feeding = os.pipe()
        stack.callback(os.close, queue)
        os.write(feeding, bytes(range(min(len(jobs), 256))))
        os.close(feeding)

        def unclaimed() -> Iterator[int]:
            while number := os.read(queue, 1):
                yield number[0]

        def help_out() -> None:
            # These results are needed last, so whatever this process waits for comes first.
            os.nice(_YIELDING_NICENESS)
            for number in unclaimed():
                with suppress(Exception):
                    files[number].write(pickle.dumps([jobs[number]()]))
                    files[number].flush()

        def finish() -> dict[Any, Any]:
            done = {number: [jobs[number]()] for number in unclaimed()}
            for wait in waits:
                wait()
            return {
                name: (done.get(number) or _left_in(files[number]) or [job()])[0]
                for number, (name, job) in enumerate(named_jobs.items())
            }

        waits = [stack.enter_context(_forked(help_out)) for _ in range(helpers)]
        yield finish


@contextmanager
def in_background(work: Callable[[], None]) -> Iterator[None]:
    """Do ``work`` on another core until the block ends. It can only fill the cache on disk."""
    with _forked(work):
        yield


def _left_in(file: IO[bytes]) -> Any:
    """None unless the helper wrote its whole result. No other program can reach the file."""
    file.seek(0)
    try:
        return pickle.load(file)
    except Exception:
        return None


@contextmanager
def _forked(work: Callable[[], None]) -> Iterator[Callable[[], None]]:
    """Yield a function that waits for the helper, which is killed if the block ends first."""
    if highspy := sys.modules.get("highspy"):
        # A fork would wait for solver threads that it does not have.
        highspy.Highs.resetGlobalScheduler(True)
    process = multiprocessing.get_context("fork").Process(target=_helper, args=(work,), daemon=True)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
            process.start()
    except OSError:
        yield lambda: None
        return
    try:
        yield process.join
    finally:
        process.kill()
        process.join()


def _helper(work: Callable[[], None]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    # A progress bar redirects these, through a lock that its thread may have held at the fork.
    sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
    # The collector would touch, and so copy, every page that is shared with the parent.
    gc.freeze()
    if "sklearn" in sys.modules:
        from threadpoolctl import threadpool_limits

        threadpool_limits(1, "openmp")
    with suppress(Exception):
        work()
