"""Joining readings into one: sorted, without repeats, and with every overlap checked."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from voltbid.arrays import Flags, Floats, Ints
from voltbid.data.readers.lengths import USUAL_STEPS_S, commonest_step, spans
from voltbid.data.readers.reading import Provenance, Reading
from voltbid.errors import InputError
from voltbid.intervals import HOUR_S, MINUTE_S, Intervals, format_utc
from voltbid.tables.text import how_to_set

# A published hourly price is the mean of its quarter-hours, rounded to the cent.
_ROUNDING = 0.0101


def merge(parts: Sequence[Reading], last: bool) -> Reading:
    """``parts`` as one reading. The ``last`` merge also settles lengths and off-grid rows."""
    provenance = _joint_provenance([part.provenance for part in parts])
    parts = [part for part in parts if len(part.starts)]
    if not parts:
        return nothing(provenance)
    starts = np.concatenate([part.starts for part in parts])
    ends = np.concatenate([part.ends for part in parts])
    first_rows = np.cumsum([0, *(len(part.starts) for part in parts)])

    def place_of(row: int) -> str:
        index = int(np.searchsorted(first_rows, row, "right")) - 1
        origin = parts[index].provenance
        if origin.lines is None:
            return origin.place
        return f"{origin.place}, line {origin.lines[row - first_rows[index]]}"

    if last and (starts == ends).any():
        ends = np.where(starts == ends, spans(starts, at_end=False)[1], ends)
        if (starts == ends).any():
            raise InputError(
                f"{provenance.place} holds one time only, which does not show how long it lasts. "
                + how_to_set("minutes", "60")
            )
    names = dict.fromkeys(name for part in parts for name in part.columns)
    columns = {
        name: np.concatenate([p.columns.get(name, np.full(len(p.starts), np.nan)) for p in parts])
        for name in names
    }
    rows, columns = _without_repeats(starts, ends, columns, place_of)
    reading = Reading(starts[rows], ends[rows], columns, provenance)
    if (reading.starts[1:] < reading.ends[:-1]).any():
        kept = _without_overlaps(reading, lambda row: place_of(rows[row]))
        rows, reading = rows[kept], _rows_of(reading, kept)
    lines = parts[0].provenance.lines
    if len(parts) == 1 and lines is not None and not last:
        return replace(reading, provenance=provenance._replace(lines=lines[rows]))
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
    edges = np.union1d(np.concatenate([starts, ends]), np.append(grid.starts, grid.end))
    edges = edges[(edges >= grid.start) & (edges <= grid.end)]
    row = np.maximum(np.searchsorted(starts, edges[:-1], "right") - 1, 0)
    covered = (starts[row] <= edges[:-1]) & (edges[:-1] < ends[row])
    weighted = np.where(covered, values[row], np.nan) * (np.diff(edges) / grid.step_s)
    position = (edges[:-1] - grid.start) // grid.step_s
    return np.bincount(position, weighted, grid.size).astype(np.float64)


def _without_repeats(
    starts: Ints, ends: Ints, columns: dict[str, Floats], place_of: Callable[[int], str]
) -> tuple[Ints, dict[str, Floats]]:
    """One row for each interval, in order, and its values. A value outranks an empty cell."""
    order = np.lexsort((-ends, starts))
    is_new = np.append(True, (np.diff(starts[order]) != 0) | (np.diff(ends[order]) != 0))
    group = np.cumsum(is_new) - 1
    joined = {}
    for name, values in columns.items():
        present = ~np.isnan(values[order])
        rows, groups = order[present], group[present]
        chosen = order[is_new]
        chosen[groups] = rows
        differs = ~np.isclose(values[rows], values[chosen[groups]], rtol=1e-6, atol=1e-9)
        for row, other in zip(rows[differs][:1], chosen[groups[differs]], strict=False):
            places = " and ".join(dict.fromkeys(map(place_of, (row, other))))
            by_sheet = ', or choose a sheet with sheet = "..." (--sheet)' * (", sheet " in places)
            raise InputError(
                f"{places}: {format_utc(int(starts[row]))} appears twice, with {name} "
                f"{values[row]:g} and {values[other]:g}. Remove the wrong row{by_sheet}."
            )
        joined[name] = values[chosen]
    return order[is_new], joined


def _without_overlaps(reading: Reading, place_of: Callable[[int], str]) -> Flags:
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
            places = " and ".join(dict.fromkeys(map(place_of, (row, inner[0]))))
            minutes = [f"{(ends[each] - starts[each]) / MINUTE_S:g}" for each in (row, inner[0])]
            raise InputError(
                f"{places}: rows of {' and '.join(minutes)} minutes overlap at "
                f"{format_utc(int(starts[inner[0]]))}, and their values disagree. Keep one of "
                "them; day-ahead and real-time prices belong in different folders."
            )
        kept[row] = False
    return kept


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
    weighted = _rows_of(Reading(grid.starts, grid.starts + step_s, means), covered)
    return merge([weighted, _rows_of(reading, ~fine)], last=False)


def _rows_of(reading: Reading, rows: Flags) -> Reading:
    columns = {name: values[rows] for name, values in reading.columns.items()}
    return Reading(reading.starts[rows], reading.ends[rows], columns, reading.provenance)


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
