"""The table in a JSON file, however deep its records lie."""

import json
import re
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

from voltbid.errors import InputError
from voltbid.tables.header import DATE, Header
from voltbid.tables.table import Table, array_of, build_table, check_shape
from voltbid.tables.text import name_words, printable

_DEEPEST = 12
_TIME_KEY = re.compile(r"time|date|start|unix|epoch", re.IGNORECASE)
# What an envelope says of all its records. Its figures, such as a day's mean, are not prices.
_INHERITED = re.compile(
    r"((delivery|price|bidding) )?(area|zone|location|node|region)|market|unit|currency"
)
_DAY_KEY = re.compile(r".*(yesterday|today|tomorrow|\d{4}-\d\d-\d\d)", re.IGNORECASE)


class _Records(NamedTuple):
    key: str
    """The one that they were found under."""
    rows: list[dict[str, Any]]
    inherited: dict[str, str]


def json_table(text: str, place: str) -> Table:
    """Records, lists of values with their ``fields``, or a list for each column.

    Lists whose records have the same keys are one table. Of unlike ones, the longest is read.
    """
    try:
        content = _loaded(text)
        if "\\ud" in text or "\\uD" in text:  # Half a surrogate pair is no character.
            json.dumps(content, ensure_ascii=False).encode()
    except (ValueError, RecursionError) as error:
        raise InputError(f"{place} is not valid JSON ({error}). Download it again.") from error
    found = list(_lists_in(content, "data", {}, 0))
    if not found:
        raise InputError(f"{place} holds no list of records. Save its table as CSV.")
    alike: dict[frozenset[str], list[_Records]] = {}
    for each in [each for each in found if _is_timed(each.rows)] or found:
        alike.setdefault(frozenset(each.rows[0] if each.rows else ()), []).append(each)
    longest, *others = sorted(alike.values(), key=_count, reverse=True)
    table = _table_of(longest, place)
    for left_out in (each for each in others[:3] if 2 * _count(each) >= _count(longest)):
        table.warnings.append(
            f"{place}: the list {printable(longest[0].key)} is read, and "
            f"{printable(left_out[0].key)}, which has other keys, is left out."
        )
    return table


def _loaded(text: str) -> Any:
    """One value, or a record on each line."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data" or error.colno > 1 or "\n" in text[: error.pos].strip():
            raise
    return [json.loads(line) for line in text.split("\n") if line.strip()]


def _lists_in(value: Any, key: str, inherited: dict[str, str], depth: int) -> Iterator[_Records]:
    if depth > _DEEPEST:
        return
    if isinstance(value, dict):
        inherited = inherited | {
            name: each
            for name, each in value.items()
            if isinstance(each, str) and _INHERITED.fullmatch(name_words(name))
        }
        if rows := _keyed_by_time({"value": value}) or _keyed_by_time(value) or _named_rows(value):
            yield _Records(key, rows, inherited)
            return
        for name, each in value.items():
            if isinstance(each, list | dict) and name not in ("fields", "links"):
                yield from _lists_in(each, name, inherited, depth + 1)
    elif all(isinstance(each, dict) for each in value):
        is_nested = any(isinstance(v, list | dict) for each in value[:3] for v in each.values())
        within = (
            records
            for each in value * is_nested
            for records in _lists_in(each, key, inherited, depth + 1)
            if _is_timed(records.rows)
        )
        yield from list(within) or [_Records(key, value, inherited)]
    elif all(isinstance(each, list) and len(each) == 2 for each in value):
        yield _Records(key, [{"time": time, "value": each} for time, each in value], inherited)


def _keyed_by_time(columns: dict[str, Any]) -> list[dict[str, Any]]:
    """Records from an object for each column, whose keys are times, as pandas writes them."""
    rows: dict[str, dict[str, Any]] = {}
    for name, cells in columns.items():
        if not isinstance(cells, dict):
            return []
        for key, cell in cells.items():
            if isinstance(cell, list | dict) or not (key in rows or _is_timed([{"time": key}])):
                return []
            rows.setdefault(key, {"time": key})[name] = cell
    return list(rows.values())


def _named_rows(parts: dict[str, Any]) -> list[dict[str, Any]]:
    """Records from an object that names its columns only once."""
    lists = {name: each for name, each in parts.items() if isinstance(each, list) and each}
    if lists.keys() == {"columns", "index", "data"}:  # As pandas writes it.
        records = _named_rows({"fields": lists["columns"], "data": lists["data"]})
        return [{"time": time} | row for time, row in zip(lists["index"], records, strict=False)]
    if fields := lists.pop("fields", None):
        names = [str(each.get("name") if isinstance(each, dict) else each) for each in fields]
        rows = max(lists.values(), key=len, default=[])
        is_table = all(isinstance(row, list) and len(row) <= len(names) for row in rows)
        return [dict(zip(names, row, strict=False)) for row in rows] if is_table else []
    columns = {name: each for name, each in lists.items() if not isinstance(each[0], list | dict)}
    if len(columns) < 2 or len({*map(len, columns.values())}) > 1:
        return []
    records = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    has_longer = any(len(each) > len(records) for each in lists.values())
    return records if _is_timed(records) and not has_longer else []


def _is_timed(rows: list[dict[str, Any]]) -> bool:
    return any(
        DATE.fullmatch(str(cell)[:80]) or (_TIME_KEY.search(name) and str(cell)[:5].isdigit())
        for row in rows[:1]
        for name, cell in row.items()
        if isinstance(cell, str | int | float)
    )


def _count(lists: list[_Records]) -> int:
    return sum(len(each.rows) for each in lists)


def _table_of(lists: list[_Records], place: str) -> Table:
    keys = {each.key for each in lists}
    # Today's and tomorrow's follow on. Lists under other names are series to choose between.
    is_choice = len(keys) > 1 and not all(map(_DAY_KEY.fullmatch, keys))
    parts = [
        ([*map(_flat, each.rows)], each.inherited | ({"location": each.key} if is_choice else {}))
        for each in lists
        if each.rows
    ]
    names = list(dict.fromkeys(name for rows, shared in parts for name in chain(*rows, shared)))
    check_shape(place, _count(lists), len(names))
    columns = [
        array_of([row.get(name, shared.get(name)) for rows, shared in parts for row in rows])
        for name in names
    ]
    return build_table(place, Header(names, [], 0), columns, range(1, _count(lists) + 1))


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    """An object within a record gives columns such as ``price.amount``."""
    if dict not in map(type, record.values()):
        return record
    flat: dict[str, Any] = {}
    for name, cell in record.items():
        inner = cell.items() if isinstance(cell, dict) else ()
        flat |= {f"{name}.{key}": each for key, each in inner} or {name: cell}
    return flat
