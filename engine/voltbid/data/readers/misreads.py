"""Misreads: the findings that are certain, and so are refused unless they are silenced."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from voltbid.arrays import Flags
from voltbid.data.readers.reading import Reading
from voltbid.errors import InputError
from voltbid.tables.findings import DataFinding


class Part(NamedTuple):
    """Some rows of one column."""

    reading: Reading
    column: str
    rows: Flags

    def set_aside(self) -> Reading:
        """The reading without the part. A value that the part had replaced counts again."""
        reading = self.reading
        values = np.where(self.rows, np.nan, reading.columns[self.column])
        kept, earlier = [], {}
        for change in reading.trace.corrections:
            row = min(int(np.searchsorted(reading.starts, change.start)), len(values) - 1)
            if change.column == self.column and self.rows[row]:
                earlier[row] = change.old
            else:
                kept.append(change)
        values[[*earlier]] = [*earlier.values()]
        columns = {**reading.columns, self.column: values}
        if np.isnan(values).all():
            del columns[self.column]
        trace = replace(reading.trace, corrections=tuple(kept))
        return replace(reading, columns=columns, trace=trace)


class Misread(NamedTuple):
    finding: DataFinding
    part: Part | None = None
    """What is wrong, where the rest of the data can do without it."""


Found: TypeAlias = DataFinding | Misread


class MisreadError(InputError):
    """The data holds what no market or meter gives."""

    misreads: tuple[Misread, ...] = ()


def doubts_among(found: Iterable[Found], silence: Collection[str]) -> list[DataFinding]:
    """The findings that are left to warn of. A misread that is not silenced is raised."""
    every = list(found)
    misreads = [f for f in every if isinstance(f, Misread) and f.finding.check not in silence]
    if misreads:
        checks = ", ".join(dict.fromkeys(f'"{each.finding.check}"' for each in misreads))
        lines = dict.fromkeys(str(each.finding) for each in misreads)
        insisting = (
            f"If the data is right as it stands, add {checks} to silence under [checks] "
            "(--silence for `voltbid prices`)."
        )
        error = MisreadError("\n".join([*lines, insisting]))
        error.misreads = tuple(misreads)
        raise error
    return [each for each in every if isinstance(each, DataFinding) and each.check not in silence]
