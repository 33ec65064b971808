"""What storage is worth to a plant's owner, and to a trader who owns nothing else (Gu 2024, V).

Owners who share a market are brought to an equilibrium (II-D and V-D).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from voltbid import Connection, Desk, Floats, InputError, Site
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


def compare(condition: Condition) -> tuple[pd.DataFrame, bool]:
    """A row for each sample, and whether the separate owners always reached an equilibrium.

    In sample, a figure is the owner's own measure of risk. Out of sample, it is the mean.
    """
    site, risk, samples = condition.site, condition.risk, condition.samples
    soc_mwh = {storage.name: _HALF * storage.energy_mwh for storage in site.storage}
    own_access = site.connection.model_dump() | {"sell_only": False}
    if site.connection.max_import_mw == 0:
        own_access["import_limit_mw"] = None
    trader_site = storage_of(site).model_copy(update={"connection": Connection(**own_access)})
    plant = Owner(plant_of(site), risk)
    trader = Owner(trader_site, condition.trader_risk or risk, soc_mwh, _HALF)
    rows, is_settled = [], True
    together, alone = (
        _run([owner], samples, condition) for owner in (Owner(site, risk, soc_mwh, _HALF), plant)
    )
    # Without an impact, the trader leaves the plant as it is alone.
    rivals = [plant, trader] if site.impact else [trader]
    apart = _run(rivals, condition.trader_samples or samples, condition)
    for sample, one, single, both in zip(("in", "out"), together, alone, apart, strict=False):
        owners, traders = (each.risk if sample == "in" else Risk() for each in (plant, trader))
        [joint], [plant_alone], traded = one.profits, single.profits, both.profits[-1]
        is_settled &= both.is_settled
        rows.append(
            {
                "condition": condition.name,
                "sample": sample,
                "joint": owners.of(joint),
                "plant_alone": owners.of(plant_alone),
                "plant_apart": owners.of(both.profits[0] if site.impact else plant_alone),
                "value_to_owner": owners.of(joint) - owners.of(plant_alone),
                "value_to_trader": traders.of(traded),
                "owner_std": np.std(joint - plant_alone),
                "trader_std": np.std(traded),
            }
        )
    return pd.DataFrame(rows), is_settled


def _run(
    owners: list[Owner], samples: Sequence[Scenarios], condition: Condition
) -> list[Equilibrium]:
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
    return results + [equilibrium(neutral, s, positions, condition.tolerance) for s in samples]


def conditions(
    desk: Desk,
    day: date,
    count: int,
    cvar_level: float,
    trader_level: float | None,
    margin: float,
    elsewhere: Desk | None,
) -> Iterator[Condition]:
    """Gu's conditions, each on ``count`` scenarios of a day whose day-ahead prices are known."""
    site = with_tradable_ratings(desk.site)
    if not (site.storage and site.renewable):
        raise InputError(
            f"{site.path}: the ownership study needs a [[storage]] and a [[renewable]]. "
            "Add the one that is missing."
        )
    plain = {"connection": Connection(), "tax_credit": None, "impact": None, "load": ()}
    samples = _samples(desk, day, count)
    yield (base := Condition("Price takers", site.model_copy(update=plain), samples))
    yield replace(
        base,
        name=f"CVaR {cvar_level:g}"
        + ("" if trader_level is None else f", trader {trader_level:g}"),
        risk=Risk(cvar_level),
        trader_risk=None if trader_level is None else Risk(trader_level),
    )
    yield replace(base, name="Worst case", risk=Risk(1))
    if site.impact:
        impact = site.impact.model_copy(update={"markets": ("real-time",)})
        mover, mean = base.site.model_copy(update={"impact": impact}), samples[0].mean()
        known = replace(mean, real_time=mean.day_ahead)
        yield Condition("Market power, known day", mover, [known], is_one_market=True)
        yield Condition("Market power in real time", mover, samples, tolerance=1e-4)
    margined = [each.with_margin(margin) for each in samples]
    yield replace(base, name=f"Two prices, {margin:.0%} margin", samples=margined)
    sell_only = base.site.model_copy(update={"connection": Connection(sell_only=True)})
    yield replace(base, name="Sell only", site=sell_only)
    if priced_products(desk.history):
        history = desk.history.as_of(desk.market.clock.day_ahead_gate(day).at)
        random = np.random.default_rng([site.seed, day.toordinal()])
        terms = desk.market, history, day, partial(_prices, desk, day), _DEPLOYMENT_STEPS, random
        yield replace(
            base, name="Regulation", samples=[with_regulation(s, *terms) for s in samples]
        )
    if elsewhere:
        theirs = _samples(elsewhere, day, count)
        yield replace(base, name=f"Trader at {elsewhere.site.name}", trader_samples=theirs)
    if desk.market.rules.imbalance == "two-price":
        samples = [each.at_the_worse_price() for each in samples]
    yield Condition("This site's terms", site.model_copy(update={"impact": None}), samples)


def _samples(desk: Desk, day: date, count: int) -> list[Scenarios]:
    prices, random = _prices(desk, day, "day_ahead"), np.random.default_rng(desk.site.seed)
    sampler = Sampler(desk.history.as_of(desk.market.clock.day_ahead_gate(day).at), desk.site, day)
    return [sampler.draw(prices, count, random, stratified) for stratified in (True, False)]


def _prices(desk: Desk, day: date, series: str) -> Floats:
    return desk.history[series].for_settlement(desk.market.clock.day_ahead_intervals(day))
