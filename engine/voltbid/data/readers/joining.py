"""Joining readings into one: sorted, without repeats, and with lengths and overlaps settled."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np

from voltbid.arrays import Flags, Floats, Ints
from voltbid.data.readers.lengths import USUAL_STEPS_S, commonest_step, spans
from voltbid.data.readers.reading import LINE_BITS, Correction, Provenance, Reading, Stamping, Trace
from voltbid.errors import InputError
from voltbid.intervals import HOUR_S, MINUTE_S, Intervals, format_utc
from voltbid.tables.text import how_to_set

# A published hourly price is the mean of its quarter-hours, rounded to the cent.
_ROUNDING = 0.0101
_ROWS_THAT_SHOW_A_STEP = 12


def merge(parts: Sequence[Reading], last: bool) -> Reading:
    """``parts`` as one reading.

    The ``last`` merge is that of whole files. It settles lengths and off-grid rows, and in it a
    later part's value replaces an earlier one's. In any other merge a conflict is an error.
    Rows that were published at different times are revisions, and all of them stay.
    """
    provenance = _joint_provenance([part.provenance for part in parts])
    if not (parts := [part for part in parts if len(part.starts)]):
        return nothing(provenance)
    reading = _stacked([*accumulate(parts, _following_on)] if last else parts, provenance)
    part_of_row = np.repeat(np.arange(len(parts)) * last, [len(part.starts) for part in parts])
    if last:
        _settle_lengths(reading, [part.trace.stamping for part in parts], part_of_row)
    reading = _without_repeats(reading, part_of_row)
    if reading.published is not None:
        return reading
    if (reading.starts[1:] < reading.ends[:-1]).any():
        reading = _without_overlaps(reading)
    return _regular(reading) if last else reading


def nothing(provenance: Provenance) -> Reading:
    return Reading(np.zeros(0, np.int64), np.zeros(0, np.int64), {}, provenance)


def onto_grid(starts: Ints, ends: Ints, values: Floats, grid: Intervals) -> Floats:
    """Time-weighted means of sorted rows on ``grid``. NaN where an interval is not covered."""
    if (ends - starts == grid.step_s).all() and not ((starts - grid.start) % grid.step_s).any():
        inside = (starts >= grid.start) & (starts < grid.end)
        placed = np.full(grid.size, np.nan)
        placed[(starts[inside] - grid.start) // grid.step_s] = values[inside]
        return placed
    # Merging sorted runs is many times quicker than np.unique, which hashes.
    edges = np.concatenate([starts, ends, grid.starts, [grid.end]])
    edges.sort(kind="stable")
    edges = edges[(edges >= grid.start) & (edges <= grid.end) & np.append(True, np.diff(edges) > 0)]
    row = np.maximum(np.searchsorted(starts, edges[:-1], "right") - 1, 0)
    covered = (starts[row] <= edges[:-1]) & (edges[:-1] < ends[row])
    weighted = np.where(covered, values[row], np.nan) * (np.diff(edges) / grid.step_s)
    position = (edges[:-1] - grid.start) // grid.step_s
    return np.bincount(position, weighted, grid.size).astype(np.float64)


def _following_on(before: Reading, part: Reading) -> Reading:
    """A file within the repeated hour is of the pass that lies nearer the end of the one before."""
    if (
        part.trace.may_be_second_pass
        and HOUR_S / 2 < before.ends[-1] - part.starts[0] <= 2 * HOUR_S
    ):
        return replace(part, starts=part.starts + HOUR_S, ends=part.ends + HOUR_S)
    return part


def _stacked(parts: Sequence[Reading], provenance: Provenance) -> Reading:
    """All the rows as they come, with what all the parts' traces say."""
    timed = [part.published for part in parts if part.published is not None]
    for bare in (part for part in parts if timed and part.published is None):
        raise InputError(
            f"{bare.provenance.place} has no column published_at_utc, as the other files of its "
            "entry do. Add it, or give the file an entry of its own."
        )
    names = dict.fromkeys(name for part in parts for name in part.columns)
    places, values, origins = list[str](), [], []
    for part in parts:
        size, lines = len(part.starts), part.provenance.lines
        lines = np.zeros(size, np.int64) if lines is None else np.asarray(lines, np.int64)
        values.append([part.columns.get(name, np.full(size, np.nan)) for name in names])
        origins.append(
            [part.trace.origins.get(n, lines) + (len(places) << LINE_BITS) for n in names]
        )
        places += part.trace.places or [part.provenance.place]
    traces = [part.trace for part in parts]
    trace = Trace(
        auction=max((each.auction for each in traces), key=len),
        stage=max(each.stage for each in traces),
        currency=max(each.currency for each in traces),
        stamping=traces[0].stamping if len({each.stamping for each in traces}) == 1 else None,
        may_be_second_pass=all(each.may_be_second_pass for each in traces),
        idle_keys=frozenset.intersection(*(each.idle_keys for each in traces)),
        places=tuple(places),
        origins=dict(zip(names, np.hstack(origins), strict=True)),
        findings=tuple(dict.fromkeys(finding for each in traces for finding in each.findings)),
    )
    starts, ends = np.hstack([(part.starts, part.ends) for part in parts])
    columns = dict(zip(names, np.hstack(values), strict=True))
    return Reading(starts, ends, columns, provenance, trace, np.hstack(timed) if timed else None)


