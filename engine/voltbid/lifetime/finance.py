"""Yearly cash flows before tax, and the figures that sum them up. Cash moves at each year's end."""

from typing import Any

import numpy as np
import pandas as pd

from voltbid.arrays import Floats
from voltbid.lifetime.projection import Projection
from voltbid.lifetime.trials import FLOWS
from voltbid.site.lifetime import Finance, Renewal

INCOMES = ("revenue", "investment_credit")
OUTLAYS = (
    "capital_cost",
    "fixed_cost",
    "variable_cost",
    "augmentation_cost",
    "replacement_cost",
    "end_of_life_cost",
)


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
