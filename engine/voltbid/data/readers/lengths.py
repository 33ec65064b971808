"""How long rows last whose file gives only one edge of each."""

import numpy as np

from voltbid.arrays import Ints
from voltbid.intervals import DAY_S, HOUR_S, MINUTE_S

USUAL_STEPS_S = (300, 600, 900, 1800, 3600)
# An off-grid dispatch run may last this many usual steps. A longer silence is a gap.
_LONGEST_RUN = 3


def spans(instants: Ints, at_end: bool, step_s: int | None = None) -> tuple[Ints, Ints]:
    """The starts and ends of rows stamped at one edge. A missing row leaves a gap."""
    own_s = int(instants[1] - instants[0]) if len(instants) > 1 else 0
    is_usual = own_s in USUAL_STEPS_S and step_s in (None, own_s)
    # Most files are in order, on the grid and without a gap, and then need far less memory.
    if is_usual and not (instants[0] % USUAL_STEPS_S[0] or np.ptp(np.diff(instants))):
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
