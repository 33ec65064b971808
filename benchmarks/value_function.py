"""CPU time of the analytic value function at 1,000 segments."""

import time
import timeit
from functools import partial

import numpy as np

from voltbid import Storage
from voltbid_strategies.soc_policy.analytic import Distributions, marginal_values

SEGMENTS = 1000
BATTERY = Storage(
    name="BESS1",
    power_mw=25,
    energy_mwh=100,
    charge_efficiency=0.9,
    discharge_efficiency=0.9,
    wear_cost=10,
)


def synthetic_prices(kind: str, stages: int) -> Distributions:
    means = 40 - 18 * np.cos((np.arange(stages) - 4) * np.pi / 12)
    if kind == "normal":
        return Distributions.normal(means, 30)
    return Distributions.empirical(np.random.default_rng(0).normal(means, 30, (100, stages)).T)


def median_ms(call) -> float:
    call()
    return 1000 * float(
        np.median(timeit.repeat(call, timer=time.process_time, number=1, repeat=25))
    )


if __name__ == "__main__":
    end_value = np.full(SEGMENTS, 30.0)
    for kind in ("normal", "empirical"):
        for stages in (24, 240):
            arguments = (BATTERY, synthetic_prices(kind, stages), 1.0, end_value)
            tables_ms = median_ms(partial(synthetic_prices, kind, stages))
            compiled_ms = median_ms(partial(marginal_values, *arguments, SEGMENTS))
            print(f"{kind}, {stages} stages: {compiled_ms:.2f} ms; tables {tables_ms:.2f} ms")
