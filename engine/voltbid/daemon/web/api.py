"""What the JSON routes answer. Nothing here knows of HTTP."""

import json
import sqlite3
from collections.abc import Callable, Mapping
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from voltbid.bidding.position import Position
from voltbid.bidding.stress.exposure import spike_exposure
from voltbid.daemon.monitoring.day_record import day_record, forecast_for, recorded_clock
from voltbid.daemon.monitoring.health import fleet_status
from voltbid.daemon.orders.in_force import in_force
from voltbid.daemon.orders.placing import await_answer, place_order
from voltbid.daemon.reviewing import recorded
from voltbid.daemon.state.codec import apply_memory_change
from voltbid.daemon.state.site_records import AccountRecords, CycleRecords, OrderRecords, SiteRecord
from voltbid.daemon.state.store import Store
from voltbid.daemon.web.analyses import Analyst, Job, held_outlook, settled_review
from voltbid.daemon.web.controller import ControlledSite, plan_and_bids, take_readings
from voltbid.daemon.web.reasons import Reasons
from voltbid.data.history import History
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.intervals import DAY_S, Intervals
from voltbid.market.bids import Bid, decode_bids
from voltbid.market.clock import Gate, as_day
from voltbid.market.stages import DAY_AHEAD
from voltbid.physics.storage import follow

ANSWER_WAIT_S = 5.0
_ALERTS_SHOWN = 20
_YEARS = range(1971, 9000)
_GATE_KEYS = ("stage", "period_start", "period_end", "gate_at", "status", "strategy", "cause")


class RunningSite(ControlledSite, Protocol):
    market: Market

    def history(self) -> History: ...


class UnknownError(InputError):
    """The site, gate or order that was asked for does not exist."""


