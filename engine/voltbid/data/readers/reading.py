"""The class a price reader extends, what it is asked for, and what it returns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, TypeAlias

from voltbid.arrays import Floats, Ints
from voltbid.data.readers.trace import Trace
from voltbid.settings import Settings

if TYPE_CHECKING:
    from voltbid.tables.document import Document

Content: TypeAlias = Literal["price", "one column", "all columns"]


class Wanted(NamedTuple):
    """What a data entry needs from a file."""

    content: Content
    location: str | None = None
    column: str | None = None


class Provenance(NamedTuple):
    """How a reading came about, for messages and summaries."""

    place: str = ""
    layout: str = ""
    zone: str = ""
    location: str = ""
    column: str = ""
    lines: Ints | None = None
    """Each row's line in the file."""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Reading:
    """A file as it was understood: rows in any order, each covering ``starts`` up to ``ends``."""

    starts: Ints
    ends: Ints
    """Equal to ``starts`` where only the other files of a folder can tell."""
    columns: Mapping[str, Floats]
    """NaN is a missing value."""
    provenance: Provenance = field(default_factory=Provenance)
    trace: Trace = field(default_factory=Trace, repr=False)
    """The engine's own. A reader leaves it as it is."""


class PriceReader:
    """Reads one kind of file. If several recognise a file, the last registered reads it."""

    Options: ClassVar[type[Settings]] = Settings
    """The keys that a data entry may have, besides those of ``DataSource``."""

    def recognises(self, document: Document) -> bool:
        raise NotImplementedError

    def read(self, document: Document, wanted: Wanted, options: Any) -> Iterable[Reading]:
        """One reading or several, which may overlap. Columns that are not wanted may stay."""
        raise NotImplementedError
