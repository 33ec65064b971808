"""Joining readings into one: sorted, without repeats, and with lengths and overlaps settled."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np

from voltbid.arrays import Flags, Floats, Ints
from voltbid.data.readers.reading import Correction, Origins, Provenance, Reading, Trace
from voltbid.errors import InputError
from voltbid.intervals import DAY_S, HOUR_S, MINUTE_S, Intervals, format_utc
from voltbid.tables.text import how_to_set

# A published hourly price is the mean of its quarter-hours, rounded to the cent.
_ROUNDING = 0.0101
_ROWS_THAT_SHOW_A_STEP = 12
USUAL_STEPS_S = (300, 600, 900, 1800, 3600)
# An off-grid dispatch run may last this many usual steps. A longer silence is a gap.
_LONGEST_RUN = 3


def merge(parts: Sequence[Reading], last: bool) -> Reading:
    """``parts`` as one reading.

    The ``last`` merge is that of whole files. It settles lengths and off-grid rows, and in it a
    later part's value replaces an earlier one's. In any other merge a conflict is an error.
    Rows that were published at different times are revisions, and all of them stay.
    """
    provenance = _joint_provenance([part.provenance for part in parts])
    parts = [part for part in parts if len(part.starts)]
    if not parts:
        return nothing(provenance)
    parts = [*accumulate(parts, _following_on)] if last else parts
    starts, ends = _settled_edges(parts, provenance.place) if last else _edges(parts)
    names = dict.fromkeys(name for part in parts for name in part.columns)
    columns = {
        name: np.concatenate([p.columns.get(name, np.full(len(p.starts), np.nan)) for p in parts])
        for name in names
    }
    trace = replace(_joint_trace(parts), origins=_joint_origins(parts, starts, names))
    part_of_row = np.repeat(np.arange(len(parts)) * last, [len(part.starts) for part in parts])
    reading = Reading(starts, ends, columns, provenance, trace, _joint_publication(parts))
    reading = _without_repeats(reading, part_of_row)
    if reading.published is not None:
        return reading
    if (reading.starts[1:] < reading.ends[:-1]).any():
        reading = _rows_of(reading, _without_overlaps(reading))
    return _regular(reading) if last else reading


def place_at(reading: Reading, instant: int, column: str | None = None) -> str:
    """The file and line of a merged reading's value."""
    origins = reading.trace.origins
    if origins is None:
        return reading.provenance.place
    return origins.place_at(instant, column or next(iter(origins.codes)))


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


def _edges(parts: Sequence[Reading]) -> tuple[Ints, Ints]:
    return np.concatenate([p.starts for p in parts]), np.concatenate([p.ends for p in parts])


def _settled_edges(parts: Sequence[Reading], place: str) -> tuple[Ints, Ints]:
    """With the lengths that only all the files together can show."""
    starts, ends = _edges(parts)
    sizes = [len(part.starts) for part in parts]
    stampings = [part.trace.stamping for part in parts]
    for stamping in {each for each in stampings if each} if len(parts) > 1 else ():
        # A dispatch run lasts until the next, in whichever file that is.
        rows = np.repeat([each == stamping for each in stampings], sizes)
        stamps = (ends if stamping.at_end else starts)[rows]
        if (stamps % (USUAL_STEPS_S[0] if stamping.step_s else MINUTE_S)).any():
            starts[rows], ends[rows] = spans(stamps, *stamping)
    _fit_few_rows(parts, starts, ends)
    if (starts == ends).any():
        ends = np.where(starts == ends, spans(starts, at_end=False)[1], ends)
    if (starts == ends).any():
        raise InputError(
            f"{place} holds one time only, which does not show how long it lasts. "
            + how_to_set("minutes", "5, 60 or whatever it lasts,")
        )
    return starts, ends


def _fit_few_rows(parts: Sequence[Reading], starts: Ints, ends: Ints) -> None:
    """Scattered corrections show no length of their own, so they take that of what they replace."""
    stampings = [part.trace.stamping for part in parts]
    is_few = [
        bool(stamping and not stamping.step_s and not stamping.at_end)
        and int(np.sum(part.ends[:-1] == part.starts[1:])) < _ROWS_THAT_SHOW_A_STEP
        for part, stamping in zip(parts, stampings, strict=True)
    ]
    few = np.repeat(is_few, [len(part.starts) for part in parts])
    if few.any() and (timed := np.flatnonzero(ends > starts)).size:
        timed = timed[np.lexsort((ends[timed], starts[timed]))]
        shortest = timed[np.searchsorted(starts[timed], starts[few]).clip(max=len(timed) - 1)]
        ends[few] = np.where(starts[shortest] == starts[few], ends[shortest], ends[few])


