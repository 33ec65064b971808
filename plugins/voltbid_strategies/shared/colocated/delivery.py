"""One delivery day as each storage sees it: its awards, and the value of its charge."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import scipy

from voltbid import ENERGY, Awards, Backing, Fees, Floats, History, Intervals, Market
from voltbid_forecasting.trading.chain import PricePaths
from voltbid_strategies.shared.colocated.expected_output import (
    metered_of,
    names_of,
    updated_mw,
    within_outages,
)
from voltbid_strategies.shared.colocated.rewards import Payoff, Periods
from voltbid_strategies.shared.colocated.values import (
    DynamicProgram,
    Moves,
    ProgramOptions,
    shortfall_cost,
)
from voltbid_strategies.shared.connection import StorageShare, parts_left, units_of
from voltbid_strategies.shared.recursion import charge_values
from voltbid_strategies.shared.reserve_history import expected_products

_SEGMENTS = 40


class LimitCost(NamedTuple):
    """A fixed shadow price would leave cycles unused whenever real time runs below plan."""

    program: DynamicProgram
    day: Intervals
    table: Floats
    """The limited value less the free one: by edge of the day, of charge and of the limit left."""

    @classmethod
    def of(
        cls, program: DynamicProgram, day: Intervals, prices: Floats, end_values: Floats
    ) -> Self:
        """For the storage alone, at ``prices`` for each of ``day``'s real-time intervals."""
        storage = program.storage
        edges_mwh = np.linspace(storage.min_soc_mwh, storage.max_soc_mwh, _SEGMENTS + 1)
        paths, closing = (
            PricePaths.certain(prices),
            np.interp(edges_mwh, program.grid_mwh, end_values),
        )
        limited, free = (
            charge_values(each, day.step_hours, paths, closing)[..., 0].swapaxes(1, 2)
            for each in (storage, storage.replace(max_daily_cycles=None))
        )
        return cls(program, day, limited - free)

    def applied(self, moves: Moves, period: Intervals, discharged_mwh: float) -> Moves:
        """``moves`` for ``period``, each less what the limit then costs later in the day."""
        storage, hours = self.program.storage, period.step_hours
        left_mwh = storage.daily_discharge_mwh - discharged_mwh - moves.mw.clip(0) * hours
        usable_mwh = moves.soc_mwh - storage.min_soc_mwh, left_mwh / storage.discharge_efficiency
        places = np.array(usable_mwh) * (_SEGMENTS / storage.usable_mwh)
        table = self.table[self.day.position_of(period.end)]
        costs = scipy.ndimage.map_coordinates(table, places, order=1, mode="nearest")
        return moves._replace(worth=moves.worth + costs / hours)


class Paths(NamedTuple):
    """Ways the day may go: a row a scenario, and a column a day-ahead interval."""

    prices: Floats
    output_mw: Mapping[str, Floats]


class StorageProblem(NamedTuple):
    """One storage's problem, apart from what the plants and loads do."""

    unit: StorageShare
    program: DynamicProgram
    known: Periods
    end_values: Floats
    soc_costs: Floats
    limit_cost: LimitCost | None


class Delivery:
    def __init__(
        self,
        market: Market,
        payoff: Payoff,
        options: ProgramOptions,
        awards: Awards,
        day_ahead: Paths,
        paths: Paths,
        latest: History,
    ) -> None:
        """``day_ahead`` is one path: the published prices, and the output expected at the gate.

        ``latest`` gives only the outages and the fees.
        """
        self._latest, fees = latest, Fees.of(payoff.site, latest, awards.intervals)
        self._market, self._payoff, self._options = market, payoff, options
        self._awards, self._paths, site = awards, paths, payoff.site
        self.expected_mw = {name: mw[0] for name, mw in day_ahead.output_mw.items()}
        names = names_of(site)
        self.known = Periods(
            paths.prices.mean(axis=0, keepdims=True),
            awarded_mw=np.sum([awards.mw_of(name) for name in names], axis=0, keepdims=True),
            award_prices=awards.prices_of(ENERGY, lambda *_: day_ahead.prices[0])[None],
        ).with_fees(fees)
        usual = Periods(day_ahead.prices).with_output(site, day_ahead.output_mw).with_fees(fees)
        self.problems = [self._problem(unit, usual) for unit in units_of(site)]

    def values_from(self, first: int, history: History) -> list[Floats]:
        """For each storage, the value of charge from the day-ahead interval ``first`` on."""
        site, (day, intervals) = self._payoff.site, (self._awards.day, self._awards.intervals)
        positions, rest = np.arange(first, intervals.size, dtype=np.float64), slice(first, None)
        output_mw = {
            each.name: updated_mw(history, each, day, self._paths.output_mw[each.name], positions)
            for each in metered_of(site)
        }
        ahead = replace(intervals, start=intervals.start + first * intervals.step_s)
        output_mw = within_outages(self._latest, site, ahead, output_mw)
        parts = parts_left(self._latest, site, ahead)
        return [
            problem.program.values(
                problem.known._replace(prices=self._paths.prices)
                .at(..., rest)
                .with_output(site, output_mw)
                .with_part(parts[problem.unit.name]),
                intervals.step_hours,
                problem.end_values,
                problem.soc_costs[rest],
            )
            for problem in self.problems
        ]

    def _problem(self, unit: StorageShare, usual: Periods) -> StorageProblem:
        awards, storage, steps = self._awards, unit.enlarged, self._options.soc_steps
        # Later days have no awards yet, so two prices do not apply to them.
        unawarded = DynamicProgram(Payoff(self._payoff.site, self._payoff.impact), storage, steps)
        unawarded, end_values = self._options.prepared(
            unawarded, usual, awards.intervals.step_hours, storage.min_soc_mwh
        )
        program, limit_cost = DynamicProgram(self._payoff, storage, steps), None
        if self._payoff.two_price or not self._market.rules.real_time_curves:
            program = replace(program, cycle_cost=unawarded.cycle_cost)
        elif storage.max_daily_cycles is not None:
            day = self._market.clock.real_time_intervals(awards.day)
            prices = self.known.prices[0].repeat(day.size // awards.intervals.size)
            limit_cost = LimitCost.of(program, day, prices, end_values)
        products = expected_products(self._market, self._latest, awards.day)
        own = Backing.of_awards(storage, awards, products)
        due = Backing(*(each / unit.share for each in own))
        floor_mwh = storage.min_soc_mwh + _at_edges(due.held_mwh)
        ceiling_mwh = storage.max_soc_mwh - _at_edges(due.room_mwh)
        short_mwh = np.maximum(floor_mwh[:, None] - program.grid_mwh, 0)
        short_mwh += np.maximum(program.grid_mwh - ceiling_mwh[:, None], 0)
        known = self.known._replace(
            down_mw=due.down_mw[None],
            up_mw=due.up_mw[None],
            called_mw=due.called_mw[None],
            awarded_mw=self.known.awarded_mw + due.called_mw,
        )
        known = known.with_availability(
            self._latest.availability(unit.own, awards.intervals), unit.share
        )
        soc_costs = shortfall_cost(usual) * short_mwh
        return StorageProblem(unit, program, known, end_values, soc_costs, limit_cost)


def _at_edges(needed_mwh: Floats) -> Floats:
    """What the intervals on both sides of each edge need."""
    edges_mwh: Floats = np.maximum(np.append(needed_mwh, 0), np.append(0, needed_mwh))
    return edges_mwh
