"""Working out the layout of a user's own table from its header and its cells."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from voltbid.data.readers.choosing import is_price, listing
from voltbid.data.readers.layout import Edge, Layout, TableOptions
from voltbid.data.readers.reading import Reading, Wanted, stage_hinted
from voltbid.data.readers.table_reader import TableReader
from voltbid.data.readers.timing import SET_FORMAT, SET_YEAR
from voltbid.data.readers.units import with_units_in_header
from voltbid.errors import InputError
from voltbid.intervals import DAY_S
from voltbid.tables.column import MISSING
from voltbid.tables.document import Document
from voltbid.tables.findings import CheckName, report_finding
from voltbid.tables.header import CLOCK, DATE, NUMBER
from voltbid.tables.table import Table
from voltbid.tables.text import how_to_set, name_key, name_words, printable
from voltbid.tables.times import read_clocks, zone_in_header

_SAMPLE = 40
_LONGEST_SAMPLE = 100
_PARTS_OF_A_DAY = {hours * parts for hours in (23, 24, 25) for parts in (1, 2, 4, 12)}
# Numbers count as times only under a name with nothing else in it: day_ahead_load is no date.
_TIME = re.compile(
    r"( ?(time|date|datum|zeit|stamp|stempel|epoch|unix|interval|period|delivery|local|hour|day"
    r"|start|end|ending|beginning|utc|gmt|ts|ms|seconds|s))+"
)
_START = re.compile(r"start|begin|anfang|\b(from|von|hb)\b")
_END = re.compile(r"\b(end|ends|ending|ende|endtime|enddate|hourending|to|bis|until|he)\b")
_NOT_DELIVERY = re.compile(
    r"publi|creat|updat|issue|modifi|export|retriev|posted|download|fetch|correct|revis"
)
_HOUR = re.compile(r"^(delivery |opr )?(hours?|hr|he|hb|stunde|time)( ?(end|begin|start)\w*)?$")
_PERIOD = re.compile(r"(settlement |trading |delivery )?(period|interval)$")
_HOUR_HEADER = re.compile(r"(hour|he?)? ?\d\d?(:\d\d){0,2}( ?- ?\d\d?(:\d\d)?)?", re.IGNORECASE)
_COUNTER = re.compile(r"column 1|unnamed \d+|index( level \d)?|id|row|nr")
_CALENDAR = re.compile(r"year|month|day|weekday|hour|minute")
_FRACTION = re.compile(r"-?\d*[.,]\d+")
_LOCATION = re.compile(
    r"((price|bidding|delivery|load|settlement) ?)?"
    r"(location|p?node|zone|area|hub|region|point|gebotszone|country|mba)( ?(name|id|code))?"
)
_PLACE = re.compile(r"(\w+ )?(site|bus|(sub)?station|bzn|map|place|ort|loc|sp)( name| code)?")
_AUCTION = re.compile(r"(market|auction|sequence)( (run|type|name))?")
_PRODUCT = re.compile(r"\w*(product|produkt|service)(name|type)?|(as|reserve)type")
_COUNT_OF_TIME = re.compile(
    r"([2-7]\d{4}|\d{9,10}|1\d{12})([.,]\d+)?|1\.\d+e\+12|(19|20)\d{6}(T?\d{4,6}Z?)?"
)
_HAS_OFFSET = re.compile(r":\d\d(\.\d+)? ?(Z|UTC|GMT|[+-]\d\d(:?\d\d)?)$")
_HAS_CLOCK = re.compile(r"\d:\d\d|\d ?[AP]M|^\d{5}[.,]|^\d{8}T?\d", re.IGNORECASE)
_MIDNIGHT = r"[^:]*([ T]0?0:00(:00(\.0+)?)?)?"


class AnyTable(TableReader):
    """A CSV, workbook, Parquet or JSON table with a column of times and columns of values."""

    def recognises(self, document: Document) -> bool:
        """Whether the document holds any table at all."""
        return bool(document.tables)

    def layout_of(self, table: Table, options: TableOptions) -> Layout | None:
        """The layout that the table's header and cells suggest, or None if they suggest none."""
        if not len(table):
            return Layout(name="table", time=()) if len(table.names) > 1 else None
        return infer_layout(table, options)

    def misfit(self, table: Table) -> InputError:
        """The error for a table in which no times or no values were found."""
        return InputError(
            f"{table.place} needs a column of times and a column of values, and has "
            f"{listing(table.names) or 'none'}. Write times as 2024-01-31T06:00:00Z. "
            f"If they are there: {SET_FORMAT}"
        )

    def _restated(self, table: Table, options: TableOptions) -> Table:
        table = _with_one_date(super()._restated(table, options), options.year)
        hours = [name for name in table.names if _HOUR_HEADER.fullmatch(name)]
        table = table.melted(hours, "hour", "value") if len(hours) >= 24 else table
        return with_units_in_header(table)

    def _read_table(
        self, table: Table, layout: Layout, wanted: Wanted, options: TableOptions
    ) -> Iterator[Reading]:
        # Features, which alone have publication times, keep all their columns.
        if wanted.content == "all columns" and not wanted.publication_times:
            layout = _by_product(table, layout)
        return super()._read_table(table, layout, wanted, options)