def _without_repeats(reading: Reading, part_of_row: Ints) -> Reading:
    """One row for each interval, in order. A value outranks an empty cell, and a later part's."""
    starts, ends, origins = reading.starts, reading.ends, reading.trace.origins
    assert origins
    if (starts[1:] > starts[:-1]).all():
        return reading
    published = reading.published
    keys = np.array([-ends, starts] if published is None else [published, -ends, starts])
    order = np.lexsort(keys)
    is_new = np.append(True, np.diff(keys[:, order]).any(axis=0))
    group, firsts = np.cumsum(is_new) - 1, order[is_new]
    columns, codes, corrections = {}, {}, []
    for name, values in reading.columns.items():
        present = ~np.isnan(values[order])
        rows, groups = order[present], group[present]
        again = np.flatnonzero(groups[1:] == groups[:-1])
        again = again[~np.isclose(values[rows[again]], values[rows[again + 1]], 1e-6, 1e-9)]
        for old, new in zip(rows[again], rows[again + 1], strict=True):
            places = (origins.place_of(origins.codes[name][row]) for row in (old, new))
            change = Correction(
                int(starts[old]), int(ends[old]), name, values.item(old), values.item(new), *places
            )
            if part_of_row[old] == part_of_row[new]:
                raise _conflict(change)
            corrections.append(change)
        chosen = firsts.copy()
        chosen[groups] = rows
        columns[name], codes[name] = values[chosen], origins.codes[name][chosen]
    kept = starts[firsts]
    trace = replace(
        reading.trace,
        origins=Origins(origins.places, kept, codes),
        corrections=(*reading.trace.corrections, *corrections),
    )
    published = None if published is None else published[firsts]
    return Reading(kept, ends[firsts], columns, reading.provenance, trace, published)


def _conflict(change: Correction) -> InputError:
    places = " and ".join(dict.fromkeys((change.old_place, change.new_place)))
    by_sheet = ', or choose a sheet with sheet = "..." (--sheet)' * (", sheet " in places)
    return InputError(
        f"{places}: {format_utc(change.start)} appears twice, with {change.column} "
        f"{change.old:g} and {change.new:g}. Remove the wrong row{by_sheet}."
    )


def _without_overlaps(reading: Reading) -> Flags:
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
            origins = reading.trace.origins
            assert origins
            codes = next(iter(origins.codes.values()))[[row, inner[0]]]
            places = " and ".join(dict.fromkeys(map(origins.place_of, codes)))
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
    joined = merge([weighted, _rows_of(reading, ~fine)], last=False)
    return replace(joined, provenance=reading.provenance, trace=reading.trace)


def _rows_of(reading: Reading, rows: Flags) -> Reading:
    columns = {name: values[rows] for name, values in reading.columns.items()}
    starts, trace = reading.starts[rows], reading.trace
    if origins := trace.origins:
        codes = {name: each[rows] for name, each in origins.codes.items()}
        trace = replace(trace, origins=Origins(origins.places, starts, codes))
    return Reading(starts, reading.ends[rows], columns, reading.provenance, trace)


def _joint_publication(parts: Sequence[Reading]) -> Ints | None:
    timed = [part.published for part in parts if part.published is not None]
    if timed and (bare := [part for part in parts if part.published is None]):
        raise InputError(
            f"{bare[0].provenance.place} has no column published_at_utc, as the other files of its "
            "entry do. Add it, or give the file an entry of its own."
        )
    return np.concatenate(timed) if timed else None


def _joint_origins(parts: Sequence[Reading], starts: Ints, names: Iterable[str]) -> Origins:
    places: list[str] = []
    codes: dict[str, list[Ints]] = {name: [] for name in names}
    for part in parts:
        own, lines = part.trace.origins, part.provenance.lines
        lines = (
            np.zeros(len(part.starts), np.int64) if lines is None else np.asarray(lines, np.int64)
        )
        for name, each in codes.items():
            each.append(Origins.shifted(own.codes.get(name, lines) if own else lines, len(places)))
        places += own.places if own else [part.provenance.place]
    return Origins(tuple(places), starts, {name: np.concatenate(c) for name, c in codes.items()})


