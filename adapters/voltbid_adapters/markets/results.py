"""What the readers of operators' results share."""

from collections.abc import Iterable
from pathlib import Path

from voltbid import AwardRow

# Byte-order marks, the zero bytes of UTF-16, and white space.
_NOT_CONTENT = b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n"


def first_character(path: Path) -> str:
    """It tells XML and JSON from tables, whatever a file is called."""
    with path.open("rb") as file:
        return file.read(4096).lstrip(_NOT_CONTENT)[:1].decode("latin-1")


def added_up(parts: Iterable[tuple[object, AwardRow]]) -> list[AwardRow]:
    """Of awards that come in parts, each with its source. A repeat stays apart, to be refused."""
    totals: dict[object, AwardRow] = {}
    seen, repeats = set(), []
    for source, row in parts:
        if (source, key := row[1:5]) in seen:
            repeats.append(row)
        elif (total := totals.get(key)) is None or not total.mw:
            totals[key] = row
        elif row.mw:
            price = total.price if total.price == row.price else None
            totals[key] = total._replace(mw=round(total.mw + row.mw, 6), price=price)
        seen.add((source, key))
    return [*totals.values(), *repeats]
