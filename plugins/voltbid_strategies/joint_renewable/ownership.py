"""What storage is worth to a plant's owner, and to a trader who owns nothing else (Gu 2024, V).

Owners who share a market are brought to an equilibrium (II-D and V-D).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from voltbid import Connection, Desk, Floats, Impact, InputError, Site
from voltbid_strategies.joint_renewable.model import best_position, optimise, profits
from voltbid_strategies.joint_renewable.problem import (
    DayAheadPosition,
    Outcome,
    Owner,
    Risk,
    Trades,
    plant_of,
    storage_of,
)
from voltbid_strategies.joint_renewable.regulation import priced_products, with_regulation
from voltbid_strategies.joint_renewable.scenarios import Sampler, Scenarios
from voltbid_strategies.shared.connection import with_tradable_ratings

_MOST_ROUNDS = 15
# Gu's day starts and ends half full, so that no profit comes from the opening charge.
_HALF = 0.5
_DEPLOYMENT_STEPS = 4


class Equilibrium(NamedTuple):
    """Each sequence is in the order of the owners."""

    outcomes: list[Outcome]
    profits: list[Floats]
    """By scenario."""
    is_settled: bool
    """False if some owner still gained in the last round. A merit order may have no equilibrium."""


def equilibrium(
    owners: Sequence[Owner],
    scenarios: Scenarios,
    positions: Sequence[DayAheadPosition | None] | None = None,
    tolerance: float = 1e-8,
) -> Equilibrium:
    """The Nash equilibrium, by best responses in turn. For one owner, its optimum.

    ``positions`` fixes what each sold day-ahead. It ends when no response gains more than
    ``tolerance`` of the total profit.
    """
    positions = positions or [None] * len(owners)
    outcomes: list[Outcome] = []
    for owner, position in zip(owners, positions, strict=True):
        outcomes.append(optimise(owner, scenarios, position, _rivals(outcomes, len(outcomes))))

    def earned(n: int, outcome: Outcome) -> Floats:
        return profits(owners[n], scenarios, outcome, _rivals(outcomes, n))

    is_settled = not any(owner.site.impact for owner in owners)
    for _ in range(_MOST_ROUNDS):
        if is_settled:
            break
        gains, total = [], sum(abs(earned(n, each).mean()) for n, each in enumerate(outcomes))
        for n, (owner, old) in enumerate(zip(owners, outcomes, strict=True)):
            new = optimise(owner, scenarios, positions[n], _rivals(outcomes, n), old.trades)
            gains.append(owner.risk.of(earned(n, new)) - owner.risk.of(earned(n, old)))
            outcomes[n] = new if gains[-1] > 0 else old
        is_settled = max(gains) <= tolerance * total
    return Equilibrium(outcomes, [earned(n, each) for n, each in enumerate(outcomes)], is_settled)


def _rivals(outcomes: Sequence[Outcome], own: int) -> Trades | None:
    others = [outcome.trades for n, outcome in enumerate(outcomes) if n != own]
    return Trades(*(np.sum(mw, axis=0) for mw in zip(*others, strict=True))) if others else None


@dataclass(frozen=True)
class Condition:
    """The first of ``samples`` sets the day-ahead positions, and any other tests them."""

    name: str
    site: Site
    samples: Sequence[Scenarios]
    risk: Risk = field(default_factory=Risk)
    trader_risk: Risk | None = None
    trader_samples: Sequence[Scenarios] | None = None
    """Where the trader is at another location."""
    is_one_market: bool = False
    tolerance: float = 1e-8


class Comparison(NamedTuple):
    """Profits in one sample, by scenario."""

    joint: Floats
    plant_alone: Floats
    """With no storage anywhere."""
    plant_apart: Floats
    """Beside the trader."""
    trader: Floats
    is_settled: bool


def compare(condition: Condition) -> list[Comparison]:
    site, risk, samples = condition.site, condition.risk, condition.samples
    soc_mwh = {storage.name: _HALF * storage.energy_mwh for storage in site.storage}
    own_access = site.connection.model_dump() | {"sell_only": False}
    if site.connection.max_import_mw == 0:
        own_access["import_limit_mw"] = None
    trader_site = storage_of(site).model_copy(update={"connection": Connection(**own_access)})
    plant = Owner(plant_of(site), risk)
    trader = Owner(trader_site, condition.trader_risk or risk, soc_mwh, _HALF)
    joint = _run([Owner(site, risk, soc_mwh, _HALF)], samples, condition)
    alone = _run([plant], samples, condition)
    if site.impact:
        apart = _run([plant, trader], samples, condition)
    else:
        traded = _run([trader], condition.trader_samples or samples, condition)
        apart = [(a[0] + b[0], True) for a, b in zip(alone, traded, strict=True)]
    return [
        Comparison(together[0][0], single[0][0], both[0][0], both[0][1], both[1])
        for together, single, both in zip(joint, alone, apart, strict=True)
    ]


def _run(
    owners: list[Owner], samples: Sequence[Scenarios], condition: Condition
) -> list[tuple[list[Floats], bool]]:
    """For each sample, the owners' profits and whether they reached an equilibrium."""
    positions: list[DayAheadPosition]
    results = []
    if condition.is_one_market:
        positions = [{} for _ in owners]
    elif condition.site.impact:
        first = equilibrium(owners, samples[0], None, condition.tolerance)
        positions = [outcome.position for outcome in first.outcomes]
        results, samples = [first], samples[1:]
    else:
        positions = [best_position(owner, samples[0])[0] for owner in owners]
    # Once the day is known, every owner makes the most of it (Gu, appendix G).
    neutral = [replace(owner, risk=Risk()) for owner in owners]
    results += [equilibrium(neutral, each, positions, condition.tolerance) for each in samples]
    return [(result.profits, result.is_settled) for result in results]


