"""Finding a table among titles, units, empty rows and totals."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import zip_longest
from typing import NamedTuple

from voltbid.tables.column import CURRENCY

HEAD_ROWS = 100
"""How far down a header is looked for."""
_MONEY = rf"(?:(?:{CURRENCY})(?:/MWh?)?)"
_NUMBER = (
    rf"[-+(\u2212 ]*{_MONEY}?[-( ]*[.,]?\d[\d.,' ]*(?:e[+-]?\d+)?[-) ]*(?:{_MONEY}|[kM]Wh?)?\)?"
)
_DATE = (
    r"(?:[a-z]{3,9},? )?(?:\d{1,4}[-./ ]+(?:\d\d?|[^\W\d]{3,9})[-./ ]+\d{1,4}"
    r"|[a-z]{3,9}\.? \d\d?,? \d{4}|\d{8}(?=[T ]))(?:,?[ T_/]\d[^;|\t,]*)?"
)
DATE = re.compile(_DATE, re.IGNORECASE)
NUMBER = re.compile(_NUMBER, re.IGNORECASE)
CLOCK = re.compile(r"\d\d?:\d\d[^;|\t,]*")
_UNIT = re.compile(
    rf"[(\[].*[)\]]|(?:in )?(?:(?:{CURRENCY}|ct|c|p) ?/? ?)?(?:[kMG]Wh?r?)?|%|-|UTC|h|min|W|°?C",
    re.I,
)
_QUANTITY = re.compile(rf"[^(]+\(.*(MW|GW|/|%|{CURRENCY}).*\)")
_LONGEST_VALUE = 80
_LONGEST_NAME = 300


class Header(NamedTuple):
    names: list[str]
    titles: list[str]
    body_row: int
    """The index of the first row below it."""


@lru_cache(maxsize=1 << 12)
def is_value(cell: str) -> bool:
    """Whether a cell looks like a number, a date or a time of day."""
    if len(cell) > _LONGEST_VALUE:
        return False
    cell = unicodedata.normalize("NFKC", cell).strip()
    return any(pattern.fullmatch(cell) for pattern in (NUMBER, DATE, CLOCK))


def find_header(head: Sequence[Sequence[str]]) -> Header:
    """The header is the nearest row of words above the first full row of values."""
    rows = [[" ".join(cell[:_LONGEST_NAME].split()) for cell in row] for row in head]
    filled = [sum(map(bool, row)) for row in rows]
    values = [0 if _counts_hours(row) else sum(map(is_value, row[:50])) for row in rows]
    data = [i for i, count in enumerate(values) if count >= min(2, max(values)) and count]
    usual = Counter(filled[i] for i in reversed(data)).most_common(1)[0][0] if data else 0
    first = next((i for i in data if filled[i] >= usual), len(rows))
    worded = [i for i in range(first) if filled[i] > values[i] and _may_be_header(rows[i])]
    worded = [i for i in worded if not (i and _describes(rows[i], rows[i - 1]))]
    wide = [i for i in worded if filled[i] >= 2 and not _is_units(rows[i])]
    # A damaged first row has words too, and must not pass for the header above it.
    wide = [
        i for i in wide if not (values[i] and any(filled[j] >= filled[i] for j in wide if j < i))
    ]
    # pandas leaves the name of an index empty, and calls an unnamed series 0.
    unnamed = [i for i in range(first) if len(rows[i]) == 2 and not rows[i][0] and filled[i]]
    candidates = wide or unnamed or [i for i in worded if filled[i] >= usual]
    if not candidates:
        start = next((i for i, count in enumerate(values) if count and filled[i] > 1), first)
        return Header([""] * max(map(len, rows[start:]), default=0), _cells(rows[:start]), start)
    at = candidates[-1] if data else max(candidates, key=filled.__getitem__)
    names, body_row = rows[at], at + 1
    below = rows[body_row] if body_row < first and filled[body_row] else None
    if below and _is_types(below):
        body_row += 1
    elif below and (_is_units(below) or _describes(below, names)):
        names = [*map(_with_unit, names, below + [""] * len(names))]
        body_row += 1
    return Header(names, _cells(rows[:at]), body_row)


def _with_unit(name: str, unit: str) -> str:
    unit = unit.strip("()[]") if unit[:1] in "([" else unit
    return name if unit in ("", "-") or f"({unit})" in name else f"{name} [{unit}]".lstrip()


def _cells(rows: list[list[str]]) -> list[str]:
    return [cell for row in rows for cell in row if cell]


def _is_units(row: list[str]) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in row)


def _is_types(row: list[str]) -> bool:
    return 2 * sum(cell.lower() in ("string", "number") for cell in row) >= len(row) > 2


def _describes(row: list[str], above: list[str]) -> bool:
    """Whether a row gives the types, or quantities and units, of columns that are above it."""
    margin = next((n for n, pair in enumerate(zip(row, above, strict=False)) if any(pair)), 0)
    row, above = row[margin:], above[margin:]
    if len(above) < 2 or not all(above[:2]):
        return False
    is_quantity = [bool(_QUANTITY.fullmatch(cell)) for cell in row if cell]
    if not any(row[:2]):  # No header leaves two columns unnamed.
        return any(is_quantity)
    is_under = all(name for name, cell in zip_longest(above, row) if cell)
    has_units = all(is_quantity) or (any(is_quantity) and not row[0])
    return is_under and (_is_types(row) or (has_units and not all(row)))


def _may_be_header(row: list[str]) -> bool:
    is_data = any(DATE.fullmatch(cell) or cell.lower() in ("n/a", "nan", "null") for cell in row)
    return not (is_data or row[0].startswith("# "))


def _counts_hours(row: list[str]) -> bool:
    if len(row) < 23:
        return False
    hours = [cell.partition(":")[0].lstrip("0") for cell in row if not re.search(":(?!00)", cell)]
    return " ".join(map(str, range(1, 24))) in " ".join(hours) and not any(map(DATE.match, row))
