"""What the JSON routes answer. Nothing here knows of HTTP."""

from collections.abc import Callable, Mapping
from datetime import date
from functools import partial
from typing import Any, TypeAlias

from voltbid.bidding.position import Position
from voltbid.bidding.stress.exposure import spike_exposure
from voltbid.daemon.accounts.books import Books
from voltbid.daemon.fleet import Fleet
from voltbid.daemon.monitoring.day_record import (
    day_record,
    forecast_for,
    recorded_clock,
    revisions_in,
)
from voltbid.daemon.monitoring.health import fleet_status
from voltbid.daemon.orders.in_force import in_force
from voltbid.daemon.orders.placing import await_answer, place_order
from voltbid.daemon.reviewing import recorded
from voltbid.daemon.site_runner import SiteRunner
from voltbid.daemon.state.codec import apply_memory_change
from voltbid.daemon.state.cycles import CycleRow
from voltbid.daemon.state.site_records import SiteRecords
from voltbid.daemon.web.analyses import Analyst, Job, held_outlook, settled_review
from voltbid.daemon.web.controller import plan_and_bids, take_readings
from voltbid.daemon.web.reasons import Reasons
from voltbid.data.history import History
from voltbid.errors import InputError
from voltbid.intervals import DAY_S, Intervals
from voltbid.market.clock import as_day
from voltbid.market.stages import DAY_AHEAD, ENERGY
from voltbid.physics.storage import follow
from voltbid.site.storage import Storage

Query: TypeAlias = Mapping[str, str]
ANSWER_WAIT_S = 5.0
_ALERTS_SHOWN = 20
_YEARS = range(1971, 9000)
_GATE_KEYS = (
    *("stage", "period_start", "period_end", "gate_at", "status"),
    *("strategy", "cause", "revision", "delivery"),
)


class UnknownError(InputError):
    """The site, gate or order that was asked for does not exist."""


class Api:
    def __init__(self, fleet: Fleet, now: Callable[[], float]) -> None:
        self._store, self._folder = fleet.services.store, fleet.services.folder
        self._runner_of, self._now, self._analyst = fleet.runner_of, now, Analyst()

    def fleet(self) -> dict[str, Any]:
        return fleet_status(self._store, True, self._now())

    def site(self, query: Query) -> dict[str, Any]:
        """One day of one site: by default today, or else its last day."""
        records, now = self._records(query), int(self._now())
        clock, runner = recorded_clock(records), self._runner_of(records.site)
        day = as_day(query.get("day") or records["last_day"] or clock.day_of(now))
        if day.year not in _YEARS:
            raise InputError(f"{day} is out of range. Correct its year.")
        record, hours = day_record(records, day, with_inputs=False), clock.day_ahead_intervals(day)
        first = next((each for each in record["cycles"] if each["stage"] == DAY_AHEAD), None)
        rows = () if runner else records.accounts.ledger(*hours.bounds)
        shown: dict[str, Any] = {
            **_only(record, "name", "mode", "timezone", "currency", "day", "plans"),
            **_only(record, "settlement", "settlement_revisions", "corrections"),
            "start": hours.start,
            "end": hours.end,
            "forecast": _only(
                first and forecast_for(record, first), "intervals", "mean", "q05", "q95"
            ),
            "awards": _only(record["awards"], "intervals", "mw"),
            "gates": [_only(cycle, *_GATE_KEYS) for cycle in record["cycles"]],
            **in_force(records.orders, now),
            "orders": [dict(row) for row in records.orders.between(hours.start - DAY_S, hours.end)],
            "alerts": [dict(row) for row in records.alerts.recent(_ALERTS_SHOWN)],
            # Only a site that runs has more of these.
            **{key: [] for key in ("stages", "resources", "products", "charge")},
            "held_exposure": {},
            "prices": {
                name: [(row["interval_start_utc"], row[f"{name}_price"]) for row in rows]
                for name in ("day_ahead", "real_time")
            },
        }
        if runner:
            market, history = runner.market, runner.history().as_of(now)
            shown["stages"], shown["resources"] = market.clock.stages, market.site.resource_names
            shown["products"] = [ENERGY, *market.products]
            shown["charge"] = [_charge(runner.books, s, history, day) for s in market.site.storage]
            for name in (each for each in shown["prices"] if each in history):
                grid = Intervals(*hours.bounds, history[name].step_s)
                prices = history[name].published_on(grid).tolist()
                shown["prices"][name] = [*zip(grid.starts.tolist(), prices, strict=True)]
            for cycle in records.cycles.held():
                loss = spike_exposure(market, history, _if_approved(runner, cycle, now), now)
                shown["held_exposure"][f"{cycle['stage']} {cycle['day']}"] = loss
        return shown

    def bids(self, query: Query) -> dict[str, Any]:
        """One gate's bids, each with the reasons for its price."""
        records, row = self._records(query), self._cycle(query)
        record = day_record(records, date.fromisoformat(row["day"]), with_inputs=False)
        (*earlier, cycle), runner = revisions_in(record, row.place), self._runner_of(records.site)
        market, history = (runner.market, runner.history()) if runner else (None, None)
        reasons = Reasons(record, cycle, market, history)
        return {
            **_only(cycle, *_GATE_KEYS, "notes", "ran_at", "standing"),
            "earlier": [_only(each, "revision", "status", "delivery") for each in earlier],
            "bids": [bid._asdict() | {"reasons": reasons.of(bid)} for bid in reasons.bids],
        }

    def outlook(self, query: Query) -> dict[str, Any]:
        """Of the bids that wait for approval at one gate."""
        runner, cycle = self._runner(query), self._cycle(query)
        if cycle["status"] != "held":
            raise UnknownError("No bids wait for approval at that gate.")

        def prepare() -> Job:
            issued = map(self._store.document, cycle.decoded("forecasts"))
            targets = [each["target"] for each in issued if each["day"] == cycle["day"]]
            position = _if_approved(runner, cycle, int(self._now()))
            held = position, cycle.gate(runner.clock), cycle.bids, targets
            return partial(held_outlook, runner.market, runner.history(), *held)

        return self._analyst.answer((cycle["folder"], cycle["ran_at"]), prepare)

    def review(self, query: Query) -> dict[str, Any]:
        """Of one settled day."""
        runner, day = self._runner(query), as_day(query.get("day", ""))

        def prepare() -> Job:
            record = recorded(self._store, runner.market, day, day)
            history = runner.history().as_of(int(self._now()))
            return partial(settled_review, runner.market, history, record)

        revision = len(runner.accounts.revisions(day))
        return self._analyst.answer((runner.site.name, day, revision), prepare)

    def order(self, query: Query) -> dict[str, Any]:
        try:
            return dict(self._records(query).orders.get(_number(query, "id")))
        except IndexError:
            raise UnknownError("The site has no such order.") from None

    def place(self, given: dict[str, Any]) -> dict[str, Any]:
        """The order's record, with the daemon's answer if that comes soon enough."""
        records, kind = self._records({"site": str(given.pop("site", ""))}), given.pop("kind", "")
        number = place_order(records, self._folder, str(kind), given, self._now())
        return dict(await_answer(records, number, ANSWER_WAIT_S))

    def plan(self, query: Query) -> dict[str, Any]:
        return plan_and_bids(self._controlled(query).books, int(self._now()))

    def take(self, query: Query, suffix: str, content: bytes) -> dict[str, Any]:
        return take_readings(self._controlled(query), query, suffix, content, int(self._now()))

    def _controlled(self, query: Query) -> SiteRunner:
        if (runner := self._runner_of(self._records(query).site)) is None or runner.books.replay:
            raise UnknownError("The site is not running on the wall clock. Try again when it is.")
        return runner

    def _runner(self, query: Query) -> SiteRunner:
        if (runner := self._runner_of(self._records(query).site)) is None:
            raise UnknownError("The site is not running, so its prices are not at hand.")
        return runner

    def _cycle(self, query: Query) -> CycleRow:
        cycles = self._records(query).cycles
        if (cycle := cycles.get(query.get("stage", ""), _number(query, "start"))) is None:
            raise UnknownError("There is no record of that gate. Give its stage and its start.")
        return cycle

    def _records(self, query: Query) -> SiteRecords:
        if (records := SiteRecords(self._store, query.get("site", ""))).get() is None:
            raise UnknownError("The daemon has no such site. /api/fleet lists them.")
        return records