def _by_product(table: Table, layout: Layout) -> Layout:
    """The layout with a series for each product, if each row names one and gives its price."""
    products = [name for name in table.names if _PRODUCT.fullmatch(name_key(name))]
    prices = [name for name in layout.series if is_price(name)]
    if not products or len(prices) != 1:
        return layout
    product = max(products, key=lambda name: len(table.column(name).labels()[0]))
    return replace(
        layout,
        price=(prices[0],),
        series={label: (label,) for label in table.column(product).distinct()},
        series_in=(product,),
        locations=tuple(name for name in layout.locations if name not in products),
        auction=tuple(name for name in layout.auction if name not in products),
    )


def _with_one_date(table: Table, year: int | None) -> Table:
    """Join columns of years, months and days, unless the table has dates as well."""
    parts = [name for name in map(table.find, ("year", "month", "day")) if name]
    has_days = table.find("month") and table.find("day")
    if not has_days or any(_holds_dates(n, _sample(table, n) or [""]) for n in table.names):
        return table
    if len(parts) < 3 and year is None:
        raise InputError(f"{table.place} gives months and days, but no year. {SET_YEAR}")
    given = [str(year)] * (len(parts) < 3)
    table = table.relabelled(
        "date", parts, lambda *texts: "-".join([*given, *texts]).replace(".0", "")
    )
    hour, minute = table.find("hour"), table.find("minute")
    if hour and minute:
        table = table.relabelled(hour, (hour, minute), "{}:{:0>2}".format)
    return replace(table, cells={n: c for n, c in table.cells.items() if n not in (*parts, minute)})


def infer_layout(table: Table, options: TableOptions) -> Layout | None:
    """None if the table has no times, or nothing else."""
    samples = {name: sample for name in table.names if (sample := _sample(table, name))}
    dated = [name for name, sample in samples.items() if _holds_dates(name, sample)]
    layout = _time_layout(table, samples, dated, options)
    if layout is None:
        return None
    used = {*dated, *layout.time, *layout.clock, *layout.period, *layout.end}
    rest = [name for name in samples if name not in used]
    labels = [name for name in rest if not any(map(_FRACTION.fullmatch, samples[name]))]
    locations = [name for name in labels if _LOCATION.fullmatch(name_words(name))]
    auctions = [name for name in labels if _AUCTION.fullmatch(name_words(name))]
    rest = [name for name in rest if name not in (*locations, *auctions)]
    rest = [name for name in rest if name != table.find(options.location_column or "")]
    numeric = [name for name in rest if any(map(NUMBER.fullmatch, samples[name]))]
    values = [name for name in numeric if not _COUNTER.fullmatch(name_words(name))]
    if layout.time != ("interval_start_utc",):
        values = _preferring(values, lambda name: not _CALENDAR.fullmatch(name_words(name)))
    # Reading what is there gives the message that names the cell. In a sheet, it is a note.
    values = values or [name for name in rest if name not in numeric and table.sheet is None]
    values = values or [name for name in table.names if name not in samples]
    if not values:
        return None
    if not (layout.clock or layout.period):
        _refuse_parts_of_a_day(table, samples, layout.time[0])
    texts = [name for name in rest if name not in (*numeric, *values)]
    for name in _telling_rows_apart(table, layout, texts, [*locations, *auctions]):
        (auctions if locations else locations).append(name)
    if not (locations or auctions or options.location_column):
        _question_labels(table, texts)
    return replace(
        layout,
        series={name: (name,) for name in values},
        locations=tuple(locations),
        auction=tuple(auctions),
    )


