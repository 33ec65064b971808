"""What ERCOT's Current Operating Plan states for each hour. Figures are in whole tenths."""

import math
from collections.abc import Mapping
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from voltbid import Availability, Market, OperatingPlan, Renewable, Storage, round_mw
from voltbid_adapters.markets.ercot.rules import SPELLINGS


class PlannedHour(NamedTuple):
    status: str
    low_mw: float
    high_mw: float
    soc_mwh: tuple[float, ...]
    """The most, the least, and the target at the start of the hour. A plant has none."""
    reserve_mw: Mapping[str, float]


def storage_hours(market: Market, storage: Storage, plan: OperatingPlan) -> list[PlannedHour]:
    """Ranges are rounded inwards, so that they promise nothing the storage lacks."""
    day, size = plan.awards.day, plan.awards.intervals.size
    is_co_optimised = bool(market.rules.real_time_on(day).reserves)
    # ERCOT now counts charge as what it can deliver.
    share = storage.discharge_efficiency if is_co_optimised else 1.0
    available = plan.available.get(storage.name, Availability.nameplate(storage))
    import_mw, export_mw = map(abs, storage.grid_range_mw)
    hours, qualified_mw = [], cache(partial(market.qualified_mw, storage))
    for t, there in enumerate(available.within(import_mw, export_mw).by_interval(size)):
        low_mw, high_mw = round_mw(-there.charge_mw, 1), round_mw(there.discharge_mw, 1)
        most_mwh = round_mw(there.ceiling_mwh * share, 1)
        least_mwh = min(math.ceil(round(there.floor_mwh * share * 10, 6)) / 10, most_mwh)
        target_mwh = min(max(least_mwh, round(plan.soc_mwh[storage.name][t] * share, 1)), most_mwh)
        reserve_mw = {}
        for product in (name for name in market.products if name in SPELLINGS):
            if is_co_optimised:
                mw = qualified_mw(product, day, there)
            else:
                mw = plan.awards.mw_of(storage.name, product).item(t)
            reserve_mw[product] = round_mw(min(mw, high_mw - low_mw), 1)
        status = "ON" if there.charge_mw or there.discharge_mw else "OUT"
        soc_mwh = most_mwh, least_mwh, target_mwh
        hours.append(PlannedHour(status, low_mw, high_mw, soc_mwh, reserve_mw))
    round_trip = storage.charge_efficiency * storage.discharge_efficiency
    return _reachable(hours, round_trip) if is_co_optimised else hours


def plant_hours(plant: Renewable, plan: OperatingPlan) -> list[PlannedHour]:
    size = plan.awards.intervals.size
    available = plan.available.get(plant.name, Availability.nameplate(plant))
    most_mw = np.broadcast_to(available.discharge_mw, size)
    return [
        PlannedHour("ON" if top_mw else "OUT", 0.0, round_mw(mw, 1), (), {})
        for mw, top_mw in zip(plan.output_mw.get(plant.name, most_mw), most_mw, strict=True)
    ]


def _reachable(hours: list[PlannedHour], round_trip: float) -> list[PlannedHour]:
    """Rounding, self-discharge or a derate must not leave a step that the ratings cannot make."""
    tops = [hour.soc_mwh[0] for hour in hours]
    for t in reversed(range(len(hours) - 1)):
        tops[t] = min(tops[t], tops[t + 1] + hours[t].high_mw)
    reached, lowest, highest = [], -math.inf, math.inf
    for hour, top_mwh in zip(hours, tops, strict=True):
        most_mwh, least_mwh, target_mwh = hour.soc_mwh
        target_mwh = max(min(max(target_mwh, lowest), highest, top_mwh), least_mwh)
        reached.append(hour._replace(soc_mwh=(most_mwh, least_mwh, target_mwh)))
        lowest = target_mwh - hour.high_mw
        highest = target_mwh + round_mw(-hour.low_mw * round_trip, 1)
    return reached
