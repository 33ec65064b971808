"""A worker process. It runs strategies, keeps their caches warm, and writes nothing.

It also makes the plans, since a solver must neither run in the daemon's threads nor hang it.
"""

import gc
import math
import os
import pickle
import signal
import traceback
from contextlib import suppress
from dataclasses import replace
from datetime import date
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import pandas as pd

from voltbid.bidding.cycle import Bidder
from voltbid.bidding.forecast import ForecastIssuer
from voltbid.bidding.planning import dated_files, operating_plans, takes_plans
from voltbid.bidding.position import Position
from voltbid.bidding.strategy import Strategy
from voltbid.daemon.state import codec
from voltbid.data.history import History
from voltbid.data.outages import Notice
from voltbid.desk import Desk
from voltbid.errors import InputError, VoltbidError
from voltbid.exchange.market import Market
from voltbid.exchange.operating_plan import OperatingPlan
from voltbid.intervals import MINUTE_S, format_utc
from voltbid.market.clock import Gate
from voltbid.market.rules import MarketRules
from voltbid.output import csv_bytes
from voltbid.plugins.blame import authors_error
from voltbid.plugins.registry import Registry
from voltbid.plugins.site_code import PINNED_SOURCES, SiteCode
from voltbid.site.model import Site

# A few days of every target that a site forecasts.
_FORECASTS_KEPT = 32
_NICENESS = 5
PLAN_CSV = "plan.csv"


class Planning(NamedTuple):
    day: date
    now: int
    days_to_send: int
    first_open: int
    """A standing offer that starts before this would overwrite a real-time bid, or be late."""


def make_plans(
    market: Market, position: Position, history: History, asked: Planning
) -> dict[str, Any]:
    """The files for the day's folder, and each day that is to be sent with its files and offers."""
    count = market.rules.plan_days if takes_plans(market) else min(asked.days_to_send, 1)
    history, by_day, days = history.as_of(asked.now), {}, []
    plans = operating_plans(market, position, history, asked.day, count) if count else []
    for number, plan in enumerate(plans):
        own = by_day[plan.awards.day] = market.plan_files(plan)
        if own and number < asked.days_to_send:
            bids = [bid for bid in plan.standing if bid.start >= asked.first_open]
            if len(bids) < len(plan.standing):
                own = market.plan_files(replace(plan, standing=bids))
            days.append((str(plan.awards.day), codec.encode_files(own), bids))
    files = dated_files(asked.day, by_day)
    files |= {PLAN_CSV: _plan_csv(plans[0])} if asked.days_to_send else {}
    return {"files": codec.encode_files(files), "days": days}


def _plan_csv(plan: OperatingPlan) -> bytes:
    """For the site's own controller. The charge is that at each interval's start."""
    intervals = plan.awards.intervals
    rows = [
        (format_utc(start), format_utc(start + intervals.step_s), name, mw[n], soc_mwh[n])
        for n, start in enumerate(intervals.starts.tolist())
        for name, mw in plan.mw.items()
        for soc_mwh in [plan.soc_mwh.get(name, mw * math.nan)]
    ]
    columns = ["interval_start_utc", "interval_end_utc", "resource", "planned_mw", "soc_mwh"]
    return csv_bytes(pd.DataFrame(rows, columns=columns), 6)


class Task(NamedTuple):
    site: Site
    code: tuple[SiteCode, ...]
    rules: MarketRules
    revision: int
    """Changes when past values do, which voids every cache."""
    outages: tuple[Notice, ...]
    """The site's own, which are not in the history that it shares with others."""
    strategy: str | None = None
    """None for the site's own."""
    gate: Gate | None = None
    """None to build the strategy and no more."""
    position: Position | None = None
    fit_at: int | None = None
    """With no gate, the instant from which the strategy is to make its fits ahead."""
    planning: Planning | None = None
    """To make plans, for which no strategy is asked."""
    forecaster: str | None = None
    """In place of the site's own."""


def serve(connection: Connection) -> None:
    """Answer tasks on one feed's data until the daemon hangs up. Replies are plain JSON."""
    # A stop is for the daemon, which still needs the cycle in hand.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.SIG_IGN)
    # However busy the strategies are, the daemon must have time to write a safe bid.
    os.nice(_NICENESS)
    # Collecting what was imported before the fork would copy its shared pages.
    gc.freeze()
    bench = _Bench()
    with suppress(EOFError, ConnectionError):
        while True:
            task, history, lifetime_s = pickle.loads(connection.recv_bytes())
            # The system ends a hung worker, even inside a solver or after the daemon's death.
            signal.alarm(math.ceil(lifetime_s))
            reply = bench.answer(task, history)
            signal.alarm(0)
            connection.send_bytes(reply.encode())


