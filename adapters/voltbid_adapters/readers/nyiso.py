"""NYISO's zonal and generator prices, from its daily files, monthly archives and custom reports."""

import re
from dataclasses import replace

import numpy as np

from voltbid.data import Layout, Table, TableOptions, TableReader

_HEAD_ROWS = 20_000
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
)
_COMMITMENT = replace(_DISPATCH, name="NYISO 15-minute prices", minutes=15)


class NyisoReader(TableReader):
    """NYISO's day-ahead and real-time LBMP."""

    layouts = (_HOURLY, _DISPATCH)

    def layout_of(self, table: Table, options: TableOptions) -> Layout | None:
        """The files share one header. Hourly stamps start their intervals, and others end them."""
        layout = super().layout_of(table, options)
        if layout is not _HOURLY or not table.find("Time Stamp"):
            return layout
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
        return table.relabelled(zone, (zone,), lambda text: "Y" if text.upper() == "EST" else "N")


def _minute_of(stamp: str) -> int:
    if re.fullmatch(r"\d{5}[.,]\d+", stamp):  # A spreadsheet's serial day.
        return round(float(stamp.replace(",", ".")) * 1440) % 60
    found = re.search(r":(\d\d)", stamp)
    return int(found[1]) if found else 0
