"""The cells under a header, as named Arrow columns."""

import re
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from itertools import zip_longest
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltbid.arrays import Flags, Ints
from voltbid.errors import InputError
from voltbid.tables.column import flags
from voltbid.tables.header import DATE, HEAD_ROWS, Header, is_value
from voltbid.tables.limits import check_shape

_FOOTER = re.compile(
    r"(?:grand )?(?:totals?|sum|summe|gesamt|average|avg|mean|min|max|count|source|notes?)\b|# ",
    re.IGNORECASE,
)
_HALF_SECOND = timedelta(milliseconds=500)


def named_columns(
    place: str, header: Header, columns: Sequence[Any], lines: Ints
) -> tuple[dict[str, Any], Flags]:
    """Arrow arrays by name, and the rows to keep: not empty ones, repeated headers or totals."""
    columns = [_trimmed(each) for each in columns]
    columns += [pa.repeat("", len(lines))] * (len(header.names) - len(columns))
    filled = [_is_filled(each) for each in columns]
    keep = np.any(filled, axis=0) if columns else np.zeros(0, dtype=bool)
    for name, cells in zip(header.names, columns, strict=False):
        if name and not is_value(name) and pa.types.is_string(cells.type):
            keep &= ~_repeats_header(header.names, columns, flags(pc.equal(cells, name)))
            break
    for row in np.flatnonzero(keep)[: -HEAD_ROWS - 1 : -1]:
        texts = [str(c[row].as_py()) for c, f in zip(columns, filled, strict=True) if f[row]]
        is_remark = len(texts) == 1 and len(header.names) > 1 and not texts[0][0].isdigit()
        if not (is_remark or (_FOOTER.match(texts[0]) and not any(map(DATE.fullmatch, texts)))):
            break
        keep[row] = False
    for surplus in filled[len(header.names) :]:
        for row in np.flatnonzero(surplus & keep)[:1]:
            raise InputError(
                f"{place}, line {lines[row]} has more cells than the header. "
                "Name every column, and put quotes around cells that hold the separator."
            )
    named: dict[str, Any] = {}
    for number, (name, cells, used) in enumerate(zip(header.names, columns, filled, strict=False)):
        if name or used.any():
            label = name or f"column {number + 1}"
            named[f"{label} (column {number + 1})" if label in named else label] = cells
    return named, keep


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


def _trimmed(cells: Any) -> Any:
    return pc.utf8_trim_whitespace(pc.fill_null(cells, "")) if cells.type == pa.string() else cells


def _is_filled(cells: Any) -> Flags:
    return flags(pc.not_equal(cells, "") if cells.type == pa.string() else cells.is_valid())


def _repeats_header(names: list[str], columns: list[Any], starts_alike: Flags) -> Flags:
    if starts_alike.any():
        for name, cells in zip(names, columns, strict=False):
            if cells.type == pa.string():
                starts_alike = starts_alike & flags(pc.equal(cells, name))
    return starts_alike