def _refuse_parts_of_a_day(table: Table, samples: dict[str, list[str]], time: str) -> None:
    """Any one of them, chosen with ``column``, would pass for the whole day's value."""
    shape, count = Counter(re.sub(r"\d+", "N", name) for name in table.names).most_common(1)[0]
    if count in _PARTS_OF_A_DAY and _is_days_only(table, samples, time):
        raise InputError(
            f"{table.place} has a row for each day, and its columns like {printable(shape)} seem "
            "to be parts of the day. Name each by the time at which it starts, as in 00:15."
        )


def _time_layout(
    table: Table, samples: dict[str, list[str]], dated: list[str], options: TableOptions
) -> Layout | None:
    delivery = _preferring(dated, lambda name: not _NOT_DELIVERY.search(name_words(name)))
    ends = [name for name in delivery if _is_end(name)]
    if options.time_column:
        times = [table.column(options.time_column).name]
    else:
        times = _preferring(delivery, lambda name: name not in ends)
    if not times:
        return None
    time = _best_time(table, samples, times)
    if not (options.time_column or options.stamps or _named_edge(time) or zone_in_header(time)):
        # A local time may be either edge. An end in UTC beside it leaves no doubt.
        is_bare = not _HAS_OFFSET.search(samples[time][0]) and len(samples[time]) > 1
        time = next((name for name in ends if is_bare and zone_in_header(name)), time)
    layout = Layout(
        name="table", time=(time,), stamps=_named_edge(time) or options.stamps or "start"
    )
    clocks = [
        name
        for name, sample in samples.items()
        if name not in dated and (_mostly(CLOCK, sample) or _HOUR.match(name_words(name)))
    ]
    end_clocks = [name for name in clocks if _is_end(name)]
    periods = [name for name in samples if name not in dated and _PERIOD.match(name_words(name))]
    if periods and not clocks and _is_days_only(table, samples, time):
        if options.minutes:
            return replace(layout, period=(periods[0],))
        raise InputError(
            f"{table.place}: column {periods[0]} numbers the periods of a day, which markets count "
            "differently when clocks change. Give each row its time of day. If they run on from 1 "
            "at local midnight: " + how_to_set("minutes", "30, or their length,")
        )
    if not (clocks and _is_days_only(table, samples, time)):
        alike = [n for n in ends if n != time and zone_in_header(n) == zone_in_header(time)]
        with_clock = [name for name in end_clocks if _mostly(CLOCK, samples[name])]
        is_start = layout.stamps == "start"
        return replace(layout, end=(*alike, *with_clock)[:1] if is_start else ())
    clock = _preferring(clocks, lambda name: name not in end_clocks)
    clock = _preferring(clock, lambda name: _mostly(CLOCK, samples[name]))
    return replace(
        layout,
        clock=(clock[0],),
        end=tuple(name for name in end_clocks if name != clock[0])[:1],
        stamps=_named_edge(clock[0]) or options.stamps or _edge_of(table, clock[0]),
        zone=zone_in_header(clock[0]),
    )


