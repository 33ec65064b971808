"""Tables from files whose cells have types: workbooks and Parquet."""

import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from voltbid.errors import InputError
from voltbid.tables.body import cell_text, columns_of
from voltbid.tables.header import HEAD_ROWS, Header, find_header
from voltbid.tables.limits import check_limit, check_shape
from voltbid.tables.table import Table, build_table

_SPARSEST, _FREE_CELLS = 100, 20_000_000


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
            yield replace(build_table(sheet_place, header, columns, lines), sheet=name)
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
