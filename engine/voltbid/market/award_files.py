"""Voltbid's own award file, which every market reads."""

import csv
import math
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path

from voltbid.errors import InputError
from voltbid.market.award_rows import AwardRow

AWARD_COLUMNS = ("interval_start_utc", "interval_end_utc", "resource", "product", "mw")


def read_award_rows(path: Path) -> Iterator[AwardRow]:
    try:
        table = csv.DictReader(path.read_text("utf-8-sig").splitlines(), restval="")
    except (OSError, UnicodeError) as error:
        raise InputError(f"Cannot read {path}: {error}. Name the awards file.") from error
    columns = table.fieldnames or ()
    if "stage" in columns:
        raise InputError(f"{path} holds bids, not awards. Give the market's results.")
    if missing := [name for name in AWARD_COLUMNS if name not in columns]:
        raise InputError(f"{path} has no column {missing[0]}. Give {', '.join(AWARD_COLUMNS)}.")
    return (_row(f"{path}, line {table.line_num}", cells) for cells in table)


def _row(place: str, cells: Mapping[str, str]) -> AwardRow:
    start, end = (_instant(place, cells[name]) for name in AWARD_COLUMNS[:2])
    resource, product = (cells[name].strip().removeprefix("'") for name in AWARD_COLUMNS[2:4])
    price = _number(place, cells["price"]) if cells.get("price") else None
    return AwardRow(place, start, end, resource, product, _number(place, cells["mw"]), price)


def _instant(place: str, text: str) -> int:
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        raise InputError(f"{place}: cannot read {text!r}. Write 2024-06-30T14:00Z.") from None
    return int((moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp())


def _number(place: str, text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{place}: cannot read {text!r}. Write a number.")
    return number
