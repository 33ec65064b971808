"""Choosing whether a plan charges or discharges in each interval, without an integer search.

A sale and a purchase in one hour can both promise a gain, since each clears at different prices. A
linear program would take both, and a search over the choices takes ten times as long as this.
"""

from typing import Any

import numpy as np
import pyomo.core as pyo

from voltbid import SolveReport, Storage
from voltbid.modelling import SolverModel

_LEAST_MWH = 1e-6


def solve_by_rounding(
    model: Any, storage: Storage, hours: float, time_limit_s: float
) -> SolveReport:
    """Solve a storage's model that has no binaries, so that no interval both buys and sells.

    The most one-sided interval that does both keeps its larger side, until none is left. The report
    is that of the best plan with those directions.
    """
    stored, drawn = hours * storage.charge_efficiency, hours / storage.discharge_efficiency
    _tighten(model, storage, stored, drawn)
    solver = SolverModel(model)
    sides = list(model.charge_mw.values()), list(model.discharge_mw.values())
    while True:
        _, mw, _ = solver.solve_again([*sides[0], *sides[1]], time_limit_s)
        moved_mwh = mw.reshape(2, -1) * [[stored], [drawn]]
        smaller, both = moved_mwh.argmin(axis=0), moved_mwh.min(axis=0) > _LEAST_MWH
        if not both.any():
            break
        t = np.where(both, np.ptp(moved_mwh, axis=0), -1).argmax()
        solver.rebound([sides[smaller[t]][t]], np.zeros(1), np.zeros(1))
    idle = [sides[side][t] for t, side in enumerate(smaller)]
    solver.rebound(idle, np.zeros(len(idle)), np.zeros(len(idle)))
    return solver.solve(time_limit_s)


def _tighten(model: Any, storage: Storage, stored: float, drawn: float) -> None:
    """What holds for either direction alone, and so leaves little to round."""
    least_mwh = min(storage.min_soc_mwh, model.opening_soc_mwh)
    most_mwh = max(storage.max_soc_mwh, model.opening_soc_mwh)
    model.one_direction = rows = pyo.ConstraintList()
    for t, soc_mwh in model.soc_mwh.items():
        charge_mw, discharge_mw = model.charge_mw[t], model.discharge_mw[t]
        rows.add(charge_mw / storage.max_charge_mw + discharge_mw / storage.max_discharge_mw <= 1)
        rows.add(soc_mwh - stored * charge_mw >= least_mwh)
        rows.add(soc_mwh + drawn * discharge_mw <= most_mwh)
