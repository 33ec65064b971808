"""Running a fleet's jobs: on the wall clock, or in a replay on one that jumps between triggers."""

import logging
import math
import sqlite3
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent import futures
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

from apscheduler.executors.pool import ThreadPoolExecutor
from apscheduler.job import Job as ScheduledJob
from apscheduler.jobstores.base import JobLookupError
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.base import BaseTrigger
from apscheduler.triggers.interval import IntervalTrigger

from voltbid.daemon.files.feed import Feed
from voltbid.daemon.fleet import Fleet
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.site_files import SiteFile
from voltbid.daemon.site_runner import Job, SiteRunner
from voltbid.daemon.timetable import POLL_S
from voltbid.market.clock import ONE_DAY
from voltbid.site.model import Site

# A job for the books and for each of up to 15 stages, each perhaps running and asked again, and a
# few more. None may wait for a thread, and threads start only when they are needed.
_THREADS_PER_SITE = 38
_GLANCE_S = 0.2
FETCH_COMMAND = (sys.executable, "-Pc", "from voltbid.cli.main import main; main()", "fetch")
_FETCH_TIMEOUT_S = 600
_DAYS_FETCHED = 7
_MOST_THREADS = 32


def run_on_wall_clock(fleet: Fleet) -> None:
    """Run until the fleet is told to stop, and then finish the cycles in hand."""
    _Schedule(fleet).run()


class _Schedule:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._stop = fleet.services.stop
        self._fetches: dict[tuple[Feed, float | None], ScheduledJob] = {}
        self._last_order, self._reached_at = 0, time.time()
        self._scheduler = BackgroundScheduler(
            timezone=UTC,
            executors={"default": ThreadPoolExecutor(_THREADS_PER_SITE * len(fleet.files) + 2)},
            # A late job must still run: it is the job that knows whether a gate has closed.
            job_defaults={"misfire_grace_time": None, "coalesce": True, "max_instances": 2},
        )

    def run(self) -> None:
        fleet = self._fleet
        self._beat()
        self._add(self._beat, IntervalTrigger(seconds=POLL_S, timezone=UTC))
        self._scheduler.start()
        # Each site is tended by itself, so that a slow or broken one delays no other.
        tenders = [threading.Thread(target=self._tend, args=(file,)) for file in fleet.files]
        for tender in tenders:
            tender.start()
        log("started", sites=len(fleet.files), folder=fleet.services.folder)
        try:
            while not self._stop.wait(_GLANCE_S):
                is_hopeless = not fleet.runners and len(fleet.refusals) == len(fleet.files)
                self._keep_fetching()
                if is_hopeless and not self._fetches:
                    raise fleet.refusals[fleet.files[0]]
                self._follow_clock()
                self._hurry()
        finally:
            self._stop.set()
            log("stopping")
            for tender in tenders:
                tender.join()
            self._scheduler.shutdown()

    def _add(
        self, job: Callable[[], None], trigger: BaseTrigger | None, **options: int
    ) -> ScheduledJob:
        """Run ``job`` at once, which is all the recovery that a restart needs, and then on time."""
        return self._scheduler.add_job(job, trigger, next_run_time=datetime.now(UTC), **options)

    def _tend(self, file: SiteFile) -> None:
        runner: SiteRunner | None = None
        jobs: list[ScheduledJob] = []
        while not self._stop.is_set():
            try:
                tended = self._fleet.tend(file)
            except Exception as error:
                log("site failed", logging.ERROR, error, path=file.path)
                tended = self._fleet.runners.get(file)
            if tended is not runner:
                for job in jobs:
                    job.remove()
                runner = tended
                jobs = [self._add(job.run, job.trigger) for job in runner.jobs()] if runner else []
            # Half way between two polls, when the site's own jobs are least likely to be running.
            self._stop.wait(POLL_S - (time.time() + POLL_S / 2) % POLL_S)

    def _keep_fetching(self) -> None:
        wanted = {(f, s.daemon.fetch_minutes): s for f, s in self._fleet.fetching().items()}
        for key in self._fetches.keys() - wanted.keys():
            self._fetches.pop(key).remove()
        for feed, minutes in wanted.keys() - self._fetches.keys():
            trigger = IntervalTrigger(minutes=minutes, timezone=UTC)
            job = partial(self._fetch, feed, wanted[feed, minutes])
            self._fetches[feed, minutes] = self._add(job, trigger, max_instances=1)

    def _fetch(self, feed: Feed, site: Site) -> None:
        """Fill in the last week and tomorrow, and tell every site of the feed how it went.

        It runs in a process of its own, which cannot hold up a bid.
        """
        today = feed.clock.day_of(int(time.time()))
        period = ("--from", str(today - _DAYS_FETCHED * ONE_DAY), "--to", str(today + ONE_DAY))
        failure = _failure_of([*FETCH_COMMAND, str(site.path.resolve()), *period], self._stop)
        for name, own in () if self._stop.is_set() else list(self._fleet.feeds.items()):
            if own is feed and (alerter := self._fleet.alerters.get(name)):
                text = failure and f"Prices could not be fetched. {failure}"
                alerter.report("fetch-failed", "", text)

    def _follow_clock(self) -> None:
        """The scheduler would wait for a clock that has gone back to pass its old times again."""
        last, self._reached_at = self._reached_at, time.time()
        for job in self._scheduler.get_jobs() if last - self._reached_at > POLL_S else ():
            with suppress(JobLookupError):
                job.modify(next_run_time=datetime.now(UTC))

    def _hurry(self) -> None:
        """Start on new orders at once. Whatever this misses, the next poll finds."""
        with suppress(sqlite3.Error):
            for name, number in self._fleet.services.store.last_orders(self._last_order).items():
                self._last_order = max(self._last_order, number)
                if runner := self._fleet.runner_of(name):
                    self._add(runner.hurry, None)

    def _beat(self) -> None:
        services = self._fleet.services
        # A missing beat is itself the report.
        with suppress(sqlite3.Error):
            services.store.beat(services.now())


def _failure_of(command: list[str], stop: threading.Event) -> str | None:
    deadline = time.monotonic() + _FETCH_TIMEOUT_S
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, errors="replace"
    ) as process:
        while not stop.is_set() and time.monotonic() < deadline:
            try:
                _, errors = process.communicate(timeout=1)
            except subprocess.TimeoutExpired:
                continue
            last_line = errors.strip().rpartition("\n")[2]
            return (last_line or f"Exit code {process.returncode}.") if process.returncode else None
        process.kill()
    return f"There was no answer in {_FETCH_TIMEOUT_S} s."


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
    with futures.ThreadPoolExecutor(min(len(runners), _MOST_THREADS)) as threads:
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
