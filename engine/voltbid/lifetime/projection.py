"""A history carried through a project's years: the capacity, and what it does on each day."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from voltbid.arrays import Floats
from voltbid.lifetime.trials import FLOWS, Trial
from voltbid.physics.ageing import DAYS_PER_YEAR, Age, Duty
from voltbid.physics.life import cells_of
from voltbid.site.lifetime import Finance, Renewal
from voltbid.site.storage import Storage


@dataclass(frozen=True)
class Projection:
    """Each year runs through the whole history, whose days are weighted to make up 365."""

    opening_mwh: float
    capacity_mwh: Floats
    """By year from 1, day of the history and storage, as the day ends."""
    flows: Floats
    """By year, day and each of the trials' ``FLOWS``, at the history's prices."""
    augmented_mwh: Floats
    """By year."""
    replaced_mwh: Floats

    @property
    def years(self) -> int:
        """Fewer than the project's, if its life ends early."""
        return len(self.flows)


class _Batch(NamedTuple):
    """Cells that were bought together."""

    new_mwh: float
    age: Age


class _Bank:
    """One storage's cells. All batches share the storage's duty, each at its own age."""

    def __init__(self, storage: Storage, fade_factor: float) -> None:
        self.storage, self._fade_factor = storage, fade_factor
        ageing = storage.ageing
        age = cells_of(storage).age_at(ageing.initial_health) if ageing else Age()
        self._batches = [_Batch(storage.energy_mwh, age)]
        self.capacity_mwh = storage.energy_mwh * age.health

    def augment(self) -> float:
        added_mwh = self.storage.energy_mwh - self.capacity_mwh
        self._batches.append(_Batch(added_mwh, Age()))
        self.capacity_mwh = self.storage.energy_mwh
        return added_mwh

    def replace(self) -> float:
        self._batches, self.capacity_mwh = [], 0.0
        return self.augment()

    def run(self, duties: Floats) -> Floats:
        """Age for a year that is made of these days, and give the capacity after each."""
        cells, days = cells_of(self.storage), [Duty(*row) for row in duties.tolist()]
        lost_mwh = np.zeros(len(days))
        for index, (new_mwh, opening) in enumerate(self._batches):
            age, healths = opening, []
            for duty in days:
                age = cells.aged(age, duty, DAYS_PER_YEAR / len(days))
                healths.append(age.health)
            lost_mwh += new_mwh * (opening.health - np.array(healths))
            self._batches[index] = _Batch(new_mwh, age)
        path_mwh = np.maximum(self.capacity_mwh - self._fade_factor * lost_mwh, 0.0)
        self.capacity_mwh = path_mwh.item(-1)
        return path_mwh


def project(
    storages: Sequence[Storage], finance: Finance, trials: Sequence[Trial], fade_factor: float = 1.0
) -> Projection:
    """Days at capacities between the trials' are read off straight lines between them.

    ``fade_factor`` scales every loss of capacity, to show what the cell model's error would do.
    """
    trials = sorted(trials, key=lambda trial: trial.capacity_mwh)
    banks = [_Bank(storage, fade_factor) for storage in storages]
    renewed = [bank for bank in banks if bank.storage.ageing] or banks
    opening_mwh, days = sum(bank.capacity_mwh for bank in banks), len(trials[0].flows)
    flows = np.array([trial.flows for trial in trials]) * (DAYS_PER_YEAR / days)
    rows = []
    for year in range(1, finance.years + 1):
        replaced_mwh = augmented_mwh = 0.0
        if _is_due(finance.replacement, year, _health(renewed)):
            replaced_mwh = sum(bank.replace() for bank in renewed)
        elif _is_due(finance.augmentation, year, _health(renewed)):
            augmented_mwh = sum(bank.augment() for bank in renewed)
        if year > 1 and _health(renewed) < finance.end_of_life_health:
            break
        capacity_mwh = _run_year(banks, trials)
        weights = _weights(trials, capacity_mwh.sum(axis=1), extend=True)
        earned = np.einsum("td,tdf->df", weights, flows)
        if year > finance.tax_credit_years:
            earned[:, FLOWS.index("revenue")] -= earned[:, FLOWS.index("tax_credit")]
        rows.append((capacity_mwh, earned, augmented_mwh, replaced_mwh))
    return Projection(opening_mwh, *map(np.array, zip(*rows, strict=True)))


def _run_year(banks: Sequence[_Bank], trials: Sequence[Trial]) -> Floats:
    """By day and storage, the capacity."""
    weights = _weights(trials, np.array([sum(bank.capacity_mwh for bank in banks)]))[:, 0]
    paths_mwh = [
        bank.run(np.tensordot(weights, [t.duties[bank.storage.name] for t in trials], 1))
        if bank.storage.ageing
        else np.full(len(trials[0].flows), bank.capacity_mwh)
        for bank in banks
    ]
    return np.column_stack(paths_mwh)


def _weights(trials: Sequence[Trial], capacity_mwh: Floats, extend: bool = False) -> Floats:
    """By trial and capacity. With ``extend``, the outer lines run on beyond the trials."""
    known_mwh = np.array([trial.capacity_mwh for trial in trials])
    weights = np.zeros((len(trials), len(capacity_mwh)))
    if len(trials) == 1:
        return weights + 1
    below = (known_mwh.searchsorted(capacity_mwh) - 1).clip(0, len(trials) - 2)
    share = (capacity_mwh - known_mwh[below]) / np.diff(known_mwh)[below]
    share, columns = share if extend else share.clip(0, 1), np.arange(len(share))
    weights[below, columns], weights[below + 1, columns] = 1 - share, share
    return weights


def _health(banks: Sequence[_Bank]) -> float:
    return sum(bank.capacity_mwh for bank in banks) / sum(b.storage.energy_mwh for b in banks)


def _is_due(renewal: Renewal | None, year: int, health: float) -> bool:
    return bool(renewal and (year in renewal.in_years or health < (renewal.below_health or 0.0)))
