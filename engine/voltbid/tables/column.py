"""One column of a table: where its cells came from, and its numbers as people write them."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltbid.arrays import Flags, Floats, Ints
from voltbid.errors import InputError
from voltbid.tables.text import how_to_set

_LONGEST_QUOTE = 60
DecimalMark: TypeAlias = Literal[".", ","]

_NO_DOLLARS = ("EUR", "GBP", "CHF", "DKK", "NOK", "SEK", "PLN", "CZK", "HUF", "RON", "BGN", "JPY")
_CODES = "|".join(("USD", "AUD", "CAD", "NZD", *_NO_DOLLARS))
CURRENCY = rf"(?:US|AU?|CA?|NZ)?\$|[€£¥]|{_CODES}|kr\.?"
MISSING = r"|-+|[\x{2013}\x{2014}]|(?i:#?n/?a|n/e|n\.a\.|nan|null|none|#nv)"
_UNIT = rf"(?i)(?:{CURRENCY})|/? ?MWh?"
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_WITH_MARK = {
    mark: rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
    + _EXPONENT
    for mark, other in (".,", ",.")
}
_REWRITES = (
    (r"[\x{2212}\x{2013}]", "-"),
    (r"\x{2019}", "'"),
    (r"^'", ""),
    (_UNIT, ""),
    (r"^ +| +$", ""),
    (r"^\( *(.*\d) *\)$|^(.*\d) *-$", r"-\1\2"),
    (r"^([+-]) +", r"\1"),
)
_CURE = "Write a number, or leave the cell empty."


@dataclass(frozen=True)
class Column:
    place: str
    name: str
    cells: Any
    """An Arrow array: of trimmed text without nulls, or of the type a workbook or Parquet gave."""
    lines: Ints
    point_is_decimal: bool = False
    """Whether the kind of file makes 1.234 a fraction, unless other cells show otherwise."""

    @property
    def text(self) -> Any:
        if pa.types.is_string(self.cells.type):
            return self.cells
        return pc.fill_null(self.cells.cast(pa.string()), "")

    def holding(self, cells: Any) -> Column:
        return replace(self, cells=cells)

    def where(self, rows: Flags | Ints) -> Column:
        picked = np.flatnonzero(rows) if rows.dtype == bool else rows
        return replace(self, cells=self.cells.take(picked), lines=self.lines[picked])

    def labels(self) -> tuple[list[str], Ints]:
        """The distinct texts, with full-width forms made plain, and each row's index among them."""
        encoded = self.text.dictionary_encode()
        texts = [unicodedata.normalize("NFKC", text) for text in encoded.dictionary.to_pylist()]
        return texts, encoded.indices.to_numpy().astype(np.int64)

    def check(self, bad: Flags, cure: str, fault: str = "cannot be read") -> None:
        """Refuse the first of the ``bad`` rows, if there is one."""
        if bad.any():
            raise self.error(int(bad.argmax()), cure, fault)

    def error(self, row: int, cure: str, fault: str) -> InputError:
        text = self.where(np.array([row])).text[0].as_py()[:_LONGEST_QUOTE]
        return InputError(
            f"{self.place}, line {self.lines[row]}: {text!r} in column {self.name} {fault}. {cure}"
        )


def flags(mask: Any) -> Flags:
    """An Arrow mask as a NumPy one."""
    return np.asarray(mask.to_numpy(zero_copy_only=False), dtype=bool)


def matches(text: Any, pattern: str) -> Flags:
    return flags(pc.match_substring_regex(text, f"^(?:{pattern})$"))


def currency_in(name: str) -> str:
    """The code of the currency that a header names, if any, or ``$`` for some dollar."""
    spelt = re.sub(r"(?<=[a-z])(?=[A-Z]{3})", " ", name).upper()
    for sign, code in (("€", " EUR "), ("£", " GBP ")):
        spelt = spelt.replace(sign, code)
    found = re.search(rf"(?:(?<![A-Z])|(?<=PRICE))({_CODES})(?![A-Z])", spelt)
    return found[1] if found else "$" * ("$" in name)


def currencies_differ(first: str, second: str) -> bool:
    """Whether two results of ``currency_in`` cannot mean the same money."""
    low, high = sorted((first, second))
    return low not in ("", high) and (low != "$" or high in _NO_DOLLARS)


def read_numbers(
    column: Column, decimal: DecimalMark | None, usually: DecimalMark | None = None
) -> Floats:
    """NaN where a value is missing. ``usually`` decides only where the cells do not."""
    values = _plain(column, decimal)
    if values is None:
        values = _spelt(column, decimal, usually)
    column.check(np.isinf(values), _CURE)
    return values


def _plain(column: Column, decimal: DecimalMark | None) -> Floats | None:
    """The quick way, for numbers that a program wrote."""
    cells = column.cells
    if pa.types.is_string(cells.type):
        if decimal == "," or not (decimal or column.point_is_decimal):
            return None
        cells = pc.if_else(pc.equal(cells, ""), None, cells)
    elif pa.types.is_float32(cells.type):
        cells = cells.cast(pa.string())  # So that 12.34 does not become 12.340000152.
    try:
        return _floats(cells)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None


def _spelt(column: Column, decimal: DecimalMark | None, usually: DecimalMark | None) -> Floats:
    encoded = column.text.dictionary_encode()
    text, row_text = _tidied(encoded.dictionary), encoded.indices.to_numpy()
    missing = matches(text, MISSING)
    point, comma = (matches(text, _WITH_MARK[mark]) for mark in ".,")
    if decimal:
        wrong = ~(missing | (point if decimal == "." else comma))
        column.check(wrong[row_text], f'Write a number whose decimal mark is "{decimal}".')
    column.check(~(missing | point | comma)[row_text], _CURE)
    either = point & comma & flags(pc.match_substring_regex(text, "[.,]"))
    mark = decimal or _mark_shown(column, text, point & ~comma, comma & ~point) or usually
    if mark is None:
        cure = how_to_set("decimal", '"." or ","')
        column.check(either[row_text], cure, "may have a decimal mark or a thousands separator")
    by_comma = comma & (~point | (mark == ","))
    plain = pc.if_else(
        by_comma,
        pc.replace_substring(_without(text, ". '"), ",", "."),
        _without(text, ", '"),
    )
    values: Floats = _floats(pc.if_else(missing, None, plain))[row_text]
    return values


def _mark_shown(column: Column, text: Any, only_point: Flags, only_comma: Flags) -> str | None:
    if only_point.any() != only_comma.any():
        return "." if only_point.any() else ","
    has_comma = flags(pc.match_substring(text, ",")).any()
    return "." if column.point_is_decimal and not has_comma else None


def _tidied(text: Any) -> Any:
    if matches(text, r"-?[\d.,]*").all():
        return text
    text = pc.utf8_normalize(text, "NFKC")
    for pattern, replacement in _REWRITES:
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def _without(text: Any, characters: str) -> Any:
    for character in characters:
        text = pc.replace_substring(text, character, "")
    return text


def _floats(cells: Any) -> Floats:
    return np.array(cells.cast(pa.float64()).to_numpy(zero_copy_only=False), dtype=np.float64)