def _joint_trace(parts: Sequence[Reading]) -> Trace:
    traces = [part.trace for part in parts]
    stampings = {trace.stamping for trace in traces}
    return Trace(
        auction=max((trace.auction for trace in traces), key=len),
        stage=max(trace.stage for trace in traces),
        currency=max(trace.currency for trace in traces),
        stamping=stampings.pop() if len(stampings) == 1 else None,
        may_be_second_pass=all(trace.may_be_second_pass for trace in traces),
        idle_keys=frozenset.intersection(*(trace.idle_keys for trace in traces)),
        findings=tuple(dict.fromkeys(each for trace in traces for each in trace.findings)),
    )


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


def spans(instants: Ints, at_end: bool, step_s: int | None = None) -> tuple[Ints, Ints]:
    """The starts and ends of rows stamped at one edge. A missing row leaves a gap."""
    if own_s := _even_step(instants, step_s):
        return (instants - own_s, instants) if at_end else (instants, instants + own_s)
    stamps, row_stamp = np.unique(instants, return_inverse=True)
    apart = np.diff(stamps)
    if step_s is not None:
        usual = np.full(len(stamps), step_s)
    elif apart.size:
        usual = np.pad(_usual_steps(apart), (1, 0) if at_end else (0, 1), mode="edge")
    else:
        return instants, instants
    to_neighbour = np.insert(apart, 0 if at_end else len(apart), _LONGEST_RUN * usual.max())
    # Hours may start at half past in UTC, so only the finest grid is checked.
    grid = np.minimum(usual, USUAL_STEPS_S[0])
    neighbours = stamps - to_neighbour if at_end else stamps + to_neighbour
    off_grid = (stamps % grid > 0) | (neighbours % grid > 0)
    reaches = to_neighbour < np.where(off_grid, _LONGEST_RUN * usual, usual)
    reaches |= (usual == DAY_S) & (to_neighbour == DAY_S + HOUR_S)
    to_grid = stamps % grid if at_end else -stamps % grid
    alone = np.where((to_grid > 0) & (usual == grid), to_grid, usual)
    lengths = np.where(reaches, to_neighbour, alone)[row_stamp]
    return (instants - lengths, instants) if at_end else (instants, instants + lengths)


def commonest_step(lengths: Ints) -> int:
    """The shortest usual length that a fair share of rows has, or else the median."""
    for step_s in USUAL_STEPS_S:
        if (lengths == step_s).mean() > 0.05:
            return step_s
    return max(round(float(np.median(lengths)) / MINUTE_S), 1) * MINUTE_S


def _even_step(instants: Ints, step_s: int | None) -> int | None:
    """The step of stamps that are in order, on the grid and without a gap, as most are."""
    apart = np.diff(instants)
    if not apart.size or np.ptp(apart) or instants[0] % USUAL_STEPS_S[0]:
        return None
    return int(apart[0]) if apart[0] in USUAL_STEPS_S and step_s in (None, apart[0]) else None


def _usual_steps(apart: Ints) -> Ints:
    """The resolution in force at each step between stamps.

    It is the shortest step so far, since a longer one may be a gap. Only a whole day of equal,
    longer steps raises it again.
    """
    never = np.iinfo(np.int64).max
    run_starts = np.flatnonzero(np.diff(apart, prepend=0))
    run_sizes = np.diff(run_starts, append=len(apart))
    steps = apart[run_starts]
    plausible = np.isin(steps, USUAL_STEPS_S) | ((run_sizes >= 12) & (steps < HOUR_S))
    if not plausible.any():
        if abs(apart.min() - DAY_S) <= HOUR_S:  # Local days.
            return np.full(len(apart), DAY_S)
        whole_minutes = not (apart % MINUTE_S).any()
        return np.full(len(apart), apart.min() if whole_minutes else commonest_step(apart))
    shown = np.where(plausible, steps, never).tolist()
    lasting = (plausible & (run_sizes * steps >= DAY_S - HOUR_S)).tolist()
    in_force, current = [], never
    for run, size in enumerate(run_sizes.tolist()):
        if lasting[run]:
            current = shown[run]
        elif shown[run] < current:
            # The first step at a finer resolution may itself span a gap.
            current = min(shown[run : run + 3]) if size < 3 else shown[run]
        in_force.append(current)
    first = next(step for step in in_force if step != never)
    return np.repeat([first if step == never else step for step in in_force], run_sizes)
