"""AEMO's prices. Stamps end their intervals, in market time: UTC+10 all year."""

import re
from collections.abc import Sequence

from voltbid import InputError
from voltbid.data import Document, Layout, Table, TableReader

_IS_REPORT = re.compile(r'\s*"?C"?([,;\t])[^\n]*\n"?I"?\1')
# A report may hold both. Since October 2021 they are equal; before, trading prices settled.
_PRICE_TABLES = (("TRADING", "PRICE"), ("TREGION", ""), ("DISPATCH", "PRICE"), ("DREGION", ""))
_PRICES = Layout(
    name="AEMO prices",
    time=("SETTLEMENTDATE",),
    stamps="end",
    lone_minutes=5,
    zone="UTC+10",
    stage="real-time",
    price=("RRP",),
    locations=("REGION", "REGIONID"),
    # An intervention adds a second, physical run, which sets no price.
    keep={"INTERVENTION": ["0"]},
)


class AemoReader(TableReader):
    """AEMO's price and demand files, and the dispatch and trading reports on NEMWeb."""

    layouts = (_PRICES,)

    def recognises(self, document: Document) -> bool:
        return bool(_IS_REPORT.match(document.text)) or super().recognises(document)

    def tables(self, document: Document) -> Sequence[Table]:
        """In a report, a line that starts with I heads a table, and the D lines below fill it."""
        if not (start := _IS_REPORT.match(document.text)):
            return document.tables
        lines = document.text.split("\n")
        for report, part in _PRICE_TABLES:
            first_cells = (f'[" ]*{cell}[" ]*' for cell in ("[ID]", report, part, ""))
            ours = re.compile(start[1].join(first_cells))
            numbers = [number for number, line in enumerate(lines, 1) if ours.match(line)]
            if numbers:
                picked = (lines[number - 1].split(start[1]) for number in numbers)
                header, *rows = ([cell.strip('" ') for cell in row] for row in picked)
                # A report repeats a table for each version of its layout.
                body = [i for i, row in enumerate(rows) if row[:4] == ["D", *header[1:4]]]
                cells, at = [rows[i][4:] for i in body], [numbers[i + 1] for i in body]
                return [Table.from_rows(document.place, header[4:], cells, at)]
        raise InputError(f"{document.place} has no table of prices. Use a dispatch report.")
