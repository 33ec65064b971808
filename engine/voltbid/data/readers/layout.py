"""What a reader says about a kind of table, and what a user may say about a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Literal, TypeAlias

from pydantic import AfterValidator, BeforeValidator, Field

from voltbid.data.readers.reading import PriceStage
from voltbid.settings import Settings
from voltbid.tables.column import DecimalMark
from voltbid.tables.table import Table
from voltbid.tables.times import parse_zone

Edge: TypeAlias = Literal["start", "end"]


def _known_zone(name: str) -> str:
    parse_zone(name)
    return name


_Label = Annotated[str, BeforeValidator(lambda v: str(v) if type(v) is int else v)]


class TableOptions(Settings):
    """The keys of a data entry that settle what a table leaves open."""

    timezone: Annotated[str, AfterValidator(_known_zone)] | None = None
    """The clock of times that give no offset: a zone such as ``Europe/Berlin``, or a fixed
    ``UTC+1``.
    """
    day_first: bool | None = None
    """Whether the day comes before the month, so that 01/02/2024 is in February."""
    time_format: str | None = None
    """How times are written, where they are not recognised, in the codes of Python's ``strptime``:
    ``%d%m%Y %Hh%M``.
    """
    year: int | None = Field(default=None, ge=1971, lt=2200)
    """The year in which to place a typical year. It replaces any year that the rows give."""
    decimal: DecimalMark | None = None
    """The decimal mark, where the numbers leave it in doubt."""
    stamps: Edge | None = None
    """Which edge of its interval a row's time marks, where the header does not say."""
    minutes: int | None = Field(default=None, gt=0, le=1440)
    """How many minutes a row lasts, where the file gives no ends."""
    time_column: str | None = None
    """The column of times, where there are several or it is not recognised."""
    location_column: str | None = None
    """The column that names each row's location, where it is not recognised."""
    auction: _Label | None = None
    """The auction or market run, where there are several."""
    sheet: _Label | None = None
    """The one sheet of a workbook to read."""
    scale: float | None = Field(default=None, gt=0)
    """A factor on every value, such as 1000 for prices per kWh."""


@dataclass(frozen=True, kw_only=True)
class Layout:
    """A kind of table. Each tuple lists the spellings of one column, of which the first counts."""

    name: str
    """What to call this kind of table in messages."""
    time: tuple[str, ...]
    """A stamp, a range such as ``A - B``, or the date that ``clock`` completes."""
    clock: tuple[str, ...] = ()
    """The time of day, or the hour."""
    quarter: tuple[str, ...] = ()
    """The quarter of that hour, from 1 to 4."""
    period: tuple[str, ...] = ()
    """Instead of ``clock``: the number of a period of ``minutes``, from 1 at local midnight."""
    repeated: tuple[str, ...] = ()
    """A flag on the second pass of the autumn hour."""
    end: tuple[str, ...] = ()
    """The column with the time at which each row ends."""
    stamps: Edge = "start"
    """Which edge of its interval a row's time marks."""
    minutes: int | None = None
    """How long a row lasts. By default the stamps show it."""
    lone_minutes: int | None = None
    """How long a row lasts in a file with one stamp, which cannot show it."""
    pads_short_day: bool = False
    """Whether the day that clocks go forward may have a made-up hour ending 2."""
    zone: str | None = None
    """The clock of times that give no offset."""
    day_first: bool | None = None
    """How the publisher writes dates. The dates themselves may show otherwise."""
    decimal: DecimalMark | None = None
    """The publisher's mark. The numbers themselves may show otherwise."""
    price: tuple[str, ...] = ()
    """The column of prices."""
    volume: tuple[str, ...] = ()
    """The volume traded. Where it is 0, the row has no price."""
    stage: PriceStage | None = None
    """The market that all such prices are from, so that a swap is refused."""
    currency: str = ""
    """The currency of the prices, where the publisher has only one."""
    scale: float = 1
    """What turns the values into prices per MWh, unless the user sets another."""
    series: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Instead of one price: several columns, by the names that they are read under."""
    series_named: str = ""
    """Instead of ``series``: a pattern for their headers. Its last group, if any, is the name."""
    series_are_locations: bool = False
    """Whether each of ``series`` is the price of one location."""
    series_in: tuple[str, ...] = ()
    """A column that says which of ``series`` each row's ``price`` belongs to."""
    locations: tuple[str, ...] = ()
    """A location may be asked for by its name in any of these."""
    only_location: str | None = None
    """The location, where the header names it."""
    auction: tuple[str, ...] = ()
    """The column that names each row's auction or market run."""
    keep: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """If the table has such a column, only rows with one of these texts in it count."""
    marks: tuple[str, ...] = ()
    """Columns that must all be there too, where anyone's table could have the others."""

    def fits(self, table: Table) -> bool:
        """Whether the table has this layout's times and values."""
        needed = [self.time, self.clock, self.quarter, self.period, self.price, self.series_in]
        if not self.series_in:
            needed.append(tuple(name for names in self.series.values() for name in names))
        return all(table.find(*names) for names in (*needed, *zip(self.marks)) if names)
