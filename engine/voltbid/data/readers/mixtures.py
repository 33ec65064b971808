"""Refusing files, or parts of one, that cannot belong to one series."""

from collections.abc import Callable, Sequence
from itertools import combinations

from voltbid.data.readers.reading import Reading
from voltbid.errors import InputError
from voltbid.site.data_source import DataSource
from voltbid.tables.text import how_to_set, name_key, name_words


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
