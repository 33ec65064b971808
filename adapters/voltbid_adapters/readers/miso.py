"""MISO's market reports, which keep Eastern Standard Time all year."""

import re
from dataclasses import replace

from voltbid import InputError
from voltbid.data import Layout, Table, TableOptions, TableReader
from voltbid_adapters.readers.layouts import stage_in_titles

_HOURS = [f"HE {hour}" for hour in range(1, 25)]
_DAY = re.compile(r"\d{1,4}[-./]\d\d?[-./]\d{2,4}")
_HOURLY = Layout(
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
_FIVE_MINUTES = Layout(
    name="MISO five-minute prices",
    time=("MKTHOUR_EST",),
    zone="UTC-5",
    day_first=False,
    price=("LMP",),
    stage="real-time",
    locations=("PNODENAME", "CPNODE"),
)
# Unlike the reports, the live feed stamps the end of each interval, and puts the year first.
_FEED = replace(_FIVE_MINUTES, time=("INTERVAL",), stamps="end", minutes=5, day_first=None)


class MisoReader(TableReader):
    """MISO's daily and quarterly hourly LMP, and its five-minute reports and feed."""

    layouts = (_FIVE_MINUTES,)

    def layout_of(self, table: Table, options: TableOptions) -> Layout | None:
        if all(map(table.find, ("Node", "Value", *_HOURS))):
            return replace(_HOURLY, stage=stage_in_titles(table))
        if table.find("CPNODE") and _FEED.fits(table):
            return _FEED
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
