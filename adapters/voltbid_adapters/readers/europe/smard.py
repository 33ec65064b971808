"""Downloads from the Bundesnetzagentur's SMARD.de, in German or English."""

import re
from dataclasses import replace

from voltbid.data import Layout, Table, TableOptions
from voltbid_adapters.readers.bidding_zones import EuropeanReader, bidding_zone

_GERMAN = Layout(
    name="SMARD, German", time=("Datum von",), end=("Datum bis",), zone="Europe/Berlin", decimal=","
)
_ENGLISH = replace(
    _GERMAN, name="SMARD, English", time=("Start date",), end=("End date",), decimal="."
)
_VALUE_HEADER = re.compile(r"(.*?) *\[[^\]]*MW[^\]]*\](.*)", re.IGNORECASE)
_RESOLUTION = re.compile("resolution|aufl", re.IGNORECASE)


class SmardReader(EuropeanReader):
    """SMARD's prices, a column for each bidding zone, and its other series."""

    layouts = (
        _GERMAN,
        _ENGLISH,
        replace(_GERMAN, time=("Datum",), clock=("Anfang", "Uhrzeit"), end=("Ende",)),
        replace(_ENGLISH, time=("Date",), clock=("Start", "Time of day"), end=("End",)),
    )

    def layout_of(self, table: Table, options: TableOptions) -> Layout | None:
        layout = super().layout_of(table, options)
        headers = [found for name in table.names if (found := _VALUE_HEADER.fullmatch(name))]
        has_zones = any(bidding_zone(found[1]) for found in headers)
        if not (layout and (has_zones or any(_RESOLUTION.search(h[2]) for h in headers))):
            return None
        names = [self.location_name(found[1]) for found in headers]
        series = {
            name if names.count(name) == 1 else found[0]: (found[0], found[1])
            for name, found in zip(names, headers, strict=True)
        }
        return replace(layout, series=series, series_are_locations=has_zones)
