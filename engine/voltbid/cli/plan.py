"""``voltbid plan``."""

from pathlib import Path
from typing import Annotated

import typer

from voltbid.cli.display import say, show_table, warn
from voltbid.cli.parameters import (
    Day,
    OutFolder,
    Overrides,
    SiteFile,
    Soc,
    StrategyName,
    open_desk,
    parse_soc,
)
from voltbid.errors import InputError


def plan(
    site: SiteFile,
    day: Day,
    out: OutFolder,
    awards: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The day's awards, once they are known.")
    ] = None,
    soc: Soc = None,
    overrides: Overrides = None,
    strategy: StrategyName = None,
) -> None:
    """Write the operating plan from a day on, in a market that takes one."""
    from voltbid.bidding.context import Context
    from voltbid.bidding.planning import operating_plans, plan_files
    from voltbid.bidding.position import Position
    from voltbid.exchange.feasibility import check_deliverable
    from voltbid.output import write_output

    desk = open_desk(site, overrides)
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
    say(f"Wrote {', '.join(map(str, paths))}")