def _charge(books: Books, storage: Storage, history: History, day: date) -> dict[str, Any]:
    """The plan is to deliver the awards from the charge with which the day opens."""
    accounts, name, step_s = books.accounts, storage.name, books.clock.real_time_step_s
    (start, end), position = books.clock.award_intervals(day).bounds, books.records.position()
    measured, planned = accounts.soc_readings(name, start, end), []
    if not books.is_live:
        rows = (row for row in accounts.ledger(start - step_s, end) if row["resource"] == name)
        measured = [(row["interval_start_utc"] + step_s, row["soc_mwh"]) for row in rows]
    first = next(iter(measured), (0, storage.initial_soc_mwh))
    _, opening_mwh = accounts.last_soc_reading(name, start) or first
    if 0 < start - position.at <= 3 * DAY_S:
        opening_mwh = position.expected_soc_mwh(storage, start, history)
    if (awards := accounts.awards(day)) and (name, ENERGY) in awards.mw:
        own, available = awards.intervals, history.availability(storage, awards.intervals)
        path = follow(storage, opening_mwh, awards.mw_of(name), own.step_hours, available=available)
        instants = range(own.start, own.end + 1, own.step_s)
        planned = list(zip(instants, [opening_mwh, *path.soc_mwh.tolist()], strict=True))
    return {
        "name": name,
        "energy_mwh": storage.energy_mwh,
        "planned": planned,
        "measured": measured,
    }


def _if_approved(runner: SiteRunner, cycle: CycleRow, now: int) -> Position:
    position = runner.books.position(runner.history(), now)
    apply_memory_change(position.memory, cycle.decoded("memory_change"))
    position.submit(cycle.gate(runner.clock), cycle.bids, runner.clock.real_time_step_s)
    return position


def _only(record: Any, *keys: str) -> Any:
    return record and {key: record[key] for key in keys}


def _number(query: Query, key: str) -> int:
    text = query.get(key, "")
    if not (text.isascii() and text.isdigit() and len(text) < 18):
        raise InputError(f"Give {key} as a whole number.")
    return int(text)
