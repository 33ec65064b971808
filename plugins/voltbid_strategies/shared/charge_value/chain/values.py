"""The value of charge in each state of the price chain, by going backwards through time."""

import math

import numpy as np

from voltbid import Floats, Ints, Storage
from voltbid_strategies.shared.charge_value.chain.price_chain import PriceChain
from voltbid_strategies.shared.charge_value.committed_value import CommittedValue
from voltbid_strategies.shared.charge_value.duties import COLUMNS
from voltbid_strategies.shared.charge_value.price_states import PriceStates
from voltbid_strategies.shared.recursions.kernel import StepLimits, markov_values

SEGMENTS = 24


def solve(
    chain: PriceChain,
    storage: Storage,
    hours: float,
    base: Floats,
    prices: Floats,
    regimes: Ints,
    closing: Floats | None = None,
) -> Floats:
    """The values before the first interval and after each, by trend, state and segment.

    Without ``closing``, charge left at the end is worth what it is if the last day repeats.
    """
    if closing is None:
        steady = _steady_value(storage, base[-round(24 / hours) :])
        closing = np.full((*chain.trends.shape, SEGMENTS), steady)
    if base.min() < burning_price(storage):
        end_values = chain.without_trend(closing)
        states = PriceStates(prices, chain.transitions[regimes], chain.frequencies, end_values)
        tried = _values_by_trying_moves(storage, hours, states)
        return tried[:, None].repeat(len(closing), axis=1).astype(chain.trend_transitions.dtype)
    limits, transitions = StepLimits.of(storage, hours, SEGMENTS), chain.trend_transitions
    return markov_values(limits, prices, transitions, regimes, chain.trends, closing)


def burning_price(storage: Storage) -> float:
    """Below this price, it pays to buy charge and sell it again, since losses consume energy."""
    stored, drawn = 1 / storage.charge_efficiency, storage.discharge_efficiency
    costs = storage.wear_cost * drawn + storage.charge_cost * stored
    return -costs / (stored - drawn) if stored > drawn else -math.inf


def _values_by_trying_moves(storage: Storage, hours: float, states: PriceStates) -> Floats:
    """Slower than the recursion, which needs the value of charge to fall as the store fills."""
    program = CommittedValue.of(storage, hours, states)
    duties = np.zeros((len(states.prices), COLUMNS))
    totals = program.solve(states.prices, states.transitions, duties, program.closing(states))
    return np.ascontiguousarray(np.diff(totals, axis=1).mT / program.segment_mwh)


def _steady_value(storage: Storage, prices: Floats) -> float:
    """The highest value of charge at which a day of these prices stores no more than it sells."""
    costs = (prices + storage.charge_cost) / storage.charge_efficiency
    revenues = (prices - storage.wear_cost) * storage.discharge_efficiency
    values = np.sort(np.r_[costs, revenues])
    stored_mw = (
        (costs <= values[:, None]).sum(axis=1) * storage.max_charge_mw * storage.charge_efficiency
    )
    drawn_mw = (
        (revenues > values[:, None]).sum(axis=1)
        * storage.max_discharge_mw
        / storage.discharge_efficiency
    )
    return float(values[stored_mw <= drawn_mw].max(initial=values[0]))
