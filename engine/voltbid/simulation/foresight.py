"""Perfect foresight: the most a site could earn in one market, knowing every price.

A plain storage needs no solver, only an exact recursion over its charge. The best profit so far, as
a function of the charge that it leaves, is piecewise linear. It stays concave, which makes a step
cheap, unless a price is so low that a solver would need a binary. Energy there is measured in the
store, from its floor.
"""

import gc
from bisect import bisect_right
from datetime import date
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from voltbid.arrays import Flags, Floats
from voltbid.data.fees import Fees, auxiliary_mw, prices_paid
from voltbid.data.history import History
from voltbid.desk import Desk
from voltbid.errors import InputError, SolveReport
from voltbid.intervals import Intervals
from voltbid.market.clock import as_day, check_order, days_between
from voltbid.physics.storage import drawn_mwh
from voltbid.site.model import Site
from voltbid.site.plant import Connection
from voltbid.site.storage import Storage

if TYPE_CHECKING:
    from voltbid.simulation.foresight_program import SiteProgram
_SAME_MWH, _SAME_PRICE, _SAME_SHARE = 1e-7, 1e-6, 1e-9
# A long period's programs are the largest thing in a backtest, so the last is freed before the
# next is built. For a short one, that would take longer than solving it.
_DAYS_WORTH_COLLECTING = 28
_IMPOSSIBLE = -1e30
_FIRSTS, _SECONDS = np.triu_indices(5, 1)


Trade: TypeAlias = tuple[float, float, float, float]
"""One interval: what a MWh costs and how many can go in, then what one gains and how many can go
out. Money is after losses, fees and wear."""


class Foresight(NamedTuple):
    report: SolveReport
    profit: "pd.Series[float]"
    """By UTC interval start."""

    @property
    def objective(self) -> float:
        return self.report.objective


def perfect_foresight(
    site: Site,
    history: History,
    series: str,
    first_day: date,
    last_day: date,
    reserves: bool = False,
) -> Foresight:
    """One optimisation over the days, at the prices of ``series``, from each ``initial_soc``.

    With ``reserves``, the storages also sell those at their real-time prices.
    """
    report, profit = _Optimiser(site, history, series, reserves).best(first_day, last_day)
    intervals = _intervals(history, series, first_day, last_day)
    return Foresight(report, by_interval(profit, intervals))


def daily_foresight(
    desk: Desk, first_day: date | str, last_day: date | str, series: str = "real_time"
) -> "pd.Series[float]":
    """The most that each day could have earned on its own, knowing its prices.

    Each day starts from every storage's ``initial_soc``, and trades energy in one market.

    Args:
        desk: The site and its data.
        first_day: The first local market day, as a date or as text such as ``2024-06-30``.
        last_day: The last local market day, inclusive.
        series: Whose prices are traded at: ``real_time`` or ``day_ahead``.

    Returns:
        The profit in the market's currency, indexed by local market day.
    """
    if series not in ("real_time", "day_ahead"):
        raise InputError(f"series is {series!r}. Give 'real_time' or 'day_ahead'.")
    check_order(first_day := as_day(first_day), last_day := as_day(last_day))
    optimiser = _Optimiser(desk.site, desk.history, series)
    days = list(days_between(first_day, last_day))
    profits = [optimiser.best(day, day)[0].objective for day in days]
    return pd.Series(profits, pd.Index(days, name="day"), name="profit")


def by_interval(values: Floats, intervals: Intervals) -> "pd.Series[float]":
    return pd.Series(values, pd.to_datetime(intervals.starts, unit="s", utc=True))


def _intervals(history: History, series: str, first_day: date, last_day: date) -> Intervals:
    return history.clock.day_ahead_intervals(first_day, last_day).with_step(history[series].step_s)


