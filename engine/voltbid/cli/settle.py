"""``voltbid settle``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from voltbid.cli.display import say, show_table, warn
from voltbid.cli.parameters import Day, Overrides, SiteFile, Soc, open_desk, parse_soc
from voltbid.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def settle(
    site: SiteFile,
    day: Day,
    awards: Annotated[
        Path, typer.Option(metavar="FILE", help="The day's awards: a file, or a folder of them.")
    ],
    meter: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The MW that each storage really gave.")
    ] = None,
    strategy: Annotated[
        str | None, typer.Option(help="Without --meter: simulate this strategy in real time.")
    ] = None,
    soc: Soc = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where ledger.csv is written.")
    ] = None,
    overrides: Overrides = None,
    dispatch: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="With --meter: set points and real-time reserve awards."),
    ] = None,
) -> None:
    """Settle a real day from its awards."""
    from voltbid.bidding.context import Note
    from voltbid.exchange.feasibility import check_deliverable
    from voltbid.output import write_output
    from voltbid.simulation.ledger import ledger_csv, ledger_frame
    from voltbid.simulation.real_day import settle_metered, settle_simulated

    if meter and strategy:
        raise InputError("--meter gives the real output, and --strategy simulates it. Drop one.")
    if dispatch and not meter:
        raise InputError("--dispatch is settled against the real output. Add --meter.")
    desk = open_desk(site, overrides)
    market, soc_mwh = desk.market, parse_soc(desk.site, soc)
    awarded = market.read_awards(awards, day)
    notes: list[Note] = []
    if meter:
        rows = settle_metered(market, desk.history, awarded, meter, soc_mwh, dispatch, notes)
        basis = "Output is as metered, and reserves are paid as held, outages apart."
        if market.rules.co_optimises(day):
            basis = "Output is as metered."
    else:
        if not strategy:
            check_deliverable(desk.site, awarded, awards, soc_mwh)
        bidder = desk.bidder(strategy) if strategy else None
        rows, notes = settle_simulated(market, desk.history, awarded, soc_mwh, bidder)
        follows = f"{strategy}'s real-time bids" if strategy else "the awards"
        basis = f"Output is simulated: it follows {follows}. Give the real output with --meter."
    for note in notes:
        (say if note.kind == "info" else warn)(note.text)
    ledger = ledger_frame(rows)
    say(f"{desk.site.name}, {day}, in {market.rules.currency}")
    _show(ledger, market.rules.real_time_minutes / 60)
    say(basis)
    is_storage = ledger["resource"].isin([storage.name for storage in desk.site.storage])
    if ledger.loc[is_storage, "shortfall_mw"].max() > 1e-6:
        warn("The storage fell short, and the rest settled in real time. Is --soc right?")
    if out:
        say(f"Wrote {write_output(out, {'ledger.csv': ledger_csv(ledger)})[0]}")


def _show(ledger: "pd.DataFrame", hours: float) -> None:
    from voltbid.simulation.ledger import COSTS, REVENUES

    figures = {"Profit": ledger["profit"]}
    for columns, sign in ((REVENUES, 1), (COSTS, -1)):
        figures |= {
            f"  {c.replace('_', ' ')}": sign * ledger[c] for c in columns if ledger[c].any()
        }
    for label, mw in (
        ("Sold day-ahead", ledger["day_ahead_mw"]),
        ("Bought day-ahead", -ledger["day_ahead_mw"]),
        ("Given to the grid", ledger["dispatch_mw"]),
        ("Taken from the grid", -ledger["dispatch_mw"]),
        ("Shortfall", ledger["shortfall_mw"]),
    ):
        figures[f"{label}, MWh"] = mw.clip(lower=0) * hours
    resources = list(ledger["resource"].unique())
    has_total = len(resources) > 1
    rows = []
    for label, values in figures.items():
        sums = [values[ledger["resource"] == name].sum() for name in resources]
        sums += [sum(sums)] * has_total
        rows.append((label, *(f"{each:z,.2f}" for each in sums)))
    show_table(("", *resources, *["Site"] * has_total), rows)
