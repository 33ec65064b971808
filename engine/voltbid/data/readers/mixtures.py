"""Noticing files, or parts of one, that cannot belong to one series."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import combinations

import numpy as np

from voltbid.data.readers.reading import Reading
from voltbid.data.readers.trace import stage_hinted
from voltbid.errors import InputError
from voltbid.site.data_source import DataSource
from voltbid.tables.findings import CheckName, report_finding
from voltbid.tables.numbers import currencies_differ
from voltbid.tables.table import Table
from voltbid.tables.text import how_to_set, name_key, name_words, printable

_PLACE = re.compile(r"(\w+ )?(site|bus|(sub)?station|bzn|map|place|ort|loc|sp)( name| code)?")


def refuse_mixtures(parts: Sequence[Reading], source: DataSource) -> None:
    """Raise ``InputError`` if ``parts`` differ in location, auction, stage or currency."""
    if not source.location:  # Otherwise each part is that location, by one of its names.
        for first, other in _unlike(parts, lambda part: name_key(part.provenance.location)):
            locations = first.provenance.location, other.provenance.location
            cure = how_to_set("location", f'"{locations[1]}"')
            raise _mixed(first, other, "holds", *locations, cure)
    for first, other in _unlike(parts, lambda part: part.trace.auction):
        # Each kind of file has its own names for auctions, and some add detail to them.
        ours, theirs = ({*name_words(part.trace.auction).split()} for part in (first, other))
        if first.provenance.layout == other.provenance.layout and ours - theirs and theirs - ours:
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


def question_labels(table: Table, names: Iterable[str]) -> None:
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
