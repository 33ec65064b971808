"""What a table says of its values' unit and currency."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltbid.errors import InputError
from voltbid.tables.column import Column, flags
from voltbid.tables.findings import report_finding
from voltbid.tables.numbers import CURRENCY, currencies_differ, currency_in
from voltbid.tables.table import Table
from voltbid.tables.text import how_to_set, name_words, printable

_PER_KWH = re.compile(r"(/|\b(per|pro|por|par|je|ct|cents?|eur|usd|price|preis))[ _]*kWh", re.I)
_CENTS = re.compile(r"\b(cents?|öre|øre|pence)\b|\(ct\)|¢|(\b|_)(ct|c|p|rp|ore)\.? ?[/_]\w* ?kwh")
_NO_PRICE = re.compile(r"(load|demand|generation|output|volume|power)\b.*[(\[][kmg]wh?[)\]]", re.I)
_UNIT_COLUMNS = ("unit", "units", "price unit", "einheit", "uom", "unit of measure")
_CURRENCY_COLUMNS = ("currency", "currency code", "ccy", "curr", "währung", "valuta", "moneda")
_CURE = how_to_set("scale", "1000, or 10 for cents,")


def scale_named(text: str) -> float | None:
    """What turns the unit that ``text`` names, if it names one, into money per MWh."""
    words = f"{name_words(text)} {text.lower()}"
    if "mwh" in words:
        return 0.01 if re.search(r"\b(cents?|ct) ?(/|per|pro) ?mwh", words) else 1
    return 10 if _CENTS.search(words) else 1000 if "kwh" in words else None


def check_price_unit(table: Table, header: str, scale: float | None) -> None:
    """Refuse prices that are not per MWh, and question a ``scale`` that does not make them so."""
    named = scale_named(header)
    if _NO_PRICE.fullmatch(header):
        problem = f"column {printable(header)} holds power or energy, and is read as prices"
        report_finding("scale", table.place, problem, "Name a file or a column of prices.")
    elif scale:
        # Any other scale has an exchange rate in it.
        if named and scale != named and scale in (10, 100, 1000):
            problem = f"scale is {scale:g}, but column {printable(header)} needs {named:g}"
            report_finding("scale", table.place, problem, "Correct the scale, or the header.")
    elif named is None:
        _check_unit_elsewhere(table)
    elif named != 1:
        raise InputError(
            f"{table.place}: column {header} is per kWh or in cents, and prices are per MWh. "
            + (_CURE if named > 1 else how_to_set("scale", f"{named:g}"))
        )


def _check_unit_elsewhere(table: Table) -> None:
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
    currency = currency_in(header)
    # Beside a price that names its currency, a column of currencies describes another price.
    names = () if currency else (table.find(*_CURRENCY_COLUMNS), table.find(*_UNIT_COLUMNS))
    for column in (*_signs(table.column(header)), *map(table.column, filter(None, names))):
        labels, row_label = column.labels()
        takes_any_code = column.name == table.find(*_CURRENCY_COLUMNS)
        for index, label in enumerate(labels):
            is_code = takes_any_code and re.fullmatch("[A-Z]{3}", label)
            code = label if is_code else currency_in(label)
            if currencies_differ(currency, code):
                raise InputError(
                    f"{table.place}, line {column.lines[np.argmax(row_label == index)]}: prices in "
                    f"{code} follow prices in {currency}. Give all prices in one currency."
                )
            currency = max(currency, code)
    return currency


def _signs(prices: Column) -> list[Column]:
    """The currency that is written within each cell, if any is."""
    if not pa.types.is_string(prices.cells.type):
        return []
    marked = prices.where(flags(pc.match_substring_regex(prices.cells, r"[^-\d.,]")))
    signs = pc.extract_regex(marked.cells, f"(?i)(?P<sign>{CURRENCY})").flatten()[0]
    return [marked.holding(pc.fill_null(signs, ""))]