def _best_time(table: Table, samples: dict[str, list[str]], names: list[str]) -> str:
    """Of several columns of times, the one that says most."""
    tests: list[Callable[[str], object]] = [
        lambda name: not _is_days_only(table, samples, name),
        lambda name: zone_in_header(name) or _HAS_OFFSET.search(samples.get(name, [""])[0]),
        lambda name: _START.search(name_words(name)),
        lambda name: zone_in_header(name),
    ]
    for test in tests:
        names = _preferring(names, test) if len(names) > 1 else names
    if any(samples[name] != samples[names[0]] for name in names[1:]):
        raise InputError(
            f"{table.place} has several columns of times: {listing(names)}. "
            + how_to_set("time_column", f'"{names[0]}"')
        )
    return names[0]


def _edge_of(table: Table, clock: str) -> Edge:
    column = table.column(clock)
    if column.matches(".*-.*").any():
        return "start"
    clocks_s = read_clocks(column.where(~column.matches(""))).wall_s
    has_0, has_24 = (clocks_s == 0).any(), (clocks_s == DAY_S).any()
    if has_0 != has_24 or (not has_24 and column.matches(".*:.*").any()):
        return "end" if has_24 else "start"
    raise InputError(
        f"{table.place}: column {clock} may give the start of each hour or its end. "
        + how_to_set("stamps", '"start" or "end"')
    )


def _telling_rows_apart(
    table: Table, layout: Layout, texts: Sequence[str], known: Sequence[str]
) -> list[str]:
    """A column of text that differs between rows of the same time, whatever it is called."""
    varied = [name for name in texts if len(table.column(name).labels()[0]) > 1]

    def distinct(*more: str) -> int:
        names = (*layout.time, *layout.clock, *layout.period, *known, *more)
        return int(
            np.sum(~pd.DataFrame({n: table.column(n).labels()[1] for n in names}).duplicated())
        )

    return [name for name in varied if distinct(name) >= 1.5 * distinct()][:1]


def _question_labels(table: Table, names: Sequence[str]) -> None:
    """Report a column of text, which reading leaves aside, that shows two series end to end."""
    for name in names:
        labels, row_label = table.column(name).labels()
        check: CheckName = "location" if _PLACE.fullmatch(name_words(name)) else "swapped"
        kinds = [text if check == "location" else stage_hinted(text) for text in labels[:100]]
        distinct = {name_key(kind): index for index, kind in enumerate(kinds) if kind}
        if len(distinct) > 1:
            first, second, *_ = distinct.values()
            report_finding(
                check,
                f"{table.place}, line {table.lines[np.argmax(row_label == second)]}",
                f"column {printable(name)} changes from {printable(labels[first])} to "
                f"{printable(labels[second])}, and all rows are read as one series",
                "To read one of them, set location_column and location in the file's data entry.",
            )


def _sample(table: Table, name: str) -> list[str]:
    """Some cells that are not missing."""
    column = table.column(name)
    for part in (column.where(slice(_SAMPLE)), column):
        present = np.flatnonzero(~part.matches(MISSING))[:_SAMPLE]
        if present.size:
            return [text[:_LONGEST_SAMPLE] for text in part.where(present).labels()[0]]
    return []


def _holds_dates(name: str, sample: list[str]) -> bool:
    starts = [re.split(r" +[-\u2013] +", text)[0] for text in sample]
    return _mostly(DATE, starts) or (
        bool(_TIME.fullmatch(name_words(name))) and _mostly(_COUNT_OF_TIME, sample)
    )


def _is_days_only(table: Table, samples: dict[str, list[str]], name: str) -> bool:
    sample = samples.get(name, [])
    if not any(map(_HAS_CLOCK.search, sample)):
        return True
    return all(":00" in text for text in sample) and all(table.column(name).matches(_MIDNIGHT))


def _named_edge(name: str) -> Edge | None:
    words = name_words(name)
    return "start" if _START.search(words) else "end" if _END.search(words) else None


def _is_end(name: str) -> bool:
    return _named_edge(name) == "end"


def _mostly(pattern: re.Pattern[str], sample: list[str]) -> bool:
    return 2 * sum(bool(pattern.fullmatch(text)) for text in sample) >= len(sample)


def _preferring(names: list[str], test: Callable[[str], object]) -> list[str]:
    return [name for name in names if test(name)] or names
