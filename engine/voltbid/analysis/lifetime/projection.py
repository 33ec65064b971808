"""A history carried through a project's years: its capacity, its days and its cash flows.

Cash flows are before tax, and cash moves at each year's end.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from voltbid.analysis.lifetime.trials import FLOWS, Trial
from voltbid.arrays import Floats
from voltbid.physics.ageing import DAYS_PER_YEAR, Age, Duty
from voltbid.physics.life import cells_of
from voltbid.site.lifetime import Finance, Renewal
from voltbid.site.storage import Storage

INCOMES = ("revenue", "investment_credit")
OUTLAYS = (
    "capital_cost",
    "fixed_cost",
    "variable_cost",
    "augmentation_cost",
    "replacement_cost",
    "end_of_life_cost",
)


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


def years_table(finance: Finance, projection: Projection) -> pd.DataFrame:
    """The content of ``years.csv``. Money is rounded to cents, and ``cash_flow`` is its sum."""
    year = np.arange(projection.years + 1)
    flows = dict(zip(FLOWS, _with_year_0(projection.flows.sum(axis=1)).T, strict=True))
    capacity_mwh, inflated = projection.capacity_mwh.sum(axis=2), (1 + finance.inflation) ** year
    prices = _with_year_0(revenue_multiples(finance, projection.years)) * inflated

    def renewal_cost(renewal: Renewal | None, mwh: Floats) -> Floats:
        per_mwh = renewal.cost_per_mwh * (1 + renewal.cost_trend) ** year if renewal else 0.0
        return np.asarray(_with_year_0(mwh) * per_mwh * inflated)

    columns = {
        "capacity_mwh": _with_year_0(capacity_mwh.mean(axis=1), projection.opening_mwh),
        "closing_capacity_mwh": _with_year_0(capacity_mwh[:, -1], projection.opening_mwh),
        "added_mwh": _with_year_0(projection.augmented_mwh + projection.replaced_mwh),
        "discharged_mwh": flows["discharged_mwh"],
        "charging_cost": flows["charging_cost"] * prices,
        "wear_cost": flows["wear_cost"],
        "revenue": flows["revenue"] * prices,
        "investment_credit": (year == 1) * finance.investment_credit * finance.capital_cost,
        "capital_cost": (year == 0) * finance.capital_cost,
        "fixed_cost": (year > 0) * finance.fixed_cost_per_year * inflated,
        "variable_cost": flows["discharged_mwh"] * finance.variable_cost_per_mwh * inflated,
        "augmentation_cost": renewal_cost(finance.augmentation, projection.augmented_mwh),
        "replacement_cost": renewal_cost(finance.replacement, projection.replaced_mwh),
        "end_of_life_cost": (year == year[-1]) * finance.end_of_life_cost * inflated,
    }
    table = pd.DataFrame(columns, pd.Index(year, name="year"))
    table = table.round({key: 4 if key.endswith("_mwh") else 2 for key in columns})
    cash = (table[list(INCOMES)].sum(axis=1) - table[list(OUTLAYS)].sum(axis=1)).round(2)
    discounted = (cash * discount_factors(finance.discount_rate, len(year))).round(2)
    # Adding zero turns -0.0 into 0.0.
    return table.assign(cash_flow=cash, discounted_cash_flow=discounted) + 0.0


def revenue_multiples(finance: Finance, years: int) -> Floats:
    """Each year's prices as a multiple of the history's, from year 1 and before inflation."""
    after_first = np.arange(years)
    if finance.revenue_path:
        return np.array(finance.revenue_path).take(after_first, mode="clip")
    return np.asarray((1 + finance.revenue_trend) ** after_first)


def discount_factors(rate: float, count: int) -> Floats:
    return np.asarray((1.0 + rate) ** -np.arange(count))


def npv(rate: float, cash_flows: Any) -> float:
    """The net present value of cash flows from year 0."""
    return float(np.asarray(cash_flows) @ discount_factors(rate, len(cash_flows)))


def rates_of_return(cash_flows: Any) -> list[float]:
    """Every rate above -100% at which the NPV is zero, the nearest to zero first."""
    roots = np.roots(np.asarray(cash_flows)[::-1])
    factors = roots[(roots.imag == 0) & (roots.real > 0)].real
    return sorted((1 / factors - 1).tolist(), key=abs)


def payback_years(cash_flows: Any) -> float | None:
    """When the running total has turned positive for good, with cash spread through each year."""
    totals = np.cumsum(np.asarray(cash_flows))
    if totals[-1] < 0:
        return None
    if not (owing := np.flatnonzero(totals < 0)).size:
        return 0.0
    last = owing[-1]
    return float(last + totals[last] / (totals[last] - totals[last + 1]))


def levelised_cost(finance: Finance, years: pd.DataFrame) -> float | None:
    """The price for each MWh discharged, in the money of year 0, that just pays for everything."""
    costs = years[[*OUTLAYS, "charging_cost"]].sum(axis=1) - years["investment_credit"]
    inflated = (1 + finance.inflation) ** np.arange(len(years))
    mwh = npv(finance.discount_rate, years["discharged_mwh"] * inflated)
    return npv(finance.discount_rate, costs) / mwh if mwh > 0 else None


def _with_year_0(values: Floats, first: float = 0.0) -> Floats:
    return np.insert(values, 0, first, axis=0)
