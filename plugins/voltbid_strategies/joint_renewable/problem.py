"""What the two-stage model is asked, and what it answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from voltbid import ENERGY, Floats, Site, SolveReport, Storage
from voltbid_strategies.shared.terms import FREE, Terms


class Risk(NamedTuple):
    """CVaR at ``level``, blended with the mean. Level 0 is the mean, and 1 the worst case."""

    level: float = 0.0
    weight: float = 1.0

    @property
    def is_neutral(self) -> bool:
        return self.level == 0 or self.weight == 0

    def of(self, profits: Floats) -> float:
        tail = max((1 - self.level) * len(profits), 1e-9)
        shares = np.clip(tail - np.arange(len(profits)), 0, 1) / tail
        return float(self.weight * shares @ np.sort(profits) + (1 - self.weight) * profits.mean())


@dataclass(frozen=True)
class Owner:
    """Someone who bids all of ``site``, which may be a part of a real one."""

    site: Site
    risk: Risk = field(default_factory=Risk)
    soc_mwh: Mapping[str, float] = field(default_factory=dict)
    """The opening charge, where it is not ``initial_soc``."""
    end_soc: float | None = None
    time_limit_s: float = 60
    terms: Mapping[str, Terms] = field(default_factory=dict)
    """By storage, for the day-ahead market."""

    def terms_of(self, storage: Storage) -> Terms:
        return self.terms.get(storage.name, FREE)

    def opening_mwh(self, storage: Storage) -> float:
        soc_mwh = self.soc_mwh.get(storage.name, storage.initial_soc_mwh)
        return min(max(soc_mwh, storage.min_soc_mwh), storage.max_soc_mwh)

    def end_range_mwh(self, storage: Storage) -> tuple[float, float] | None:
        if self.end_soc is None:
            return None
        end_mwh = min(max(self.end_soc, storage.min_soc), storage.max_soc) * storage.energy_mwh
        return end_mwh, end_mwh


DayAheadPosition = Mapping[tuple[str, str], Floats]
"""Day-ahead MW by resource and product. What is absent is zero."""


class Trades(NamedTuple):
    """Net MW sold, which is what moves prices."""

    day_ahead_mw: Floats
    real_time_mw: Floats
    """A row a scenario."""


class Outcome(NamedTuple):
    position: DayAheadPosition
    trades: Trades
    price_taker_profits: Floats
    """By scenario, before any price is moved."""
    report: SolveReport


def sold_mw(position: DayAheadPosition, size: int) -> Floats:
    return sum((mw for (_, product), mw in position.items() if product == ENERGY), np.zeros(size))


def plant_of(site: Site) -> Site:
    """The site without its storage."""
    return site.model_copy(update={"storage": ()})


def storage_of(site: Site) -> Site:
    """The storage alone, which earns no credit."""
    return site.model_copy(update={"renewable": (), "load": (), "tax_credit": None})
