"""A table of named columns, whichever kind of file it came from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from voltbid.arrays import Flags, Floats, Ints
from voltbid.errors import InputError
from voltbid.tables.body import columns_of, named_columns
from voltbid.tables.column import Column
from voltbid.tables.header import Header
from voltbid.tables.limits import check_limit
from voltbid.tables.numbers import DecimalMark, read_numbers
from voltbid.tables.stamps import read_stamps
from voltbid.tables.text import name_key, printable, without_unit
from voltbid.tables.zones import SKIPPED, refuse_skipped, to_utc, zone_in_header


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
        table = build_table(place, Header(list(names), [], 0), columns_of(place, rows), lines)
        return replace(table, point_is_decimal=True)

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

    def where(self, rows: Flags) -> Table:
        """The table with only the rows for which ``rows`` is true."""
        if rows.all():
            return self
        picked = np.flatnonzero(rows)
        cells = {name: each.take(picked) for name, each in self.cells.items()}
        return replace(self, cells=cells, lines=self.lines[picked])

    def rows_with(self, name: str, texts: Sequence[str]) -> Flags:
        """Which rows have one of ``texts`` in this column, whatever its case and spacing."""
        labels, row_label = self.column(name).labels()
        keys = set(map(name_key, texts))
        return np.array([name_key(label) in keys for label in labels], dtype=bool)[row_label]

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
        column = self.column(name)
        zone = zone_in_header(column.name) or timezone
        instants = to_utc(column, read_stamps(column, day_first, None), zone, self.warnings.append)
        refuse_skipped(column, instants == SKIPPED, zone)
        return instants

    @cached_property
    def _by_key(self) -> dict[str, str]:
        short = [name_key(without_unit(name)) for name in self.cells]
        by_short = dict(zip(short, self.cells, strict=True))
        unshared = {key: by_short[key] for key, count in Counter(short).items() if count == 1}
        return unshared | {name_key(name): name for name in reversed(self.names)}


def build_table(
    place: str, header: Header, columns: Sequence[Any], lines: Sequence[int] | Ints
) -> Table:
    """The table of these Arrow arrays, less its empty rows, repeated headers and totals."""
    numbers = np.asarray(lines, dtype=np.int64)
    named, keep = named_columns(place, header, columns, numbers)
    return replace(Table(place, named, numbers).where(keep), titles=header.titles)
