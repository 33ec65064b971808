"""One delivery day as each storage sees it: its awards, and the value of its charge."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from voltbid import ENERGY, Awards, Floats, History, Market
from voltbid_strategies.colocated.access import Unit, units_of
from voltbid_strategies.colocated.options import ProgramOptions, shortfall_cost
from voltbid_strategies.colocated.outlook import metered_of, names_of, updated_mw
from voltbid_strategies.colocated.rewards import Periods, Trader
from voltbid_strategies.colocated.values import Program


class Paths(NamedTuple):
    """Ways the day may go: a row a scenario, and a column a day-ahead interval."""

    prices: Floats
    output_mw: Mapping[str, Floats]


class Stage(NamedTuple):
    """One storage's problem, apart from what the plants and loads do."""

    unit: Unit
    program: Program
    known: Periods
    end_values: Floats
    soc_costs: Floats


class Delivery:
    def __init__(
        self,
        market: Market,
        trader: Trader,
        options: ProgramOptions,
        awards: Awards,
        day_ahead: Paths,
        paths: Paths,
    ) -> None:
        """``day_ahead`` is one path: the published prices, and the output expected at the gate."""
        self._market, self._trader, self._options = market, trader, options
        self._awards, self._paths, site = awards, paths, trader.site
        self.expected_mw = {name: mw[0] for name, mw in day_ahead.output_mw.items()}
        names = names_of(site)
        self.known = Periods(
            paths.prices.mean(axis=0, keepdims=True),
            awarded_mw=np.sum([awards.mw_of(name) for name in names], axis=0, keepdims=True),
            award_prices=awards.prices_of(ENERGY, lambda *_: day_ahead.prices[0])[None],
        )
        usual = Periods(day_ahead.prices).with_output(site, day_ahead.output_mw)
        self.stages = [self._stage(unit, usual) for unit in units_of(site)]

    def values_from(self, first: int, history: History) -> list[Floats]:
        """For each stage, the value of charge from the day-ahead interval ``first`` on."""
        site, (day, intervals) = self._trader.site, (self._awards.day, self._awards.intervals)
        positions, rest = np.arange(first, intervals.size, dtype=np.float64), slice(first, None)
        output_mw = {
            each.name: updated_mw(history, each, day, self._paths.output_mw[each.name], positions)
            for each in metered_of(site)
        }
        return [
            stage.program.values(
                stage.known._replace(prices=self._paths.prices)
                .at(..., rest)
                .with_output(site, output_mw),
                intervals.step_hours,
                stage.end_values,
                stage.soc_costs[rest],
            )
            for stage in self.stages
        ]

    def _stage(self, unit: Unit, usual: Periods) -> Stage:
        awards, storage, steps = self._awards, unit.enlarged, self._options.soc_steps
        # Later days have no awards yet, so two prices do not apply to them.
        unawarded = Program(Trader(self._trader.site, self._trader.impact), storage, steps)
        unawarded, end_values = self._options.prepared(
            unawarded, usual, awards.intervals.step_hours, storage.min_soc_mwh
        )
        program = Program(self._trader, storage, steps, unawarded.cycle_cost)
        (down_mw, down_mwh), (up_mw, up_mwh) = (self._held(unit, way) for way in ("down", "up"))
        floor_mwh = storage.min_soc_mwh + up_mwh / storage.discharge_efficiency
        ceiling_mwh = storage.max_soc_mwh - down_mwh * storage.charge_efficiency
        short_mwh = np.maximum(floor_mwh[:, None] - program.grid_mwh, 0)
        short_mwh += np.maximum(program.grid_mwh - ceiling_mwh[:, None], 0)
        known = self.known._replace(down_mw=down_mw[None], up_mw=up_mw[None])
        return Stage(unit, program, known, end_values, shortfall_cost(usual) * short_mwh)

    def _held(self, unit: Unit, direction: str) -> tuple[Floats, Floats]:
        """The MW that reserves hold in each interval, and the MWh they need at each edge."""
        mw, mwh = np.zeros((2, self._awards.intervals.size))
        for product in self._market.products.values():
            if product.direction == direction:
                awarded_mw = self._awards.mw_of(unit.name, product.name) / unit.share
                mw += awarded_mw
                mwh += awarded_mw * product.hold_hours_on(self._awards.day)
        return mw, np.maximum(np.append(mwh, 0), np.append(0, mwh))
