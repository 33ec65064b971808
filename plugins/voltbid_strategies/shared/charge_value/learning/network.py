"""A small neural network that learns how hindsight would have corrected the chain's values."""

from typing import Any, NamedTuple, Self

import numpy as np
from threadpoolctl import threadpool_limits

from voltbid import Floats, Ints, MarketRules, Storage
from voltbid_strategies.shared.charge_value.learning.features import (
    Backdrop,
    outcome_features,
    shared_features,
)
from voltbid_strategies.shared.charge_value.learning.training import train
from voltbid_strategies.shared.charge_value.price_chain import SEGMENTS, PriceChain
from voltbid_strategies.shared.charge_value.timeline import Timeline
from voltbid_strategies.shared.recursions.kernel import StepLimits, hindsight_values

# The network gives a correction at these segments, and the others lie on lines between them.
_KNOTS = np.array([0, 3, 8, 15, 20, 23])
_BETWEEN_KNOTS = np.array([np.interp(range(SEGMENTS), _KNOTS, row) for row in np.eye(len(_KNOTS))])
# Hindsight fades into the chain's value over this long: further prices add more noise than news.
_HINDSIGHT_HOURS = 10.0
# In multiples of the day-ahead price, so that no single spike is learned by heart.
_LARGEST_CORRECTION = 5.0
_HIDDEN, _STEPS, _BATCH_ROWS = (48, 24), 2400, 256
# Markets change, so an older interval is drawn less often.
_HALF_LIFE_DAYS = 365
# The chain is solved over the past in pieces, each with a run-up, to keep memory small.
_PIECE_DAYS = 30


class Network(NamedTuple):
    weights: list[Floats]
    biases: list[Floats]

    @classmethod
    def fit(
        cls,
        chain: PriceChain,
        timeline: Timeline,
        real_time: Floats,
        storage: Storage,
        rules: MarketRules,
        random: np.random.Generator,
    ) -> Self:
        backdrop = Backdrop.of(timeline, chain.scale(timeline))
        day = 24 * backdrop.per_hour
        # The first day has no past to look at, and the last hours too little hindsight.
        rows = np.flatnonzero(~np.isnan(real_time[: -day // 4]))[day:]
        outcome, corrections = _lessons(chain, timeline, backdrop, real_time, storage, rows)
        shared = shared_features(backdrop, _frozen(real_time), 0, rows, _known_at_gate(rows, rules))
        inputs: Any = np.hstack((shared, outcome), dtype=np.float32)
        del shared, backdrop
        return cls._trained(inputs, corrections, _batches((rows[-1] - rows) / day, random), random)

    @classmethod
    def _trained(
        cls, inputs: Floats, targets: Floats, batches: Ints, random: np.random.Generator
    ) -> Self:
        centre, spread = inputs.mean(axis=0, dtype=float), inputs.std(axis=0, dtype=float)
        spread[spread < 1e-6] = np.inf
        inputs -= centre
        inputs /= spread
        with threadpool_limits(1):
            weights, biases = train(inputs, targets, _HIDDEN, batches, random)
        # Scaling the inputs and spreading the outputs are linear, so they fold into the layers.
        weights[0] = weights[0] / spread[:, None]
        biases[0] = biases[0] - centre @ weights[0]
        weights[-1], biases[-1] = weights[-1] @ _BETWEEN_KNOTS, biases[-1] @ _BETWEEN_KNOTS
        return cls(weights, biases)

    def corrections(self, shared: Floats, outcomes: Floats) -> Floats:
        """By interval, outcome and segment, in multiples of the interval's scale."""
        first, split = self.weights[0], shared.shape[1]
        common = shared @ first[:split] + self.biases[0]
        layer: Floats = common[:, None] + outcomes @ first[split:]
        for weights, biases in zip(self.weights[1:], self.biases[1:], strict=True):
            layer = np.maximum(layer, 0.0) @ weights + biases
        return layer


def _lessons(
    chain: PriceChain,
    timeline: Timeline,
    backdrop: Backdrop,
    real_time: Floats,
    storage: Storage,
    rows: Ints,
) -> tuple[Floats, Floats]:
    """For each row, its outcome's features and hindsight's corrections.

    The values behind them are the largest arrays of a backtest, so they go as soon as they can.
    """
    base, scale, hours = backdrop.base, backdrop.scale, timeline.intervals.step_hours
    prices = np.where(np.isnan(real_time), base, real_time)
    values = _chain_values(chain, timeline, prices, storage)
    outcome = outcome_features(base, scale, prices[:, None], values[:, None])[rows, 0]
    expected, trust = values[:, _KNOTS], np.exp(-hours / _HINDSIGHT_HOURS)
    hindsight_values(StepLimits.of(storage, hours, SEGMENTS), prices, trust, values)
    corrections = (values[:, _KNOTS] - expected)[rows] / scale[rows, None]
    return outcome, corrections.clip(-_LARGEST_CORRECTION, _LARGEST_CORRECTION).astype(np.float32)


def _batches(ages_days: Floats, random: np.random.Generator) -> Ints:
    weights = 0.5 ** (ages_days / _HALF_LIFE_DAYS)
    counts = random.multinomial(_STEPS * _BATCH_ROWS, weights / weights.sum())
    return random.permutation(np.arange(len(counts)).repeat(counts)).reshape(_STEPS, _BATCH_ROWS)


def _chain_values(
    chain: PriceChain, timeline: Timeline, prices: Floats, storage: Storage
) -> Floats:
    """The chain's values after each of these prices."""
    base, scale, regimes = timeline.base, chain.scale(timeline), chain.regimes(timeline)
    hours, states = timeline.intervals.step_hours, chain.edges.searchsorted((prices - base) / scale)
    day = round(24 / hours)
    after = np.empty((len(base), SEGMENTS))
    for start in range(0, len(base), _PIECE_DAYS * day):
        span = slice(start, start + (_PIECE_DAYS + 1) * day)
        values = chain.solve(storage, hours, base[span], scale[span], regimes[span]).values
        visited = states[span][: _PIECE_DAYS * day]
        after[start : start + len(visited)] = values[np.arange(len(visited)), visited]
    return after


def _known_at_gate(intervals: Ints, rules: MarketRules) -> Ints:
    """How many real-time prices are published when each interval's bid is due."""
    period = rules.real_time_bid_minutes // rules.real_time_minutes
    blind_minutes = rules.real_time_gate_minutes + rules.real_time_delay_minutes
    lead = -(-blind_minutes // rules.real_time_minutes)
    return intervals - intervals % period - lead


def _frozen(values: Floats) -> Floats:
    """Read-only like a Series' values, so that numba compiles one version for both."""
    view = values.view()
    view.flags.writeable = False
    return view
