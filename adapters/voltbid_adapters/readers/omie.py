"""OMIE's day-ahead prices, which come as lines that are not quite a table."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from voltbid import InputError
from voltbid.data import Document, Layout, Table, TableOptions
from voltbid_adapters.readers.europe import EuropeanReader

_OMIE = Layout(
    name="OMIE day-ahead prices",
    time=("day",),
    period=("period",),
    minutes=60,
    zone="Europe/Madrid",
    day_first=True,
    price=("price",),
    locations=("system",),
    stage="day-ahead",
    currency="EUR",
)
_START = re.compile(r'(?:sep=.)?\s*"?(MARGINALPDBC|OMI?E[^\n]*mercado diario)', re.IGNORECASE)
_SYSTEMS = {"ES": "espa", "PT": "portugu"}


class OmieReader(EuropeanReader):
    """OMIE's day-ahead prices for Spain and Portugal, by hour or by quarter-hour."""

    def recognises(self, document: Document) -> bool:
        return bool(_START.match(document.text[:1000]))

    def tables(self, document: Document) -> Sequence[Table]:
        text = re.sub(r"\Asep=.", "", document.text)
        separator = next((each for each in ";\t|" if each in text[:300]), ",")
        try:
            cells = list(csv.reader(text.split("\n"), delimiter=separator))
        except csv.Error as error:
            raise InputError(f"{document.place}: {error}. Download it again.") from error
        lines = {n: [cell.strip() for cell in row] for n, row in enumerate(cells, 1) if any(row)}
        is_listed = "MARGINALPDBC" in document.text[:1000].upper()
        found = list(_listed(lines) if is_listed else _across(lines, document.place))
        names = ("day", "period", "system", "price")
        rows, numbers = [row for _, row in found], [number for number, _ in found]
        table = Table.from_rows(document.place, names, rows, numbers)
        return [replace(table, titles=text[:1000].strip().split("\n")[:1])]

    def layout_of(self, table: Table, options: TableOptions) -> Layout | None:
        periods = len(table.column("period").labels()[0]) if len(table) else 0
        in_cents = any("cent/kwh" in title.lower() for title in table.titles)
        return replace(_OMIE, minutes=15 if periods > 25 else 60, scale=10 if in_cents else 1)


def _listed(lines: dict[int, list[str]]) -> Iterator[tuple[int, tuple[str, ...]]]:
    """A line for each period: year, month, day, period, Portugal's price, Spain's price."""
    for number, cells in lines.items():
        if cells[0][:1].isdigit():
            year, month, day, period, *prices = (*cells, *[""] * 6)
            for system, price in zip(("PT", "ES"), prices, strict=False):
                yield number, (f"{year}-{month}-{day}", period, system, price)


def _across(lines: dict[int, list[str]], place: str) -> Iterator[tuple[int, tuple[str, ...]]]:
    """A line for each system, and a cell for each period. The title gives the day."""
    title = next(iter(lines.values()), [])
    days = [cell for cell in title if re.fullmatch(r"\d+[-./]\d+[-./]\d+", cell)]
    if not days:
        raise InputError(f"{place} has no delivery day in its first line. Download it again.")
    for number, (label, *prices) in lines.items():
        if label.lower().startswith("precio marginal"):
            named = [code for code, word in _SYSTEMS.items() if word in label.lower()]
            for period, price in enumerate(prices, 1):
                # Before 2007 there was one price, which was Spain's.
                if price:
                    yield number, (days[0], str(period), (named or ["ES"])[0], price)
