"""Voltbid's own layout: ``interval_start_utc``, then value columns."""

from pathlib import Path

import numpy as np
import pandas as pd

from voltbid import InputError
from voltbid.data import DataSource, PriceReader, Reading

_TIME = "interval_start_utc"


class TidyCsv(PriceReader):
    """A CSV, gzipped or not, of interval_start_utc and value columns."""

    def recognises(self, path: Path) -> bool:
        try:
            return _TIME in pd.read_csv(path, nrows=0).columns
        except (ValueError, OSError, EOFError):
            return False

    def read(self, path: Path, source: DataSource) -> Reading:
        try:
            table = pd.read_csv(path, dtype=str, skip_blank_lines=False).dropna(how="all")
        except (ValueError, OSError, EOFError) as error:
            raise InputError(f"{path}: {error}. Correct the file there.") from error
        times = pd.to_datetime(table[_TIME], utc=True, format="ISO8601", errors="coerce")
        _refuse_first(path, table[_TIME], times.isna(), "a time such as 2024-01-01T06:00:00Z")
        columns = {}
        for name in table.columns.drop(_TIME):
            values = pd.to_numeric(table[name], errors="coerce")
            unreadable = table[name].notna() & ~np.isfinite(values)
            _refuse_first(path, table[name], unreadable, "a number, or an empty cell")
            columns[name] = values.to_numpy(dtype=np.float64)
        starts = times.to_numpy(dtype="datetime64[s]").astype(np.int64)
        steps = np.diff(np.unique(starts))
        if not steps.size or not columns:
            raise InputError(f"{path} needs two or more rows, and a value column. Add them.")
        return Reading(starts, starts + steps.min(), columns)


def _refuse_first(path: Path, cells: "pd.Series[str]", bad: "pd.Series[bool]", cure: str) -> None:
    for row in cells.index[bad][:1]:
        raise InputError(f"{path}, line {row + 2}: cannot read {cells[row]!r}. Write {cure}.")
