"""The tables in CSV, workbooks and Parquet."""

import csv
import io
import re
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltbid.arrays import Ints
from voltbid.errors import InputError
from voltbid.tables.header import HEAD_ROWS, Header, find_header, is_value
from voltbid.tables.table import Table, build_table, cell_text, check_limit, check_shape, columns_of

_SEPARATORS = "\t;,|"
_HEAD_CHARACTERS = 1_000_000
_BATCH_ROWS = 500  # Few enough that the garbage collector has little to look through.
_ROW = pa.list_(pa.string())
_CLOSE = "Close the quotation mark, or shorten the cell."
_SPARSEST, _FREE_CELLS = 100, 20_000_000


def delimited_table(text: str, place: str) -> Table:
    row_count = text.count("\n")
    head = text[:_HEAD_CHARACTERS].split("\n", HEAD_ROWS)[:HEAD_ROWS]
    check_limit(place, row_count, "rows")
    separator = max(_SEPARATORS, key=lambda each: _fitness(head, each))
    check_shape(place, row_count, 1 + min(line.count(separator) for line in head[-9:-1] or [""]))
    rows, lines = _rows(text, separator, place)
    header = find_header(rows[:HEAD_ROWS].to_pylist())
    body, lines = rows[header.body_row :], lines[header.body_row :]
    for row in np.flatnonzero(np.diff(lines) > 1):
        # A quotation mark left open swallows the rows below it.
        cells = body[row].as_py()
        swallowed = (line.split(separator) for cell in cells for line in cell.split("\n")[1:])
        if any(len(each) >= max(2, len(cells)) and any(map(is_value, each)) for each in swallowed):
            raise InputError(f"{place}, line {lines[row]}: a cell runs over other rows. {_CLOSE}")
    firsts, widths = body.offsets.to_numpy()[:-1], body.value_lengths().to_numpy()
    check_shape(place, len(body), width := int(widths.max(initial=0)))
    columns = [body.values.take(pa.array(firsts + n, mask=widths <= n)) for n in range(width)]
    del rows, body  # The columns are a copy, and the table makes another.
    return build_table(place, header, columns, lines[:-1], point_is_decimal=separator == ",")


def _rows(text: str, separator: str, place: str) -> tuple[Any, Ints]:
    """An Arrow array of lists of cells, and the line on which each starts, and the last ends."""
    lines = map(bytes.decode, io.BytesIO(text.encode()))  # A quarter of a StringIO's memory.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")
    batches: list[Any] = []
    batch: list[list[str]] = []
    try:
        while not batches or len(batches[-1]):
            batch.extend(islice(reader, _BATCH_ROWS))
            batches.append(pa.array(batch, _ROW))
            batch.clear()
    except csv.Error as error:
        line = sum(map(len, batches)) + len(batch) + 1
        raise InputError(f"{place}, line {line}: {error}. {_CLOSE}") from error
    rows = pa.chunked_array(batches, _ROW).combine_chunks()
    breaks = np.zeros(1, dtype=np.int64)
    if reader.line_num > len(rows):
        in_cells = pc.count_substring(rows.values, "\n").to_numpy()
        breaks = np.append(0, in_cells.cumsum())[rows.offsets.to_numpy()]
    return rows, np.arange(1, len(rows) + 2) + breaks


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


def workbook_tables(content: bytes, place: str) -> Iterator[Table]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_extent(content, place)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for name in workbook.sheet_names:
            sheet_place = f"{place}, sheet {name}"
            sheet = workbook.get_sheet_by_name(name)
            if not sheet.height:
                continue
            rows = sheet.to_python(skip_empty_area=False)
            header = find_header([[cell_text(cell) for cell in row] for row in rows[:HEAD_ROWS]])
            lines = range(header.body_row + 1, len(rows) + 1)
            columns = columns_of(sheet_place, rows[header.body_row :])
            yield build_table(sheet_place, header, columns, lines, sheet=name)
    except CalamineError as error:
        raise InputError(
            f"{place} cannot be opened as a workbook ({error}). Save it again, without a password."
        ) from error


def parquet_table(content: bytes, place: str) -> Table:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
        about = file.metadata
        check_shape(place, about.num_rows, about.num_columns)
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        check_limit(place, size, "bytes once unpacked")
        table = file.read(use_threads=False)
        flat = [i for i, each in enumerate(table.schema) if not pa.types.is_nested(each.type)]
        columns = [_simple(table.column(i).combine_chunks()) for i in flat]
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{place} is damaged ({error}). Download or save it again.") from error
    header = Header([table.column_names[i] for i in flat], [], 0)
    return build_table(place, header, columns, np.arange(1, len(table) + 1))


def _simple(cells: Any) -> Any:
    kept = pa.types.is_timestamp, pa.types.is_floating, pa.types.is_integer
    if pa.types.is_decimal(cells.type):
        return cells.cast(pa.string()).cast(pa.float64())
    return cells if any(test(cells.type) for test in kept) else cells.cast(pa.string())


def _check_extent(content: bytes, place: str) -> None:
    """A sheet is loaded as a full rectangle, so one far cell can take gigabytes."""
    if not content.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                sheet = archive.read(name)
                far = {b"Z", *re.findall(rb' r="([A-Z]{2,3})\d', sheet)}
                letters = max(far, key=lambda each: (len(each), each))
                width = sum((c - ord("@")) * 26**i for i, c in enumerate(reversed(letters)))
                height = max(map(int, re.findall(rb'row r="(\d{1,9})', sheet)), default=0)
                if width * height > max(_SPARSEST * sheet.count(b"<c "), _FREE_CELLS):
                    cell = re.findall(rb' r="(%s\d+)' % letters, sheet)[-1:] * (width > 26)
                    cell += re.findall(rb' r="([A-Z]+%d)"' % height, sheet)[-1:]
                    raise InputError(
                        f"{place}: cell {b' or '.join(dict.fromkeys(cell)).decode()} lies far from "
                        f"the table, so the sheet spans {width * height:,} cells. Delete its row "
                        "and column, and save the workbook again."
                    )
                check_limit(place, width * height, "cells")
