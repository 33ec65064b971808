"""The output that delivers a site's awards, and makes the trades that its strategy expects."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from voltbid.arrays import Floats
from voltbid.caching import Memo, content_key
from voltbid.data.fees import Fees
from voltbid.physics.availability import Availability
from voltbid.physics.headroom import Backing
from voltbid.site.storage import Storage

# Each aim outranks the one before by this factor, and the first outranks any trade.
_RANK = 20.0
_TIME_LIMIT_S = 30.0
_SOLVED: Memo[list[Floats]] = Memo(maxsize=64)


class Aims(NamedTuple):
    """What is asked of one storage. Each array has a value for each interval."""

    storage: Storage
    opening_mwh: float
    discharged_mwh: float
    budget_mwh: float
    available: Availability
    awarded_mw: Floats
    """Its energy awards, which come first."""
    backing: Backing
    """What its reserves need, with the cover of its sales in ``held_mwh``."""
    wished_mw: Floats
    """What it would do in the other intervals. With NaN, it makes any trade that pays."""


class Setting(NamedTuple):
    """What the storages share."""

    hours: float
    day_starts: tuple[int, ...]
    prices: Floats
    fees: Fees
    price_range: tuple[float, float]
    line_mw: tuple[Floats, Floats]
    """The least and the most that they may give together. Zero is always within."""


def best_output_mw(aims: Mapping[str, Aims], setting: Setting) -> dict[str, Floats]:
    """By storage, the output before any deployment. An aim that cannot be met is approached."""
    parts = [part for each in (*aims.values(), setting) for part in _leaves(each)]
    solved = _SOLVED.obtain(content_key(*parts), lambda: _solved(list(aims.values()), setting))
    return dict(zip(aims, solved, strict=True))


def _solved(aims: list[Aims], setting: Setting) -> list[Floats]:
    import pyomo.core as pyo  # Late: it is slow to load, and most gates need no plan.

    from voltbid.modelling import add_fees, add_storage, net_mw, simultaneous_pays, solve

    hours, prices, steps = setting.hours, setting.prices, range(len(setting.prices))
    model = pyo.ConcreteModel("the operating plan")
    model.storage, model.rules = pyo.Block(range(len(aims))), pyo.ConstraintList()
    model.missed = pyo.VarList(bounds=(0, None))
    cost = np.abs(prices).max() + max(each.storage.wear_cost for each in aims) + 1

    def beyond(excess: Any) -> Any:
        model.rules.add((missed := model.missed.add()) >= excess)
        return missed

    loss: Any = 0
    blocks = list(model.storage.values())
    for block, own in zip(blocks, aims, strict=True):
        storage, opening_mwh, spent_mwh, budget_mwh, available, awarded_mw, backing, wished_mw = own
        add_storage(
            block,
            storage,
            len(steps),
            hours,
            opening_mwh,
            exclusive=simultaneous_pays(storage, prices),
            day_starts=setting.day_starts,
            discharged_mwh=spent_mwh,
            available=available,
        )
        loss += block.wear_cost + block.recovery_cost
        if np.isfinite(budget_mwh):
            model.rules.add(hours * sum(block.discharge_mw.values()) <= budget_mwh)
        for t, due in enumerate(Backing(*row) for row in np.column_stack(backing).tolist()):
            there, bought, sold = block.available[t], block.charge_mw[t], block.discharge_mw[t]
            mw, weight = wished_mw.item(t), _RANK * cost
            traded_mw = sold - bought - due.called_mw
            # No trade passes the owner's prices or the ratings, even for the sake of an award.
            may_sell = prices[t] > setting.price_range[0] or awarded_mw[t] > 0
            may_buy = prices[t] < setting.price_range[1] or awarded_mw[t] < 0
            if due.called_mw or not (may_sell and may_buy):
                loss += _RANK**4 * cost * beyond(traded_mw - there.discharge_mw * may_sell)
                loss += _RANK**4 * cost * beyond(-traded_mw - there.charge_mw * may_buy)
            if awarded_mw[t]:
                mw, weight = awarded_mw.item(t), _RANK**3 * cost
            if not np.isnan(mw):
                # Each way on its own, or buying and selling at once would make room for free.
                for flow, aim_mw in ((sold, mw + due.called_mw), (bought, -mw - due.called_mw)):
                    loss += weight * (2 * beyond(max(aim_mw, 0.0) - flow) + flow)
            needs = [(due.up_mw, traded_mw - there.discharge_mw)]
            needs += [(due.down_mw, -traded_mw - there.charge_mw)]
            for soc_mwh in (block.soc_mwh[t - 1], block.soc_mwh[t]) if t else (block.soc_mwh[t],):
                needs += [(due.held_mwh, there.floor_mwh - soc_mwh)]
                needs += [(due.room_mwh, soc_mwh - there.ceiling_mwh)]
            loss += _RANK**2 * cost * sum(beyond(need + rest) for need, rest in needs if need)
    site_mw = [sum(b.discharge_mw[t] - b.charge_mw[t] for b in blocks) for t in steps]
    for mw, low_mw, high_mw in zip(site_mw, *setting.line_mw, strict=True):
        if np.isfinite([low_mw, high_mw]).any():
            model.rules.add((float(low_mw), mw, float(high_mw)))
    fees = add_fees(model, setting.fees, site_mw)
    loss += hours * sum(fees[t] - prices.item(t) * site_mw[t] for t in steps)
    model.loss = pyo.Objective(expr=loss)
    solve(model, _TIME_LIMIT_S)
    return [net_mw(b) - each.backing.called_mw for b, each in zip(blocks, aims, strict=True)]


def _leaves(value: object) -> list[object]:
    """An array's ``repr`` is rounded, so those within tuples are taken out."""
    if isinstance(value, tuple):
        return [leaf for each in value for leaf in _leaves(each)]
    return [value]