class Api:
    def __init__(
        self,
        store: Store,
        folder: Path,
        running: Callable[[str], RunningSite | None],
        now: Callable[[], float],
    ) -> None:
        self._store, self._folder, self._running, self._now = store, folder, running, now
        self._analyst = Analyst()

    def fleet(self) -> dict[str, Any]:
        return fleet_status(self._store, True, self._now())

    def site(self, query: Mapping[str, str]) -> dict[str, Any]:
        """One day of one site: by default today, or else its last day."""
        site, store, now = self._site(query), self._store, self._now()
        name, clock = site["name"], recorded_clock(store, site)
        day = as_day(query.get("day") or site["last_day"] or clock.day_of(int(now)))
        if day.year not in _YEARS:
            raise InputError(f"{day} is out of range. Correct its year.")
        record, running = day_record(store, site, day, with_inputs=False), self._running(name)
        start, end = clock.day_ahead_intervals(day).bounds
        ledger = AccountRecords(store, name).ledger(start, end)
        first = next((each for each in record["cycles"] if each["stage"] == DAY_AHEAD), None)
        forecast = first and forecast_for(record, first)
        market = running and running.market
        return {
            **{key: record[key] for key in ("name", "mode", "timezone", "currency", "day")},
            **{key: record[key] for key in ("settlement", "settlement_revisions", "corrections")},
            "plans": record["plans"],
            "start": start,
            "end": end,
            "stages": market.clock.stages if market else [],
            "resources": market.site.resource_names if market else [],
            "products": ["energy", *market.products] if market else [],
            "prices": _prices(running, ledger, start, end, int(now)),
            "forecast": forecast and {k: forecast[k] for k in ("intervals", "mean", "q05", "q95")},
            "awards": record["awards"] and {k: record["awards"][k] for k in ("intervals", "mw")},
            "charge": self._charge(running, record, ledger, day) if running else [],
            "gates": [
                {key: cycle[key] for key in (*_GATE_KEYS, "revision", "delivery")}
                for cycle in record["cycles"]
            ],
            "held_exposure": {
                f"{cycle['stage']} {cycle['day']}": spike_exposure(
                    *_approved(running, cycle, now)[:3], int(now)
                )
                for cycle in CycleRecords(store, name).held()
                if running
            },
            **in_force(store, name, now),
            "orders": [dict(row) for row in OrderRecords(store, name).between(start - DAY_S, end)],
            "alerts": [dict(row) for row in store.recent_alerts(name, _ALERTS_SHOWN)],
        }

    def bids(self, query: Mapping[str, str]) -> dict[str, Any]:
        """One gate's bids, each with the reasons for its price."""
        site, row = self._site(query), self._cycle(query)
        record = day_record(self._store, site, date.fromisoformat(row["day"]), with_inputs=False)
        *earlier, cycle = (
            each
            for each in (*record["earlier_cycles"], *record["cycles"])
            if (each["stage"], each["period_start"]) == (row["stage"], row["period_start"])
        )
        running = self._running(site["name"])
        market, history = (running.market, running.history()) if running else (None, None)
        reasons = Reasons(record, cycle, market, history)
        return {
            **{key: cycle[key] for key in (*_GATE_KEYS, "revision", "delivery", "notes", "ran_at")},
            "standing": cycle["standing"],
            "earlier": [
                {key: e[key] for key in ("revision", "status", "delivery")} for e in earlier
            ],
            "bids": [bid._asdict() | {"reasons": reasons.of(bid)} for bid in reasons.bids],
        }

    def outlook(self, query: Mapping[str, str]) -> dict[str, Any]:
        """Of the bids that wait for approval at one gate."""
        running, cycle = self._analysed(query), self._cycle(query)
        if cycle["status"] != "held":
            raise UnknownError("No bids wait for approval at that gate.")

        def prepare() -> Job:
            issued = map(self._store.document, json.loads(cycle["forecasts"]))
            targets = [each["target"] for each in issued if each["day"] == cycle["day"]]
            return partial(held_outlook, *_approved(running, cycle, self._now()), targets)

        return self._analyst.answer(
            tuple(cycle[key] for key in ("site", "folder", "ran_at")), prepare
        )

    def review(self, query: Mapping[str, str]) -> dict[str, Any]:
        """Of one settled day."""
        running, day = self._analysed(query), as_day(query.get("day", ""))
        market, revisions = running.market, running.books.records.revisions(day)

        def prepare() -> Job:
            record = recorded(self._store, market, day, day)
            return partial(
                settled_review, market, running.history().as_of(int(self._now())), record
            )

        return self._analyst.answer((market.site.name, day, len(revisions)), prepare)

    def order(self, query: Mapping[str, str]) -> dict[str, Any]:
        try:
            return dict(
                OrderRecords(self._store, self._site(query)["name"]).get(_number(query, "id"))
            )
        except IndexError:
            raise UnknownError("The site has no such order.") from None

    def place(self, given: dict[str, Any]) -> dict[str, Any]:
        """The order's record, with the daemon's answer if that comes soon enough."""
        name = self._site({"site": str(given.pop("site", ""))})["name"]
        kind = str(given.pop("kind", ""))
        number = place_order(self._store, self._folder, name, kind, given, self._now())
        return dict(await_answer(self._store, name, number, ANSWER_WAIT_S))

    def plan(self, query: Mapping[str, str]) -> dict[str, Any]:
        return plan_and_bids(self._controlled(query), int(self._now()))

    def take(self, query: Mapping[str, str], suffix: str, content: bytes) -> dict[str, Any]:
        return take_readings(self._controlled(query), query, suffix, content, int(self._now()))

    def _controlled(self, query: Mapping[str, str]) -> RunningSite:
        running = self._running(self._site(query)["name"])
        if running is None or running.books.is_replay:
            raise UnknownError("The site is not running on the wall clock. Try again when it is.")
        return running

    def _analysed(self, query: Mapping[str, str]) -> RunningSite:
        if (running := self._running(self._site(query)["name"])) is None:
            raise UnknownError("The site is not running, so its prices are not at hand.")
        return running

    def _cycle(self, query: Mapping[str, str]) -> sqlite3.Row:
        records = CycleRecords(self._store, self._site(query)["name"])
        if (row := records.get(query.get("stage", ""), _number(query, "start"))) is None:
            raise UnknownError("There is no record of that gate. Give its stage and its start.")
        return row

    def _site(self, query: Mapping[str, str]) -> sqlite3.Row:
        if (site := SiteRecord(self._store, query.get("site", "")).get()) is None:
            raise UnknownError("The daemon has no such site. /api/fleet lists them.")
        return site

    def _charge(
        self, running: RunningSite, record: dict[str, Any], ledger: list[dict[str, Any]], day: date
    ) -> list[dict[str, Any]]:
        """The plan is to deliver the awards from the charge with which the day opens."""
        market, history = running.market, running.history().as_of(int(self._now()))
        accounts, intervals = (
            AccountRecords(self._store, record["name"]),
            market.clock.award_intervals(day),
        )
        position, step_s = self._store.position(record["name"]), market.clock.real_time_step_s
        awarded = {
            name: mw
            for name, sold, mw in (record["awards"] or {"mw": ()})["mw"]
            if sold == "energy"
        }
        before = accounts.ledger(intervals.start - step_s, intervals.start)
        charges = []
        for storage in market.site.storage:
            name = storage.name
            if record["mode"] == "live":
                measured = accounts.soc_readings(name, intervals.start, intervals.end)
                opening = accounts.last_soc_reading(name, intervals.start)
            else:
                rows = (row for row in (*before, *ledger) if row["resource"] == name)
                measured = [(row["interval_start_utc"] + step_s, row["soc_mwh"]) for row in rows]
                opening = None
            opening_mwh = (opening or next(iter(measured), (0, storage.initial_soc_mwh)))[1]
            if 0 < intervals.start - position.at <= 3 * DAY_S:
                opening_mwh = position.expected_soc_mwh(storage, intervals.start, history)
            planned = []
            if name in awarded:
                own = Intervals(*record["awards"]["intervals"])
                available = history.availability(storage, own)
                path = follow(
                    storage, opening_mwh, awarded[name], own.step_hours, available=available
                )
                instants = range(own.start, own.end + 1, own.step_s)
                planned = list(zip(instants, [opening_mwh, *path.soc_mwh.tolist()], strict=True))
            charges.append(
                {
                    "name": name,
                    "energy_mwh": storage.energy_mwh,
                    "planned": planned,
                    "measured": measured,
                }
            )
        return charges