def table_of(condition: Condition, comparisons: list[Comparison]) -> pd.DataFrame:
    """In sample, each owner's own measure of risk. Out of sample, the mean."""
    rows = []
    for sample, each in zip(("in", "out"), comparisons, strict=False):
        risks = [condition.risk] * 3 + [condition.trader_risk or condition.risk]
        joint, alone, apart, trader = (
            risk.of(profits) if sample == "in" else float(profits.mean())
            for risk, profits in zip(risks, each[:4], strict=True)
        )
        rows.append(
            {
                "condition": condition.name,
                "sample": sample,
                "joint": joint,
                "plant_alone": alone,
                "plant_apart": apart,
                "value_to_owner": joint - alone,
                "value_to_trader": trader,
                "owner_std": np.std(each.joint - each.plant_alone),
                "trader_std": np.std(each.trader),
            }
        )
    return pd.DataFrame(rows)


@dataclass(frozen=True)
class Study:
    """Gu's conditions for one site and day. As in the paper, the day-ahead prices are known."""

    desk: Desk
    day: date
    scenarios: int
    cvar_level: float
    trader_cvar_level: float | None
    margin: float
    elsewhere: Desk | None

    def conditions(self) -> Iterator[Condition]:
        site = with_tradable_ratings(self.desk.site)
        if not (site.storage and site.renewable):
            raise InputError(
                f"{site.path}: the ownership study needs a [[storage]] and a [[renewable]]. "
                "Add the one that is missing."
            )
        plain = {"connection": Connection(), "tax_credit": None, "impact": None, "load": ()}
        base = Condition("Price takers", site.model_copy(update=plain), self._samples(self.desk))
        samples, level = base.samples, self.trader_cvar_level
        yield base
        yield replace(
            base,
            name=f"CVaR {self.cvar_level:g}" + ("" if level is None else f", trader {level:g}"),
            risk=Risk(self.cvar_level),
            trader_risk=None if level is None else Risk(level),
        )
        yield replace(base, name="Worst case", risk=Risk(1))
        if site.impact:
            yield from self._market_power(base, site.impact)
        margined = [each.with_margin(self.margin) for each in samples]
        yield replace(base, name=f"Two prices, {self.margin:.0%} margin", samples=margined)
        sell_only = base.site.model_copy(update={"connection": Connection(sell_only=True)})
        yield replace(base, name="Sell only", site=sell_only)
        if priced_products(self.desk.history):
            yield replace(base, name="Regulation", samples=self._with_regulation(samples))
        if self.elsewhere:
            name = f"Trader at {self.elsewhere.site.name}"
            yield replace(base, name=name, trader_samples=self._samples(self.elsewhere))
        if self.desk.market.rules.imbalance == "two-price":
            samples = [each.at_the_worse_price() for each in samples]
        yield Condition("This site's terms", site.model_copy(update={"impact": None}), samples)

    def _market_power(self, base: Condition, impact: Impact) -> Iterator[Condition]:
        impact = impact.model_copy(update={"markets": ("real-time",)})
        mover, mean = base.site.model_copy(update={"impact": impact}), base.samples[0].mean()
        known = replace(mean, real_time=mean.day_ahead)
        yield Condition("Market power, known day", mover, [known], is_one_market=True)
        yield Condition("Market power in real time", mover, base.samples, tolerance=1e-4)

    def _samples(self, desk: Desk) -> list[Scenarios]:
        clock, random = desk.market.clock, np.random.default_rng(desk.site.seed)
        prices = desk.history["day_ahead"].for_settlement(clock.day_ahead_intervals(self.day))
        history = desk.history.as_of(clock.day_ahead_gate(self.day).at)
        sampler = Sampler(history, desk.site, self.day)
        return [sampler.draw(prices, self.scenarios, random, even) for even in (True, False)]

    def _with_regulation(self, samples: Sequence[Scenarios]) -> list[Scenarios]:
        market, day = self.desk.market, self.day
        history = self.desk.history.as_of(market.clock.day_ahead_gate(day).at)
        random = np.random.default_rng([market.site.seed, day.toordinal()])

        def prices_of(name: str) -> Floats:
            return self.desk.history[name].for_settlement(market.clock.day_ahead_intervals(day))

        return [
            with_regulation(each, market, history, day, prices_of, _DEPLOYMENT_STEPS, random)
            for each in samples
        ]