def _settle_lengths(reading: Reading, stampings: list[Stamping | None], part_of_row: Ints) -> None:
    """Give its rows the lengths that only all the files together can show."""
    starts, ends = reading.starts, reading.ends
    # Scattered corrections show no length of their own, so they take that of what they replace.
    follows = (ends[:-1] == starts[1:]) & (part_of_row[:-1] == part_of_row[1:])
    is_few = np.bincount(part_of_row[:-1], follows, len(stampings)) < _ROWS_THAT_SHOW_A_STEP
    few = (is_few & [each == Stamping(False, None) for each in stampings])[part_of_row]
    for stamping in filter(None, {*stampings}) if len(stampings) > 1 else ():
        # A dispatch run lasts until the next, in whichever file that is.
        rows = np.array([each == stamping for each in stampings])[part_of_row]
        stamps = (ends if stamping.at_end else starts)[rows]
        if (stamps % (USUAL_STEPS_S[0] if stamping.step_s else MINUTE_S)).any():
            starts[rows], ends[rows] = spans(stamps, *stamping)
    if few.any() and (timed := np.flatnonzero(ends > starts)).size:
        timed = timed[np.lexsort((ends[timed], starts[timed]))]
        shortest = timed[np.searchsorted(starts[timed], starts[few]).clip(max=len(timed) - 1)]
        ends[few] = np.where(starts[shortest] == starts[few], ends[shortest], ends[few])
    if (unknown := starts == ends).any():
        ends[unknown] = spans(starts, at_end=False)[1][unknown]
    if (starts == ends).any():
        raise InputError(
            f"{reading.provenance.place} holds one time only, which does not show how long it "
            "lasts. " + how_to_set("minutes", "5, 60 or whatever it lasts,")
        )


def _without_repeats(reading: Reading, part_of_row: Ints) -> Reading:
    """One row for each interval, in order. A value outranks an empty cell, and a later part's."""
    starts, ends, published = reading.starts, reading.ends, reading.published
    if (starts[1:] > starts[:-1]).all():
        return reading
    keys = np.array([-ends, starts] if published is None else [published, -ends, starts])
    order = np.lexsort(keys)
    is_new = np.append(True, np.diff(keys[:, order]).any(axis=0))
    group, kept, corrections = np.cumsum(is_new) - 1, reading.where(order[is_new]), []
    for name, values in reading.columns.items():
        present = ~np.isnan(values[order])
        rows, groups = order[present], group[present]
        again = np.flatnonzero(groups[1:] == groups[:-1])
        again = again[~np.isclose(values[rows[again]], values[rows[again + 1]], 1e-6, 1e-9)]
        for old, new in zip(rows[again], rows[again + 1], strict=True):
            if part_of_row[old] == part_of_row[new]:
                places = _places(reading, (old, new), name)
                by_sheet = ', or choose a sheet with sheet = "..." (--sheet)' * (
                    ", sheet " in places
                )
                raise InputError(
                    f"{places}: {format_utc(starts.item(old))} appears twice, with {name} "
                    f"{values[old]:g} and {values[new]:g}. Remove the wrong row{by_sheet}."
                )
            change = starts.item(old), ends.item(old), name, values.item(old), values.item(new)
            corrections.append(
                Correction(*change, *(reading.place_of(r, name) for r in (old, new)))
            )
        kept.columns[name][groups] = values[rows]
        kept.trace.origins[name][groups] = reading.trace.origins[name][rows]
    return replace(kept, trace=replace(kept.trace, corrections=tuple(corrections)))


