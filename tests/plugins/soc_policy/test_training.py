"""The network's trainer, against finite differences and a function that it must find."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from voltbid_strategies.shared.charge_value.learning.training import fill_gradient, train


def outputs(weights, biases, inputs):
    for depth, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
        inputs = (np.maximum(inputs, 0) if depth else inputs) @ weight + bias
    return inputs


@pytest.mark.parametrize("depth", range(3))
def test_the_gradient_equals_finite_differences(depth):
    random = np.random.default_rng(depth)
    layers = [random.normal(size=shape) for shape in ((4, 5), (6, 4), (5, 2))]
    inputs, targets = random.normal(size=(7, 3)), random.normal(size=(7, 2))
    slopes = [np.empty_like(layer) for layer in layers]
    fill_gradient(layers, inputs, targets, slopes)

    def loss(flat):
        tried = [*layers[:depth], flat.reshape(layers[depth].shape), *layers[depth + 1 :]]
        errors = outputs([each[:-1] for each in tried], [each[-1] for each in tried], inputs)
        return ((errors - targets) ** 2).sum() / 2 / len(inputs)

    expected = approx_fprime(layers[depth].ravel(), loss)
    assert slopes[depth].ravel() == pytest.approx(expected, abs=1e-4)


def test_it_finds_a_bent_function_through_noise():
    random = np.random.default_rng(0)
    inputs = random.normal(size=(20_000, 3)).astype(np.float32)
    truth = np.abs(inputs[:, :1]) - inputs[:, 1:2]
    noisy = truth + random.normal(size=truth.shape).astype(np.float32)
    fitted = train(inputs, noisy, (16, 8), random.integers(20_000, size=(1500, 64)), random)
    assert np.std(outputs(*fitted, inputs) - truth) < 0.1
