"""The one table reader, which every built-in reader extends with a description of its files."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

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
from voltbid.errors import InputError, NothingToReadError
from voltbid.tables.column import (
    CURRENCY,
    Column,
    currencies_differ,
    currency_in,
    flags,
    matches,
    read_numbers,
)
from voltbid.tables.document import Document
from voltbid.tables.findings import report_finding
from voltbid.tables.table import Table
from voltbid.tables.text import how_to_set, name_key, name_words, printable

_PER_KWH = re.compile(r"(/|\b(per|pro|por|par|je|ct|cents?|eur|usd|price|preis))[ _]*kWh", re.I)
_CENTS = re.compile(r"\b(cents?|öre|øre|pence)\b|\(ct\)|¢|(\b|_)(ct|c|p|rp|ore)\.? ?[/_]\w* ?kwh")
_NO_PRICE = re.compile(
    r"(load|demand|generation|output|volume|power)\b.*[(\[][kmg]wh?[)\]]|scadavalue", re.I
)
_UNIT_COLUMNS = ("unit", "units", "price unit", "einheit", "uom", "unit of measure")
_CURRENCY_COLUMNS = ("currency", "currency code", "ccy", "curr", "währung", "valuta", "moneda")
_SET_SCALE = how_to_set("scale", "1000, or 10 for cents,")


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
        return next((layout for layout in self.layouts if layout.fits(table)), None)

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
        for each in readings:
            warnings = (*each.provenance.warnings, *(f"Skipped: {skip}" for skip in skips))
            yield replace(each, provenance=each.provenance._replace(warnings=warnings))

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
        table, auction = _of_auction(table, layout, options)
        published = table.find(*PUBLISHED) if wanted.publication_times else None
        sources = {
            n: header for n, header in _sources(table, layout).items() if header != published
        }
        if layout.series_are_locations and not wanted.column and wanted.content != "all columns":
            location = choose_label([*sources], wanted.location, "location", table.place, self._key)
            names = [location]
        else:
            names = _chosen(table, layout, sources, wanted)
        trace = Trace(auction=auction, idle_keys=_idle_keys(table, layout, options, auction))
        if wanted.content == "all columns" and layout.stage:
            trace = replace(trace, stage=layout.stage)
        if wanted.content == "price":
            header = sources.get(names[0], names[0])
            if options.scale or layout.scale == 1:
                check_price_unit(table, header, options.scale)
            stage = layout.stage or stage_stated(auction) or stage_stated(header)
            currency = currency_of(table, header) or layout.currency
            trace = replace(trace, stage=stage, currency=currency)
        groups = [[name] for name in names] if layout.series_in else [names]
        for group in groups:
            rows = table
            if layout.series_in:
                kinds = table.find(*layout.series_in) or ""
                rows = table.where(table.rows_with(kinds, layout.series[group[0]]))
            headers = {name: sources.get(name, name) for name in group}
            place = self.location_name(location)
            yield from _reading(rows, layout, options, headers, place, trace, published)

    def _at_location(
        self, table: Table, layout: Layout, wanted: Wanted, options: TableOptions
    ) -> tuple[Table, str]:
        spellings = layout.locations
        if options.location_column:
            spellings = (table.column(options.location_column).name,)
        labelled = {
            name: [label for label in table.column(name).labels()[0] if label]
            for name in filter(None, map(table.find, spellings))
        }
        labelled = {name: labels for name, labels in labelled.items() if labels}
        if not labelled:
            if layout.only_location:
                only = [layout.only_location]
                choose_label(only, wanted.location, "location", table.place, self._key)
            return table, layout.only_location or ""
        shown = next(iter(labelled))
        asked = wanted.location
        name = next(
            (n for n in labelled if asked and matching(asked, labelled[n], self._key)), shown
        )
        # One spelling for each location.
        choices = list({self.location_name(label): label for label in labelled[name]}.values())
        chosen = choose_label(choices, asked, "location", table.place, self._key)
        labels, row_label = table.column(name).labels()
        # Punctuation counts here, since A-1 and A1 may be two nodes.
        ours = {self.location_name(chosen).casefold()}
        if len(choices) == 1:  # A row without a location belongs to the only one.
            ours.add("")
        is_ours = [self.location_name(label).casefold() in ours for label in labels]
        table = table.where(np.array(is_ours)[row_label])
        return table, next(filter(None, table.column(shown).labels()[0]), chosen)

    def _key(self, location: str) -> str:
        return name_key(self.location_name(location))


_NO_OPTIONS = TableOptions.model_construct()


def _of_auction(table: Table, layout: Layout, options: TableOptions) -> tuple[Table, str]:
    name = table.find(*layout.auction)
    labels = [label for label in table.column(name).labels()[0] if label] if name else []
    if not (name and labels):
        return table, ""
    chosen = choose_label(labels, options.auction, "auction", table.place)
    return table.where(table.rows_with(name, [chosen])), chosen


def _idle_keys(table: Table, layout: Layout, options: TableOptions, auction: str) -> frozenset[str]:
    """The settings that the user relies on, and that this table gives no say."""
    is_idle = {
        "auction": options.auction and not auction,
        "sheet": options.sheet and not table.sheet,
        "stamps": options.stamps not in (None, layout.stamps) and not table.find(*layout.end),
    }
    return frozenset(key for key in is_idle if is_idle[key])


def _sources(table: Table, layout: Layout) -> dict[str, str]:
    """The header of each series that the table holds, by the series' name."""
    price = table.find(*layout.price)
    if price and layout.series_in:
        labels = table.column(table.find(*layout.series_in) or "").labels()[0]
        present = set(map(name_key, labels))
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
    if volume := table.find(*layout.volume):
        is_untraded = read_numbers(table.column(volume), options.decimal, ".") == 0
        for name in (name for name in values if name == table.find(*layout.price)):
            values[name][is_untraded] = np.nan
    empty = np.all([np.isnan(each) for each in values.values()], axis=0)
    used = np.ones(len(table), dtype=bool)
    for name in filter(None, (table.find(*layout.time), table.find(*layout.clock))):
        used[empty] &= ~matches(table.column(name).where(empty).text, "")
    if not used.any():
        return
    table = table.where(used)
    real, starts, ends, zone, stamping, may_be_second = row_times(
        table, layout, options, empty[used]
    )
    provenance = Provenance(
        place=table.place,
        layout=layout.name,
        zone=zone,
        location=location,
        column=", ".join(headers),
        lines=table.lines[real],
        warnings=tuple(table.warnings),
    )
    columns = {name: each[used][real] for name, each in values.items()}
    trace = replace(trace, stamping=stamping, may_be_second_pass=may_be_second)
    reading = Reading(starts, ends, columns, provenance, trace)
    if published:
        # A row without values needs no time.
        given, times = ~empty[used], np.zeros(len(table), dtype=np.int64)
        column = table.column(published).where(given)
        times[given] = publication_times(column, options.timezone, options.day_first)
        reading = replace(reading, published=times[real])
    yield reading


