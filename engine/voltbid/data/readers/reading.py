"""The class a price reader extends, what it is asked for, and what it returns."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np

from voltbid.arrays import Flags, Floats, Ints
from voltbid.settings import Settings
from voltbid.tables.findings import DataFinding
from voltbid.tables.text import name_words

if TYPE_CHECKING:
    from voltbid.tables.document import Document

PriceStage: TypeAlias = Literal["day-ahead", "real-time"]
LINE_BITS = 32
_STATED: dict[PriceStage, re.Pattern[str]] = {
    "day-ahead": re.compile(
        r"DAM|DAY_AHEAD\w*|DAM \w+ LBMP|total_lmp_da|DA_LMP|DayAhead(Price\w+)?|SpotPrice[A-Z]{3}"
        r"|Day-ahead Price [(\[].*|day-ahead \d.*"
    ),
    "real-time": re.compile(
        r"RTM|RTPD|REAL_TIME\w*|(TWI|RTD) \w+ LBMP|total_lmp_rt|RT_LMP|ImbalancePrice[A-Z]{3}"
        r"|.*Imbalance Price [+-]? ?[(\[].*"
    ),
}
_HINTED: dict[PriceStage, re.Pattern[str]] = {
    "day-ahead": re.compile(r"\b(dam?|day ?ahead)\b"),
    "real-time": re.compile(r"\b(rtm?|real ?time|imbalance)\b"),
}
Content: TypeAlias = Literal["price", "one column", "all columns"]


def stage_stated(text: str) -> PriceStage | Literal[""]:
    """The stage of a market run or a price that is spelt exactly as an operator spells it."""
    return next((stage for stage, pattern in _STATED.items() if pattern.fullmatch(text)), "")


def stage_hinted(text: str) -> PriceStage | Literal[""]:
    """The one stage that anybody's name for a file, a column or a row points to, if any."""
    stages = [stage for stage, pattern in _HINTED.items() if pattern.search(name_words(text))]
    return stages[0] if len(stages) == 1 else ""


class Correction(NamedTuple):
    """A value that a later file replaced."""

    start: int
    end: int
    column: str
    old: float
    new: float
    old_place: str
    """The file and line."""
    new_place: str


class Stamping(NamedTuple):
    """How rows were timed whose file gives one edge of each, so that another file can add to it."""

    at_end: bool
    step_s: int | None


@dataclass(frozen=True, slots=True)
class Trace:
    """Each text is empty where the files do not say."""

    auction: str = ""
    stage: PriceStage | Literal[""] = ""
    currency: str = ""
    stamping: Stamping | None = None
    may_be_second_pass: bool = False
    """Whether all rows lie in the hour that clocks repeat, and only other files can say which."""
    idle_keys: frozenset[str] = field(default_factory=frozenset)
    """The keys of the data entry that changed nothing."""
    places: tuple[str, ...] = ()
    origins: Mapping[str, Ints] = field(default_factory=dict)
    """By column, once merged: each value's line, plus its index in ``places`` above LINE_BITS."""
    findings: tuple[DataFinding, ...] = ()
    corrections: tuple[Correction, ...] = ()


class Wanted(NamedTuple):
    """What a data entry needs from a file."""

    content: Content
    """Whether it needs a price, one other column, or all the columns."""
    location: str | None = None
    """The node, hub or zone, if the site names one."""
    column: str | None = None
    """The column, if the entry names one."""
    publication_times: bool = False
    """Whether it needs ``Reading.published``, where the file has such times."""


class Provenance(NamedTuple):
    """How a reading came about, for messages and summaries."""

    place: str = ""
    """The file, and the sheet or packed file within it."""
    layout: str = ""
    """The kind of table that it was read as."""
    zone: str = ""
    """The clock that its times were read on."""
    location: str = ""
    """The location that was read, where the file names any."""
    column: str = ""
    """The column that was read."""
    lines: Ints | None = None
    """Each row's line in the file."""
    warnings: tuple[str, ...] = ()
    """What the user should know about how it was read."""


@dataclass(frozen=True, slots=True)
class Reading:
    """A file as it was understood: rows in any order, each covering ``starts`` up to ``ends``."""

    starts: Ints
    """When each row starts, in UTC seconds."""
    ends: Ints
    """When each row ends, in UTC seconds.

    It equals ``starts`` where only the other files of a folder can tell.
    """
    columns: Mapping[str, Floats]
    """The values, by the name of their column. NaN is a missing value."""
    provenance: Provenance = field(default_factory=Provenance)
    """How the file was understood."""
    trace: Trace = field(default_factory=Trace, repr=False)
    """The engine's own. A reader leaves it as it is."""
    published: Ints | None = None
    """When each row was published, in UTC seconds. Rows may then repeat an interval."""

    def where(self, rows: Flags | Ints) -> Reading:
        """The reading with only these rows."""
        lines, origins = self.provenance.lines, self.trace.origins
        return Reading(
            self.starts[rows],
            self.ends[rows],
            {name: values[rows] for name, values in self.columns.items()},
            self.provenance._replace(lines=None if lines is None else lines[rows]),
            replace(self.trace, origins={name: each[rows] for name, each in origins.items()}),
            None if self.published is None else self.published[rows],
        )

    def warning(self, *texts: str) -> Reading:
        """The reading with further warnings in its provenance."""
        warnings = (*self.provenance.warnings, *texts)
        return replace(self, provenance=self.provenance._replace(warnings=warnings))

    def place_of(self, row: int, column: str | None = None) -> str:
        """The file and line of a value, by default in the first column."""
        codes = self.trace.origins.get(column or next(iter(self.columns)), self.provenance.lines)
        index, line = divmod(0 if codes is None else int(codes[row]), 1 << LINE_BITS)
        return (self.trace.places or [self.provenance.place])[index] + f", line {line}" * bool(line)

    def row_at(self, instant: int) -> int:
        """Of sorted rows, the last that starts no later than ``instant``, or else the first."""
        return max(int(np.searchsorted(self.starts, instant, "right")) - 1, 0)


class PriceReader:
    """Reads one kind of file. If several recognise a file, the last registered reads it."""

    Options: ClassVar[type[Settings]] = Settings
    """The keys that a data entry may have, besides those of ``DataSource``."""

    def recognises(self, document: Document) -> bool:
        """Whether ``document`` is of the kind that this reader reads."""
        raise NotImplementedError

    def read(self, document: Document, wanted: Wanted, options: Any) -> Iterable[Reading]:
        """Read a document as one reading or as several, which may overlap.

        Args:
            document: A file that ``recognises`` accepted.
            wanted: What the data entry needs. Columns that are not wanted may stay.
            options: The entry's other keys, as an instance of ``Options``.
        """
        raise NotImplementedError
