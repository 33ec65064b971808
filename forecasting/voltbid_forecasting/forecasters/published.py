"""Reading forecasts that someone else made, each with the time it was published."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

from voltbid import QUANTILE_LEVELS, Floats, InputError, Intervals, Ints, Settings, format_utc
from voltbid.data import Table, read_table

_HOUR_S = 3600
_MINUTE_S = 60
_QUANTILE = re.compile(r"[qp][ _]?(\d\d?(?:\.\d+)?)\s*(?:[(\[].*)?", re.IGNORECASE)
_TARGET = re.compile(r"day_ahead|real_time|spread|(reserve|deployment|feature|output\w*):.+")
_DATE_ALONE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d{8}")
_NORMAL_SCORES = ndtri(QUANTILE_LEVELS)


class ForecastLayout(Settings):
    timezone: str | None = None
    """The clock of the times that give no offset."""
    day_first: bool | None = None
    """Whether 03/04/2024 is in April, if the file does not show it."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, if the file does not show it."""


class Rows(NamedTuple):
    """One file's forecasts of one target."""

    place: str
    lines: Ints
    published: Ints
    starts: Ints
    ends: Ints
    levels: Floats
    values: Floats
    """The mean, then a column for each of ``levels``. NaN where the file gives none."""


class Published(NamedTuple):
    """A column for each interval, NaN where nothing had been published."""

    mean: Floats
    quantiles: Floats


def read_forecasts(path: Path, layout: ForecastLayout) -> dict[str, Rows]:
    table = read_table(path)
    published = _times(table, layout, "published_at", "published", "publication_time", "issued_at")
    starts = _times(table, layout, "interval_start", "start")
    has_ends = _find_time(table, ("interval_end", "end"))
    ends = _times(table, layout, "interval_end", "end") if has_ends else None
    levels, values = _values(table, layout)
    targets = np.array(_targets(table))
    found = {}
    for target in dict.fromkeys(targets.tolist()):
        mine = targets == target
        # An hour, unless the starts lie closer together.
        step_s = np.gcd.reduce(starts[mine] - starts[mine][0], initial=_HOUR_S)
        mine &= ~np.isnan(values).all(axis=1)
        times = published[mine], starts[mine], (starts + step_s if ends is None else ends)[mine]
        rows = found[target] = Rows(table.place, table.lines[mine], *times, levels, values[mine])
        if (bad := (rows.starts % _MINUTE_S > 0) | (rows.ends <= rows.starts)).any():
            raise InputError(
                f"{rows.place}, line {rows.lines[bad][0]}: an interval must start on a whole "
                "minute, and end after it starts. Correct the row."
            )
    return found


def latest_published(files: Sequence[Rows], intervals: Intervals, at: int) -> Published:
    """The newest forecast of each minute that existed at ``at``, averaged over each interval."""
    minutes = intervals.with_step(_MINUTE_S)
    values = np.full((minutes.size, 1 + len(QUANTILE_LEVELS)), np.nan)
    published = np.full(minutes.size, np.iinfo(np.int64).min)
    for rows, n in sorted(_usable(files, intervals, at), key=lambda row: row[0].published[row[1]]):
        span = slice(*(max(minutes.position_of(each[n]), 0) for each in (rows.starts, rows.ends)))
        row = _completed(rows.values[n], rows.levels)
        rivals = values[span][published[span] == rows.published[n]]
        if len(rivals) and not np.allclose(rivals, row, equal_nan=True):
            raise InputError(
                f"{rows.place}, line {rows.lines[n]}: {format_utc(int(rows.starts[n]))} has two "
                f"different forecasts published at {format_utc(int(rows.published[n]))}. "
                "Remove the wrong row, or give each series its own target."
            )
        values[span], published[span] = row, rows.published[n]
    by_interval = values.reshape(intervals.size, -1, values.shape[1])
    # Rounding in a mean must not disturb a value that merely passes through.
    first = by_interval[:, :1]
    means = (first[:, 0] + (by_interval - first).mean(axis=1)).T
    return Published(means[0], means[1:])


def _usable(files: Sequence[Rows], intervals: Intervals, at: int) -> Iterator[tuple[Rows, int]]:
    for rows in files:
        overlaps = (rows.starts < intervals.end) & (rows.ends > intervals.start)
        yield from ((rows, n) for n in np.flatnonzero(overlaps & (rows.published <= at)).tolist())


def _completed(row: Floats, levels: Floats) -> Floats:
    """The mean and every quantile. Between and beyond those given, they follow a normal curve."""
    given = ~np.isnan(row[1:])
    if given.sum() < 2:
        return np.append(row[0], np.full(len(QUANTILE_LEVELS), np.nan))
    scores, known = ndtri(levels[given]), row[1:][given]
    below = np.clip(np.searchsorted(scores, _NORMAL_SCORES) - 1, 0, len(scores) - 2)
    slopes = np.diff(known) / np.diff(scores)
    quantiles = known[below] + slopes[below] * (_NORMAL_SCORES - scores[below])
    return np.append(quantiles.mean() if np.isnan(row[0]) else row[0], quantiles)


def _find_time(table: Table, names: Sequence[str]) -> str | None:
    return table.find(*(name + zone for name in names for zone in ("_utc", "")))


def _times(table: Table, layout: ForecastLayout, *names: str) -> Ints:
    name = _find_time(table, names) or f"{names[0]}_utc"
    column = table.column(name)
    if names[0] == "published_at":
        # Read as midnight, it would let the evening's forecast into the morning's bid.
        alone = np.array([bool(_DATE_ALONE.fullmatch(text)) for text in table.texts(name)])
        column.check(alone, "Add the time at which it was published.", "has no time of day")
    return table.times(name, layout.timezone, layout.day_first)


def _targets(table: Table) -> list[str]:
    if not table.find("target"):
        return ["day_ahead"] * len(table)
    targets = table.texts("target")
    table.column("target").check(
        np.array([not _TARGET.fullmatch(target) for target in targets]),
        "Write day_ahead, real_time, spread or reserve:PRODUCT.",
        "is not a series",
    )
    return targets


def _values(table: Table, layout: ForecastLayout) -> tuple[Floats, Floats]:
    matches = filter(None, map(_QUANTILE.fullmatch, table.names))
    names = dict(sorted((float(match[1]), match[0]) for match in matches if float(match[1])))
    if names and min(names) < 1:
        raise InputError(
            f"{table.place}: column {names[min(names)]} could be a fraction or a percentage. "
            "Name quantiles in percent, from q01 to q99."
        )
    mean = table.find("mean", "price", "forecast")
    if not mean and len(names) < 2:
        raise InputError(
            f"{table.place} has no forecast among {', '.join(table.names)}. "
            "Add a column named mean, or two or more quantiles such as q05 and q95."
        )
    means = table.numbers(mean, layout.decimal) if mean else np.full(len(table), np.nan)
    values = np.column_stack([means, *(table.numbers(n, layout.decimal) for n in names.values())])
    highest = np.fmax.accumulate(values[:, 1:], axis=1)
    alone = np.isnan(means) & ((~np.isnan(values)).sum(axis=1) == 1)
    for name, quantile, so_far in zip(names.values(), values.T[1:], highest.T, strict=True):
        check = table.column(name).check
        check(quantile < so_far, "Quantiles must rise with their level.", "is below a lower one")
        check(alone & ~np.isnan(quantile), "Add a mean or another quantile.", "stands alone")
    return np.array(list(names)) / 100, values
