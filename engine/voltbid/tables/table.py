"""A table of named columns, whichever kind of file it came from."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime, time, timedelta
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltbid.arrays import Flags, Floats, Ints
from voltbid.errors import InputError
from voltbid.tables.column import Column, DecimalMark, flags, read_numbers
from voltbid.tables.header import DATE, HEAD_ROWS, Header, is_value
from voltbid.tables.text import name_key, printable, without_unit
from voltbid.tables.times import read_times

_FOOTER = re.compile(
    r"(?:grand )?(?:total[est]?|totaal|sum(?:m[ae])?|somme|gesamt|yhteensä|average|avg|mean|medel"
    r"|mittelwert|durchschnitt|moyenne|min(?:imum)?|max(?:imum)?|count|source|notes?)\b|# ",
    re.IGNORECASE,
)
_HALF_SECOND = timedelta(milliseconds=500)
LIMITS = {
    "bytes": 500_000_000,
    "bytes once unpacked": 1_000_000_000,
    "packed files": 100_000,
    "archives within archives": 3,
    "rows": 10_000_000,
    "columns": 5_000,
    "cells": 100_000_000,
}


@dataclass(frozen=True)
class Table:
    """The rows under a header. Names match whatever their case, spacing and bracketed unit.

    A cell that cannot be read raises an ``InputError`` that names its line and the cure.
    """

    place: str
    """The file, and the sheet or packed file within it."""
    cells: Mapping[str, Any] = field(repr=False)
    """An Arrow array for each name in the header."""
    lines: Ints = field(repr=False)
    """Each row's line in the file."""
    titles: Sequence[str] = ()
    """The cells above the header."""
    sheet: str | None = None
    """The name of the sheet, if the table is from a workbook."""
    point_is_decimal: bool = False
    """Whether a point in a number is known to be the decimal mark."""
    warnings: list[str] = field(default_factory=list)
    """What reading its cells has found that the user should know."""

    @classmethod
    def from_rows(
        cls, place: str, names: Sequence[str], rows: Sequence[Sequence[Any]], lines: Sequence[int]
    ) -> Table:
        """A table of texts, numbers or datetimes that a reader has picked out of a file itself."""
        header = Header(list(names), [], 0)
        return build_table(place, header, columns_of(place, rows), lines, point_is_decimal=True)

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def names(self) -> list[str]:
        """The names of the columns, as the header spells them."""
        return list(self.cells)

    def find(self, *names: str) -> str | None:
        """The header's spelling of the first of ``names`` that it has."""
        for name in names:
            found = name if name in self.cells else self._by_key.get(name_key(name))
            if found is not None:
                return found
        return None

    def column(self, name: str) -> Column:
        """The column called ``name``. It raises ``InputError`` if there is none."""
        found = self.find(name)
        if found is None:
            known = ", ".join(map(printable, self.names))
            raise InputError(
                f"{self.place} has no column {name!r}, only {known}. "
                "Correct the name, or add the column."
            )
        return Column(self.place, found, self.cells[found], self.lines, self.point_is_decimal)

    def pick(self, *names: str) -> Column | None:
        """The column with the first of ``names`` that the header has."""
        return self.column(found) if (found := self.find(*names)) else None

    def where(self, rows: Flags) -> Table:
        """The table with only the rows for which ``rows`` is true."""
        if rows.all():
            return self
        picked = np.flatnonzero(rows)
        cells = {name: each.take(picked) for name, each in self.cells.items()}
        return replace(self, cells=cells, lines=self.lines[picked])

    def rows_with(self, name: str, texts: Sequence[str]) -> Flags:
        """Which rows have one of ``texts`` in this column, whatever its case and spacing."""
        keys = set(map(name_key, texts))
        return np.asarray(self.column(name).each(lambda label: name_key(label) in keys, bool))

    def relabelled(self, name: str, sources: Sequence[str], label: Callable[..., str]) -> Table:
        """With column ``name`` set to ``label`` of each row's texts in ``sources``."""
        texts, codes = zip(*(self.column(each).labels() for each in sources), strict=True)
        shape = [max(len(each), 1) for each in texts]
        kinds, row_kind = np.unique(np.ravel_multi_index(codes, shape), return_inverse=True)
        labels = [
            label(*(each[i] for each, i in zip(texts, indices, strict=True)))
            for indices in zip(*np.unravel_index(kinds, shape), strict=True)
        ]
        return replace(
            self, cells={**self.cells, name: pa.array(labels, pa.string()).take(row_kind)}
        )

    def melted(self, names: Sequence[str], label_name: str, value_name: str) -> Table:
        """A row for each cell of the columns ``names``, labelled with its column's name."""
        columns = [self.column(name) for name in names]
        check_limit(self.place, len(self) * len(names), "rows")
        rows, parts = np.divmod(np.arange(len(self) * len(names)), len(names))
        melting = {column.name for column in columns}
        cells = {name: each.take(rows) for name, each in self.cells.items() if name not in melting}
        cells[label_name] = pa.array(names, pa.string()).take(parts)
        stacked = pa.concat_arrays([column.text for column in columns])
        cells[value_name] = stacked.take(parts * len(self) + rows)
        return replace(self, cells=cells, lines=self.lines[rows])

    def texts(self, name: str) -> list[str]:
        """The cells of the column ``name``, as text."""
        return list(self.column(name).text.to_pylist())

    def numbers(self, name: str, decimal: DecimalMark | None = None) -> Floats:
        """The column ``name`` as numbers, with NaN where one is missing.

        ``decimal`` is the mark.
        """
        return read_numbers(self.column(name), decimal)

    def times(self, name: str, timezone: str | None = None, day_first: bool | None = None) -> Ints:
        """UTC seconds. ``timezone`` applies where neither a cell nor the header gives one."""
        return read_times(self.column(name), timezone, day_first, None, self.warnings.append)

    @cached_property
    def _by_key(self) -> dict[str, str]:
        short = [name_key(without_unit(name)) for name in self.cells]
        by_short = dict(zip(short, self.cells, strict=True))
        unshared = {key: by_short[key] for key, count in Counter(short).items() if count == 1}
        return unshared | {name_key(name): name for name in reversed(self.names)}


