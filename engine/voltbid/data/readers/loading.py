"""Reading a data entry: each of its files by the reader that recognises it, then all as one."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from voltbid.data.readers.choosing import choose_columns, is_price
from voltbid.data.readers.joining import merge, nothing, spans
from voltbid.data.readers.misreads import (
    ENERGY_PRICES,
    RESERVE_PRICES,
    Expectation,
    doubts_among,
    odd_values,
)
from voltbid.data.readers.reading import (
    Content,
    PriceReader,
    Provenance,
    Reading,
    Wanted,
)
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
    expected = _expectation(reading.provenance, source)
    if expected == Expectation():  # The column was named, and holds no prices that need a scale.
        silence = {*silence, "scale"}
    findings = doubts_among(odd_values(reading, expected), silence)
    warnings = (*reading.provenance.warnings, *map(str, findings))
    return replace(reading, provenance=reading.provenance._replace(warnings=warnings))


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
    if not document.content.strip():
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


def _expectation(origin: Provenance, source: DataSource) -> Expectation:
    """No site says what the series is, so its names must."""
    if _RESERVE.search(f"{origin.layout} {origin.column}"):
        return RESERVE_PRICES
    return Expectation() if source.column and not is_price(origin.column) else ENERGY_PRICES


def _skipped(reason: str) -> Reading:
    return nothing(Provenance(warnings=(f"Skipped: {reason}",)))


def _refuse_mixtures(parts: Sequence[Reading], source: DataSource) -> None:
    """Raise ``InputError`` if ``parts`` differ in location, auction, stage or currency."""
    if not source.location:  # Otherwise each part is that location, by one of its names.
        for first, other in _unlike(parts, lambda part: name_key(part.provenance.location)):
            locations = first.provenance.location, other.provenance.location
            cure = how_to_set("location", f'"{locations[1]}"')
            raise _mixed(first, other, "holds", *locations, cure)
    for first, other in _unlike(parts, lambda part: part.trace.auction):
        # Each kind of file has its own names for auctions, and some add detail to them.
        ours, theirs = ({*name_words(part.trace.auction).split()} for part in (first, other))
        is_alike = first.provenance.layout == other.provenance.layout
        if (
            is_alike
            and first.columns.keys() & other.columns.keys()
            and ours - theirs
            and theirs - ours
        ):
            auctions = first.trace.auction, other.trace.auction
            cure = how_to_set("auction", f'"{auctions[0]}"')
            raise _mixed(first, other, "holds auction", *auctions, cure)
    for first, other in _unlike(parts, lambda part: part.trace.stage):
        stages = f"{first.trace.stage} prices", f"{other.trace.stage} prices"
        raise _mixed(first, other, "holds", *stages, "Give each its own folder.")
    for first, other in _unlike(parts, lambda part: part.trace.currency):
        currencies = first.trace.currency, other.trace.currency
        if currencies_differ(*currencies):
            raise _mixed(first, other, "is in", *currencies, "Give all prices in one currency.")


def _unlike(
    parts: Sequence[Reading], label: Callable[[Reading], str]
) -> "combinations[tuple[Reading, Reading]]":
    """Pairs of parts whose labels differ. A part without one goes with any."""
    firsts: dict[str, Reading] = {}
    for part in filter(label, parts):
        firsts.setdefault(label(part), part)
    return combinations(firsts.values(), 2)


def _mixed(
    first: Reading, other: Reading, verb: str, ours: str, theirs: str, cure: str
) -> InputError:
    return InputError(
        f"{first.provenance.place} {verb} {ours}, but {other.provenance.place} {verb} {theirs}. "
        + cure
    )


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
