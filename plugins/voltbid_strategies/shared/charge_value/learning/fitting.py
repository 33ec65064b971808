"""When the chain and the network are fitted, and on what."""

from collections.abc import Callable
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voltbid import DiskStore, Floats, History, InputError, Market, Memo, Storage, content_key
from voltbid_strategies.shared.charge_value.interface import ValueOptions
from voltbid_strategies.shared.charge_value.learning.network import Network
from voltbid_strategies.shared.charge_value.price_chain import SEGMENTS, PriceChain
from voltbid_strategies.shared.charge_value.timeline import (
    Timeline,
    learnable_prices,
    reference_start,
)
from voltbid_strategies.shared.recursions.kernel import StepLimits

LEAST_DAYS = 7
NETWORK_DAYS = 180
_NETWORKS: Memo[Network] = Memo(maxsize=64)
_CODE_KEY = content_key(Path(__file__).parents[2])


class Fit(NamedTuple):
    day: date
    """It learned from the days before this one."""
    chain: PriceChain
    network: Network | None


def refit_day(history: History, day: date, options: ValueOptions) -> date:
    """The last scheduled refit up to ``day``. A short history cannot spare its newest days."""
    first_day = _first_day(history)
    scheduled = date(day.year, day.month - (day.month - 1) % options.refit_months, 1)
    for candidate, days_needed in ((scheduled, 365), (day.replace(day=1), 28)):
        if (candidate - first_day).days >= days_needed:
            return candidate
    return day


def fit(
    history: History, day: date, market: Market, storage: Storage, options: ValueOptions
) -> Fit:
    history = history.as_of(history.clock.day_start(day))
    timeline = past_timeline(history, day, options.training_days)
    real_time = timeline.real_time(history)
    chain, network = PriceChain.fit(timeline, real_time, market.rules), None
    days_known = np.count_nonzero(~np.isnan(real_time)) * timeline.intervals.step_hours / 24
    if options.model != "markov" and days_known >= NETWORK_DAYS:
        seed, rules = [market.site.seed, day.toordinal()], market.rules
        random = np.random.default_rng(seed)
        # Rounded, so that storages which differ only in size have the same shape.
        shape = [
            f"{x:.12g}" for x in StepLimits.of(storage, timeline.intervals.step_hours, SEGMENTS)
        ]
        timing = (
            rules.real_time_bid_minutes,
            rules.real_time_gate_minutes,
            rules.real_time_delay_minutes,
        )
        network = _trained_once(
            lambda: Network.fit(chain, timeline, real_time, storage, rules, random),
            (seed, shape, timing, chain.price_range),
            *timeline,
            real_time,
        )
    return Fit(day, chain, network)


def past_timeline(history: History, day: date, days: int) -> Timeline:
    """Up to ``days`` before ``day``. Too few prices there are an error."""
    last_day = day - timedelta(1)
    first_day = min(max(_first_day(history), day - timedelta(days)), last_day)
    span = history.clock.real_time_intervals(first_day, last_day)
    days_known = np.count_nonzero(~np.isnan(learnable_prices(history, span))) * span.step_hours / 24
    if round(days_known) < LEAST_DAYS:
        kinds = "real-time and day-ahead" if "day_ahead" in history else "real-time"
        raise InputError(
            f"{history['real_time'].origin}: valuing charge needs {LEAST_DAYS} days of {kinds} "
            f"prices in the {days} before {day}, and there are {days_known:.0f}. "
            "Add data for those days, or choose a later day."
        )
    return Timeline.of(history, first_day, last_day)


def _trained_once(train: Callable[[], Network], *inputs: object) -> Network:
    """For all storages of one shape, in any process. ``inputs`` hold all that it depends on."""
    key, store = content_key(_CODE_KEY, *inputs), DiskStore.from_environment()

    def layers() -> list[Floats]:
        network = train()
        return [*network.weights, *network.biases]

    def stored() -> Network:
        arrays = store.obtain(key, layers) if store else layers()
        return Network(arrays[: len(arrays) // 2], arrays[len(arrays) // 2 :])

    return _NETWORKS.obtain(key, stored)


def _first_day(history: History) -> date:
    return history.clock.day_of(reference_start(history))
