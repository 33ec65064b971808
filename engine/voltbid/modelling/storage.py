"""Storage physics as a Pyomo block. ``physics.storage`` is the twin that checks it."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.core as pyo

from voltbid.arrays import Floats
from voltbid.modelling.solver import values_of
from voltbid.physics.storage import discharge_left_mwh
from voltbid.site.storage import Storage

# Per MWh outside a limit: above any price, so a plan recovers before it trades.
_RECOVERY_COST = 1e5


def add_storage(
    block: Any,
    storage: Storage,
    size: int,
    hours: float,
    opening_soc_mwh: float,
    *,
    exclusive: Iterable[int] = (),
    day_starts: Sequence[int] = (0,),
    discharged_mwh: float = 0.0,
    end_soc_mwh: tuple[float, float] | None = None,
) -> None:
    """A storage over ``size`` intervals of ``hours`` (Krishnamurthy 2018, eqs. 1-10).

    ``block`` gains ``charge_mw``, ``discharge_mw``, ``soc_mwh`` (at each interval's end), and two
    expressions for the objective to subtract: ``wear_cost`` and ``recovery_cost``. The second
    stands in for hard limits, so an opening charge outside them or an ``end_soc_mwh`` range out of
    reach is approached at full speed instead of being infeasible.

    Intervals in ``exclusive`` get a binary against charging and discharging at once. The cycle
    limit applies from each of ``day_starts``; ``discharged_mwh`` is already spent on the first day.
    """
    steps = range(size)
    block.opening_soc_mwh = opening_soc_mwh
    block.discharge_left_mwh = discharge_left_mwh(storage, discharged_mwh)
    block.charge_mw = pyo.Var(steps, bounds=(0, storage.max_charge_mw))
    block.discharge_mw = pyo.Var(steps, bounds=(0, storage.max_discharge_mw))
    low_mwh, high_mwh = storage.min_soc_mwh, storage.max_soc_mwh
    block.soc_mwh = pyo.Var(
        steps, bounds=(min(low_mwh, opening_soc_mwh), max(high_mwh, opening_soc_mwh))
    )
    _balance_energy(block, storage, hours, opening_soc_mwh)
    _forbid_simultaneous(block, storage, [int(step) for step in exclusive])
    _limit_cycles(block, storage, hours, [*day_starts, size])

    wanted = (
        [] if low_mwh <= opening_soc_mwh <= high_mwh else [(t, low_mwh, high_mwh) for t in steps]
    )
    if end_soc_mwh is not None:
        wanted.append((size - 1, *end_soc_mwh))
    _steer_charge(block, wanted)
    block.wear_cost = pyo.Expression(
        expr=hours * storage.wear_cost * pyo.quicksum(block.discharge_mw.values())
        + hours * storage.charge_cost * pyo.quicksum(block.charge_mw.values())
    )


def net_mw(block: Any) -> Floats:
    """A solved storage block's output, positive to the grid."""
    return values_of(block.discharge_mw) - values_of(block.charge_mw)


def simultaneous_pays(storage: Storage, prices: Floats) -> list[int]:
    """The intervals in which an LP would be paid to burn energy, and so needs a binary."""
    round_trip = storage.charge_efficiency * storage.discharge_efficiency
    gain = -prices * (1 - round_trip) - storage.wear_cost * round_trip - storage.charge_cost
    return np.flatnonzero(gain >= 0).tolist() if round_trip < 1 else []


def _balance_energy(block: Any, storage: Storage, hours: float, opening_soc_mwh: float) -> None:
    retention = storage.retention(hours)
    floor_mwh = (1 - retention) * storage.min_soc_mwh
    stored, drawn = hours * storage.charge_efficiency, hours / storage.discharge_efficiency

    def balance(b: Any, t: int) -> Any:
        before_mwh = b.soc_mwh[t - 1] if t else opening_soc_mwh
        moved_mwh = stored * b.charge_mw[t] - drawn * b.discharge_mw[t]
        return b.soc_mwh[t] - moved_mwh - retention * before_mwh == floor_mwh

    block.energy_balance = pyo.Constraint(block.soc_mwh.index_set(), rule=balance)


def _forbid_simultaneous(block: Any, storage: Storage, steps: list[int]) -> None:
    if not steps:
        return
    block.is_charging = pyo.Var(steps, within=pyo.Binary)
    block.charge_mode = pyo.Constraint(
        steps, rule=lambda b, t: b.charge_mw[t] <= storage.max_charge_mw * b.is_charging[t]
    )
    block.discharge_mode = pyo.Constraint(
        steps,
        rule=lambda b, t: b.discharge_mw[t] <= storage.max_discharge_mw * (1 - b.is_charging[t]),
    )


def _limit_cycles(block: Any, storage: Storage, hours: float, day_edges: list[int]) -> None:
    if storage.max_daily_cycles is None:
        return
    block.cycle_limit = pyo.ConstraintList()
    for first, beyond in pairwise(day_edges):
        left_mwh = storage.daily_discharge_mwh if first else block.discharge_left_mwh
        if beyond > first:
            discharge_mw = pyo.quicksum(block.discharge_mw[t] for t in range(first, beyond))
            block.cycle_limit.add(hours * discharge_mw <= left_mwh)


def _steer_charge(block: Any, wanted: list[tuple[int, float, float]]) -> None:
    if not wanted:
        block.recovery_cost = pyo.Expression(expr=0.0)
        return
    block.outside_mwh = pyo.Var(range(len(wanted)), bounds=(0, None))
    block.soc_range = pyo.ConstraintList()
    for outside_mwh, (t, low_mwh, high_mwh) in zip(block.outside_mwh.values(), wanted, strict=True):
        block.soc_range.add(block.soc_mwh[t] + outside_mwh >= low_mwh)
        block.soc_range.add(block.soc_mwh[t] - outside_mwh <= high_mwh)
    block.recovery_cost = pyo.Expression(
        expr=_RECOVERY_COST * pyo.quicksum(block.outside_mwh.values())
    )
