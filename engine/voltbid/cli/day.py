"""One day by hand: ``voltbid bid``, ``plan`` and ``settle``."""

from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from voltbid.cli.display import say, say_written, show_frame, show_table, warn
from voltbid.cli.parameters import (
    AwardFiles,
    Day,
    Dispatch,
    ForecasterName,
    Meter,
    OutFolder,
    Overrides,
    SiteFile,
    Soc,
    StrategyName,
    day_option,
    file_option,
    open_desk,
    parse_instant,
    parse_soc,
)
from voltbid.errors import InputError
from voltbid.formatting import trading_bids
from voltbid.output import is_recorded, write_output

if TYPE_CHECKING:
    import pandas as pd

    from voltbid.bidding.cycle import Bidder, Cycle


def bid(
    site: SiteFile,
    out: OutFolder,
    day: Annotated[date | None, day_option("--day", "The local delivery day.")] = None,
    stage: Annotated[
        str | None,
        typer.Option(help="real-time, or an auction. By default day-ahead, or else the first."),
    ] = None,
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help="Real time: bid for the next open gate.")
    ] = None,
    soc: Soc = None,
    awards: AwardFiles = None,
    strategy: StrategyName = None,
    forecaster: ForecasterName = None,
    overrides: Overrides = None,
    bands: Annotated[Path | None, file_option("Real time: the day's bands.csv.")] = None,
) -> None:
    """Write the bids for one gate."""
    from voltbid.bidding.one_off import auction_cycle, real_time_cycle
    from voltbid.bidding.planning import plan_files
    from voltbid.market.stages import DAY_AHEAD, REAL_TIME

    if stage != REAL_TIME and (day is None or at or bands):
        raise InputError(
            f"A {stage or DAY_AHEAD} bid needs --day. --at goes with --stage real-time, as "
            "does --bands."
        )
    if stage == REAL_TIME and at is None:
        raise InputError("A real-time bid needs the time now. Add --at 2024-06-30T14:00Z.")
    desk = open_desk(site, overrides, strategy, forecaster)
    bidder, soc_mwh = desk.bidder(strategy, forecaster), parse_soc(desk.site, soc)
    if at is not None:
        now = parse_instant(at, desk.market.clock.zone, "--at")
        cycle = real_time_cycle(bidder, desk.history, now, soc_mwh, awards, bands)
        if day not in (None, cycle.gate.day):
            raise InputError(f"The gate after --at {at} is for {cycle.gate.day}. Drop --day {day}.")
    elif day is not None:
        cycle = auction_cycle(bidder, desk.history, day, soc_mwh, stage, awards)
    gate, files = cycle.gate, bidder.files(cycle)
    takes_offers = desk.market.rules.real_time_on(gate.day).standing_offers
    if gate.stage == DAY_AHEAD and takes_offers and cycle.position:
        files |= plan_files(desk.market, cycle.position, desk.history.as_of(gate.at), gate.day)
    paths = write_output(out, files, (gate.day, gate.stage))
    _show_bids(bidder, cycle)
    for path in sorted((*out.glob("*.xml"), *out.glob("*.json"))):
        if not is_recorded(path):
            warn(f"{path} is not Voltbid's, or was changed. Do not submit it by mistake.")
    say_written(paths)


def _show_bids(bidder: "Bidder", cycle: "Cycle") -> None:
    clock, gate = bidder.market.clock, cycle.gate
    say(f"{bidder.name}: {gate.stage} bids for {gate.day}, due {clock.local(gate.at):%F %R %Z}")
    if len(table := trading_bids(cycle.bids, clock.local)):
        show_frame(table, labels=4)
    else:
        say("It neither buys nor sells.")
    for report in cycle.solves:
        say(f"Solver: {report.status}, gap {report.gap:.2%}")
    for note in cycle.notes:
        (say if note.kind == "info" else warn)(f"{note.text.removesuffix('.')}.")
    for caveat in bidder.market.caveats(gate):
        warn(caveat)


