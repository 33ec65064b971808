"""NYISO's zonal and generator prices, from its daily files, monthly archives and custom reports."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from voltbid.data import Document, Layout, Reading, Table, TableOptions, TableReader, Wanted

_HEAD_ROWS = 20_000
_RESERVE = re.compile(r"(Reserve|Regulation).*\$/MW", re.IGNORECASE)
_HOURLY = Layout(
    name="NYISO hourly prices",
    time=("Time Stamp", "Eastern Date Hour"),
    repeated=("Time Zone",),
    minutes=60,
    zone="America/New_York",
    day_first=False,
    price=(
        "LBMP",
        *(f"{run} {kind} LBMP" for run in ("DAM", "TWI", "RTD") for kind in ("Zonal", "Gen")),
    ),
    locations=("Name", "Zone Name", "Generator Name", "PTID", "Zone PTID", "Generator PTID"),
)
_DISPATCH = replace(
    _HOURLY,
    name="NYISO real-time prices",
    time=("Time Stamp", "RTD End Time Stamp"),
    stamps="end",
    minutes=5,
    stage="real-time",
)
_COMMITMENT = replace(_DISPATCH, name="NYISO 15-minute prices", minutes=15)


class NyisoReader(TableReader):
    """NYISO's day-ahead and real-time LBMP and reserve prices."""

    layouts = (_HOURLY, _DISPATCH)

    def layout_of(self, table: Table, options: TableOptions) -> Layout | None:
        """The files share one header. Hourly stamps start their intervals, and others end them."""
        layout = super().layout_of(table, options)
        if not table.find("Time Stamp"):
            return layout
        if layout:
            return self._timed(table, options)
        reserves = {name: (name,) for name in table.names if _RESERVE.search(name)}
        if not (reserves and table.find("PTID")):
            return None
        timed = self._timed(table, options)
        name = timed.name.replace("prices", "reserve prices")
        return replace(timed, name=name, price=(), series=reserves)

    def read(self, document: Document, wanted: Wanted, options: TableOptions) -> Iterator[Reading]:
        return map(_without_look_ahead, super().read(document, wanted, options))

    def _timed(self, table: Table, options: TableOptions) -> Layout:
        head = np.arange(min(len(table), _HEAD_ROWS))
        stamps = table.column("Time Stamp").where(head).labels()[0]
        if options.stamps == "start":
            return _HOURLY
        if options.stamps == "end" or len(stamps) == 1:  # One stamp: the latest dispatch run.
            return _DISPATCH
        minutes = {_minute_of(stamp) for stamp in stamps}
        if minutes <= {0}:
            return _HOURLY
        return _COMMITMENT if minutes == {0, 15, 30, 45} else _DISPATCH

    def prepared(self, table: Table) -> Table:
        zone = table.find("Time Zone")
        if not zone:
            return table
        # The zone is that of the stamp, which for an end may not be that of its interval.
        if time := table.find(*_HOURLY.time, *_DISPATCH.time):
            table = table.relabelled(time, (time, zone), _with_zone)
        return table.relabelled(zone, (zone,), lambda text: "Y" if text.upper() == "EST" else "N")


def _without_look_ahead(reading: Reading) -> Reading:
    """The file of the current day runs on with advisory prices, one for each quarter-hour."""
    origin, ends = reading.provenance, np.unique(reading.ends)
    steps_s = np.diff(ends)
    is_advisory = (ends[1:] % 900 == 0) & (steps_s > 300) & (steps_s < 1800)
    settled = np.flatnonzero(~is_advisory)
    kept = reading.ends <= ends[settled[-1] + 1 if settled.size else 0]
    if "real-time" not in origin.layout or kept.all() or origin.lines is None:
        return reading
    warning = (
        f"{origin.place}, line {origin.lines[~kept][0]}: the last {np.sum(~kept)} rows are "
        "15-minute look-ahead prices, and are left out."
    )
    return replace(
        reading,
        starts=reading.starts[kept],
        ends=reading.ends[kept],
        columns={name: values[kept] for name, values in reading.columns.items()},
        provenance=origin._replace(lines=origin.lines[kept], warnings=(*origin.warnings, warning)),
    )


def _with_zone(stamp: str, zone: str) -> str:
    is_bare = re.search(r":\d\d( [AP]M)?$", stamp) and zone.upper() in ("EST", "EDT")
    return f"{stamp} {zone}" if is_bare else stamp


def _minute_of(stamp: str) -> int:
    if re.fullmatch(r"\d{5}[.,]\d+", stamp):  # A spreadsheet's serial day.
        return round(float(stamp.replace(",", ".")) * 1440) % 60
    found = re.search(r":(\d\d)", stamp)
    return int(found[1]) if found else 0
