"""CAISO's prices from OASIS: day-ahead, 15-minute and 5-minute, as CSV or XML."""

from collections.abc import Sequence
from dataclasses import replace

from voltbid.data import Document, Layout, Table, TableReader
from voltbid_adapters.readers.markup import child_texts, elements, line_of, root_name

_XML_FIELDS = ("INTERVAL_START_GMT", "INTERVAL_END_GMT", "RESOURCE_NAME", "DATA_ITEM", "VALUE")
_ENERGY = Layout(
    name="CAISO OASIS prices",
    time=("INTERVALSTARTTIME_GMT", "INTERVAL_START_GMT"),
    end=("INTERVALENDTIME_GMT", "INTERVAL_END_GMT"),
    # The day-ahead, 15-minute and 5-minute reports each have their own name for it.
    price=("MW", "PRC", "VALUE"),
    locations=("NODE", "NODE_ID", "RESOURCE_NAME", "ANC_REGION"),
    auction=("MARKET_RUN_ID",),
    keep={"LMP_TYPE": ["LMP"], "XML_DATA_ITEM": ["LMP_PRC"], "DATA_ITEM": ["LMP_PRC"]},
)
_RESERVES = replace(
    _ENERGY,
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

    layouts = (_RESERVES, _ENERGY)

    def recognises(self, document: Document) -> bool:
        return root_name(document) == "OASISReport" or super().recognises(document)

    def tables(self, document: Document) -> Sequence[Table]:
        if root_name(document) != "OASISReport":
            return document.tables
        rows, lines = [], []
        for element in elements(document, "REPORT_DATA"):
            fields = child_texts(element)
            rows.append([fields.get(name, "") for name in _XML_FIELDS])
            lines.append(line_of(element))
        return [Table.from_rows(document.place, _XML_FIELDS, rows, lines)]
