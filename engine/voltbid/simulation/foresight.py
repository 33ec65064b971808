"""Perfect foresight: the most a site could earn in one market, knowing every price."""

from datetime import date
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from voltbid.arrays import Floats
from voltbid.data.fees import Fees, auxiliary_mw
from voltbid.data.history import History
from voltbid.desk import Desk
from voltbid.errors import InputError, SolveReport
from voltbid.intervals import Intervals
from voltbid.market.clock import as_day, check_order, days_between
from voltbid.physics.storage import drawn_mwh
from voltbid.simulation.optimum.recursion import Trade, best_charges_mwh
from voltbid.site.model import Site
from voltbid.site.plant import Connection
from voltbid.site.storage import Storage

if TYPE_CHECKING:
    from voltbid.simulation.optimum.program import SiteProgram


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
        self._are_independent = (
            self._is_storage_alone
            and not reserves
            and site.connection == Connection()
            and not (site.fee and len(site.storage) > 1)
            and all(map(_is_plain, site.storage))
        )
        self._programs: dict[int, SiteProgram] = {}

    def best(self, first_day: date, last_day: date) -> tuple[SolveReport, Floats]:
        """With the profit of each interval."""
        site, history = self._site, self._history
        intervals = _intervals(history, self._series, first_day, last_day)
        prices = history[self._series].for_settlement(intervals)
        fees = Fees.of(site, history, intervals)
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
        return report._replace(
            objective=report.objective - overhead.sum().item()
        ), profit - overhead

    def _program(self, intervals: Intervals, is_usual: bool) -> "SiteProgram":
        """Days that differ only in their prices share one."""
        from voltbid.simulation.optimum.program import SiteProgram

        is_shared = is_usual and self._is_storage_alone and not self._site.fee
        if is_shared and intervals.size in self._programs:
            return self._programs[intervals.size]
        clock = self._history.clock
        days = days_between(clock.day_of(intervals.start), clock.day_of(intervals.end - 1))
        starts = [intervals.position_of(clock.day_start(day)) for day in days]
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
    in_mwh, out_mwh = (
        -drawn_mwh(storage, -power_mw[0], hours),
        drawn_mwh(storage, power_mw[1], hours),
    )
    columns = (each.tolist() for each in np.broadcast_arrays(cost, in_mwh, gain, out_mwh))
    opening_mwh = storage.initial_soc_mwh - storage.min_soc_mwh
    trades: list[Trade] = list(zip(*columns, strict=True))
    stored_mwh = np.diff(best_charges_mwh(trades, opening_mwh, storage.usable_mwh))
    return np.asarray(-stored_mwh * np.where(stored_mwh > 0, cost, gain))
