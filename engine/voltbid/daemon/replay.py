"""The daemon's own triggers and jobs, on a clock that jumps from one to the next."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

from voltbid.daemon.fleet import Fleet
from voltbid.daemon.site_runner import Job

_MOST_THREADS = 32


class ReplayClock:
    def __init__(self) -> None:
        self.instant = 0.0

    def __call__(self) -> float:
        return self.instant


def replay(fleet: Fleet, clock: ReplayClock, on_day: Callable[[], None] = lambda: None) -> None:
    """Run to the end of the period, or until the fleet is told to stop."""
    runners = [fleet.open_site(site) for site in fleet.sites]
    jobs = {runner: runner.jobs() for runner in runners}
    # As after any restart, every job runs at once.
    due_at = {job: float(runner.reached()) for runner in runners for job in jobs[runner]}
    today = None
    with ThreadPoolExecutor(min(len(runners), _MOST_THREADS)) as threads:
        while (now := min(due_at.values())) < math.inf and not fleet.services.stop.is_set():
            clock.instant = now
            due = [[job for job in each if due_at[job] == now] for each in jobs.values()]
            due = [each for each in due if each]
            list((threads.map if len(due) > 1 else map)(_run_in_order, due))
            moment = datetime.fromtimestamp(now, UTC)
            for job in (job for each in due for job in each):
                following = job.trigger.get_next_fire_time(moment, moment)
                due_at[job] = following.timestamp() if following else math.inf
            if today != moment.date():
                today = moment.date()
                on_day()


def _run_in_order(jobs: Sequence[Job]) -> None:
    for job in jobs:
        job.run()
