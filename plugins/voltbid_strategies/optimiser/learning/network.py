"""A small neural network that learns how hindsight would have corrected the chain's values."""

import inspect
import warnings
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from threadpoolctl import threadpool_limits

from voltbid import DiskStore, Floats, Ints, MarketRules, Memo, Storage, content_key
from voltbid_forecasting.compiling import compiled
from voltbid_forecasting.trading.chain import HALF_LIFE_DAYS, PriceChain
from voltbid_forecasting.trading.timeline import Timeline
from voltbid_strategies.optimiser.learning.features import (
    FixedFeatures,
    outcome_features,
    shared_features,
)
from voltbid_strategies.shared.marginal import StepLimits, hindsight_values
from voltbid_strategies.shared.recursion import Bounds, charge_values

SEGMENTS = 24
"""Of the usable charge."""
# The network gives a correction at these segments, and the others lie on lines between them.
_KNOTS = np.array([0, 3, 8, 15, 20, 23])
_BETWEEN_KNOTS = np.array([np.interp(range(SEGMENTS), _KNOTS, row) for row in np.eye(len(_KNOTS))])
# Hindsight fades into the chain's value over this long: further prices add more noise than news.
_HINDSIGHT_HOURS = 10.0
# In multiples of the day-ahead price. Larger ones are damped, so that no spike is learned by heart.
_ORDINARY_CORRECTION = 2.0
_HIDDEN, _STEPS, _BATCH_ROWS, _ROUNDS = (48, 24), 600, 256, 30
_LEARNING_RATE, _WEIGHT_DECAY = 5e-3, 4e-3
# The chain is solved over the past in pieces, to keep memory small.
_PIECE_INTERVALS = 288
_NETWORKS: Memo[list[Floats]] = Memo(maxsize=64)
_CODE_KEY = content_key(
    Path(__file__).parent,
    *(Path(inspect.getfile(each)) for each in (PriceChain, Bounds, StepLimits)),
)


