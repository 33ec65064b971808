"""AEMO's pre-dispatch and unit dispatch reports, as the plain tables that the engine reads."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from voltbid import InputError, Ints
from voltbid.data import Document, Table, read_documents
from voltbid_adapters.markets.nem.rules import SERVICES
from voltbid_adapters.readers.aemo import ZONE, is_report, report_table

_RUN_S = 300


class _Forecasts(NamedTuple):
    report: tuple[str, str]
    ends: str
    """The column of each interval's end."""
    step_s: int


_FORECASTS = (
    _Forecasts(("PREDISPATCH", "REGION_PRICES"), "DATETIME", 1800),
    _Forecasts(("P5MIN", "REGIONSOLUTION"), "INTERVAL_DATETIME", _RUN_S),
)
_UNITS = ("DISPATCH", "UNIT_SOLUTION")


def plain_table(path: Path, region: str | None, duids: Mapping[str, str]) -> Table | None:
    """From a report, or an archive of them. None if the file is no report of AEMO's."""
    parts = []
    for document in read_documents(path):
        if not is_report(document):
            return None
        parts.append(_columns(document, region, duids))
    if len({tuple(part) for part in parts}) != 1:
        raise InputError(f"{path} must hold reports of one kind. Unpack it, and keep them apart.")
    columns = [[cell for part in parts for cell in part[name]] for name in parts[0]]
    lines, *cells = columns
    return Table.from_rows(str(path), [*parts[0]][1:], list(zip(*cells, strict=True)), lines)


def _columns(
    document: Document, region: str | None, duids: Mapping[str, str]
) -> dict[str, Sequence[Any]]:
    for kind in _FORECASTS:
        if (table := report_table(document, *kind.report)) is not None:
            return _forecasts(table, kind, region)
    if (table := report_table(document, *_UNITS, having=duids.values())) is not None:
        return _dispatch(table, duids)
    raise InputError(
        f"{document.place} holds neither forecast prices nor units' dispatch. Give a PredispatchIS "
        "or P5MIN report as a forecast, and a Next Day Dispatch report as a meter file."
    )


def _forecasts(table: Table, kind: _Forecasts, region: str | None) -> dict[str, Sequence[Any]]:
    if region is None:
        raise InputError(f"{table.place} forecasts every region. Set location under [market].")
    table = table.where(table.rows_with("REGIONID", [region]))
    if table.find("INTERVENTION"):
        table = table.where(table.rows_with("INTERVENTION", ["0"]))
    if not len(table):
        raise InputError(f"{table.place} has no prices for {region}. Check the file's region.")
    ends = table.times(kind.ends, ZONE)
    return {
        "line": table.lines.tolist(),
        "published_at_utc": _texts(table.times("LASTCHANGED", ZONE)),
        "interval_start_utc": _texts(ends - kind.step_s),
        "interval_end_utc": _texts(ends),
        "target": ["real_time"] * len(table),
        "mean": table.numbers("RRP").tolist(),
    }


def _dispatch(table: Table, duids: Mapping[str, str]) -> dict[str, Sequence[Any]]:
    """Output is the mean of what was measured at an interval's start and at its end."""
    ends, names = table.times("SETTLEMENTDATE", ZONE), {d: name for name, d in duids.items()}
    keys = list(zip(table.texts("DUID"), ends.tolist(), strict=True))
    # Under an intervention, a second run sets the targets.
    is_second = table.numbers("INTERVENTION") if table.find("INTERVENTION") else 0 * ends
    row_of = {
        keys[n]: n for n in np.argsort(is_second, kind="stable").tolist() if keys[n][0] in names
    }
    if not row_of:
        raise InputError(
            f"{table.place} has no rows for {', '.join(names)}. Set duids under [market]."
        )
    rows = [*row_of.values()]
    initial_mw, target_mw = table.numbers("INITIALMW"), table.numbers("TOTALCLEARED")

    def final_mw() -> Iterator[float]:
        for (duid, end), row in row_of.items():
            after = row_of.get((duid, end + _RUN_S))
            yield target_mw[row] if after is None else initial_mw[after]

    return {
        "line": table.lines[rows].tolist(),
        "interval_start_utc": _texts(ends[rows] - _RUN_S),
        "interval_end_utc": _texts(ends[rows]),
        "resource": [names[duid] for duid, _ in row_of],
        "mw": ((initial_mw[rows] + list(final_mw())) / 2).tolist(),
        "set_point_mw": target_mw[rows].tolist(),
        **{name: table.numbers(name)[rows].tolist() for name in SERVICES if table.find(name)},
    }


def _texts(instants: Ints) -> list[str]:
    return list(np.datetime_as_string(instants.astype("datetime64[s]"), timezone="UTC").tolist())
