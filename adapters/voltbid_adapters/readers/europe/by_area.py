"""Nord Pool's and Energy-Charts' prices, whose headers name bidding zones."""

import re
from collections.abc import Iterator
from dataclasses import replace

from voltbid.data import Document, Layout, Reading, Table, TableOptions, Wanted, report_finding
from voltbid_adapters.readers.bidding_zones import EuropeanReader

_NORD_POOL = Layout(
    name="Nord Pool prices",
    time=("deliveryStart",),
    end=("deliveryEnd",),
    day_first=True,
    price=("price",),
    locations=("deliveryArea",),
    auction=("market",),
)
_NORD_POOL_AREA = re.compile(r"entryPerArea\.(.+)|(\S+) Price ?[(\uff08][A-Z]{3}.*", re.IGNORECASE)
_PRELIMINARY = re.compile(r'"(?:state|status)"\s*:\s*"Preliminary"', re.IGNORECASE)
_ENERGY_CHARTS = Layout(
    name="Energy-Charts prices", time=("unix_seconds",), price=("price",), stage="day-ahead"
)
_ENERGY_CHARTS_AREA = re.compile(r"Day.Ahead Au[ck]tion \(([^)]+)\).*", re.IGNORECASE)


class NordpoolReader(EuropeanReader):
    """Nord Pool's auction prices, from its market data API and its data portal."""

    def layout_of(self, table: Table, options: TableOptions) -> Layout | None:
        start = table.find(*_NORD_POOL.time)
        if not start:
            return None
        if table.find(*_NORD_POOL.locations) and _NORD_POOL.fits(table):
            return _NORD_POOL
        zone = "Europe/Oslo" if "CET" in start.upper() else None
        return _by_area(replace(_NORD_POOL, zone=zone), _NORD_POOL_AREA, table, self)

    def read(self, document: Document, wanted: Wanted, options: TableOptions) -> Iterator[Reading]:
        if _PRELIMINARY.search(document.text):
            problem = "Nord Pool marks prices in it as preliminary"
            report_finding("preliminary", document.place, problem, "Download it again later.")
        return super().read(document, wanted, options)


class EnergyChartsReader(EuropeanReader):
    """Day-ahead prices from Energy-Charts: its charts' CSV exports, and its API's JSON."""

    def layout_of(self, table: Table, options: TableOptions) -> Layout | None:
        if _ENERGY_CHARTS.fits(table):
            return _ENERGY_CHARTS
        layout = replace(_ENERGY_CHARTS, time=("Datum", "Date"))
        return _by_area(layout, _ENERGY_CHARTS_AREA, table, self)


def _by_area(
    layout: Layout, header: re.Pattern[str], table: Table, reader: EuropeanReader
) -> Layout | None:
    """The layout of a table with a column for each area, if it is one."""
    found = filter(None, map(header.fullmatch, table.names))
    series = {reader.location_name(each[each.lastindex or 0]): (each[0],) for each in found}
    if not (series and table.find(*layout.time)):
        return None
    return replace(layout, price=(), series=series, series_are_locations=True)
