"""``voltbid bid``."""

from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from voltbid.cli.display import say, show_table, warn
from voltbid.cli.parameters import (
    ForecasterName,
    OutFolder,
    Overrides,
    SiteFile,
    Soc,
    StrategyName,
    day_option,
    open_desk,
    parse_instant,
    parse_soc,
)
from voltbid.errors import InputError

if TYPE_CHECKING:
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
    awards: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The day's awards so far.")
    ] = None,
    strategy: StrategyName = None,
    forecaster: ForecasterName = None,
    overrides: Overrides = None,
) -> None:
    """Write the bids for one gate."""
    from voltbid.bidding.one_off import auction_cycle, real_time_cycle
    from voltbid.bidding.planning import plan_files
    from voltbid.market.stages import DAY_AHEAD, REAL_TIME

    if stage != REAL_TIME and (day is None or at):
        raise InputError(
            f"A {stage or DAY_AHEAD} bid needs --day. --at goes with --stage real-time."
        )
    if stage == REAL_TIME and at is None:
        raise InputError("A real-time bid needs the time now. Add --at 2024-06-30T14:00Z.")
    desk = open_desk(site, overrides)
    bidder, soc_mwh = desk.bidder(strategy, forecaster), parse_soc(desk.site, soc)
    if at is not None:
        now = parse_instant(at, desk.market.clock.zone, "--at")
        cycle = real_time_cycle(bidder, desk.history, now, soc_mwh, awards)
        if day not in (None, cycle.gate.day):
            raise InputError(f"The gate after --at {at} is for {cycle.gate.day}. Drop --day {day}.")
    elif day is not None:
        cycle = auction_cycle(bidder, desk.history, day, soc_mwh, stage, awards)
    plan: dict[str, bytes] = {}
    if (
        cycle.gate.stage == DAY_AHEAD
        and desk.market.rules.co_optimises(cycle.gate.day)
        and cycle.position
    ):
        known = desk.history.as_of(cycle.gate.at)
        plan = plan_files(desk.market, cycle.position, known, cycle.gate.day)
    write_and_show(bidder, cycle, out, plan)


def write_and_show(
    bidder: "Bidder", cycle: "Cycle", out: Path, plan: Mapping[str, bytes] | None = None
) -> None:
    from voltbid.output import is_recorded, write_output

    clock, gate = bidder.market.clock, cycle.gate
    paths = write_output(out, {**bidder.files(cycle), **(plan or {})}, (gate.day, gate.stage))
    say(f"{bidder.name}: {gate.stage} bids for {gate.day}, due {clock.local(gate.at):%F %R %Z}")
    rows = [
        (
            f"{clock.local(bid.start):%R %Z}",
            bid.resource,
            bid.sells + ", linked" * bid.is_linked,
            f"{bid.curve.mw[0]:g} at any price"
            if len(bid.curve.mw) == 1
            else ", ".join(f"{mw:g} at {price:g}" for price, mw in zip(*bid.curve, strict=True)),
        )
        for bid in cycle.bids
        if any(bid.curve.mw)
    ]
    if rows:
        show_table(("From", "Resource", "Product", "MW (positive sells)"), rows, text_columns=4)
    else:
        say("It neither buys nor sells.")
    for report in cycle.solves:
        say(f"Solver: {report.status}, gap {report.gap:.2%}")
    for note in cycle.notes:
        (say if note.kind == "info" else warn)(note.text)
    for caveat in bidder.market.caveats(gate):
        warn(caveat)
    for path in sorted((*out.glob("*.xml"), *out.glob("*.json"))):
        if not is_recorded(path):
            warn(f"{path} is not Voltbid's, or was changed. Do not submit it by mistake.")
    say(f"Wrote {', '.join(map(str, paths))}")
