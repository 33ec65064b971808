"""Training a small ReLU network by Adam (Kingma and Ba 2015), on squared error.

At this size, scikit-learn's own trainer spends four fifths of its time outside the arithmetic.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from voltbid import Floats, Ints

_LEARNING_RATE, _WEIGHT_DECAY = 2e-3, 4e-3
_MOMENTUM, _SQUARE_MEMORY = 0.9, 0.999


def train(
    inputs: Floats,
    targets: Floats,
    hidden: Sequence[int],
    batches: Ints,
    random: np.random.Generator,
) -> tuple[list[Floats], list[Floats]]:
    """Each layer's weights and biases, after a step on each row of ``batches``.

    They are the mean over the later half of the steps, which is steadier than the last.
    """
    sizes = [inputs.shape[1], *hidden, targets.shape[1]]
    shapes = [(rows + 1, columns) for rows, columns in pairwise(sizes)]
    flat, gradient, decay, moment, square = np.zeros(
        (5, sum(rows * columns for rows, columns in shapes)), dtype=np.float32
    )
    layers, slopes = _layers(flat, shapes), _layers(gradient, shapes)
    for layer, decays in zip(layers, _layers(decay, shapes), strict=True):
        bound = np.sqrt(6 / sum(layer.shape))
        layer[:], decays[:-1] = random.uniform(-bound, bound, layer.shape), _WEIGHT_DECAY
    total, first_counted = np.zeros(len(flat)), len(batches) // 2
    for step, rows in enumerate(batches, 1):
        fill_gradient(layers, inputs.take(rows, axis=0), targets.take(rows, axis=0), slopes)
        gradient += decay * flat
        moment += (1 - _MOMENTUM) * (gradient - moment)
        square += (1 - _SQUARE_MEMORY) * (gradient * gradient - square)
        rate = _LEARNING_RATE * (1 - _SQUARE_MEMORY**step) ** 0.5 / (1 - _MOMENTUM**step)
        flat -= rate * moment / (np.sqrt(square) + 1e-8)
        # The weights of a dead unit decay to numbers so small that arithmetic on them crawls.
        if step % 64 == 0:
            for values in (flat, moment, square):
                values[np.abs(values) < 1e-15] = 0.0
        if step > first_counted:
            total += flat
    means = _layers(total / (len(batches) - first_counted), shapes)
    return [layer[:-1] for layer in means], [layer[-1] for layer in means]


def fill_gradient(
    layers: Sequence[Floats], inputs: Floats, targets: Floats, slopes: Sequence[Floats]
) -> None:
    """Of half the squared error, averaged over the rows. A layer's last row is its bias."""
    signals = [inputs]
    for layer in layers[:-1]:
        signal = signals[-1] @ layer[:-1]
        signal += layer[-1]
        signals.append(np.maximum(signal, 0, out=signal))
    error = (signals[-1] @ layers[-1][:-1] + layers[-1][-1] - targets) / len(inputs)
    ones = np.ones(len(inputs), dtype=inputs.dtype)
    for depth in reversed(range(len(layers))):
        np.dot(signals[depth].T, error, slopes[depth][:-1])
        np.dot(ones, error, slopes[depth][-1])
        if depth:
            error = error @ layers[depth][:-1].T
            error *= signals[depth] > 0


def _layers(flat: Any, shapes: Sequence[tuple[int, int]]) -> list[Floats]:
    """Views of one array, so that a step of Adam is a few operations for the whole network."""
    ends = np.cumsum([rows * columns for rows, columns in shapes])
    return [each.reshape(shape) for each, shape in zip(np.split(flat, ends), shapes, strict=False)]
