"""The prices of CAISO, MISO, NYISO and PJM, and tables saved from the gridstatus library."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from voltbid import InputError
from voltbid.data import Document, Layout, Reading, Table, TableOptions, TableReader, Wanted
from voltbid_adapters.readers.ercot import RESERVES
from voltbid_adapters.readers.layouts import stage_in_titles
from voltbid_adapters.readers.markup import records_table, root_name

_CAISO_XML = ("INTERVAL_START_GMT", "INTERVAL_END_GMT", "RESOURCE_NAME", "DATA_ITEM", "VALUE")
_CAISO = Layout(
    name="CAISO OASIS prices",
    time=("INTERVALSTARTTIME_GMT", "INTERVAL_START_GMT"),
    end=("INTERVALENDTIME_GMT", "INTERVAL_END_GMT"),
    # The day-ahead, 15-minute and 5-minute reports each have their own name for it.
    price=("MW", "PRC", "VALUE"),
    locations=("NODE", "NODE_ID", "RESOURCE_NAME", "ANC_REGION"),
    auction=("MARKET_RUN_ID",),
    keep={"LMP_TYPE": ["LMP"], "XML_DATA_ITEM": ["LMP_PRC"], "DATA_ITEM": ["LMP_PRC"]},
)
_CAISO_RESERVES = replace(
    _CAISO,
    name="CAISO OASIS reserve prices",
    series={
        "regulation_up": ("RU",),
        "regulation_down": ("RD",),
        "spin": ("SR",),
        "non_spin": ("NR",),
    },
    series_in=("ANC_TYPE",),
    # Reports of requirements and awards have the same columns.
    keep={"XML_DATA_ITEM": [f"{item}_CLR_PRC" for item in ("RU", "RD", "SP", "NS", "SR", "NR")]},
)


class CaisoReader(TableReader):
    """CAISO's locational marginal prices and reserve prices."""

    layouts = (_CAISO_RESERVES, _CAISO)

    def recognises(self, document: Document) -> bool:
        return root_name(document) == "OASISReport" or super().recognises(document)

    def tables(self, document: Document) -> Sequence[Table]:
        if root_name(document) != "OASISReport":
            return document.tables
        return [records_table(document, "REPORT_DATA", _CAISO_XML)]


_HOURS = [f"HE {hour}" for hour in range(1, 25)]
_DAY = re.compile(r"\d{1,4}[-./]\d\d?[-./]\d{2,4}")
# MISO keeps Eastern Standard Time all year.
_MISO_HOURLY = Layout(
    name="MISO hourly prices",
    time=("MARKET_DAY",),
    clock=("Hour Ending",),
    stamps="end",
    minutes=60,
    zone="UTC-5",
    day_first=False,
    price=("LMP",),
    locations=("Node",),
)
_MISO_RUNS = Layout(
    name="MISO five-minute prices",
    time=("MKTHOUR_EST",),
    zone="UTC-5",
    day_first=False,
    price=("LMP",),
    stage="real-time",
    locations=("PNODENAME", "CPNODE"),
)
# Unlike the reports, the live feed stamps the end of each interval, and puts the year first.
_MISO_FEED = replace(
    _MISO_RUNS, time=("INTERVAL",), stamps="end", minutes=5, day_first=None, marks=("CPNODE",)
)


class MisoReader(TableReader):
    """MISO's daily and quarterly hourly LMP, and its five-minute reports and feed."""

    layouts = (_MISO_FEED, _MISO_RUNS)

    def layout_of(self, table: Table, options: TableOptions) -> Layout | None:
        if all(map(table.find, ("Node", "Value", *_HOURS))):
            return replace(_MISO_HOURLY, stage=stage_in_titles(table))
        return super().layout_of(table, options)

    def prepared(self, table: Table) -> Table:
        """A row for each hour of the LMP rows, dated by the title if no column has the day."""
        if not table.find(_HOURS[0]):
            return table
        if not table.find("MARKET_DAY"):
            days = [found[0] for title in table.titles if (found := _DAY.match(title))]
            if not days:
                raise InputError(
                    f"{table.place} has no date above its header. Restore the report's title lines."
                )
            table = table.relabelled("MARKET_DAY", ("Value",), lambda _: days[0])
        return table.where(table.rows_with("Value", ["LMP"])).melted(_HOURS, "Hour Ending", "LMP")


