"""AEMO's prices. Stamps end their intervals, in market time: UTC+10 all year."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from datetime import datetime

from voltbid import InputError
from voltbid.data import Document, Layout, Reading, Table, TableOptions, TableReader, Wanted

ZONE = "UTC+10"
_IS_REPORT = re.compile(r'(?:.*+\n){0,10}?\s*+"?C"?([,;\t]).*+\s++"?I"?\1')
# A report may hold both. Since October 2021 they are equal; before, trading prices settled.
_PRICE_TABLES = (("TRADING", "PRICE"), ("TREGION", ""), ("DISPATCH", "PRICE"), ("DREGION", ""))
_PRICES = Layout(
    name="AEMO prices",
    time=("SETTLEMENTDATE",),
    stamps="end",
    lone_minutes=5,
    zone=ZONE,
    stage="real-time",
    price=("RRP",),
    locations=("REGION", "REGIONID"),
    # An intervention adds a second, physical run, which sets no price.
    keep={"INTERVENTION": ["0"]},
)
_OUTPUT = replace(
    _PRICES,
    name="AEMO unit output",
    stage=None,
    price=(),
    series={"SCADAVALUE": ("SCADAVALUE",)},
    locations=("DUID",),
)
_LAST_HALF_HOUR_S = datetime.fromisoformat("2021-10-01T00:00+10:00").timestamp()
_SPEEDS = ("1sec", "6sec", "60sec", "5min", "reg")
_FCAS_PRICES = replace(
    _PRICES,
    name="AEMO FCAS prices",
    price=(),
    series={way + speed: (f"{way}{speed}RRP",) for way in ("raise", "lower") for speed in _SPEEDS},
)


def is_report(document: Document) -> bool:
    return bool(_IS_REPORT.match(document.text))


def report_table(
    document: Document, report: str, part: str, having: Collection[str] = ("",)
) -> Table | None:
    """In a report, a line that starts with I heads a table, and the D lines below fill it.

    Only the lines that hold one of the texts ``having`` are kept.
    """
    if not (start := _IS_REPORT.match(document.text)):
        return None
    first_cells = (f'[" ]*{cell}[" ]*' for cell in ("([ID])", report, part, ""))
    ours, header, rows, numbers = re.compile(start[1].join(first_cells)), None, [], []
    for number, line in enumerate(document.text.split("\n"), 1):
        found = ours.match(line)
        if found and (found[1] == "I" or any(text in line for text in having)):
            row = [cell.strip('" ') for cell in line.split(start[1])]
            header = header or row
            # A report repeats a table for each version of its layout.
            if row[:4] == ["D", *header[1:4]]:
                rows.append(row[4:])
                numbers.append(number)
    return Table.from_rows(document.place, header[4:], rows, numbers) if header else None


class AemoReader(TableReader):
    """AEMO's price and demand files, and NEMWeb's reports of prices and of units' output."""

    layouts = (_PRICES, _OUTPUT)

    def recognises(self, document: Document) -> bool:
        return is_report(document) or super().recognises(document)

    def tables(self, document: Document) -> Sequence[Table]:
        if not is_report(document):
            return document.tables
        for names in (*_PRICE_TABLES, ("DISPATCH", "UNIT_SCADA")):
            if (table := report_table(document, *names)) is not None:
                return [replace(table, titles=names)]
        raise InputError(f"{document.place} has no table of prices. Use a dispatch report.")

    def layout_of(self, table: Table, options: TableOptions) -> Layout | None:
        """A trading interval lasted half an hour until October 2021."""
        layout = super().layout_of(table, options)
        is_trading = table.find("PERIODTYPE") or {"TRADING", "TREGION"} & {*table.titles}
        if layout and is_trading and len(table.column("SETTLEMENTDATE").labels()[0]) == 1:
            end = table.times("SETTLEMENTDATE", ZONE, options.day_first is not False)[0]
            return replace(layout, lone_minutes=30) if end <= _LAST_HALF_HOUR_S else layout
        return layout

    def read(self, document: Document, wanted: Wanted, options: TableOptions) -> Iterator[Reading]:
        """An entry that takes every column wants the prices of FCAS."""
        reader = _FcasReader() if wanted.content == "all columns" else self
        return TableReader.read(reader, document, wanted, options)


class _FcasReader(AemoReader):
    layouts = (_FCAS_PRICES, _OUTPUT)