class _Optimiser:
    """Storages that only the price links are solved by recursion, and other sites by a program."""

    def __init__(self, site: Site, history: History, series: str, reserves: bool = False) -> None:
        self._site, self._history, self._series, self._reserves = site, history, series, reserves
        self._is_storage_alone = not (site.renewable or site.load or site.impact)
        self._has_fees = bool(site.fee) or history.clock.rules.has_loss_factors
        self._are_independent = (
            self._is_storage_alone
            and not reserves
            and site.connection == Connection()
            and not (self._has_fees and len(site.storage) > 1)
            and all(map(_is_plain, site.storage))
        )
        self._programs: dict[int, SiteProgram] = {}

    def best(self, first_day: date, last_day: date) -> tuple[SolveReport, Floats]:
        """With the profit of each interval."""
        site, history = self._site, self._history
        intervals = _intervals(history, self._series, first_day, last_day)
        prices, fees = prices_paid(site, history, self._series, intervals)
        available = [history.availability(each, intervals) for each in site.storage]
        keeps_capacity = all(
            np.all(there.ceiling_mwh == each.max_soc_mwh)
            for each, there in zip(site.storage, available, strict=True)
        )
        if self._are_independent and keeps_capacity:
            profit = np.zeros(intervals.size)
            for storage, there in zip(site.storage, available, strict=True):
                profit += _traded(storage, there[:2], prices, fees, intervals.step_hours)
            report = SolveReport("optimal", float(profit.sum()), 0.0)
        else:
            is_usual = prices.min() > 0 and not any(there.varies for there in available)
            report, profit = self._program(intervals, is_usual).solve(prices)
        load_mw = sum(auxiliary_mw(each, history, intervals) for each in site.storage)
        overhead = load_mw * (prices + fees.on_import) * intervals.step_hours
        objective = report.objective - overhead.sum().item()
        return report._replace(objective=objective), profit - overhead

    def _program(self, intervals: Intervals, is_usual: bool) -> "SiteProgram":
        """Days that differ only in their prices share one."""
        from voltbid.simulation.foresight_program import SiteProgram

        is_shared = is_usual and self._is_storage_alone and not self._has_fees
        if is_shared and intervals.size in self._programs:
            return self._programs[intervals.size]
        clock = self._history.clock
        days = days_between(clock.day_of(intervals.start), clock.day_of(intervals.end - 1))
        starts = [intervals.position_of(clock.day_start(day)) for day in days]
        if len(days) >= _DAYS_WORTH_COLLECTING:
            gc.collect()
        program = SiteProgram(
            self._site, self._history, self._series, intervals, starts, self._reserves
        )
        if is_shared:
            self._programs[intervals.size] = program
        return program


def _is_plain(storage: Storage) -> bool:
    """Whether its power and its capacity are its only limits."""
    return (
        storage.max_daily_cycles is None
        and not (storage.has_grid_limit or storage.taper_lines or storage.self_discharge_per_day)
        and storage.min_soc_mwh <= storage.initial_soc_mwh <= storage.max_soc_mwh
    )


def _traded(
    storage: Storage, power_mw: tuple[Floats, ...], prices: Floats, fees: Fees, hours: float
) -> Floats:
    """The profit of each interval, within ``power_mw`` for charging and for discharging."""
    cost = (prices + fees.on_import + storage.charge_cost) / storage.charge_efficiency
    gain = (prices - fees.on_export - storage.wear_cost) * storage.discharge_efficiency
    in_mwh = -drawn_mwh(storage, -power_mw[0], hours)
    out_mwh = drawn_mwh(storage, power_mw[1], hours)
    columns = (each.tolist() for each in np.broadcast_arrays(cost, in_mwh, gain, out_mwh))
    opening_mwh = storage.initial_soc_mwh - storage.min_soc_mwh
    trades: list[Trade] = list(zip(*columns, strict=True))
    stored_mwh = np.diff(best_charges_mwh(trades, opening_mwh, storage.usable_mwh))
    return np.asarray(-stored_mwh * np.where(stored_mwh > 0, cost, gain))


class _Corners(NamedTuple):
    """Any shape of profit against charge, less a constant."""

    mwh: Floats
    profit: Floats


_Way: TypeAlias = tuple[float, float] | _Corners
"""What finds the charge before an interval: the levels to sell down and to buy up from."""


def best_charges_mwh(trades: list[Trade], opening_mwh: float, usable_mwh: float) -> Floats:
    """The charge at each edge of the intervals. None of them both charges and discharges."""
    ways: list[_Way] = []
    # While it is concave: the least charge, and each further stretch with what it costs a MWh.
    least_mwh, corners = opening_mwh, None
    costs: list[float] = []
    widths_mwh: list[float] = []
    for trade in trades:
        cost, in_mwh, gain, out_mwh = trade
        if corners is None and gain <= cost:
            low, high = bisect_right(costs, gain), bisect_right(costs, cost)
            ways.append((least_mwh + sum(widths_mwh[:low]), least_mwh + sum(widths_mwh[:high])))
            costs.insert(high, cost)
            widths_mwh.insert(high, in_mwh)
            costs.insert(low, gain)
            widths_mwh.insert(low, out_mwh)
            if (least_mwh := least_mwh - out_mwh) < 0:
                _cut(costs, widths_mwh, 0, -least_mwh)
                least_mwh = 0.0
            _cut(costs, widths_mwh, -1, least_mwh + sum(widths_mwh) - usable_mwh)
            continue
        ways.append(corners := corners or _corners_of(least_mwh, costs, widths_mwh))
        corners = _after(corners, trade, usable_mwh)
        slopes = -np.diff(corners.profit) / np.diff(corners.mwh)
        if (np.diff(slopes) >= 0).all():
            least_mwh, widths_mwh = corners.mwh.item(0), np.diff(corners.mwh).tolist()
            costs, corners = slopes.tolist(), None
    mwh, profit = corners or _corners_of(least_mwh, costs, widths_mwh)
    return _traced_back(trades, ways, mwh.item(int(profit.argmax())))


def _cut(costs: list[float], widths_mwh: list[float], end: int, excess_mwh: float) -> None:
    while excess_mwh > 0 and widths_mwh:
        if widths_mwh[end] > excess_mwh + _SAME_MWH:
            widths_mwh[end] -= excess_mwh
            return
        excess_mwh -= widths_mwh.pop(end)
        costs.pop(end)