def _without_overlaps(reading: Reading) -> Reading:
    """Drop empty rows that overlap others, and rows that only average the finer ones in them."""
    starts, ends = reading.starts, reading.ends
    empty = np.all([np.isnan(values) for values in reading.columns.values()], axis=0)
    reach = np.maximum.accumulate(ends)
    overlaps = np.append(False, starts[1:] < reach[:-1]) | np.append(starts[1:] < ends[:-1], False)
    kept: Flags = ~(empty & overlaps)
    rows = np.flatnonzero(kept)
    for at in np.flatnonzero(starts[rows[1:]] < ends[rows[:-1]])[::-1]:
        row = rows[at]
        inner = rows[at + 1 : at + 2 + 2 * HOUR_S // MINUTE_S]
        inner = inner[kept[inner] & (starts[inner] < ends[row])]
        whole = Intervals(starts[row], ends[row], ends[row] - starts[row])
        agrees = ends[inner].max() <= ends[row] and all(
            np.isnan(values[row])
            or abs(onto_grid(starts[inner], ends[inner], values[inner], whole)[0] - values[row])
            <= _ROUNDING
            for values in reading.columns.values()
        )
        if not agrees:
            by_market = "; day-ahead and real-time prices belong in different folders"
            minutes = [f"{(ends[each] - starts[each]) / MINUTE_S:g}" for each in (row, inner[0])]
            raise InputError(
                f"{_places(reading, (row, inner[0]))}: rows of {' and '.join(minutes)} minutes "
                f"overlap at {format_utc(starts.item(inner[0]))}, and their values disagree. Keep "
                f"one of them{by_market * ('price' in reading.columns)}."
            )
        kept[row] = False
    return reading.where(kept)


def _places(reading: Reading, rows: Iterable[int], column: str | None = None) -> str:
    return " and ".join(dict.fromkeys(reading.place_of(row, column) for row in rows))


def _regular(reading: Reading) -> Reading:
    """Time-weight rows that fall off the grid. Rows at a coarser resolution stay as they are."""
    starts, ends = reading.starts, reading.ends
    lengths = ends - starts
    step_s = commonest_step(lengths)
    usual = np.isin(lengths, (*USUAL_STEPS_S, step_s)) | (lengths % HOUR_S == 0)
    odd = ~usual | (starts % MINUTE_S > 0)
    if not odd.any():
        return reading
    fine = odd | (lengths < 3 * step_s)
    first, end = int(starts[fine][0]), int(ends[fine][-1])
    grid = Intervals(first // step_s * step_s, -(-end // step_s) * step_s, step_s)
    means = {
        name: onto_grid(starts[fine], ends[fine], values[fine], grid)
        for name, values in reading.columns.items()
    }
    covered = ~np.isnan(onto_grid(starts[fine], ends[fine], np.ones(fine.sum()), grid))
    if not covered.any():
        raise InputError(
            f"{reading.provenance.place}: its uneven rows cover no whole "
            f"{step_s // MINUTE_S}-minute interval. Check its times."
        )
    sources = (np.searchsorted(starts, grid.starts, "right") - 1).clip(0)
    weighted = replace(reading.where(sources), starts=grid.starts, ends=grid.starts + step_s)
    joined = merge([replace(weighted, columns=means).where(covered), reading.where(~fine)], False)
    return replace(joined, trace=replace(joined.trace, corrections=reading.trace.corrections))


def _joint_provenance(origins: Sequence[Provenance]) -> Provenance:
    def distinct(texts: Iterable[str]) -> list[str]:
        return [text for text in dict.fromkeys(texts) if text]

    places = distinct(origin.place for origin in origins)
    return Provenance(
        place=places[0] + f" and {len(places) - 1:,} more" * (len(places) > 1) if places else "",
        layout=", ".join(distinct(origin.layout for origin in origins)),
        zone=", ".join(distinct(origin.zone for origin in origins)),
        location=next((origin.location for origin in origins if origin.location), ""),
        column=", ".join(distinct(origin.column for origin in origins)),
        warnings=tuple(distinct(text for origin in origins for text in origin.warnings)),
    )
