"""Storage physics as the simulator applies it. ``modelling.storage`` is its twin for solvers."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from voltbid.arrays import Floats
from voltbid.market.fitting import round_mw
from voltbid.physics.availability import Availability
from voltbid.site.storage import Storage


class Trajectory(NamedTuple):
    mw: Floats
    soc_mwh: Floats
    """At the end of each interval."""


def retained_mwh(storage: Storage, soc_mwh: float, hours: float) -> float:
    """What ``hours`` of self-discharge leave of ``soc_mwh``. A ``storage`` stops at its floor."""
    if not storage.self_discharge_per_day or soc_mwh <= storage.min_soc_mwh:
        return soc_mwh
    return storage.min_soc_mwh + (soc_mwh - storage.min_soc_mwh) * storage.retention(hours)


def kept_mwh(storage: Storage, soc_mwh: float, available: Availability) -> float:
    """The charge that is left when a derate takes part of the capacity."""
    is_derated = available.ceiling_mwh < storage.max_soc_mwh
    return float(min(soc_mwh, available.ceiling_mwh)) if is_derated else soc_mwh


def tapered_range_mw(storage: Storage, soc_mwh: Any, hours: float) -> tuple[Any, Any]:
    """The lowest and the highest output that a storage's tapers allow. No taper means no limit.

    Args:
        storage: The storage.
        soc_mwh: The charge at the start, as a number or an array.
        hours: How long the output lasts. The limit applies at the charge that it ends with.
    """
    most_mw = {-1: math.inf, 1: math.inf}
    for sign, (empty_mw, mw_per_mwh) in storage.taper_lines.items():
        drawn_per_mw = drawn_mwh(storage, float(sign), hours)
        at_start_mw = np.maximum(empty_mw + mw_per_mwh * soc_mwh, 0.0)
        most_mw[sign] = at_start_mw / (1 + mw_per_mwh * drawn_per_mw)
    return -most_mw[-1], most_mw[1]


def tapered(
    storage: Storage, available: Availability, soc_mwh: float, hours: float
) -> Availability:
    """``available``, with the power that the tapers allow for ``hours`` from this charge."""
    if not storage.taper_lines:
        return available
    low_mw, high_mw = tapered_range_mw(storage, retained_mwh(storage, soc_mwh, hours), hours)
    return Availability(*map(float, available.within(-low_mw, high_mw)))


def discharge_left_mwh(storage: Storage, discharged_mwh: float) -> float:
    """What the cycle limit still allows at the grid, in a day that has discharged so much."""
    return max(storage.daily_discharge_mwh - discharged_mwh, 0.0)


def drawn_mwh(storage: Storage, mw: Any, hours: float) -> Any:
    """The energy that an output takes from the store. Charging takes a negative amount.

    Args:
        storage: The storage, whose efficiencies apply.
        mw: The output at the grid, as a number or an array.
        hours: How long it lasts.
    """
    larger: Any = max if type(mw) is float else np.maximum  # NumPy is slow with one number.
    return larger(mw / storage.discharge_efficiency, mw * storage.charge_efficiency) * hours


def output_drawing_mw(storage: Storage, mwh: Any, hours: float) -> Any:
    """The output at the grid that takes so much from the store. It is the reverse of ``drawn_mwh``.

    Args:
        storage: The storage, whose efficiencies apply.
        mwh: The energy taken, as a number or an array. It is negative for charging.
        hours: How long the output lasts.
    """
    smaller: Any = min if type(mwh) is float else np.minimum
    return smaller(mwh * storage.discharge_efficiency, mwh / storage.charge_efficiency) / hours


def reach_mwh(
    storage: Storage, soc_mwh: float, hours: float, discharged_mwh: float, available: Availability
) -> tuple[float, float]:
    """The energy that the storage could take from the grid, and give to it."""
    soc_mwh = retained_mwh(storage, soc_mwh, hours)
    return (
        (available.ceiling_mwh - soc_mwh) / storage.charge_efficiency,
        min(
            (soc_mwh - available.floor_mwh) * storage.discharge_efficiency,
            discharge_left_mwh(storage, discharged_mwh),
        ),
    )


def power_range_mw(
    storage: Storage,
    soc_mwh: float,
    hours: float,
    discharged_mwh: float = 0.0,
    available: Availability | None = None,
) -> tuple[float, float]:
    """The lowest and highest output that can be kept up for ``hours``. Zero is always within.

    Args:
        storage: The storage.
        soc_mwh: The charge at the start.
        hours: How long the output lasts.
        discharged_mwh: What the day has already spent of its cycle limit.
        available: What any outages leave. By default, the nameplate.
    """
    available = tapered(storage, available or Availability.nameplate(storage), soc_mwh, hours)
    room_mwh, stock_mwh = reach_mwh(storage, soc_mwh, hours, discharged_mwh, available)
    return (
        -min(available.charge_mw, max(room_mwh / hours, 0.0)),
        min(available.discharge_mw, max(stock_mwh / hours, 0.0)),
    )


def soc_after_mwh(storage: Storage, soc_mwh: float, mw: float, hours: float) -> float:
    """The charge after running at ``mw``, which must lie within ``power_range_mw``."""
    soc_mwh = retained_mwh(storage, soc_mwh, hours)
    # The bounds only absorb floating-point error.
    if mw > 0:
        return max(soc_mwh - mw * hours / storage.discharge_efficiency, storage.min_soc_mwh)
    if mw < 0:
        return min(soc_mwh - mw * hours * storage.charge_efficiency, storage.max_soc_mwh)
    return soc_mwh


def follow(
    storage: Storage,
    soc_mwh: float,
    wanted_mw: Iterable[float],
    hours: float,
    mw_decimals: int | None = None,
    available: Availability | None = None,
) -> Trajectory:
    """Run one day's schedule as closely as physics allows.

    Args:
        storage: The storage.
        soc_mwh: The charge at the start.
        wanted_mw: The output that is wanted in each interval.
        hours: The length of each interval.
        mw_decimals: A market's precision. With it, the result can be bid as it is and delivered in
            full.
        available: What any outages leave. By default, the nameplate.

    Returns:
        Two arrays: ``mw`` in each interval, and ``soc_mwh`` at the end of each.
    """
    rows, discharged_mwh = [], 0.0
    wanted_mw = list(wanted_mw)
    by_interval = (available or Availability.nameplate(storage)).by_interval(len(wanted_mw))
    for wanted, there in zip(wanted_mw, by_interval, strict=True):
        soc_mwh = kept_mwh(storage, soc_mwh, there)
        low_mw, high_mw = power_range_mw(storage, soc_mwh, hours, discharged_mwh, there)
        mw = min(max(float(wanted), low_mw), high_mw)
        if mw_decimals is not None:
            mw = round_mw(mw, mw_decimals)
        soc_mwh = soc_after_mwh(storage, soc_mwh, mw, hours)
        discharged_mwh += max(mw, 0.0) * hours
        rows.append((mw, soc_mwh))
    return Trajectory(*np.array(rows, dtype=np.float64).reshape(-1, 2).T)
