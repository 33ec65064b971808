"""What a site really did over a period, from its meter and its awards."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd

from voltbid.bidding.context import Note
from voltbid.data.readers.misreads import Misread, doubts_among
from voltbid.desk import Desk
from voltbid.errors import InputError
from voltbid.exchange.award_rows import AwardRow, collect_awards
from voltbid.exchange.day_tables import files_at
from voltbid.exchange.market import Market
from voltbid.intervals import format_utc
from voltbid.market.awards import Award, Awards
from voltbid.simulation.ledger import GrowingLedger
from voltbid.simulation.real_day import settle_metered
from voltbid.simulation.result import StrategyRun
from voltbid.simulation.takings import priced
from voltbid.tables.findings import DataFinding, findings_to

# A meter also sees auxiliary load, and an outage may start within an interval.
_MARGIN = 0.1


def metered_run(
    desk: Desk, days: Sequence[date], meter: Path, awards: Path | None, dispatch: Path | None
) -> StrategyRun:
    """The days as they settle. A wrong sign is refused, and other doubts become notes."""
    market, clock, ledger = desk.market, desk.market.clock, GrowingLedger()
    notes: list[Note] = []
    findings: list[DataFinding] = []
    soc_mwh: dict[str, float] = {}
    with findings_to(findings.append):
        won = list(_awards(market, awards, days)) if awards else []
        stretches = [list(each) for _, each in groupby(days, market.rules.real_time_on)]
        for stretch in stretches:
            span = clock.day_ahead_intervals(stretch[0], stretch[-1]).with_step(clock.award_step_s)
            held = Awards.of(stretch[0], span, (a for a in won if span.start <= a.start < span.end))
            # The last stretch refuses a dispatch file if no rule of the period has a use for it.
            is_used = stretch is stretches[-1] or market.rules.interims
            rows = settle_metered(
                market, desk.history, held, meter, soc_mwh, dispatch if is_used else None, notes
            )
            closing = {row.resource: row.soc_mwh for row in rows[-len(desk.site.resource_names) :]}
            soc_mwh = {storage.name: closing[storage.name] for storage in desk.site.storage}
            ledger.add(rows)
    table = ledger.frame()
    findings += _reversed(desk, table, meter)
    # A true meter may run against small awards, but then it seldom also loses on its energy.
    stored = table[table["resource"].isin([storage.name for storage in desk.site.storage])]
    loses = (stored["dispatch_mw"] * stored["real_time_price"]).groupby(
        stored["resource"]
    ).sum() < 0
    found = (Misread(f) if f.check == "meter-sign" and loses.any() else f for f in findings)
    doubts = doubts_among(found, desk.site.checks.silence)
    # One of each kind, since a period's files repeat them day after day.
    notes += (Note("warning", str(each)) for each in {d.check: d for d in doubts[::-1]}.values())
    notes += _beyond_outages(desk, table, days)
    won = priced(market.exchange(desk.history), won)
    return StrategyRun("", table, notes={note: [days[0]] for note in notes}, won=won)


def _reversed(desk: Desk, ledger: pd.DataFrame, meter: Path) -> Iterator[DataFinding]:
    """A store with small losses can fit either way. None gains energy by trading at a loss."""
    for storage in desk.site.storage:
        rows = ledger[ledger["resource"] == storage.name]
        given, taken = rows["dispatch_mw"].clip(lower=0), (-rows["dispatch_mw"]).clip(lower=0)
        gained_mwh = (given - taken).sum() * desk.market.rules.real_time_minutes / 60
        prices = rows["real_time_price"]
        if (
            gained_mwh > storage.energy_mwh
            and given @ prices * taken.sum() < taken @ prices * given.sum()
        ):
            problem = (
                f"{storage.name} gives more energy than it takes, and at lower prices, as if "
                "the sign of its readings were wrong"
            )
            cure = "Write MW to the grid as positive, and charging as negative."
            yield DataFinding("meter-sign", str(meter), problem, cure)


def _beyond_outages(desk: Desk, ledger: pd.DataFrame, days: Sequence[date]) -> Iterator[Note]:
    """Such an outage would be a loss, and execution a gain of the same size."""
    intervals = desk.market.clock.real_time_intervals(days[0], days[-1])
    for storage in desk.site.storage:
        left = desk.history.availability(storage, intervals)
        mw = ledger.loc[ledger["resource"] == storage.name, "dispatch_mw"].to_numpy()
        excess_mw = np.maximum(mw - left.discharge_mw, -mw - left.charge_mw)
        if left.varies and (is_beyond := excess_mw > _MARGIN * storage.power_mw).any():
            first = format_utc(intervals.starts.item(int(is_beyond.argmax())))
            text = (
                f"{storage.name} ran beyond what its outages leave in {is_beyond.sum()} intervals, "
                f"first at {first}. Correct the outages, or the causes are misleading."
            )
            yield Note("warning", text)


def _awards(market: Market, path: Path, days: Sequence[date]) -> Iterator[Award]:
    """Rows of other days are left out. A day without rows was awarded nothing."""
    by_day: dict[date, list[AwardRow]] = defaultdict(list)
    for file in files_at(path):
        for row in _rows(market, file, days, max(by_day, default=days[0])):
            by_day[market.clock.day_of(row.start)].append(row)
    if by_day and not by_day.keys() & {*days}:
        raise InputError(
            f"{path} has awards for {min(by_day)} to {max(by_day)}, and none for {days[0]} to "
            f"{days[-1]}. Give the awards of that period, or leave them out."
        )
    for day in days:
        yield from collect_awards(
            by_day[day], day, market.site, market.clock, market.products
        ).entries


def _rows(market: Market, file: Path, days: Sequence[date], latest: date) -> list[AwardRow]:
    """A market's own format may be readable only for its one day, so the likeliest come first."""
    named, refusals = re.findall(r"\d{4}-\d\d-\d\d", file.name), list[InputError]()
    for day in sorted(days, key=lambda day: (str(day) not in named, day < latest)):
        try:
            return list(market.award_rows(file, day))
        except InputError as refusal:
            if refusals and str(refusal) == str(refusals[0]):
                break  # The day is not the cause.
            refusals.append(refusal)
    raise refusals[0]
