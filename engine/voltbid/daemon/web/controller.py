"""The routes of a site's own controller: it posts its readings, and asks what it is to do."""

import csv
import json
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from voltbid.daemon.accounts.books import Books
from voltbid.daemon.site_runner import SiteRunner
from voltbid.daemon.state.codec import sha256
from voltbid.daemon.state.standing import StandingOffer
from voltbid.daemon.worker import PLAN_CSV
from voltbid.errors import InputError
from voltbid.intervals import DAY_S, format_utc
from voltbid.market.bids import Bid
from voltbid.market.stages import REAL_TIME
from voltbid.output import safe_csv_text, safe_file_name, write_files
from voltbid.settings import suggest
from voltbid.tables.document import read_table

SUFFIXES = {"text/csv": ".csv", "application/json": ".json", "application/toml": ".toml"}
_KINDS = ("soc", "meter", "outages")
_LONGEST_NAME = 100


def take_readings(
    site: SiteRunner, query: Mapping[str, str], suffix: str, content: bytes, now: int
) -> dict[str, Any]:
    """As a file of the inbox's folder ``kind``. Charge readings may be set aside one by one."""
    if (kind := query.get("kind", "")) not in _KINDS:
        raise InputError(f"There is no kind {kind!r} of readings. {suggest(kind, _KINDS)}")
    name = safe_file_name(query.get("name", ""))
    if len(name) > _LONGEST_NAME:
        raise InputError(f"A name may have {_LONGEST_NAME} plain characters. Shorten it.")
    before = {*map(tuple, site.accounts.doubtful_readings(since=now - 1))}
    name = name.removesuffix(suffix) or f"posted{_coverage(kind, suffix, content)}"
    site.receive(kind, name + suffix, content)
    doubts = (row for row in site.accounts.doubtful_readings(since=now) if tuple(row) not in before)
    return {"kind": kind, "set_aside": [row["why"] for row in doubts]}


def _coverage(kind: str, suffix: str, content: bytes) -> str:
    """Meter files add up, so a post for the same rows must get the same name, to correct them."""
    with tempfile.TemporaryDirectory() as folder, suppress(InputError):
        if kind == "meter":
            table = read_table(write_files(Path(folder), {f"posted{suffix}": content})[0])
            names = table.texts(column) if (column := table.find("resource")) else ()
            rows = sorted(table.times("interval_start_utc").tolist()), sorted(names)
            return f"-{sha256(json.dumps(rows).encode())[:16]}"
    return ""  # Whatever is wrong is said when it is taken.


def plan_and_bids(books: Books, now: int) -> dict[str, Any]:
    """From the present interval to the end of tomorrow: the plan, the awards, and what stands."""
    plan, awards, bids = [], [], list[StandingOffer]()
    resources = {safe_csv_text(name): name for name in books.site.resource_names}
    for day in (days := books.days(now)):
        path = books.outbox.root / books.outbox.day_folder(day) / "plan" / PLAN_CSV
        with suppress(FileNotFoundError), path.open(encoding="utf-8", newline="") as file:
            plan += [
                row
                | {key: float(row[key]) if row[key] else None for key in ("planned_mw", "soc_mwh")}
                | {"resource": resources.get(row["resource"], row["resource"])}
                for row in csv.DictReader(file)
                if row["interval_end_utc"] > format_utc(now)
            ]
        won = books.accounts.awards(day)
        awards += [
            _period(each) | {"auction": each.auction, "product": each.product, "mw": each.mw}
            for each in (won.entries if won else ())
            if each.mw and each.end > now
        ]
        bids += books.dispatchable(day, now) or ()
    if books.dispatchable(days[0], now) is None:
        for cycle in books.records.cycles.still_open(REAL_TIME, now - DAY_S):
            if cycle["period_end"] > now:
                bids += books.records.standing.of(*cycle.place)
    return {
        "site": books.site.name,
        "now": format_utc(now),
        "is_paused": bool(books.records["paused"]),
        "plan": plan,
        "awards": awards,
        "bids": [_bid(offer.bid) | {"state": offer.state} for offer in bids],
    }


def _period(entry: Any) -> dict[str, Any]:
    return {
        "interval_start_utc": format_utc(entry.start),
        "interval_end_utc": format_utc(entry.end),
        "resource": entry.resource,
    }


def _bid(bid: Bid) -> dict[str, Any]:
    points = [{"mw": mw, "price": price} for price, mw in zip(*bid.curve, strict=True)]
    return _period(bid) | {"product": bid.sells, "linked": bid.is_linked, "points": points}
