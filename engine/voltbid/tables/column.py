"""One column of a table: where its cells came from, and its numbers as people write them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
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
    (rf"(?i)(?:{CURRENCY})|/? ?MWh?", ""),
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

    def where(self, rows: Flags | Ints | slice) -> Column:
        picked = rows if isinstance(rows, slice) else np.arange(len(self.lines))[rows]
        cells = self.cells[rows] if isinstance(rows, slice) else self.cells.take(picked)
        return replace(self, cells=cells, lines=self.lines[picked])

    def matches(self, pattern: str) -> Flags:
        return flags(pc.match_substring_regex(self.text, f"^(?:{pattern})$"))

    def opens_with(self, pattern: str) -> bool:
        """Whether its first cell matches."""
        return bool(self.where(slice(1)).matches(pattern).any())

    def labels(self) -> tuple[list[str], Ints]:
        """The distinct texts, with full-width forms made plain, and each row's index among them."""
        encoded = self.text.dictionary_encode()
        texts = [unicodedata.normalize("NFKC", text) for text in encoded.dictionary.to_pylist()]
        return texts, encoded.indices.to_numpy().astype(np.int64)

    def distinct(self) -> list[str]:
        return [label for label in self.labels()[0] if label]

    def each(self, convert: Callable[[str], Any], kind: type = float) -> Any:
        """An array with ``convert`` of each row's text. It is called once for each label."""
        labels, row_label = self.labels()
        return np.array([convert(label) for label in labels], dtype=kind)[row_label]

    def check(self, bad: Flags, cure: str, fault: str = "cannot be read") -> None:
        """Refuse the first of the ``bad`` rows, if there is one."""
        for row in np.flatnonzero(bad)[:1]:
            text = self.text[row].as_py()[:_LONGEST_QUOTE]
            place = f"{self.place}, line {self.lines[row]}"
            raise InputError(f"{place}: {text!r} in column {self.name} {fault}. {cure}")


def flags(mask: Any) -> Flags:
    """An Arrow mask as a NumPy one."""
    return np.asarray(mask.to_numpy(zero_copy_only=False), dtype=bool)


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
    tidy, row_text = column.holding(encoded.dictionary), encoded.indices.to_numpy()
    if not tidy.matches(r"-?[\d.,]*").all():
        tidy = tidy.holding(_rewritten(pc.utf8_normalize(tidy.cells, "NFKC"), *_REWRITES))
    missing, point, comma = map(tidy.matches, (MISSING, *_WITH_MARK.values()))
    if decimal:
        wrong = ~(missing | (point if decimal == "." else comma))
        column.check(wrong[row_text], f'Write a number whose decimal mark is "{decimal}".')
    column.check(~(missing | point | comma)[row_text], _CURE)
    shown = "." * bool((point & ~comma).any()) + "," * bool((comma & ~point).any())
    if len(shown) != 1:
        shown = "." * (column.point_is_decimal and not tidy.matches(".*,.*").any())
    if not (mark := decimal or shown or usually):
        either, cure = point & comma & tidy.matches(".*[.,].*"), how_to_set("decimal", '"." or ","')
        column.check(either[row_text], cure, "may have a decimal mark or a thousands separator")
    plain = pc.if_else(
        comma & (~point | (mark == ",")),
        _rewritten(tidy.cells, ("[. ']", ""), (",", ".")),
        _rewritten(tidy.cells, ("[, ']", "")),
    )
    values: Floats = _floats(pc.if_else(missing, None, plain))[row_text]
    return values


def _rewritten(text: Any, *rewrites: tuple[str, str]) -> Any:
    for pattern, replacement in rewrites:
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def _floats(cells: Any) -> Floats:
    return np.array(cells.cast(pa.float64()).to_numpy(zero_copy_only=False), dtype=np.float64)
