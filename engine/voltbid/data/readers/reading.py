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
    """Whether it needs a price, one other column, or all the columns."""
    location: str | None = None
    """The node, hub or zone, if the site names one."""
    column: str | None = None
    """The column, if the entry names one."""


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
