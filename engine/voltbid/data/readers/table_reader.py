"""The one table reader, which every built-in reader extends with a description of its files."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from voltbid.data.readers.choosing import choose_columns, choose_label, listing, matching
from voltbid.data.readers.layout import Layout, TableOptions
from voltbid.data.readers.reading import (
    PriceReader,
    Provenance,
    Reading,
    Trace,
    Wanted,
    stage_stated,
)
from voltbid.data.readers.timing import PUBLISHED, publication_times, row_times, with_stated_format
from voltbid.data.readers.units import check_price_unit, currency_of
from voltbid.errors import InputError, NothingToReadError
from voltbid.tables.column import read_numbers
from voltbid.tables.document import Document
from voltbid.tables.table import Table
from voltbid.tables.text import how_to_set, name_key


class TableReader(PriceReader):
    """Reads the tables that fit one of its ``layouts``."""

    Options = TableOptions
    """The keys that a data entry may have, besides those of ``DataSource``."""
    layouts: ClassVar[Sequence[Layout]] = ()
    """The kinds of table that it reads. The first that fits is used."""

    def tables(self, document: Document) -> Sequence[Table]:
        """Override this for a file that is not plainly a table."""
        return document.tables

    def layout_of(self, table: Table, options: TableOptions) -> Layout | None:
        """Override this where the layout depends on more than which columns there are."""
        for layout in self.layouts:
            if layout.series_named:
                pattern = re.compile(layout.series_named, re.IGNORECASE)
                found = filter(None, map(pattern.fullmatch, table.names))
                series = {self.location_name(m[m.lastindex or 0]): (m[0],) for m in found}
                layout = replace(layout, series=series)
            if (layout.series or not layout.series_named) and layout.fits(table):
                return layout
        return None

    def prepared(self, table: Table) -> Table:
        """Override this to reshape a table that has been recognised."""
        return table

    def location_name(self, text: str) -> str:
        """Override this where a location has several names."""
        return text

    def recognises(self, document: Document) -> bool:
        """Whether any table of ``document`` fits one of the layouts."""
        return any(self.layout_of(table, _NO_OPTIONS) for table in self.tables(document))

    def read(self, document: Document, wanted: Wanted, options: TableOptions) -> Iterator[Reading]:
        """Read every table that fits a layout, as ``PriceReader.read`` describes."""
        tables = self.tables(document)
        sheets = [table.sheet for table in tables if table.sheet]
        if options.sheet and sheets:
            sheet = choose_label(sheets, options.sheet, "sheet", document.place)
            tables = [table for table in tables if table.sheet == sheet]
        tables = [self._restated(table, options) for table in tables]
        layouts = [self.layout_of(table, options) for table in tables]
        if not any(layouts):
            raise self.misfit(tables[0])
        skips: list[str] = []
        readings: list[Reading] = []
        for table, layout in zip(tables, layouts, strict=True):
            try:
                if layout and len(table):
                    readings += self._read_table(self.prepared(table), layout, wanted, options)
                elif len(table.names) > 1 and len(table) > 20:
                    skips.append(str(self.misfit(table)))
            except NothingToReadError as error:
                skips.append(str(error))
        if skips and not readings:
            raise NothingToReadError(skips[-1])
        return (each.warning(*(f"Skipped: {skip}" for skip in skips)) for each in readings)

    def misfit(self, table: Table) -> InputError:
        """The error for a table that fits no layout."""
        return InputError(
            f"{table.place} lacks the columns of a known report, and has {listing(table.names)}. "
            "Download it again."
        )

    def _restated(self, table: Table, options: TableOptions) -> Table:
        return with_stated_format(table, options)

    def _read_table(
        self, table: Table, layout: Layout, wanted: Wanted, options: TableOptions
    ) -> Iterator[Reading]:
        table, location = self._at_location(table, layout, wanted, options)
        for name, texts in layout.keep.items():
            if table.find(name):
                table = table.where(table.rows_with(name, texts))
                if not len(table):
                    raise NothingToReadError(
                        f"{table.place} has no rows whose {name} is {texts[0]}. "
                        "Download a report of energy prices."
                    )
        auction, auctions = "", table.pick(*layout.auction)
        if auctions and (labels := auctions.distinct()):
            auction = choose_label(labels, options.auction, "auction", table.place)
            table = table.where(table.rows_with(auctions.name, [auction]))
        published = table.find(*PUBLISHED) if wanted.publication_times else None
        sources = {name: own for name, own in _sources(table, layout).items() if own != published}
        if layout.series_are_locations and not wanted.column and wanted.content != "all columns":
            location = choose_label([*sources], wanted.location, "location", table.place, self._key)
            names = [location]
        else:
            names = _chosen(table, layout, sources, wanted)
        # The settings that the user relies on, and that this table gives no say.
        is_idle = {
            "auction": options.auction and not auction,
            "sheet": options.sheet and not table.sheet,
            "stamps": options.stamps not in (None, layout.stamps) and not table.find(*layout.end),
        }
        headers = {name: sources.get(name, name) for name in names}
        trace = Trace(auction=auction, idle_keys=frozenset(filter(is_idle.get, is_idle)))
        if wanted.content == "all columns":
            trace = replace(trace, stage=layout.stage or "")
        elif wanted.content == "price":
            header = headers[names[0]]
            if options.scale or layout.scale == 1:
                check_price_unit(table, header, options.scale)
            stage = layout.stage or stage_stated(auction) or stage_stated(header)
            trace = replace(
                trace, stage=stage, currency=currency_of(table, header) or layout.currency
            )
        parts, place = [(table, headers)], self.location_name(location)
        if kinds := table.find(*layout.series_in):
            parts = [
                (table.where(table.rows_with(kinds, layout.series[name])), {name: header})
                for name, header in headers.items()
            ]
        for rows, own in parts:
            yield from _reading(rows, layout, options, own, place, trace, published)

    def _at_location(
        self, table: Table, layout: Layout, wanted: Wanted, options: TableOptions
    ) -> tuple[Table, str]:
        asked = wanted.location
        own = [table.column(options.location_column)] if options.location_column else []
        columns = own or filter(None, map(table.pick, layout.locations))
        labelled = {each.name: labels for each in columns if (labels := each.distinct())}
        if not labelled:
            if layout.only_location:
                choose_label([layout.only_location], asked, "location", table.place, self._key)
            return table, layout.only_location or ""
        shown = next(iter(labelled))
        holding = (
            name for name in labelled if asked and matching(asked, labelled[name], self._key)
        )
        name = next(holding, shown)
        # One spelling for each location.
        choices = list({self.location_name(label): label for label in labelled[name]}.values())
        chosen = choose_label(choices, asked, "location", table.place, self._key)
        # Punctuation counts here, since A-1 and A1 may be two nodes. A row without a location
        # belongs to the only one.
        ours = {self.location_name(chosen).casefold(), *[""] * (len(choices) == 1)}
        is_ours = table.column(name).each(lambda n: self.location_name(n).casefold() in ours, bool)
        table = table.where(is_ours)
        return table, next(iter(table.column(shown).distinct()), chosen)

    def _key(self, location: str) -> str:
        return name_key(self.location_name(location))


_NO_OPTIONS = TableOptions.model_construct()


def _sources(table: Table, layout: Layout) -> dict[str, str]:
    """The header of each series that the table holds, by the series' name."""
    price = table.find(*layout.price)
    if price and (kinds := table.pick(*layout.series_in)):
        present = set(map(name_key, kinds.distinct()))
        return {n: price for n, texts in layout.series.items() if present & {*map(name_key, texts)}}
    found = {name: table.find(*spellings) for name, spellings in layout.series.items()}
    return {price: price} if price else {name: header for name, header in found.items() if header}


