"""What a table says of its prices' unit and currency."""

import re

import numpy as np

from voltbid.errors import InputError
from voltbid.tables.findings import report_finding
from voltbid.tables.numbers import currency_in
from voltbid.tables.table import Table
from voltbid.tables.text import how_to_set, name_words, printable

_PER_KWH = re.compile(r"(/|\b(per|pro|por|par|je|ct|cents?|eur|usd|price|preis))[ _]*kWh", re.I)
_SMALL_UNIT = re.compile(r"kwh|\b(cents?|öre|øre|pence)\b")
_UNIT_COLUMNS = ("unit", "units", "price unit", "einheit")
_CURRENCY_COLUMNS = ("currency", "currency code", "währung")
_CURE = how_to_set("scale", "1000, or 10 for cents,")


def refuse_per_kwh(table: Table, header: str) -> None:
    """For a column of prices that no ``scale`` converts."""
    if "mwh" in header.lower():
        return
    if _SMALL_UNIT.search(f"{name_words(header)} {header.lower()}") or "(ct)" in header:
        raise InputError(
            f"{table.place}: column {header} is per kWh or in cents, and prices are per MWh. "
            + _CURE
        )
    if name := table.find(*_UNIT_COLUMNS):
        column = table.column(name)
        labels, row_label = column.labels()
        is_small = np.array(["kwh" in label.lower() for label in labels], dtype=bool)
        column.check(is_small[row_label], _CURE, "is per kWh, and prices are per MWh")
    for title in filter(_PER_KWH.search, table.titles[:20]):
        problem = f"its title says {printable(title)}, and prices are per MWh"
        report_finding("scale", table.place, problem, _CURE)


def currency_of(table: Table, header: str) -> str:
    """The currency that a column of prices is in, if the table says. A mixture is refused."""
    if named := currency_in(header):
        return named
    for name in filter(None, (table.find(*_CURRENCY_COLUMNS), table.find(*_UNIT_COLUMNS))):
        labels, row_label = table.column(name).labels()
        codes = [currency_in(label) for label in labels]
        known = list(dict.fromkeys(filter(None, codes)))
        if len(known) > 1:
            line = table.lines[np.argmax(row_label == codes.index(known[1]))]
            raise InputError(
                f"{table.place}, line {line}: prices in {known[1]} follow prices in {known[0]}. "
                "Give all prices in one currency."
            )
        if known:
            return known[0]
    return ""