_HEAD_ROWS = 20_000
_NYISO_HOURLY = Layout(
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
_NYISO_RUNS = replace(
    _NYISO_HOURLY,
    name="NYISO real-time prices",
    time=("RTD End Time Stamp",),
    stamps="end",
    minutes=5,
    stage="real-time",
)
_NYISO_RESERVES = replace(
    _NYISO_HOURLY,
    name="NYISO hourly reserve prices",
    time=("Time Stamp",),
    price=(),
    series_named=r".*(?:Reserve|Regulation).*\$/MW.*",
    marks=("PTID",),
)


class NyisoReader(TableReader):
    """NYISO's day-ahead and real-time LBMP and reserve prices."""

    layouts = (_NYISO_HOURLY, _NYISO_RUNS, _NYISO_RESERVES)

    def layout_of(self, table: Table, options: TableOptions) -> Layout | None:
        """The files share one header. Hourly stamps start their intervals, and others end them."""
        layout = super().layout_of(table, options)
        if not (layout and (column := table.pick("Time Stamp"))) or options.stamps == "start":
            return layout
        stamps = column.where(slice(_HEAD_ROWS)).distinct()
        minutes = {_minute_of(stamp) for stamp in stamps}
        is_run = options.stamps == "end" or len(stamps) == 1  # One stamp: the latest dispatch run.
        if minutes <= {0} and not is_run:
            return layout
        kind, length = (
            ("15-minute", 15) if minutes == {0, 15, 30, 45} and not is_run else ("real-time", 5)
        )
        name = layout.name.replace("hourly", kind)
        return replace(layout, name=name, stamps="end", minutes=length, stage="real-time")

    def read(self, document: Document, wanted: Wanted, options: TableOptions) -> Iterator[Reading]:
        return map(_without_look_ahead, super().read(document, wanted, options))

    def prepared(self, table: Table) -> Table:
        zone = table.find("Time Zone")
        if not zone:
            return table
        # The zone is that of the stamp, which for an end may not be that of its interval.
        if time := table.find(*_NYISO_HOURLY.time, *_NYISO_RUNS.time):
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
    return reading.where(kept).warning(
        f"{origin.place}, line {origin.lines[~kept][0]}: the last {np.sum(~kept)} rows are "
        "15-minute look-ahead prices, and are left out."
    )


def _with_zone(stamp: str, zone: str) -> str:
    is_bare = re.search(r":\d\d( [AP]M)?$", stamp) and zone.upper() in ("EST", "EDT")
    return f"{stamp} {zone}" if is_bare else stamp


def _minute_of(stamp: str) -> int:
    if re.fullmatch(r"\d{5}[.,]\d+", stamp):  # A spreadsheet's serial day.
        return round(float(stamp.replace(",", ".")) * 1440) % 60
    found = re.search(r":(\d\d)", stamp)
    return int(found[1]) if found else 0


_PJM = Layout(
    name="PJM Data Miner prices",
    time=("datetime_beginning_utc",),
    day_first=False,
    # Settlement reports have both, and then the user chooses.
    series={name: (name,) for name in ("total_lmp_da", "total_lmp_rt")},
    locations=("pnode_name", "pnode_id"),
    keep={"row_is_current": ["true", "1", "y", ""]},
)
_PJM_LOCAL = replace(_PJM, time=("datetime_beginning_ept",), zone="America/New_York")


class PjmReader(TableReader):
    """PJM's day-ahead, hourly and five-minute LMP."""

    layouts = (_PJM, _PJM_LOCAL)


_GRIDSTATUS = Layout(
    name="gridstatus prices",
    time=("interval_start_utc", "Interval Start"),
    end=("interval_end_utc", "Interval End"),
    price=("SPP", "LMP"),
    locations=("Location", "Location Name", "Location Short Name", "Location Id"),
    auction=("Market",),
)
_GRIDSTATUS_RESERVES = replace(
    _GRIDSTATUS, name="gridstatus reserve prices", price=(), series=RESERVES
)


class GridstatusReader(TableReader):
    """gridstatus's LMP, SPP and ERCOT reserve prices, as CSV or Parquet."""

    layouts = (
        replace(_GRIDSTATUS, time=("SCED Timestamp",), end=(), minutes=5),
        _GRIDSTATUS,
        replace(_GRIDSTATUS_RESERVES, price=("MCPC",), series_in=("AS Type",)),
        replace(_GRIDSTATUS_RESERVES, marks=("Non-Spinning Reserves",)),
    )

    def layout_of(self, table: Table, options: TableOptions) -> Layout | None:
        return super().layout_of(table, options) if table.find(*_GRIDSTATUS.end) else None

    def read(self, document: Document, wanted: Wanted, options: TableOptions) -> Iterator[Reading]:
        return map(_following_on, super().read(document, wanted, options))


def _following_on(reading: Reading) -> Reading:
    """gridstatus starts each NYISO run five minutes before its end, even one off the grid."""
    ends, row_end = np.unique(reading.ends, return_inverse=True)
    off_grid = ends % 300 > 0
    if not off_grid.any():
        return reading
    previous = np.append((ends[0] - 1) // 300 * 300, ends[:-1])
    follows = (off_grid | (previous % 300 > 0)) & (ends - previous < 900)
    return replace(reading, starts=np.where(follows[row_end], previous[row_end], reading.starts))
