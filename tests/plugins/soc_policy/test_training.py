"""The network's trainer against a function that it must find."""

import numpy as np

from voltbid_strategies.optimiser.learning.network import train


def outputs(weights, biases, inputs):
    for depth, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
        inputs = (np.maximum(inputs, 0) if depth else inputs) @ weight + bias
    return inputs


def test_it_finds_a_bent_function_through_noise():
    random = np.random.default_rng(0)
    inputs = random.normal(size=(20_000, 3)).astype(np.float32)
    truth = np.abs(inputs[:, :2]) - inputs[:, 1:]
    noisy = truth + random.normal(size=truth.shape).astype(np.float32)
    fitted = train(inputs, noisy, random.integers(20_000, size=(1200, 256)), random)
    assert np.std(outputs(*fitted, inputs) - truth) < 0.1