def plan(
    site: SiteFile,
    day: Day,
    out: OutFolder,
    awards: AwardFiles = None,
    soc: Soc = None,
    overrides: Overrides = None,
    strategy: StrategyName = None,
) -> None:
    """Write the operating plan from a day on, in a market that takes one."""
    from voltbid.bidding.context import Context
    from voltbid.bidding.planning import operating_plans, plan_files
    from voltbid.bidding.position import Position
    from voltbid.exchange.feasibility import check_deliverable

    desk = open_desk(site, overrides, strategy)
    market, clock, storages = desk.market, desk.market.clock, desk.site.storage
    position = Position.opening(desk.site, clock.day_start(day), parse_soc(desk.site, soc))
    bidder, gate = desk.bidder(strategy), clock.day_ahead_gate(day)
    # Later prices are hidden, but every outage that the owner has declared counts.
    outages = (notice._replace(known_at=0) for notice in desk.history.outages)
    history = desk.history.with_outages(outages).as_of(position.at if awards else gate.at)
    bidder.intend(Context(market.site, gate, history, position, bidder.issuer))
    if awards:
        position.awards[day] = market.read_awards(awards, day)
    [planned] = operating_plans(market, position, history, day, 1)
    check_deliverable(desk.site, planned.awards, awards, position.soc_mwh, planned.mw)
    if not (files := plan_files(market, position, history, day)):
        reasons = market.caveats(gate)
        problem = f"{site}: market {desk.site.market.name!r} has no operating plan for this site."
        raise InputError(" ".join((problem, *(reasons or ["Submit the files of `voltbid bid`."]))))
    paths = write_output(out, files, (day, "plan"))
    rows = [
        (
            f"{clock.local(start):%R %Z}",
            storage.name,
            f"{planned.awards.mw_at(start, storage.name):g}",
            f"{planned.mw[storage.name][index]:z.1f}",
            f"{planned.soc_mwh[storage.name][index]:,.1f}",
        )
        for storage in storages
        for index, start in enumerate(planned.awards.intervals.starts.tolist())
    ]
    later = market.rules.plan_days - 1
    say(f"Operating plan for {day}" + f", and for the {later} days after it" * (later > 1))
    headings = "From", "Storage", "Awarded MW", "Planned MW", "Charge at the start, MWh"
    show_table(headings, rows, text_columns=2)
    if not awards:
        warn("This plan holds no awards. After the results, write it again with --awards.")
    say_written(paths)


def settle(
    site: SiteFile,
    day: Day,
    awards: AwardFiles = None,
    meter: Meter = None,
    strategy: Annotated[
        str | None, typer.Option(help="Without --meter: simulate this strategy in real time.")
    ] = None,
    soc: Soc = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where ledger.csv is written.")
    ] = None,
    overrides: Overrides = None,
    dispatch: Dispatch = None,
) -> None:
    """Settle a real day from its awards."""
    from voltbid.bidding.context import Note
    from voltbid.exchange.feasibility import check_deliverable
    from voltbid.market.awards import Awards
    from voltbid.simulation.ledger import ledger_csv, ledger_frame
    from voltbid.simulation.real_day import settle_metered, settle_simulated

    if meter and strategy:
        raise InputError("--meter gives the real output, and --strategy simulates it. Drop one.")
    if dispatch and not meter:
        raise InputError("--dispatch is settled against the real output. Add --meter.")
    desk = open_desk(site, overrides, strategy)
    market, soc_mwh = desk.market, parse_soc(desk.site, soc)
    if awards:
        awarded = market.read_awards(awards, day)
    elif market.clock.auctions:
        raise InputError("Give the day's awards with --awards.")
    elif meter or strategy:
        awarded = Awards(day, market.clock.award_intervals(day))
    else:
        raise InputError("This market has no awards to settle. Give the real output with --meter.")
    notes: list[Note] = []
    if meter:
        rows = settle_metered(market, desk.history, awarded, meter, soc_mwh, dispatch, notes)
        basis = "Output is as metered, and reserves are paid as held, outages apart."
        if market.rules.real_time_on(day).reserves:
            basis = "Output is as metered."
    else:
        if not strategy:
            check_deliverable(desk.site, awarded, awards, soc_mwh)
        bidder = desk.bidder(strategy) if strategy else None
        rows, notes = settle_simulated(market, desk.history, awarded, soc_mwh, bidder)
        follows = f"{strategy}'s real-time bids" if strategy else "the awards"
        basis = f"Output is simulated: it follows {follows}. Give the real output with --meter."
    for note in notes:
        (say if note.kind == "info" else warn)(f"{note.text.removesuffix('.')}.")
    ledger = ledger_frame(rows)
    say(f"{desk.site.name}, {day}, in {market.rules.currency}")
    _show_ledger(ledger, market.rules.real_time_minutes / 60)
    say(basis)
    is_storage = ledger["resource"].isin([storage.name for storage in desk.site.storage])
    if ledger.loc[is_storage, "shortfall_mw"].max() > 1e-6:
        warn("The storage fell short, and the rest settled in real time. Is --soc right?")
    if out:
        say_written(write_output(out, {"ledger.csv": ledger_csv(ledger)}))


def _show_ledger(ledger: "pd.DataFrame", hours: float) -> None:
    from voltbid.simulation.ledger import SIGNS

    figures = ledger[["profit"]].set_axis(["Profit"], axis="columns")
    for column in (each for each in SIGNS if ledger[each].any()):
        figures[f"  {column.replace('_', ' ')}"] = SIGNS[column] * ledger[column]
    for label, mw in (
        ("Sold day-ahead", ledger["day_ahead_mw"]),
        ("Bought day-ahead", -ledger["day_ahead_mw"]),
        ("Given to the grid", ledger["dispatch_mw"]),
        ("Taken from the grid", -ledger["dispatch_mw"]),
        ("Shortfall", ledger["shortfall_mw"]),
    ):
        figures[f"{label}, MWh"] = mw.clip(lower=0) * hours
    table = figures.groupby(ledger["resource"], sort=False).sum().T.rename_axis("")
    if len(table.columns) > 1:
        table.insert(len(table.columns), "Site", table.sum(axis="columns"), allow_duplicates=True)
    show_frame(table.map("{:z,.2f}".format))