def _corners_of(least_mwh: float, costs: list[float], widths_mwh: list[float]) -> _Corners:
    widths = np.array([0.0, *widths_mwh])
    return _Corners(least_mwh + widths.cumsum(), -(widths * [0.0, *costs]).cumsum())


def _after(before: _Corners, trade: Trade, usable_mwh: float) -> _Corners:
    """The best of five moves: none, all in, all out, or in or out from one of the corners."""
    (mwh, profit), (cost, in_mwh, gain, out_mwh) = before, trade
    moves_mwh = np.array([[0.0], [in_mwh], [-out_mwh]])
    edges = np.sort((mwh + moves_mwh).clip(0, usable_mwh), axis=None)
    edges = edges[_apart(edges)]
    if len(edges) == 1:
        return _Corners(edges, np.zeros(1))
    # Between two edges, each move's profit is a straight line.
    middles = (edges[:-1] + edges[1:]) / 2
    whole = np.interp(edges - moves_mwh, mwh, profit) - moves_mwh * [[0.0], [cost], [gain]]
    starts, ends = np.empty((2, 5, len(middles)))
    starts[:3], ends[:3] = whole[:, :-1], whole[:, 1:]
    first, beyond, last = mwh.searchsorted(middles - moves_mwh[[1, 0, 2]])
    for row, price, low, high in ((3, cost, first, beyond), (4, gain, beyond, last)):
        heights = np.append(profit + price * mwh, _IMPOSSIBLE)
        best = np.maximum.reduceat(heights, np.stack([low, high], axis=1).ravel())[::2]
        best[low == high] = _IMPOSSIBLE
        starts[row], ends[row] = best - price * edges[:-1], best - price * edges[1:]
    is_outside = np.stack([beyond, first, last]) % len(mwh) == 0
    starts[:3][is_outside] = ends[:3][is_outside] = _IMPOSSIBLE
    return _upper_envelope(edges, starts, ends)


def _upper_envelope(edges: Floats, starts: Floats, ends: Floats) -> _Corners:
    """Of lines that run between neighbouring edges, given by their heights at both."""
    lead, later_lead = starts[_FIRSTS] - starts[_SECONDS], ends[_FIRSTS] - ends[_SECONDS]
    pair, cell = np.nonzero(lead * later_lead < 0)
    share = lead[pair, cell] / (lead[pair, cell] - later_lead[pair, cell])
    crossings = starts[:, cell] + share * (ends - starts)[:, cell]
    mwh = np.concatenate([edges, edges[cell] + share * (edges[cell + 1] - edges[cell])])
    profit = np.concatenate([starts, ends[:, -1:], crossings], axis=1).max(axis=0)
    order = mwh.argsort()
    order = order[_apart(mwh[order])]
    return _without_straights(mwh[order], profit[order] - profit[0])


def _without_straights(mwh: Floats, profit: Floats) -> _Corners:
    """Rounding leaves false corners, which would multiply with every step."""
    tolerance = _SAME_SHARE * np.abs(profit).max()
    while True:
        widths = mwh[1:] - mwh[:-1]
        slopes = (profit[1:] - profit[:-1]) / widths
        bends = np.abs(slopes[1:] - slopes[:-1])
        is_false = bends * widths[1:] * widths[:-1] <= tolerance * (widths[1:] + widths[:-1])
        if not is_false.any():
            return _Corners(mwh, profit)
        # Two that are very close may make one true corner, so neighbours go together only if flat.
        is_sharp = is_false & (bends > _SAME_PRICE)
        is_false[1:] &= ~is_sharp[:-1]
        is_false[1:] &= ~(is_sharp[1:] & is_false[:-1])
        is_kept = np.concatenate([[True], ~is_false, [True]])
        mwh, profit = mwh[is_kept], profit[is_kept]


def _apart(sorted_mwh: Floats) -> Flags:
    is_apart = np.ones(len(sorted_mwh), dtype=bool)
    is_apart[1:] = sorted_mwh[1:] - sorted_mwh[:-1] > _SAME_MWH
    return is_apart


def _traced_back(trades: list[Trade], ways: list[_Way], mwh: float) -> Floats:
    path = [mwh]
    for (cost, in_mwh, gain, out_mwh), way in zip(reversed(trades), reversed(ways), strict=True):
        if isinstance(way, _Corners):
            before = np.append(mwh, way.mwh).clip(mwh - in_mwh, mwh + out_mwh)
            before = before.clip(way.mwh[0], way.mwh[-1])
            paid = (mwh - before) * np.where(mwh > before, cost, gain)
            mwh = before.item(int((np.interp(before, *way) - paid).argmax()))
        elif mwh < way[0]:
            mwh = min(way[0], mwh + out_mwh)
        elif mwh > way[1]:
            mwh = max(way[1], mwh - in_mwh)
        path.append(mwh)
    return np.array(path[::-1])