def scale_named(text: str) -> float | None:
    """What turns the unit that ``text`` names, if it names one, into money per MWh."""
    words = f"{name_words(text)} {text.lower()}"
    if "mwh" in words:
        return 0.01 if re.search(r"\b(cents?|ct) ?(/|per|pro) ?mwh", words) else 1
    return 10 if _CENTS.search(words) else 1000 if "kwh" in words else None


def check_price_unit(table: Table, header: str, scale: float | None) -> None:
    """Refuse prices that are not per MWh, and question a ``scale`` that does not make them so."""
    named = scale_named(header)
    if _NO_PRICE.fullmatch(header):
        problem = f"column {printable(header)} holds power or energy, and is read as prices"
        report_finding("scale", table.place, problem, "Name a file or a column of prices.")
    elif scale:
        # Any other scale has an exchange rate in it.
        if named and scale != named and scale in (10, 100, 1000):
            problem = f"scale is {scale:g}, but column {printable(header)} needs {named:g}"
            report_finding("scale", table.place, problem, "Correct the scale, or the header.")
    elif named is None:
        _check_unit_elsewhere(table)
    elif named != 1:
        raise InputError(
            f"{table.place}: column {header} is per kWh or in cents, and prices are per MWh. "
            + (_SET_SCALE if named > 1 else how_to_set("scale", f"{named:g}"))
        )


def _check_unit_elsewhere(table: Table) -> None:
    if name := table.find(*_UNIT_COLUMNS):
        column = table.column(name)
        labels, row_label = column.labels()
        is_small = np.array(["kwh" in label.lower() for label in labels], dtype=bool)
        column.check(is_small[row_label], _SET_SCALE, "is per kWh, and prices are per MWh")
    for title in filter(_PER_KWH.search, table.titles[:20]):
        problem = f"its title says {printable(title)}, and prices are per MWh"
        report_finding("scale", table.place, problem, _SET_SCALE)


def currency_of(table: Table, header: str) -> str:
    """The currency that a column of prices is in, if the table says. A mixture is refused."""
    currency = currency_in(header)
    # Beside a price that names its currency, a column of currencies describes another price.
    names = () if currency else (table.find(*_CURRENCY_COLUMNS), table.find(*_UNIT_COLUMNS))
    for column in (*_signs(table.column(header)), *map(table.column, filter(None, names))):
        labels, row_label = column.labels()
        takes_any_code = column.name == table.find(*_CURRENCY_COLUMNS)
        for index, label in enumerate(labels):
            is_code = takes_any_code and re.fullmatch("[A-Z]{3}", label)
            code = label if is_code else currency_in(label)
            if currencies_differ(currency, code):
                raise InputError(
                    f"{table.place}, line {column.lines[np.argmax(row_label == index)]}: prices in "
                    f"{code} follow prices in {currency}. Give all prices in one currency."
                )
            currency = max(currency, code)
    return currency


def _signs(prices: Column) -> list[Column]:
    """The currency that is written within each cell, if any is."""
    if not pa.types.is_string(prices.cells.type):
        return []
    marked = prices.where(flags(pc.match_substring_regex(prices.cells, r"[^-\d.,]")))
    signs = pc.extract_regex(marked.cells, f"(?i)(?P<sign>{CURRENCY})").flatten()[0]
    return [marked.holding(pc.fill_null(signs, ""))]
