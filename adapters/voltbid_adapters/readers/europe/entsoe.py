"""The ENTSO-E Transparency Platform: its CSV and workbook exports, and A44 documents."""

import re
from collections.abc import Sequence
from dataclasses import replace

from voltbid.data import Document, Layout, Table, TableOptions
from voltbid_adapters.readers.bidding_zones import EuropeanReader
from voltbid_adapters.readers.europe.entsoe_xml import DOCUMENT, document_table, is_market_document

_EXPORT = Layout(
    name="ENTSO-E export",
    time=("MTU", "ISP", "Imbalance settlement period"),
    day_first=True,
    locations=("Area",),
    auction=("Sequence",),
)
_ZONES = {"CET": "Europe/Brussels", "EET": "Europe/Helsinki", "WET": "Europe/Lisbon"}
_AREA = re.compile(r"\b(?:BZN|SCA|IPA|MBA|CTA)\|[^\]]+", re.IGNORECASE)


class EntsoeReader(EuropeanReader):
    """ENTSO-E's day-ahead prices, as CSV or XML, and its imbalance prices as CSV."""

    def recognises(self, document: Document) -> bool:
        return is_market_document(document) or super().recognises(document)

    def tables(self, document: Document) -> Sequence[Table]:
        return [document_table(document)] if is_market_document(document) else document.tables

    def layout_of(self, table: Table, options: TableOptions) -> Layout | None:
        if DOCUMENT.fits(table):
            return DOCUMENT
        time = table.find(*_EXPORT.time)
        prices = [name for name in table.names if "price" in name.lower()]
        if not (time and prices and re.search(r"UTC|[CEW]ET", time.upper())):
            return None
        day_ahead = table.find("Day-ahead Price")
        areas = {found[0] for name in table.names if (found := _AREA.search(name))}
        return replace(
            _EXPORT,
            zone=next((zone for short, zone in _ZONES.items() if short in time.upper()), None),
            series={name: (name,) for name in ([day_ahead] if day_ahead else prices)},
            only_location=self.location_name(areas.pop()) if len(areas) == 1 else None,
        )

    def prepared(self, table: Table) -> Table:
        """A zone's only auction becomes its first, so a history that gains a second reads on."""
        name = table.find("Sequence")
        if not name:
            return table
        return table.relabelled(name, (name,), lambda text: re.sub(r"\D", "", text) or "1")