class _Bench:
    _history: History

    def __init__(self) -> None:
        self._registry = Registry()
        self._revision = -1
        self._bidders: dict[tuple[str | None, ...], tuple[object, Bidder]] = {}
        """Each with what it was built for, since a site file can be edited."""
        self._issuers: dict[str, ForecastIssuer] = {}
        self._last_issue = self._last_gate = 0
        """The latest instants as of which a forecast, and a bid, have been made."""

    def answer(self, task: Task, history: History | None) -> str:
        is_late = False
        if history is not None:
            late_s = int(task.site.daemon.late_prices_minutes * MINUTE_S)
            # Any of a strategy's caches may rest on the last days' prices.
            is_late = self._has_grown(history, self._last_gate - late_s, "day_ahead")
            # A forecaster's caches rest on the features as of each forecast that it has made.
            is_late |= self._has_grown(history, self._last_issue, "feature:")
            if self._has_grown(history, self._last_issue):
                self._issuers = {
                    recipe: ForecastIssuer(old.name, old.forecaster, old.fallback, _FORECASTS_KEPT)
                    for recipe, old in self._issuers.items()
                }
            self._history = history
        if is_late or task.revision != self._revision:
            self._revision, self._bidders, self._issuers = task.revision, {}, {}
        try:
            return codec.to_json(self._run(task))
        except VoltbidError as error:
            return codec.to_json({"error": str(error), "is_input": isinstance(error, InputError)})
        except Exception as error:
            # It may have been left half way through changing itself.
            self._bidders.pop((task.site.name, task.strategy, task.forecaster), None)
            failure = authors_error(error) or f"{type(error).__name__}: {error}"
            return codec.to_json({"error": failure, "traceback": traceback.format_exc()})

    def _has_grown(self, history: History, instant: int, prefix: str = "") -> bool:
        """Whether ``history`` brings values that were due by ``instant``."""
        if instant <= 0:
            return False
        old, new = self._history.as_of(instant), history.as_of(instant)
        return any(n not in old or old[n].edition != new[n].edition for n in new.names(prefix))

    def _run(self, task: Task) -> dict[str, Any]:
        kind = self._registry.load("markets", task.site.market.name)
        if task.planning and task.position:
            history = self._history.with_outages(task.outages)
            return make_plans(kind(task.site, task.rules), task.position, history, task.planning)
        key = (task.site.name, task.strategy, task.forecaster)
        if key not in self._bidders or self._bidders[key][0] != (task.site, task.code):
            market = kind(task.site, task.rules)
            desk = Desk(
                task.site, market, self._history, self._registry, forecasts_kept=_FORECASTS_KEPT
            )
            PINNED_SOURCES.update({each.path: each.source for each in task.code})
            self._bidders[key] = (task.site, task.code), desk.bidder(task.strategy, task.forecaster)
        _, bidder = self._bidders[key]
        # The feed fixes the data and the rules, so this is all that a forecast depends on.
        code = [hash(each) for each in task.code if each.table == "forecast"]
        recipe = repr((bidder.issuer.name, bidder.issuer.forecaster.options, code, task.site.seed))
        bidder.issuer = self._issuers.setdefault(recipe, bidder.issuer)
        chosen = {"plugins": {"strategy": bidder.name}}
        if task.fit_at is not None:
            fit_ahead = type(bidder.strategy).fit_ahead
            fit_ahead(bidder.strategy, self._history.with_outages(task.outages).as_of(task.fit_at))
            return {"has_fits": fit_ahead is not Strategy.fit_ahead, **chosen}
        if task.gate is None or task.position is None:
            return chosen
        memory = task.position.memory
        before = {key: codec.to_json(value) for key, value in memory.items()}
        cycle = bidder.cycle(task.gate, self._history.with_outages(task.outages), task.position)
        self._last_issue = max([self._last_issue, *(each.issued_at for each in cycle.forecasts)])
        self._last_gate = task.gate.at
        return {
            "bids": cycle.bids,
            "notes": [(note.kind, str(note.text)) for note in cycle.notes],
            "solves": cycle.solves,
            "forecasts": [codec.encode_forecast(issued) for issued in cycle.forecasts],
            "memory_change": codec.memory_change(before, memory),
            "plugins": {
                "strategy": bidder.name,
                "options": bidder.strategy.options.model_dump(mode="json"),
                "forecaster": bidder.issuer.name,
                "forecaster_options": bidder.issuer.forecaster.options.model_dump(mode="json"),
            },
        }