def _approved(
    running: RunningSite, cycle: sqlite3.Row, now: float
) -> tuple[Market, History, Position, Gate, tuple[Bid, ...]]:
    """With the position that the site would have if the held ``cycle`` were approved."""
    history, clock = running.history(), running.market.clock
    position, bids = (
        running.books.position(history, int(now)),
        decode_bids(json.loads(cycle["bids"])),
    )
    gate = clock.auction_gate(cycle["stage"], date.fromisoformat(cycle["day"]))
    if change := json.loads(cycle["memory_change"]):
        apply_memory_change(position.memory, change)
    position.submit(gate, bids, clock.real_time_step_s)
    return running.market, history, position, gate, bids


def _prices(
    running: RunningSite | None, ledger: list[dict[str, Any]], start: int, end: int, now: int
) -> dict[str, list[tuple[int, float]]]:
    """Each price with its interval's start, as far as it has been published."""
    names = ("day_ahead", "real_time")
    if running is None:
        return {
            n: [(row["interval_start_utc"], row[f"{n}_price"]) for row in ledger] for n in names
        }
    history = running.history().as_of(now)
    prices: dict[str, list[tuple[int, float]]] = {name: [] for name in names}
    for name in (each for each in names if each in history):
        grid = Intervals(start, end, history[name].step_s)
        prices[name] = list(
            zip(grid.starts.tolist(), history[name].published_on(grid).tolist(), strict=True)
        )
    return prices


def _number(query: Mapping[str, str], key: str) -> int:
    text = query.get(key, "")
    if not (text.isascii() and text.isdigit() and len(text) < 18):
        raise InputError(f"Give {key} as a whole number.")
    return int(text)
