"""The daemon on the wall clock."""

import logging
import sqlite3
import threading
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

from apscheduler.executors.pool import ThreadPoolExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.base import BaseTrigger
from apscheduler.triggers.interval import IntervalTrigger

from voltbid.daemon.files.fetching import fetch
from voltbid.daemon.fleet import Fleet
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.timetable import POLL_S
from voltbid.errors import InputError
from voltbid.site.model import Site

# A job for the books and for each of up to 15 stages, each perhaps running and asked again, and a
# fetch. None may wait for a thread, and threads start only when they are needed.
_THREADS_PER_SITE = 33


def run_on_wall_clock(fleet: Fleet) -> None:
    """Run until the fleet is told to stop, and then finish the cycles in hand."""
    _Schedule(fleet).run()


class _Schedule:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._stop = fleet.services.stop
        self._refusals: dict[str, Exception] = {}
        self._has_hope = False
        """Whether any site is bidding, or may once its prices are fetched."""
        self._scheduler = BackgroundScheduler(
            timezone=UTC,
            executors={"default": ThreadPoolExecutor(_THREADS_PER_SITE * len(fleet.sites) + 2)},
            # A late job must still run: it is the job that knows whether a gate has closed.
            job_defaults={"misfire_grace_time": None, "coalesce": True, "max_instances": 2},
        )

    def run(self) -> None:
        fleet = self._fleet
        self._beat()
        self._add(self._beat, IntervalTrigger(seconds=POLL_S, timezone=UTC))
        self._add_fetches()
        self._scheduler.start()
        # Each site opens by itself, so that a slow or broken one delays no other.
        openers = [threading.Thread(target=self._open, args=(site,)) for site in fleet.sites]
        for opener in openers:
            opener.start()
        log("started", sites=len(fleet.sites), folder=fleet.services.folder)
        try:
            while not self._stop.wait(0.2):
                if len(self._refusals) == len(fleet.sites) and not self._has_hope:
                    raise self._refusals[fleet.sites[0].name]
        finally:
            self._stop.set()
            log("stopping")
            for opener in openers:
                opener.join()
            self._scheduler.shutdown()

    def _add(self, job: Callable[[], None], trigger: BaseTrigger, **options: int) -> None:
        """Run ``job`` at once, which is all the recovery that a restart needs, and then on time."""
        self._scheduler.add_job(job, trigger, next_run_time=datetime.now(UTC), **options)

    def _add_fetches(self) -> None:
        fleet = self._fleet
        fetching = [site for site in fleet.sites if site.daemon.fetch_minutes]
        for feed, site in {fleet.feeds[site.name]: site for site in fetching}.items():
            self._has_hope = True
            alerters = [fleet.alerters[name] for name, own in fleet.feeds.items() if own is feed]
            trigger = IntervalTrigger(minutes=site.daemon.fetch_minutes, timezone=UTC)
            self._add(
                partial(fetch, site, feed.clock, alerters, self._stop), trigger, max_instances=1
            )

    def _open(self, site: Site) -> None:
        alerter = self._fleet.alerters[site.name]
        while not self._stop.is_set():
            try:
                trader = self._fleet.open_site(site)
            except Exception as error:
                if not isinstance(error, InputError):
                    log("site failed", logging.ERROR, error, site=site.name)
                alerter.report("site-down", "", f"The site is not bidding. {error}")
                self._refusals[site.name] = error
                self._stop.wait(POLL_S)
            else:
                self._has_hope = True
                alerter.clear("site-down", "")
                for job in trader.jobs():
                    self._add(job.run, job.trigger)
                return

    def _beat(self) -> None:
        services = self._fleet.services
        # A missing beat is itself the report.
        with suppress(sqlite3.Error):
            services.store.beat(services.now())