def _chosen(table: Table, layout: Layout, sources: dict[str, str], wanted: Wanted) -> list[str]:
    """The series to read. ``column`` may also name any other column of the table."""
    if not sources:
        raise NothingToReadError(f"{table.place} holds no series that is known. Check the report.")
    if layout.price and wanted.content == "one column" and not wanted.column:
        raise InputError(
            f"{table.place} is a file of prices. To read another of its columns: "
            + how_to_set("column", '"..."')
        )

    def series_named(asked: str | None) -> str | None:
        spellings = {text: name for name, texts in layout.series.items() for text in texts}
        found = {spellings[text] for text in matching(asked, [*spellings])} if asked else set()
        return found.pop() if len(found) == 1 else None

    column = series_named(wanted.column) or wanted.column
    if wanted.content != "all columns":  # In a wide table, a location names a column.
        column = column or series_named(wanted.location)
    others = [] if layout.series_in or not column or matching(column, [*sources]) else table.names
    names = list(dict.fromkeys([*sources, *others]))
    return choose_columns(names, wanted._replace(column=column), table.place)


def _reading(
    table: Table,
    layout: Layout,
    options: TableOptions,
    headers: dict[str, str],
    location: str,
    trace: Trace,
    published: str | None,
) -> Iterator[Reading]:
    values = {
        name: read_numbers(table.column(header), options.decimal, layout.decimal)
        * (options.scale or layout.scale)
        for name, header in headers.items()
    }
    if (volume := table.pick(*layout.volume)) and (price := table.find(*layout.price)) in values:
        values[price or ""][read_numbers(volume, options.decimal, ".") == 0] = np.nan
    empty = np.all([np.isnan(each) for each in values.values()], axis=0)
    used = np.ones(len(table), dtype=bool)
    for column in filter(None, (table.pick(*layout.time), table.pick(*layout.clock))):
        used[empty] &= ~column.where(empty).matches("")
    if not used.any():
        return
    table, empty = table.where(used), empty[used]
    real, starts, ends, zone, stamping, may_be_second = row_times(table, layout, options, empty)
    about = table.place, layout.name, zone, location, ", ".join(headers)
    provenance = Provenance(*about, table.lines[real], tuple(table.warnings))
    columns = {name: each[used][real] for name, each in values.items()}
    trace = replace(trace, stamping=stamping, may_be_second_pass=may_be_second)
    times = np.zeros(len(table), dtype=np.int64)
    if published:  # A row without values needs no time.
        column = table.column(published).where(~empty)
        times[~empty] = publication_times(column, options.timezone, options.day_first)
    yield Reading(starts, ends, columns, provenance, trace, times[real] if published else None)
