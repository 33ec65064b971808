"""Choosing among a file's columns, locations and auctions, or saying what would settle it."""

import difflib
import re
from collections.abc import Callable, Iterable, Sequence

from voltbid.data.readers.reading import Wanted
from voltbid.errors import InputError, NothingToReadError
from voltbid.tables.column import CURRENCY
from voltbid.tables.text import how_to_set, name_key, printable, without_unit

_LISTED = 25
_PRICE = re.compile(
    rf"price|preis|prix|pris|precio|prezzo|prijs|(?<![a-z])(lb?mp|spp|rrp|mcpc?)(?![a-z])"
    rf"|(?:{CURRENCY})[ _]*(/|per|_)[ _]*MW",
    re.IGNORECASE,
)


def choose_columns(names: Sequence[str], wanted: Wanted, place: str) -> list[str]:
    """The value columns to read, out of ``names``."""
    if wanted.column is not None:
        found = matching(wanted.column, names)
        if len(found) != 1:
            raise InputError(
                f"{place} has no one column {wanted.column!r}. "
                f"Choose from: {listing(found or names, wanted.column)}."
            )
        return found
    if wanted.content == "all columns" or len(names) == 1:
        return list(names)
    located = matching(wanted.location, names) if wanted.location else []
    priced = [name for name in names if wanted.content == "price" and is_price(name)]
    for found in (located, priced):
        if len(found) == 1:
            return found
    example = how_to_set("column", '"..."')  # Any name given here would be taken as the answer.
    raise InputError(f"{place} has several value columns: {listing(names)}. {example}")


def is_price(name: str) -> bool:
    """Whether a column is named like a price."""
    return bool(_PRICE.search(name))


def choose_label(
    labels: Sequence[str],
    asked: str | None,
    setting: str,
    place: str,
    key: Callable[[str], str] = name_key,
) -> str:
    """The one of a file's locations or auctions that ``setting`` asks for, or the only one."""
    if asked is None:
        found = list(labels)
    else:
        found = matching(asked, labels, key)
        if not found and setting == "auction":
            found = [label for label in labels if _words(asked) <= _words(label)]
    if not found:
        raise NothingToReadError(
            f"{place} has no {setting} {asked!r}, only {listing(labels, asked)}. "
            "Give a file that has it. If you meant another: "
            + how_to_set(setting, f'"{_nearest_first(labels, asked)[0]}"')
        )
    if len({label.casefold() for label in found}) > 1:
        example = how_to_set(setting, f'"{min(found)}"')
        raise InputError(f"{place} holds several {setting}s: {listing(found)}. {example}")
    return found[0]


def matching(asked: str, names: Sequence[str], key: Callable[[str], str] = name_key) -> list[str]:
    """The names spelt as ``asked``, or else those that differ only in style or by a unit."""
    asked_key = key(asked)
    return (
        [name for name in names if name == asked]
        or [name for name in names if key(name) == asked_key]
        or [name for name in names if key(without_unit(name)) == asked_key]
    )


def listing(names: Iterable[str], near: str | None = None) -> str:
    ordered = _nearest_first(names, near)
    more = f" and {len(ordered) - _LISTED:,} more" if len(ordered) > _LISTED else ""
    return ", ".join(map(printable, ordered[:_LISTED])) + more


def _nearest_first(names: Iterable[str], near: str | None) -> list[str]:
    ordered = sorted(names)
    nearest = difflib.get_close_matches(near, ordered[:20_000], n=3) if near else []
    return list(dict.fromkeys([*nearest, *ordered]))


def _words(text: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", text.casefold()))
