"""The unit and the currency of a column, from its header, its cells or a column beside it."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltbid.errors import InputError
from voltbid.tables.column import CURRENCY, MISSING, currencies_differ, currency_in
from voltbid.tables.findings import report_finding
from voltbid.tables.table import Table
from voltbid.tables.text import how_to_set, name_words, printable

_PER_KWH = re.compile(r"(/|\b(per|pro|por|par|je|ct|cents?|eur|usd|price|preis))[ _]*kWh", re.I)
_CENTS = re.compile(r"\b(cents?|öre|øre|pence)\b|\(ct\)|¢|(\b|_)(ct|c|p|rp|ore)\.? ?[/_]\w* ?kwh")
_NO_PRICE = re.compile(
    r"(load|demand|generation|output|volume|power)\b.*[(\[][kmg]wh?[)\]]|scadavalue", re.I
)
_UNIT_COLUMNS = ("unit", "units", "price unit", "einheit", "uom", "unit of measure")
_CURRENCY_COLUMNS = ("currency", "currency code", "ccy", "curr", "währung", "valuta", "moneda")
_SET_SCALE = how_to_set("scale", "1000, or 10 for cents,")
_MEASURE = rf"(?:(?:{CURRENCY}|ct|c|p)/)?(?:[kMG]?Wh?|%|°C|m/s|W/m2)"
_MEASURED = re.compile(rf"[-+]?[\d.,' ]*\d ?({_MEASURE})")
_POWER = re.compile(r"(?<![a-z])[kmg]?wh?(?![a-z])", re.IGNORECASE)


def with_units_in_header(table: Table) -> Table:
    """A unit that follows every number of a column, as in ``100 kWh``, joins the column's name."""
    cells = {}
    for name in table.names:
        column = table.column(name)
        found = filter(None, map(_MEASURED.fullmatch, column.where(slice(5)).distinct()))
        unit = next((each[1] for each in found), "")
        named = {each.lower() for each in _POWER.findall(f"{name} {unit}")}
        # Megawatts need no scale, and a name that says otherwise leaves the cells unreadable.
        is_other = unit and not re.fullmatch(rf"MW|({CURRENCY})/MWh?", unit) and len(named) < 2
        if is_other and column.matches(rf"{MISSING}|.*[\d\pZ]{re.escape(unit)}").all():
            column = column.holding(pc.replace_substring(column.text, unit, ""))
            name = name if unit.lower() in name.lower() else f"{name} [{unit}]"
        cells[name] = column.cells
    return replace(table, cells=cells)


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
        if units := table.pick(*_UNIT_COLUMNS):
            units.check(
                units.matches("(?i).*kwh.*"), _SET_SCALE, "is per kWh, and prices are per MWh"
            )
        for title in filter(_PER_KWH.search, table.titles[:20]):
            problem = f"its title says {printable(title)}, and prices are per MWh"
            report_finding("scale", table.place, problem, _SET_SCALE)
    elif named != 1:
        raise InputError(
            f"{table.place}: column {header} is per kWh or in cents, and prices are per MWh. "
            + how_to_set("scale", f"{named:g}")
        )


def currency_of(table: Table, header: str) -> str:
    """The currency that a column of prices is in, if the table says. A mixture is refused."""
    currency, prices = currency_in(header), table.column(header)
    # Beside a price that names its currency, a column of currencies describes another price.
    codes, units = (
        None if currency else table.pick(*n) for n in (_CURRENCY_COLUMNS, _UNIT_COLUMNS)
    )
    signs = None
    if pa.types.is_string(prices.cells.type):
        marked = prices.where(~prices.matches(r"[-\d.,]*"))
        found = pc.extract_regex(marked.cells, f"(?i)(?P<sign>{CURRENCY})").flatten()[0]
        signs = marked.holding(pc.fill_null(found, ""))
    for column in filter(None, (signs, codes, units)):
        labels, row_label = column.labels()
        for index, label in enumerate(labels):
            code = (
                label if column is codes and re.fullmatch("[A-Z]{3}", label) else currency_in(label)
            )
            if currencies_differ(currency, code):
                raise InputError(
                    f"{table.place}, line {column.lines[np.argmax(row_label == index)]}: prices in "
                    f"{code} follow prices in {currency}. Give all prices in one currency."
                )
            currency = max(currency, code)
    return currency