def build_table(
    place: str, header: Header, columns: Sequence[Any], lines: Sequence[int] | Ints, **about: Any
) -> Table:
    """The table of these Arrow arrays, less its empty rows, repeated headers and totals."""
    names, lines = header.names, np.asarray(lines, dtype=np.int64)
    columns = [_trimmed(each) for each in columns]
    columns += [pa.repeat("", len(lines))] * (len(names) - len(columns))
    filled = [flags(pc.not_equal(c, "") if _is_text(c) else c.is_valid()) for c in columns]
    keep = np.any(filled, axis=0) if columns else np.zeros(0, dtype=bool)
    texts = [(name, cells) for name, cells in zip(names, columns, strict=False) if _is_text(cells)]
    if any(name and not is_value(name) for name, _ in texts):
        keep &= ~np.all([flags(pc.equal(cells, name)) for name, cells in texts], axis=0)
    for row in (kept := np.flatnonzero(keep))[: -HEAD_ROWS - 1 : -1]:
        own, first = ([cell_text(c[each].as_py()) for c in columns] for each in (row, kept[0]))
        if not _is_footer(own, first, len(names)):
            break
        keep[row] = False
    for row in np.flatnonzero(np.any(filled[len(names) :], axis=0) & keep)[:1]:
        raise InputError(
            f"{place}, line {lines[row]} has more cells than the header. "
            "Name every column, and put quotes around cells that hold the separator."
        )
    named: dict[str, Any] = {}
    for number, (name, cells, used) in enumerate(zip(names, columns, filled, strict=False), 1):
        if name or used.any():
            label = name or f"column {number}"
            named[f"{label} (column {number})" if label in named else label] = cells
    return Table(place, named, lines, header.titles, **about).where(keep)


def _is_footer(row: list[str], first: list[str], width: int) -> bool:
    """A remark, or totals. Their label leads the row, or the row is unlike the ``first``."""
    texts = [text for text in row if text]
    if len(texts) == 1 and width > 1 and not texts[0][0].isdigit():
        return True
    is_short = len(texts) < sum(map(bool, first))
    labels = [text for text, top in zip(row, first, strict=True) if is_short or is_value(top)]
    return any(map(_FOOTER.match, texts[:1] + labels)) and not any(map(DATE.fullmatch, texts))


def columns_of(place: str, rows: Sequence[Sequence[Any]]) -> list[Any]:
    """Rows of texts, numbers or datetimes as Arrow arrays."""
    check_shape(place, len(rows), max(map(len, rows), default=0))
    return [array_of(cells) for cells in zip_longest(*rows, fillvalue="")]


def cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        # A fourth decimal shows that the point in 1.234 separates no thousands.
        return f"{text}0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(cell, date) and cell.year <= 1900:  # How a spreadsheet holds 24:00.
        return "24:00"
    if isinstance(cell, datetime):
        return (cell + _HALF_SECOND).isoformat(timespec="seconds")
    if isinstance(cell, time):
        cell = datetime.combine(date.min, cell) - datetime.combine(date.min, time())
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if cell is None else str(cell)


def array_of(cells: Sequence[Any]) -> Any:
    kinds = set(map(type, cells))
    if kinds == {float} or (kinds == {int} and max(map(abs, cells)) < 2**53):
        return pa.array(cells)
    return pa.array(cells if kinds == {str} else [cell_text(cell) for cell in cells], pa.string())


def _is_text(cells: Any) -> bool:
    return bool(cells.type == pa.string())


def _trimmed(cells: Any) -> Any:
    return pc.utf8_trim_whitespace(pc.fill_null(cells, "")) if _is_text(cells) else cells


def check_limit(place: str, amount: int, of: str) -> None:
    if amount > LIMITS[of]:
        raise InputError(
            f"{place} is beyond the limit of {LIMITS[of]:,} {of}. "
            "Split it into smaller files, and name their folder."
        )


def check_shape(place: str, rows: int, columns: int) -> None:
    check_limit(place, rows, "rows")
    check_limit(place, columns, "columns")
    check_limit(place, rows * columns, "cells")
