"""Real-time reserves in a perfect-foresight model, under a dispatch run's own limits."""

import math
from collections import defaultdict
from typing import Any

import pyomo.core as pyo

from voltbid.data.history import REAL_TIME_RESERVE, History
from voltbid.intervals import Intervals
from voltbid.modelling.storage import starting_mwh
from voltbid.physics.headroom import Backing, qualified_mw
from voltbid.site.model import Site
from voltbid.site.storage import Storage


def add_reserve_income(model: Any, site: Site, history: History, intervals: Intervals) -> Any:
    """Sell reserves from the blocks ``model.storage``, and return a variable for their income.

    It is per hour, in each interval. No reserve is called.
    """
    day, steps = history.clock.day_of(intervals.start), range(intervals.size)
    products = [
        p for p in history.clock.rules.reserve_products if REAL_TIME_RESERVE + p.name in history
    ]
    prices = {
        p.name: history[REAL_TIME_RESERVE + p.name].for_settlement(intervals) for p in products
    }
    needs = {
        (s.name, p.name): Backing.of(s, day, [(p, 1.0, 0.0)])
        for s in site.storage
        for p in products
    }
    most_mw = {
        (s.name, p.name): qualified_mw(site, s, p, day) for s in site.storage for p in products
    }
    model.reserve_mw, model.reserve_income = pyo.VarList(bounds=(0, None)), pyo.Var(steps)
    model.reserve_limits = pyo.ConstraintList()
    add, connection = model.reserve_limits.add, site.connection
    for t in steps:
        sold_mw, net_mw, up_mw, down_mw = defaultdict(list), 0, 0, 0
        for block, storage in zip(model.storage.values(), site.storage, strict=True):
            own = {name: model.reserve_mw.add() for name in prices if prices[name][t] > 0}
            for name, mw in own.items():
                mw.setub(most_mw[storage.name, name])
            due = Backing(
                *(
                    sum(
                        k * mw
                        for name, mw in own.items()
                        if (k := needs[storage.name, name][field])
                    )
                    for field in range(len(Backing._fields))
                )
            )
            _back(add, block, storage, t, due)
            net_mw += block.discharge_mw[t] - block.charge_mw[t]
            up_mw, down_mw = up_mw + due.up_mw, down_mw + due.down_mw
            for name, mw in own.items():
                sold_mw[name].append(mw)
        flow_mw = model.metered_mw[t] if model.component("metered_mw") is not None else net_mw
        if connection.max_export_mw < math.inf:
            add(flow_mw + up_mw <= connection.max_export_mw)
        if connection.max_import_mw < math.inf:
            add(down_mw - flow_mw <= connection.max_import_mw)
        add(
            model.reserve_income[t] == sum(prices[p].item(t) * sum(mw) for p, mw in sold_mw.items())
        )
    return model.reserve_income


def _back(add: Any, block: Any, storage: Storage, t: int, due: Backing) -> None:
    there, (low_mw, high_mw) = block.available[t], storage.grid_range_mw
    mw, (floor_mwh, ceiling_mwh) = (
        block.discharge_mw[t] - block.charge_mw[t],
        block.soc_mwh[t].bounds,
    )
    ends_mwh = starting_mwh(block, t), block.soc_mwh[t]
    if not pyo.is_constant(due.up_mw):
        add(mw + due.up_mw <= min(there.discharge_mw, high_mw))
    if not pyo.is_constant(due.down_mw):
        add(due.down_mw - mw <= min(there.charge_mw, -low_mw))
    for soc_mwh in ends_mwh:
        if not pyo.is_constant(due.held_mwh):
            add(due.held_mwh <= soc_mwh - floor_mwh)
        if not pyo.is_constant(due.room_mwh):
            add(due.room_mwh <= ceiling_mwh - soc_mwh)
