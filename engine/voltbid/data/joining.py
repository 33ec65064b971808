"""Reading a data entry's files and joining them onto a regular grid."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from voltbid.arrays import Floats, Ints
from voltbid.data.reading import PriceReader, Reading
from voltbid.data.source import DataSource
from voltbid.errors import InputError
from voltbid.intervals import Intervals, format_utc


def read_source(source: DataSource, readers: Iterable[PriceReader]) -> Reading:
    """Every file of ``source`` as one reading, sorted, with repeats removed."""
    readers = list(readers)
    files = source.files()
    readings = [_read_file(path, source, readers) for path in files]
    names = list(dict.fromkeys(name for reading in readings for name in reading.columns))
    starts = np.concatenate([reading.starts for reading in readings])
    ends = np.concatenate([reading.ends for reading in readings])
    file_of_row = np.repeat(np.arange(len(files)), [len(r.starts) for r in readings])
    unique_starts, first_row, group = np.unique(starts, return_index=True, return_inverse=True)
    columns = {}
    for name in names:
        values = np.concatenate(
            [r.columns.get(name, np.full(len(r.starts), np.nan)) for r in readings]
        )
        present = np.flatnonzero(~np.isnan(values))
        chosen_row = first_row.copy()
        chosen_row[group[present]] = present
        for row in present[values[present] != values[chosen_row[group[present]]]][:1]:
            other = chosen_row[group[row]]
            places = dict.fromkeys(str(files[file_of_row[r]]) for r in (row, other))
            raise InputError(
                f"{' and '.join(places)}: {format_utc(int(starts[row]))} appears twice, with "
                f"{name} {values[row]:g} and {values[other]:g}. Remove the wrong row."
            )
        columns[name] = values[chosen_row]
    return Reading(unique_starts, ends[first_row], columns)


def onto_grid(starts: Ints, ends: Ints, values: Floats, grid: Intervals) -> Floats:
    """Time-weighted means of sorted rows on ``grid``. NaN where an interval is not covered."""
    edges = np.union1d(np.concatenate([starts, ends]), np.append(grid.starts, grid.end))
    edges = edges[(edges >= grid.start) & (edges <= grid.end)]
    row = np.maximum(np.searchsorted(starts, edges[:-1], "right") - 1, 0)
    covered = (starts[row] <= edges[:-1]) & (edges[:-1] < ends[row])
    weighted = np.where(covered, values[row], np.nan) * (np.diff(edges) / grid.step_s)
    position = (edges[:-1] - grid.start) // grid.step_s
    return np.bincount(position, weighted, grid.size).astype(np.float64)


def _read_file(path: Path, source: DataSource, readers: list[PriceReader]) -> Reading:
    for reader in readers:
        if reader.recognises(path):
            return reader.read(path, source)
    raise InputError(
        f"{path}: no reader recognises this file. Give a CSV whose first column is "
        "interval_start_utc, or see `voltbid plugins` for the readers."
    )
