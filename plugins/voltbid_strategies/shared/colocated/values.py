"""The dynamic program (Liu 2022, eq. 3.6), on a grid of charge.

Each period tries every move to a grid point and every corner of the reward. Nothing assumes that
the reward or the value is concave.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field

from voltbid import (
    Availability,
    Backing,
    Floats,
    Fraction,
    Settings,
    Storage,
    drawn_mwh,
    output_drawing_mw,
    power_range_mw,
    retained_mwh,
    tapered_range_mw,
)
from voltbid_strategies.shared.colocated.rewards import Payoff, Periods

_SHADOW_PRICE_HALVINGS = 7


class Moves(NamedTuple):
    """What a storage could do in one period."""

    mw: Floats
    soc_mwh: Floats
    worth: Floats
    """The value of ``soc_mwh`` less the wear, per hour of the period."""

    def best(self, payoff: Payoff, period: Periods) -> tuple[int, float]:
        """Which move is best at the period's price, and the plants' output with it."""
        earnings, plant_mw = payoff.best(period, self.mw)
        # Of equally good moves, the smallest.
        best = int(np.argmax(earnings + self.worth - 1e-7 * np.abs(self.mw)))
        return best, plant_mw.item(best)


class PathStep(NamedTuple):
    """One period of the best path."""

    moves: Moves
    storage_mw: float
    plant_mw: float
    soc_mwh: float


@dataclass(frozen=True)
class DynamicProgram:
    payoff: Payoff
    storage: Storage
    soc_steps: int
    cycle_cost: float = 0.0
    """Per MWh discharged: the shadow price of the daily cycle limit."""

    @cached_property
    def grid_mwh(self) -> Floats:
        return np.linspace(self.storage.min_soc_mwh, self.storage.max_soc_mwh, self.soc_steps + 1)

    def values(
        self, periods: Periods, hours: float, end_values: Floats, soc_costs: Floats | None = None
    ) -> Floats:
        """The value of each charge at the start of each period, and at the end of the last.

        The periods' arrays have a row a scenario, and the result is their mean. ``soc_costs``,
        shaped like the result, is what holding a charge then costs.
        """
        mean: Floats = self.scenario_values(periods, hours, end_values, soc_costs).mean(axis=1)
        return mean

    def scenario_values(
        self, periods: Periods, hours: float, end_values: Floats, soc_costs: Floats | None = None
    ) -> Floats:
        """Values by period, scenario and charge. Each scenario is solved as if it were known."""
        step_mwh, (count, size) = self.storage.usable_mwh / self.soc_steps, periods.prices.shape
        down, up = (
            min(int(abs(self.stored_mwh(mw, hours)) / step_mwh + 1e-9), self.soc_steps)
            for mw in (self.storage.max_discharge_mw, -self.storage.max_charge_mw)
        )
        periods = periods.within_price_limits(self.payoff.site).at(..., None)
        moves_mw = self.mw_for(np.arange(-down, up + 1) * step_mwh, hours)
        rewards = self._rewards(periods, moves_mw)
        corners_mw = np.concatenate(np.broadcast_arrays(*self._corners_mw(periods)), axis=-1)
        corner_rewards = self._rewards(periods, corners_mw)
        corner_steps = self.stored_mwh(corners_mw, hours) / step_mwh
        places = np.arange(self.soc_steps + 1.0)
        costs = np.zeros((size + 1, len(places))) if soc_costs is None else soc_costs

        padded = np.full((count, down + len(places) + up), -np.inf)
        windows = sliding_window_view(padded, len(places), axis=1)
        later = np.tile(end_values - costs[size], (count, 1))
        table = [later]
        move_bars, corner_bars = (self._taper_bars(mw, hours) for mw in (moves_mw, corners_mw))
        tops = np.broadcast_to(
            (periods.ceiling_mwh - self.storage.min_soc_mwh) / step_mwh, (1, size, 1)
        )
        for t, top in reversed(list(enumerate(tops.ravel().tolist()))):
            later = _flat_above(later, top)
            padded[:, down : down + len(places)] = later
            on_grid = (windows + (hours * rewards[:, t, :, None] + move_bars)).max(axis=1)
            at_corners = _between(later, corner_steps[:, t, :, None] + places) + corner_bars[:, t]
            later = np.maximum(on_grid, (at_corners + hours * corner_rewards[:, t, :, None]).max(1))
            if self.storage.self_discharge_per_day:
                later = _between(later, places[None, None] * self.storage.retention(hours))[:, 0]
            later = _flat_above(later, top) - costs[t]
            table.append(later)
        return np.array(table[::-1])

    def moves(
        self, period: Periods, hours: float, soc_mwh: float, later: Floats, discharged_mwh: float
    ) -> Moves:
        """The choices from ``soc_mwh``, given the ``later`` value of each charge on the grid."""
        storage, grid_mwh = self.storage, self.grid_mwh
        ceiling_mwh = min(period.ceiling_mwh, storage.max_soc_mwh)
        if ceiling_mwh < storage.max_soc_mwh:
            soc_mwh = min(soc_mwh, ceiling_mwh)
        low_mw, high_mw = self._power_range_mw(period)
        available = Availability(-low_mw, high_mw, storage.min_soc_mwh, ceiling_mwh)
        low_mw, high_mw = power_range_mw(storage, soc_mwh, hours, discharged_mwh, available)
        soc_mwh = retained_mwh(storage, soc_mwh, hours)
        to_grid_mw = self.mw_for(grid_mwh - soc_mwh, hours)
        corners_mw = np.array([0.0, *self.payoff.storage_kinks_mw(period)])
        mw = np.unique(np.concatenate((to_grid_mw, corners_mw)).clip(low_mw, high_mw))
        after_mwh = soc_mwh + self.stored_mwh(mw, hours)
        worth = np.interp(after_mwh, grid_mwh, later) / hours - self.cost(mw)
        return Moves(mw, after_mwh, worth)

    def path(
        self, periods: Periods, hours: float, soc_mwh: float, values: Floats, capped: bool = True
    ) -> Iterator[PathStep]:
        """The best path through one row of periods. If ``capped``, it keeps the cycle limit."""
        discharged_mwh, periods = 0.0, periods.within_price_limits(self.payoff.site)
        for t, later in enumerate(values[1:]):
            if t % round(24 / hours) == 0:
                discharged_mwh = 0.0 if capped else -np.inf
            period = periods.at(0, t)
            moves = self.moves(period, hours, soc_mwh, later, discharged_mwh)
            best, plant_mw = moves.best(self.payoff, period)
            soc_mwh = moves.soc_mwh.item(best)
            discharged_mwh += max(moves.mw.item(best), 0.0) * hours
            yield PathStep(moves, moves.mw.item(best), plant_mw, soc_mwh)

    def within_cycle_limit(
        self, periods: Periods, hours: float, soc_mwh: float, end_values: Floats
    ) -> Self:
        """This program with the least ``cycle_cost`` at which no day passes the cycle limit."""

        def passes_limit(cost: float) -> bool:
            trial = replace(self, cycle_cost=cost)
            values = trial.values(periods, hours, end_values)
            mw = [step.storage_mw for step in trial.path(periods, hours, soc_mwh, values, False)]
            days = range(0, len(mw), round(24 / hours))
            most_mwh = np.add.reduceat(np.maximum(mw, 0), days).max() * hours
            return bool(most_mwh > self.storage.daily_discharge_mwh + 1e-6)

        if self.storage.max_daily_cycles is None or not passes_limit(0.0):
            return self
        low, high = 0.0, float(np.ptp(periods.prices))
        for _ in range(_SHADOW_PRICE_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if passes_limit(middle) else (low, middle)
        # A limit below one cycle is met only by idling, so there the cost stops just short.
        return replace(self, cycle_cost=high if self.storage.max_daily_cycles >= 1 else low)

    def cost(self, mw: Any) -> Any:
        """The storage's own cost per hour."""
        return self.storage.running_cost(mw) + self.cycle_cost * np.maximum(mw, 0)

    def stored_mwh(self, mw: Any, hours: float) -> Any:
        return -drawn_mwh(self.storage, mw, hours)

    def mw_for(self, stored_mwh: Any, hours: float) -> Any:
        """The reverse of ``stored_mwh``."""
        return output_drawing_mw(self.storage, -stored_mwh, hours)

    def free_range_mw(self, periods: Periods) -> tuple[Any, Any]:
        """What outages and reserves leave for trading."""
        charge_mw = np.minimum(self.storage.max_charge_mw, periods.charge_mw)
        discharge_mw = np.minimum(self.storage.max_discharge_mw, periods.discharge_mw)
        return Backing(periods.up_mw, periods.down_mw).free_range_mw(-charge_mw, discharge_mw)

    def _power_range_mw(self, periods: Periods) -> tuple[Any, Any]:
        low_mw, high_mw = self.free_range_mw(periods)
        return np.minimum(low_mw + periods.called_mw, 0), np.maximum(high_mw + periods.called_mw, 0)

    def _taper_bars(self, mw: Floats, hours: float) -> Floats:
        """Along a new last axis of charge: -inf where a taper rules out ``mw``, and else 0."""
        if not self.storage.taper_lines:
            return np.zeros((*mw.shape, 1))
        low_mw, high_mw = tapered_range_mw(self.storage, self.grid_mwh, hours)
        mw = mw[..., None]
        return np.where((low_mw - 1e-6 <= mw) & (mw <= high_mw + 1e-6), 0.0, -np.inf)

    def _corners_mw(self, periods: Periods) -> list[Floats]:
        low_mw, high_mw = self._power_range_mw(periods)
        corners_mw = [low_mw, high_mw, *self.payoff.storage_kinks_mw(periods)]
        return [np.clip(mw + 0 * periods.prices, low_mw, high_mw) for mw in corners_mw]

    def _rewards(self, periods: Periods, mw: Floats) -> Floats:
        low_mw, high_mw = self._power_range_mw(periods)
        rewards = self.payoff.best(periods, mw)[0] - self.cost(mw)
        return np.where((low_mw - 1e-6 <= mw) & (mw <= high_mw + 1e-6), rewards, -np.inf)


