"""CSV, whatever separates its cells."""

import csv
import io
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from voltbid.arrays import Ints
from voltbid.errors import InputError
from voltbid.tables.header import HEAD_ROWS, find_header, is_value
from voltbid.tables.limits import check_limit, check_shape
from voltbid.tables.table import Table, build_table

_SEPARATORS = "\t;,|"
_HEAD_CHARACTERS = 1_000_000
_BATCH_ROWS = 20_000
_MOST_UNEVEN_ROWS = 10_000


def delimited_table(text: str, place: str) -> Table:
    row_count = text.count("\n")
    check_limit(place, row_count, "rows")
    head_lines = text[:_HEAD_CHARACTERS].split("\n", HEAD_ROWS)[:HEAD_ROWS]
    separator = max(_SEPARATORS, key=lambda each: _fitness(head_lines, each))
    head = list(_rows("\n".join(head_lines), separator, place, 0, strict=False))
    check_shape(place, row_count, max((len(row) for _, row in head), default=0))
    header = find_header([row for _, row in head])
    lines_above = head[header.body_row - 1][0] if header.body_row else 0
    body = text[sum(len(line) + 1 for line in head_lines[:lines_above]) :]
    width = next((len(row) for _, row in head[header.body_row :] if row), 0)
    columns, lines = _regular(body, separator, width, lines_above) or _ragged(
        _rows(body, separator, place, lines_above, strict=True), place
    )
    return replace(build_table(place, header, columns, lines), point_is_decimal=separator == ",")


def _fitness(lines: list[str], separator: str) -> tuple[int, int]:
    """How many cells look like values, then how many there are."""
    sample = lines[:10] + lines[10:][-10:]
    try:
        rows = [row for line in sample for row in csv.reader([line], delimiter=separator)]
    except csv.Error:
        return 0, 0
    cells = [cell for row in rows if len(row) > 1 for cell in row[:50]]
    values = sum(is_value(cell.strip(' "')) for cell in cells)
    return values, 0 if values else len(cells)


def _rows(
    text: str, separator: str, place: str, lines_above: int, strict: bool
) -> Iterator[tuple[int, list[str]]]:
    """Each row, after the number of its last line."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t")
    line = lines_above
    cure = "Close the quotation mark, or shorten the cell."
    try:
        for row in reader:
            # A quotation mark left open swallows the rows below it.
            spans_lines = strict and lines_above + reader.line_num > line + 1
            if spans_lines and any(_holds_rows(cell, separator, len(row)) for cell in row):
                raise InputError(f"{place}, line {line + 1}: a cell runs over other rows. {cure}")
            line = lines_above + reader.line_num
            yield line, row
    except csv.Error as error:
        raise InputError(f"{place}, line {line + 1}: {error}. {cure}") from error


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    later_lines = [line.split(separator) for line in cell.split("\n")[1:]]
    return any(len(cells) >= max(2, width) and any(map(is_value, cells)) for cells in later_lines)


def _regular(body: str, separator: str, width: int, above: int) -> tuple[list[Any], Ints] | None:
    """The quick way, when every row is one line, and few have another number of cells."""
    if not width or f'{separator} "' in body:
        return None
    uneven: list[tuple[int, list[str]]] = []

    def set_aside(row: Any) -> str:
        if len(uneven) >= _MOST_UNEVEN_ROWS or '"' in row.text:
            return "error"
        uneven.append((above + row.number, row.text.split(separator)))
        return "skip"

    names = [str(number) for number in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body.encode()),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=separator, ignore_empty_lines=False, invalid_row_handler=set_aside
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    lines = np.arange(body.count("\n") + (not body.endswith("\n")), dtype=np.int64) + above + 1
    if len(table) + len(uneven) != len(lines) or any(len(row) > width for _, row in uneven):
        return None
    columns = table.columns
    del table  # So that each column's pieces are freed as soon as they are joined.
    for number, column in enumerate(columns):
        columns[number] = column.combine_chunks()
    if uneven:
        is_uneven = np.isin(lines, [line for line, _ in uneven])
        order = np.argsort(np.argsort(is_uneven, kind="stable"), kind="stable")
        padded = zip(*(row + [""] * (width - len(row)) for _, row in uneven), strict=True)
        columns = [
            pa.concat_arrays([column, pa.array(cells, pa.string())]).take(order)
            for column, cells in zip(columns, padded, strict=True)
        ]
    return columns, lines


def _ragged(rows: Iterator[tuple[int, list[str]]], place: str) -> tuple[list[Any], Ints]:
    chunks: list[list[Any]] = []
    lines: list[int] = []
    while batch := list(islice(rows, _BATCH_ROWS)):
        width = max(len(chunks), *(len(row) for _, row in batch))
        check_shape(place, len(lines) + len(batch), width)
        chunks += [[pa.repeat("", len(lines))] for _ in range(width - len(chunks))]
        columns = zip_longest(*(row for _, row in batch), fillvalue="")
        for column, cells in zip_longest(chunks, columns, fillvalue=None):
            assert column is not None
            column.append(pa.array(cells or [""] * len(batch), pa.string()))
        lines += [line for line, _ in batch]
    return [pa.concat_arrays(column) for column in chunks], np.array(lines, dtype=np.int64)
