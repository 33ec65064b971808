"""Reading a data entry: each of its files by the reader that recognises it, then all as one."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from voltbid.data.readers.choosing import choose_columns, is_price
from voltbid.data.readers.joining import merge, nothing
from voltbid.data.readers.lengths import spans
from voltbid.data.readers.misreads import (
    ENERGY_PRICES,
    RESERVE_PRICES,
    Expectation,
    doubts_among,
    odd_values,
)
from voltbid.data.readers.reading import Content, PriceReader, Provenance, Reading, Wanted
from voltbid.data.readers.timing import PUBLISHED
from voltbid.errors import InputError, NothingToReadError
from voltbid.plugins.registry import Registry
from voltbid.settings import parse_settings, suggest
from voltbid.site.data_source import DataSource, FeatureSource
from voltbid.tables.column import currencies_differ, currency_in
from voltbid.tables.document import Document, read_documents
from voltbid.tables.findings import DataFinding, findings_to
from voltbid.tables.text import how_to_set, name_key, name_words

_WARNINGS_SHOWN = 3
_RESERVE = re.compile(r"reserve|regulation|reg_?(up|d)|rrs|ecrs|spin|fcr|frr", re.IGNORECASE)


def read_prices(path: Path | str, silence: Collection[str] = (), **settings: Any) -> Reading:
    """A file, folder or glob as one sorted column, ``price``. ``settings`` are an entry's keys.

    A certain misread raises ``InputError``. Other findings are among ``provenance.warnings``.

    Args:
        path: A file, a folder or a glob.
        silence: The names of findings that are neither raised nor shown.
        **settings: Keys of a data entry, such as ``location`` or ``timezone``.
    """
    source = parse_settings(DataSource, {"path": path, **settings}, str(path))
    readers = [reader() for reader in Registry().load_all("price_readers").values()]
    reading = read_source(source, readers, "price")
    # No site says what the series is, so its names must.
    origin, expected = reading.provenance, ENERGY_PRICES
    if _RESERVE.search(f"{origin.layout} {origin.column}"):
        expected = RESERVE_PRICES
    elif source.column and not is_price(origin.column):
        expected, silence = Expectation(), {*silence, "scale"}
    return reading.warning(*map(str, doubts_among(odd_values(reading, expected), silence)))


def read_source(source: DataSource, readers: Sequence[PriceReader], content: Content) -> Reading:
    readings = [read_file(path, source, readers, content) for path in source.files()]
    pa.default_memory_pool().release_unused()  # Nothing later would reuse the tables' memory.
    return join_readings(readings, source)


def read_file(
    path: Path, source: DataSource, readers: Sequence[PriceReader], content: Content
) -> Reading:
    """One file, for ``join_readings``. It has no rows if it holds nothing that is wanted."""
    known = {*type(source).model_fields, *(key for r in readers for key in r.Options.model_fields)}
    for key in source.options.keys() - known:
        raise InputError(f"{source.path}: unknown key {key} in its entry. {suggest(key, known)}")
    wanted = Wanted(content, source.location, source.column, isinstance(source, FeatureSource))
    findings: list[DataFinding] = []
    with findings_to(findings.append):
        parts = [
            part
            for document in read_documents(path)
            for part in _read_document(document, source, readers, wanted)
        ]
    _refuse_mixtures(parts, source)
    whole = merge(parts or [_skipped(f"{path} holds no files. Download it again.")], last=False)
    return replace(whole, trace=replace(whole.trace, findings=tuple(dict.fromkeys(findings))))


def join_readings(readings: Iterable[Reading], source: DataSource) -> Reading:
    """What ``read_file`` gave for each of ``source.files()``, in that order, as one reading.

    A later file's value replaces an earlier one's. The result's ``trace.corrections`` lists them.
    """
    parts = list(readings)
    filled = [part for part in parts if len(part.starts)]
    skips = [text for part in parts if not len(part.starts) for text in part.provenance.warnings]
    if not filled:
        raise NothingToReadError(skips[0].removeprefix("Skipped: "))
    _refuse_mixtures(filled, source)
    joined = merge(filled, last=True)
    # Such as a reserve product before it existed.
    columns = {name: v for name, v in joined.columns.items() if not np.isnan(v).all()}
    joined = replace(joined, columns=columns or joined.columns)
    warnings = [*joined.provenance.warnings, *skips]
    if len(warnings) > _WARNINGS_SHOWN + 1:
        more = f"{joined.provenance.place}: {len(warnings) - _WARNINGS_SHOWN:,} more warnings."
        warnings[_WARNINGS_SHOWN:] = [more]
    return replace(joined, provenance=joined.provenance._replace(warnings=tuple(warnings)))


def _read_document(
    document: Document, source: DataSource, readers: Sequence[PriceReader], wanted: Wanted
) -> Iterator[Reading]:
    place = document.place
    if not document.content or document.content.isspace():
        yield _skipped(f"{place} is empty. Download or save it again.")
        return
    reader = next((each for each in reversed(readers) if each.recognises(document)), None)
    if reader is None:
        raise InputError(
            f"{place}: no reader recognises this file. Give a table with a column of times and "
            "a column of values, or see `voltbid plugins` for the readers."
        )
    # One entry's files may need different readers, so each takes the keys that it knows.
    given = {key: v for key, v in source.options.items() if key in reader.Options.model_fields}
    options = parse_settings(reader.Options, given, str(source.path))
    try:
        readings = [each for each in reader.read(document, wanted, options) if len(each.starts)]
        if not readings:
            raise NothingToReadError(f"{place} has no rows of data. Download or save it again.")
    except NothingToReadError as error:
        yield _skipped(str(error))
        return
    for reading in readings:
        columns = dict(reading.columns)
        if len(columns) > 1:
            columns = {name: columns[name] for name in choose_columns([*columns], wanted, place)}
        if wanted.content != "all columns":
            # One name, so that files whose headers differ still join.
            columns = {"price" if wanted.content == "price" else "value": columns.popitem()[1]}
        provenance = reading.provenance._replace(place=reading.provenance.place or place)
        trace = reading.trace
        if wanted.content == "price" and not trace.currency:
            trace = replace(trace, currency=currency_in(provenance.column))
        yield replace(reading, columns=columns, provenance=provenance, trace=trace)


def _skipped(reason: str) -> Reading:
    return nothing(Provenance(warnings=(f"Skipped: {reason}",)))


def _refuse_mixtures(parts: Sequence[Reading], source: DataSource) -> None:
    """Raise ``InputError`` if ``parts`` differ in location, auction, stage or currency."""
    kinds: dict[object, Reading] = {}
    for part in parts:
        origin, trace = part.provenance, part.trace
        labels = origin.layout, origin.location, trace.auction, trace.stage, trace.currency
        kinds.setdefault((*labels, *part.columns), part)
    for first, other in combinations(kinds.values(), 2):
        for verb, ours, theirs, cure in _clashes(first, other, source):
            places = first.provenance.place, other.provenance.place
            raise InputError(f"{places[0]} {verb} {ours}, but {places[1]} {verb} {theirs}. {cure}")


def _clashes(first: Reading, other: Reading, source: DataSource) -> Iterator[tuple[str, ...]]:
    """A part that does not say goes with any."""
    ours, theirs = first.trace, other.trace
    locations = first.provenance.location, other.provenance.location
    # Where the entry names one, each part is that location, by one of its names.
    if not source.location and len({*map(name_key, locations)} - {""}) > 1:
        yield "holds", *locations, how_to_set("location", f'"{locations[1]}"')
    # Each kind of file has its own names for auctions, and some add detail to them.
    words = [{*name_words(trace.auction).split()} for trace in (ours, theirs)]
    is_alike = first.provenance.layout == other.provenance.layout
    if is_alike and {*first.columns} & {*other.columns} and words[0] | words[1] not in words:
        cure = how_to_set("auction", f'"{ours.auction}"')
        yield "holds auction", ours.auction, theirs.auction, cure
    if len({ours.stage, theirs.stage} - {""}) > 1:
        yield "holds", f"{ours.stage} prices", f"{theirs.stage} prices", "Give each its own folder."
    if currencies_differ(ours.currency, theirs.currency):
        yield "is in", ours.currency, theirs.currency, "Give all prices in one currency."


def reading_of(source: DataSource, data: "pd.Series[float] | pd.DataFrame") -> Reading:
    """``data`` is indexed by interval start. With a column of publication times, it may repeat."""
    name = str(source.path)
    table = data.to_frame("price") if isinstance(data, pd.Series) else data
    if not isinstance(table.index, pd.DatetimeIndex) or table.index.tz is None:
        raise InputError(
            f"{name}: the index must hold times with a time zone. Use .tz_localize(...) on it."
        )
    published = None
    if isinstance(source, FeatureSource) and PUBLISHED[0] in table:
        times, table = table[PUBLISHED[0]], table.drop(columns=PUBLISHED[0])
        if not isinstance(times.dtype, pd.DatetimeTZDtype) or times.hasnans:
            raise InputError(f"{name}: {times.name} must hold times with a time zone, in each row.")
        published = times.dt.ceil("s").to_numpy(dtype="datetime64[s]").astype(np.int64)
    if table.index.hasnans or (table.index.has_duplicates and published is None) or len(table) < 2:
        raise InputError(f"{name}: the index needs two or more times, none missing or repeated.")
    if published is None:
        table = table.sort_index()
    starts = table.index.to_numpy(dtype="datetime64[s]").astype(np.int64)
    try:
        columns = {str(key): v.to_numpy(np.float64, na_value=np.nan) for key, v in table.items()}
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: {error}. Give numbers, and NaN for what is missing.") from error
    if any(np.isinf(values).any() for values in columns.values()):
        raise InputError(f"{name} holds an infinite value. Use NaN for what is missing.")
    reading = Reading(*spans(starts, at_end=False), columns, Provenance(name), published=published)
    return reading if published is None else merge([reading], last=True)
