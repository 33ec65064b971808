"""``voltbid prices``."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from voltbid.cli import warn

if TYPE_CHECKING:
    import pandas as pd

    from voltbid.data import Provenance

DECIMALS = 10
"""Enough for any published price, and few enough to hide the noise of time weighting."""
_GAPS_SHOWN = 3


def _option(description: str, metavar: str, *flags: str) -> Any:
    return typer.Option(*flags, help=description, metavar=metavar)


def prices(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A file, a folder or a glob.")],
    location: Annotated[str | None, _option("The node, hub or zone.", "NAME")] = None,
    timezone: Annotated[str | None, _option("For times that name none.", "ZONE")] = None,
    column: Annotated[str | None, _option("The price column.", "NAME")] = None,
    auction: Annotated[str | None, _option("The auction or market run.", "NAME")] = None,
    sheet: Annotated[str | None, _option("The one sheet to read.", "NAME")] = None,
    day_first: Annotated[
        bool | None, typer.Option("--day-first/--month-first", help="How to read 01/02/2024.")
    ] = None,
    time_format: Annotated[str | None, _option("How times are written.", "CODES")] = None,
    year: Annotated[int | None, _option("The year for a typical year.", "YEAR")] = None,
    decimal: Annotated[str | None, _option("The decimal mark.", ".|,")] = None,
    stamps: Annotated[str | None, _option("The edge that a time marks.", "start|end")] = None,
    minutes: Annotated[int | None, _option("How long a row lasts.", "N")] = None,
    time_column: Annotated[str | None, _option("The column of times.", "NAME")] = None,
    location_column: Annotated[str | None, _option("The column of locations.", "NAME")] = None,
    scale: Annotated[float | None, _option("Multiplies every price.", "X")] = None,
    silence: Annotated[list[str] | None, _option("A finding to let pass.", "NAME")] = None,
) -> None:
    """Print a price file as it is understood, with a summary on standard error."""
    settings = {key: value for key, value in locals().items() if value is not None}
    import pandas as pd

    from voltbid import InputError, csv_bytes
    from voltbid.data import read_prices

    reading = read_prices(settings.pop("file"), **settings)
    for warning in reading.provenance.warnings:
        warn(warning)
    columns = {"interval_start_utc": reading.starts, "end": reading.ends, **reading.columns}
    rows = pd.DataFrame(columns).dropna()
    if rows.empty:
        raise InputError(f"{file} holds no prices in {reading.provenance.column}. Check the file.")
    shown = rows.drop(columns="end").astype({"interval_start_utc": "datetime64[s]"})
    sys.stdout.write(csv_bytes(shown, DECIMALS).decode())
    for label, text in _summary(rows, reading.provenance).items():
        if text:
            print(f"{label + ':':<12}{text}", file=sys.stderr)


def _summary(rows: "pd.DataFrame", provenance: "Provenance") -> dict[str, str]:
    import numpy as np

    from voltbid import format_utc

    starts, ends, price = (column.to_numpy() for _, column in rows.items())
    lengths, first_rows, counts = np.unique(ends - starts, return_index=True, return_counts=True)
    resolutions = [
        f"{lengths[i] / 60:g} minutes"
        + f" ({counts[i]:,} from {format_utc(int(starts[first_rows[i]]))})" * (len(lengths) > 1)
        for i in np.argsort(first_rows)
    ]
    before = np.flatnonzero(starts[1:] > ends[:-1])
    gaps = [
        f"{format_utc(int(ends[i]))} to {format_utc(int(starts[i + 1]))}"
        for i in before[:_GAPS_SHOWN]
    ]
    period = f"{format_utc(int(starts[0]))} to {format_utc(int(ends[-1]))}"
    hours = (starts[before + 1] - ends[before]).sum() / 3600
    more = ", ..." * (len(before) > _GAPS_SHOWN)
    return {
        "Format": provenance.layout,
        "Location": provenance.location,
        "Column": provenance.column,
        "Time zone": provenance.zone,
        "Resolution": ", ".join(resolutions),
        "Intervals": f"{len(starts):,}, {period}",
        "Gaps": f"{len(before):,}, {hours:,.4g} h in all: {', '.join(gaps)}{more}"
        if gaps
        else "none",
        "Prices": f"mean {price.mean():,.3f}, from {price.min():,.2f} to {price.max():,.2f}",
    }