def _flat_above(values: Floats, top: float) -> Floats:
    """Charge above the place ``top`` is lost to a derate, and so adds nothing."""
    if top >= values.shape[1] - 1:
        return values
    return _between(values, np.minimum(np.arange(values.shape[1]), max(top, 0.0))[None, None])[:, 0]


def _between(values: Floats, places: Floats) -> Floats:
    """Each row of ``values`` read at fractional ``places``. Off the grid, -inf."""
    count, size = values.shape
    below = np.clip(places.astype(np.int64), 0, size - 2)
    index = below + size * np.arange(count)[:, None, None]
    left = values.take(index)
    read = left + (places - below) * (values.take(index + 1) - left)
    return np.where((places >= 0) & (places <= size - 1), read, -np.inf)


class ProgramOptions(Settings):
    soc_steps: int = Field(default=100, ge=4, le=2000)
    """The number of steps in the grid of charge."""
    horizon_days: int = Field(default=2, ge=1, le=31)
    """How many days to plan. The days after the first are taken to repeat it."""
    end_value: Annotated[float, Field(strict=True)] = 0.0
    """The worth of each MWh that is still stored at the end of the horizon."""
    end_soc: Fraction | None = None
    """The charge to end each day with, in place of a longer horizon."""
    replan_hours: int = Field(default=4, ge=1, le=25)
    """How often the value of charge is computed again from the latest readings."""

    def prepared(
        self, program: DynamicProgram, day: Periods, hours: float, soc_mwh: float
    ) -> tuple[DynamicProgram, Floats]:
        """``program`` with the cost of its cycle limit, and the value of charge after ``day``."""
        end_values = self._end_values(program, day, hours)
        program = program.within_cycle_limit(day, hours, soc_mwh, end_values)
        return program, self._end_values(program, day, hours) if program.cycle_cost else end_values

    def _end_values(self, program: DynamicProgram, day: Periods, hours: float) -> Floats:
        if self.end_soc is not None:
            away_mwh = np.abs(program.grid_mwh - self.end_soc * program.storage.energy_mwh)
            return -shortfall_cost(day) * away_mwh
        values = self.end_value * program.grid_mwh
        for _ in range(self.horizon_days - 1):
            values = program.values(day.with_availability(None), hours, values)[0]
        return values


def shortfall_cost(day: Periods) -> float:
    """Per MWh away from a charge that must be held: well above any price that is expected."""
    return 3 * (float(np.abs(day.prices).max()) + 100)