class Network(NamedTuple):
    weights: list[Floats]
    biases: list[Floats]

    @classmethod
    def obtain(
        cls,
        chain: PriceChain,
        timeline: Timeline,
        real_time: Floats,
        storage: Storage,
        rules: MarketRules,
        seed: list[int],
    ) -> Self:
        """Fitted once for all storages of one shape, in any process."""
        # Rounded, so that storages which differ only in size have the same shape.
        shape = [f"{x:.12g}" for x in StepLimits.of(storage, timeline.intervals.step_hours, 1)]
        timing = _known_at_gate(np.arange(288), rules)
        key = content_key(_CODE_KEY, seed, shape, timing, chain.price_range, *timeline, real_time)
        store = DiskStore.from_environment()

        def layers() -> list[Floats]:
            random = np.random.default_rng(seed)
            network = cls.fit(chain, timeline, real_time, storage, rules, random)
            return [*network.weights, *network.biases]

        arrays = _NETWORKS.obtain(key, lambda: store.obtain(key, layers) if store else layers())
        return cls(arrays[: len(arrays) // 2], arrays[len(arrays) // 2 :])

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
        fixed = FixedFeatures.of(timeline, chain.scale(timeline.base))
        day = 24 * fixed.per_hour
        # The first day has no past to look at, and the last hours too little hindsight.
        rows = np.flatnonzero(~np.isnan(real_time[: -day // 4]))[day:]
        outcome, corrections = _lessons(chain, timeline, fixed, real_time, storage, rows)
        shared = shared_features(*fixed, real_time.copy(), 0, rows, _known_at_gate(rows, rules))
        inputs: Any = np.hstack((shared, outcome), dtype=np.float32)
        del shared, fixed
        return cls._trained(inputs, corrections, _batches((rows[-1] - rows) / day, random), random)

    @classmethod
    def _trained(
        cls, inputs: Floats, targets: Floats, batches: Ints, random: np.random.Generator
    ) -> Self:
        centre, spread = inputs.mean(axis=0, dtype=float), inputs.std(axis=0, dtype=float)
        spread[spread < 1e-6] = np.inf
        inputs -= centre
        inputs /= spread
        with threadpool_limits(1), warnings.catch_warnings():
            # scikit-learn would swallow Ctrl-C, and the unfinished fit would be kept.
            warnings.filterwarnings("error", "Training interrupted")
            weights, biases = train(inputs, targets, batches, random)
        # Scaling the inputs and spreading the outputs are linear, so they fold into the layers.
        weights[0] = weights[0] / spread[:, None]
        biases[0] = biases[0] - centre @ weights[0]
        weights[-1], biases[-1] = weights[-1] @ _BETWEEN_KNOTS, biases[-1] @ _BETWEEN_KNOTS
        return cls(weights, biases)

    def correct(
        self,
        values: Floats,
        fixed: FixedFeatures,
        trust: Floats,
        prices: Floats,
        first: int,
        recent: Floats,
        known: int,
    ) -> None:
        """Add to the chain's ``values`` from the position ``first``, each by its ``trust``.

        The ``recent`` real-time prices end at the position ``known``.
        """
        places = first, known
        _correct(values, trust, prices, recent, places, *fixed, *self.weights, *self.biases)


def train(
    inputs: Floats, targets: Floats, batches: Ints, random: np.random.Generator
) -> tuple[list[Floats], list[Floats]]:
    """Each layer's weights and biases, after a step on each row of ``batches``.

    They are the mean over the later half of the rounds, which is steadier than the last.
    """
    from sklearn.neural_network import MLPRegressor  # Late: a stored fit never needs it.

    model = MLPRegressor(
        hidden_layer_sizes=_HIDDEN,
        alpha=_WEIGHT_DECAY * batches.shape[1],
        batch_size=batches.shape[1],
        learning_rate_init=_LEARNING_RATE,
        shuffle=False,
        random_state=int(random.integers(2**31)),
    )
    rounds = []
    for rows in batches.reshape(_ROUNDS, -1):
        model.partial_fit(inputs[rows], targets[rows])
        rounds.append([each.astype(float) for each in (*model.coefs_, *model.intercepts_)])
    means = [np.mean(each, axis=0) for each in zip(*rounds[_ROUNDS // 2 :], strict=True)]
    return means[: len(model.coefs_)], means[len(model.coefs_) :]


@compiled
def _correct(
    values: Floats,
    trust: Floats,
    prices: Floats,
    recent: Floats,
    places: tuple[int, int],
    base: Floats,
    scale: Floats,
    features: Floats,
    per_hour: int,
    first: Floats,
    second: Floats,
    last: Floats,
    first_bias: Floats,
    second_bias: Floats,
    last_bias: Floats,
) -> None:
    (start, known), end = places, places[0] + values.shape[1]
    times = np.arange(start, end), np.full(end - start, known)
    shared = shared_features(base, scale, features, per_hour, recent, known - len(recent), *times)
    outcomes = outcome_features(base[start:end], scale[start:end], prices[start:end], values[0])
    split = shared.shape[1]
    for t in range(end - start):
        common = _layer(shared[t : t + 1], first[:split], first_bias, -np.inf)[0]
        hidden = _layer(_layer(outcomes[t], first[split:], common, 0.0), second, second_bias, 0.0)
        corrections = _layer(hidden, last, last_bias, -np.inf)
        for side in range(len(values)):
            values[side, t] += corrections * trust[start + t]


@compiled
def _layer(inputs: Floats, weights: Floats, bias: Floats, least: float) -> Floats:
    outputs: Floats = np.dot(inputs, weights)
    for row in range(len(outputs)):
        for unit in range(len(bias)):
            outputs[row, unit] = max(outputs[row, unit] + bias[unit], least)
    return outputs


def _lessons(
    chain: PriceChain,
    timeline: Timeline,
    fixed: FixedFeatures,
    real_time: Floats,
    storage: Storage,
    rows: Ints,
) -> tuple[Floats, Floats]:
    """For each row, its outcome's features and hindsight's corrections.

    The values behind them are the largest arrays of a backtest, so they go as soon as they can.
    """
    base, scale, hours = fixed.base, fixed.scale, timeline.intervals.step_hours
    prices = np.where(np.isnan(real_time), base, real_time)
    values = _chain_values(chain, timeline, prices, storage)
    outcome = outcome_features(base, scale, prices[:, None], values[:, None])[rows, 0]
    expected, trust = values[:, _KNOTS], np.exp(-hours / _HINDSIGHT_HOURS)
    hindsight_values(StepLimits.of(storage, hours, SEGMENTS), prices, trust, values)
    corrections = (values[:, _KNOTS] - expected)[rows] / scale[rows, None]
    damped = np.arcsinh(corrections / _ORDINARY_CORRECTION, dtype=np.float32)
    return outcome, damped * np.float32(_ORDINARY_CORRECTION)


def _batches(ages_days: Floats, random: np.random.Generator) -> Ints:
    weights = 0.5 ** (ages_days / HALF_LIFE_DAYS)
    counts = random.multinomial(_STEPS * _BATCH_ROWS, weights / weights.sum())
    return random.permutation(np.arange(len(counts)).repeat(counts)).reshape(_STEPS, _BATCH_ROWS)


def _chain_values(
    chain: PriceChain, timeline: Timeline, prices: Floats, storage: Storage
) -> Floats:
    """The chain's values after each of these prices."""
    scale, hours = chain.scale(timeline.base), timeline.intervals.step_hours
    paths, bands = (
        chain.paths(timeline, scale),
        chain.edges.searchsorted((prices - timeline.base) / scale),
    )
    trends, after = chain.trends_before(bands), np.empty((len(bands), SEGMENTS))
    closing: Floats = np.linspace(0, np.median(prices) * storage.usable_mwh, SEGMENTS + 1)
    for end in range(len(bands), 0, -_PIECE_INTERVALS):
        span = slice(max(end - _PIECE_INTERVALS, 0), end)
        values = charge_values(storage, hours, paths.at(span), closing)[:, 0]
        by_trend = values.reshape(len(values), SEGMENTS + 1, trends.shape[1], -1)
        met = by_trend[np.arange(1, len(values)), :, :, bands[span]]
        closing, after[span] = values[0], np.diff(np.einsum("tel,tl->te", met, trends[span]))
    return after * (SEGMENTS / storage.usable_mwh)


def _known_at_gate(intervals: Ints, rules: MarketRules) -> Ints:
    """How many real-time prices are published when each interval's bid is due."""
    period = rules.real_time_bid_minutes // rules.real_time_minutes
    blind_minutes = rules.real_time_gate_minutes + rules.real_time_delay_minutes
    lead = -(-blind_minutes // rules.real_time_minutes)
    return intervals - intervals % period - lead
