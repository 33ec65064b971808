"""The best plan for known prices, and its reference points (Liu 2022, chapters 3 to 6).

For a storage that moves the price, it also gives the profit against the MW offered (4.5).
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from voltbid import Floats, Impact, InputError, Site, Storage, retained_mwh
from voltbid_strategies.shared.colocated.rewards import Payoff, Periods
from voltbid_strategies.shared.colocated.values import DynamicProgram, PathStep

POINTS = ("buy_up_to_mwh", "store_up_to_mwh", "cover_down_to_mwh", "sell_down_to_mwh")
_NARROWEST_ACTION_MW = 1e-4


@dataclass(frozen=True)
class Plan:
    """The best path through one row of periods. Arrays have a value for each period."""

    program: DynamicProgram
    periods: Periods
    hours: float
    opening_soc_mwh: float
    end_values: Floats

    @cached_property
    def values(self) -> Floats:
        return self.program.values(self.periods, self.hours, self.end_values)

    @cached_property
    def steps(self) -> list[PathStep]:
        return list(self.program.path(self.periods, self.hours, self.opening_soc_mwh, self.values))

    @property
    def storage_mw(self) -> Floats:
        return np.array([step.storage_mw for step in self.steps])

    @property
    def plant_mw(self) -> Floats:
        return np.array([step.plant_mw for step in self.steps])

    @property
    def soc_mwh(self) -> Floats:
        """At each period's end."""
        return np.array([step.soc_mwh for step in self.steps])

    @property
    def profit(self) -> float:
        """Without the value of what is left at the end."""
        return self.profit_as(self.program.payoff)

    def profit_as(self, trader: Payoff) -> float:
        """What the same actions would earn for a trader with another impact."""
        mw = self.storage_mw
        costs = self.program.storage.running_cost(mw)
        return self.hours * float((trader.earnings(self.periods, mw, self.plant_mw) - costs).sum())

    def reference_points(self) -> pd.DataFrame:
        """For each period, the charge that each kind of action aims for. NaN where it is ruled out.

        The actions are to charge while importing or exporting, and to discharge while importing or
        exporting. Each point is the best charge if that action's reward held for any move (eqs.
        3.9 and 6.10).
        """
        before_mwh = np.append(self.opening_soc_mwh, self.soc_mwh[:-1])
        rows = [self._points(t, soc_mwh) for t, soc_mwh in enumerate(before_mwh.tolist())]
        return pd.DataFrame(rows, columns=list(POINTS))

    def _points(self, t: int, soc_mwh: float) -> list[float]:
        period, program, storage = self.periods.at(0, t), self.program, self.program.storage
        low_mw, high_mw = program.payoff.net_range_mw(period)
        even_mw = period.load_mw - period.plant_mw
        most_in_mw = max(-storage.max_charge_mw, low_mw + even_mw)
        most_out_mw = min(storage.max_discharge_mw, high_mw + period.load_mw)
        buy_from_mw = max(min(even_mw, 0), most_in_mw)
        sell_from_mw = min(max(even_mw, 0), most_out_mw)
        actions_mw = (
            (buy_from_mw, most_in_mw),
            (0.0, buy_from_mw),
            (0.0, sell_from_mw),
            (sell_from_mw, most_out_mw),
        )
        soc_mwh = retained_mwh(storage, soc_mwh, self.hours)
        return [self._point(t, soc_mwh, *action_mw) for action_mw in actions_mw]

    def _point(self, t: int, soc_mwh: float, first_mw: float, last_mw: float) -> float:
        if abs(last_mw - first_mw) < _NARROWEST_ACTION_MW:
            return np.nan
        program, hours = self.program, self.hours
        # An action's reward is a line, or under impact a parabola: its first MW tell which.
        mw = first_mw + (last_mw - first_mw) * np.array([0, 0.005, 0.01])
        rewards = hours * (program.payoff.best(self.periods.at(0, t), mw)[0] - program.cost(mw))
        degree = 2 if program.payoff.impact else 1
        reward = np.polynomial.Polynomial.fit(program.stored_mwh(mw, hours), rewards, degree)
        worth = self.values[t + 1] + reward(program.grid_mwh - soc_mwh)
        best = np.flatnonzero(worth >= worth.max() - 1e-6)
        # Where several do as well, the one that moves least.
        return program.grid_mwh.item(best[0] if last_mw < first_mw else best[-1])


def plan(
    site: Site,
    prices: ArrayLike,
    output_mw: Mapping[str, ArrayLike] | None = None,
    *,
    hours: float = 1.0,
    end_value: float = 0.0,
    soc_steps: int = 200,
) -> Plan:
    """The best plan from ``initial_soc`` in one market, with the site's impact, if it has one.

    ``output_mw`` gives each plant's and load's MW by name.
    """
    storage = only_storage(site)
    rows = {name: np.array([mw], dtype=np.float64) for name, mw in (output_mw or {}).items()}
    periods = Periods(np.array([prices], dtype=np.float64)).with_output(site, rows)
    program = DynamicProgram(Payoff(site, site.impact), storage, soc_steps)
    end_values, soc_mwh = end_value * program.grid_mwh, storage.initial_soc_mwh
    program = program.within_cycle_limit(periods, hours, soc_mwh, end_values)
    return Plan(program, periods, hours, soc_mwh, end_values)


def only_storage(site: Site) -> Storage:
    if len(site.storage) != 1:
        raise InputError(
            f"{site.path}: reference points need exactly one [[storage]], and there are "
            f"{len(site.storage)}. Merge them into one, or choose joint-renewable."
        )
    return site.storage[0]


def profit_by_offer(
    site: Site,
    prices: Floats,
    output_mw: Mapping[str, Floats],
    hours: float,
    offers_mw: Iterable[float],
    *,
    constant_impact: bool = False,
) -> pd.DataFrame:
    """A row for each offer, with perfect foresight.

    The site's impact is that of offering the storage's whole rating. As in Liu, it grows in
    proportion to the offer, unless it is ``constant_impact``.
    """
    storage, rows = only_storage(site), []
    if site.impact is None:
        raise InputError(
            f"{site.path}: the impact study needs to know how the site moves the price. Add an "
            "[impact] table, or try --set impact.proportional=0.002."
        )
    for offer_mw in offers_mw:
        share = offer_mw / storage.max_discharge_mw
        offered = storage.replace(
            discharge_power_mw=offer_mw, charge_power_mw=storage.max_charge_mw * share
        )
        impact = site.impact if constant_impact else _scaled(site.impact, share)
        maker = site.model_copy(update={"storage": (offered,), "impact": impact})
        profit = plan(maker, prices, output_mw, hours=hours).profit
        unaware = plan(maker.model_copy(update={"impact": None}), prices, output_mw, hours=hours)
        paid = unaware.profit_as(Payoff(maker, impact))
        rows.append(
            {
                "offered_mw": float(offer_mw),
                "profit": profit,
                "price_taker_expects": unaware.profit,
                "price_taker_earns": paid,
                "cost_of_ignoring": profit - paid,
            }
        )
    return pd.DataFrame(rows)


def _scaled(impact: Impact, share: float) -> Impact:
    if impact.merit_order:
        return Impact(merit_order=tuple((mw / share, price) for mw, price in impact.merit_order))
    if impact.slope is not None:
        return Impact(slope=impact.slope * share)
    return Impact(proportional=(impact.proportional or 0.0) * share)
