"""A synthetic live site, with mocks for its market and a simulated battery for its telemetry."""

import json
import math
import os
import pkgutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from datetime import date
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from voltbid.daemon.fleet import Fleet
from voltbid.daemon.site_runner import SiteRunner
from voltbid.daemon.timetable import POLL_S, Timetable
from voltbid.data.synthetic import synthetic_tables
from voltbid.delivery.mock import MockService
from voltbid.desk import Desk
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.intervals import format_utc
from voltbid.market.clock import days_between
from voltbid.output import csv_bytes, write_files
from voltbid.plugins.registry import Registry
from voltbid.simulation.ledger import ledger_frame
from voltbid.simulation.simulator import Simulator
from voltbid.site.file import site_template

_SETTINGS = '\n[forecast]\nname = "recent-days"\n\n[daemon]\nmode = "live"\nquiet_s = 0\n'
_AWARDED = "real_time_mw:"


class Rehearsal(NamedTuple):
    site: Path
    mocks: Mapping[str, MockService]
    """By the name of the delivery that reaches each."""


@contextmanager
def rehearsal(
    market: str, folder: Path, first_day: date, last_day: date, now: Callable[[], float]
) -> Iterator[Rehearsal]:
    """The site has prices for these days. Meanwhile the environment holds the mocks' secrets."""
    registry, site = Registry(), folder / "site.toml"
    plugin, deliveries = registry.load("markets", market), registry.load_all("deliveries")
    kinds = {n: each.mock for n, each in deliveries.items() if issubclass(plugin, each.serves)}
    if not any(kinds.values()):
        raise InputError(f"Market {market!r} has no mock. Try ercot, germany, nem or nordpool.")
    with ExitStack() as stack:
        price = _prices_of(site)
        mocks: dict[str, MockService] = {
            name: stack.enter_context(pkgutil.resolve_name(path)(folder / name, now, price))
            for name, path in kinds.items()
            if path
        }
        tables = _with_reserves(synthetic_tables(plugin, first_day, last_day), plugin.defaults)
        data, has_auctions = {key: f"{key}.csv" for key in tables}, "auctions" in plugin.defaults
        keys = "".join(_toml(mock.market_keys) for mock in mocks.values())
        text = site_template(market, None, None, has_auctions, data, keys) + _SETTINGS
        for name, mock in mocks.items():
            text += f"\n[[daemon.delivery]]\n{_toml({'name': name, **mock.settings()})}"
            os.environ.update(mock.environment)
            for variable in mock.environment:
                stack.callback(os.environ.pop, variable, None)
        files = {data[key]: csv_bytes(table) for key, table in tables.items()}
        write_files(folder, files | {site.name: f'name = "Synthetic {market}"\n{text}'.encode()})
        yield Rehearsal(site, mocks)


def moments(market: Market, start: int, end: int) -> list[int]:
    """When a site has something to do: as its cycles fall due, and just after each result."""
    clock, timetable = market.clock, Timetable(market.clock, market.site.daemon, None)
    found = {start}
    for stage in clock.stages:
        due = map(timetable.starts_at, timetable.gates(stage, start))
        found.update(takewhile(lambda at: at < end, due))
    for day in days_between(clock.day_of(start), clock.day_of(end + 86400)):
        found.update(clock.results_time(day, name) + POLL_S for name in clock.auctions)
    return sorted(at for at in found if start <= at < end)


def post_readings(fleet: Fleet) -> None:
    """For each live site, those of a battery that has followed its bids and awards until now."""
    for runner in list(fleet.runners.values()):
        if runner.books.is_live:
            _post_readings(runner, int(fleet.services.now()))


def _post_readings(runner: SiteRunner, now: int) -> None:
    books, clock = runner.books, runner.market.clock
    position = books.records.position()
    position.open_bids = {}
    rows = Simulator(runner.market, runner.history(), position).advance(now)
    # The first day is never whole, and so is never settled.
    first_day = date.fromisoformat(books.records["first_day"])
    if whole := [row for row in rows if clock.day_of(row.interval_start_utc) > first_day]:
        ledger = ledger_frame(whole)
        mw = ledger["dispatch_mw"]
        reserves = ledger.filter(like=_AWARDED).fillna(0)
        meter = ledger[["interval_start_utc", "resource"]].assign(mw=mw, set_point_mw=mw)
        meter = meter.join(reserves.rename(columns=lambda name: name.removeprefix(_AWARDED)))
        runner.receive("meter", f"{whole[0].interval_start_utc}.csv", csv_bytes(meter))
    if rows or books.unread_storages():
        charge = pd.DataFrame(position.soc_mwh.items(), columns=["resource", "soc_mwh"])
        runner.receive("soc", "soc.csv", csv_bytes(charge.assign(time_utc=format_utc(position.at))))


def _with_reserves(tables: Mapping[str, Any], rules: Mapping[str, Any]) -> dict[str, Any]:
    """Where a market sells reserves beside energy, their prices are shares of energy's."""
    names = [dict(product)["name"] for product in rules.get("reserve_products", ())]
    if not names or "reserve_prices" in tables or "day_ahead_prices" not in tables:
        return dict(tables)
    return dict(tables) | {
        reserves: pd.DataFrame(
            {name: tables[energy]["price"].clip(0) * share / n for n, name in enumerate(names, 1)}
        ).round(2)
        for reserves, energy, share in (
            ("reserve_prices", "day_ahead_prices", 0.2),
            ("real_time_reserve_prices", "real_time_prices", 0.1),
        )
    }


def _prices_of(site: Path) -> Callable[[str, str, int], float]:
    """The site's own, at which its mocks clear. They are read when the first is wanted."""
    desk = cache(lambda: Desk.open(site))

    @cache
    def published(stage: str, product: str, day: date) -> dict[int, float]:
        market = desk().market
        if stage not in market.clock.auctions:
            return {}
        return market.exchange(desk().history).period_prices(stage, product, day)

    def price(stage: str, product: str, start: int) -> float:
        return published(stage, product, desk().market.clock.day_of(start)).get(start, math.nan)

    return price


def _toml(keys: Mapping[str, Any]) -> str:
    return "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
