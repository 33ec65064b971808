"""Cases I and III of Krishnamurthy et al. 2018, on ERCOT Houston prices."""

from datetime import date

import numpy as np

from measure import PAPERS_TERMS, site_file
from voltbid import Curve, Desk, Floats, Storage, backtest, days_between
from voltbid_strategies.day_ahead.price_quantity import PriceQuantityOptions, best_curves
from voltbid_strategies.day_ahead.quantities import best_quantities

# The paper's battery: 50 MW / 50 MWh, 10% lost each way, no wear, empty at each midnight.
BATTERY = {"storage.energy_mwh": 50, "storage.wear_cost": 0}
OPTIONS = PriceQuantityOptions(end_soc=0.0)
CASE_ONE_DAY = date(2024, 7, 17)
SECOND_HALF = date(2024, 7, 1), date(2024, 12, 31)


def case_one() -> None:
    """Bid on 10 of 1,000 scenarios, then clear against all of them, over and over."""
    many = {
        "forecast.name": "arima-copula",
        "forecast.scenarios_drawn": 1000,
        "forecast.scenarios": 1000,
    }
    desk = Desk.open(site_file("ercot-houston"), BATTERY | many)
    view = desk.history.as_of(desk.market.clock.day_ahead_gate(CASE_ONE_DAY).at)
    day_ahead, real_time = (
        desk.issuer().latest(view, CASE_ONE_DAY, target).forecast.scenarios
        for target in ("day_ahead", "real_time")
    )
    random = np.random.default_rng(0)
    print(f"Case I, {CASE_ONE_DAY}: mean (standard deviation)")
    for label, pool, test_cases in (
        ("as forecast", day_ahead, 1000),
        # Each of these takes seconds to solve.
        ("hours shuffled apart", random.permuted(day_ahead, axis=0), 30),
    ):
        samples = [random.choice(pool, 10, replace=False) for _ in range(test_cases)]
        for model in ("MILP", "LP"):
            profits = np.array(
                [
                    _expected_profits(
                        desk.site.storage[0], model, sample, pool, real_time.mean(axis=0)
                    )
                    for sample in samples
                ]
            )
            print(f"  {label}, {test_cases} cases, {model}: {_figures(*profits.T)}", flush=True)


def _expected_profits(
    storage: Storage, model: str, sample: Floats, pool: Floats, real_time: Floats
) -> tuple[float, float]:
    if model == "MILP":
        curves = best_curves(storage, sample, np.full(10, 0.1), 1.0, 0.0, OPTIONS, 2)[0]
    else:
        mw = best_quantities(storage, sample.mean(axis=0), 1.0, 0.0, OPTIONS)[0]
        curves = list(map(Curve.fixed, mw))
    awards = np.array([list(map(Curve.mw_at, curves, prices)) for prices in pool.tolist()])
    # The best real-time plan does not depend on the awards, and its profit is linear in price.
    dispatch = best_quantities(storage, real_time, 1.0, 0.0, OPTIONS)[0]
    return (awards * pool).sum(axis=1).mean(), ((dispatch - awards) @ real_time).mean()


def case_three() -> None:
    """Three forecasts, each with both bid models, on the weekdays of half a year."""
    weekdays = [day for day in days_between(*SECOND_HALF) if day.weekday() < 5]
    print(f"Case III, {len(weekdays)} weekdays: daily mean (standard deviation)")
    for case, forecaster in (("a", "historical"), ("b", "arima-copula"), ("c", "recent-days")):
        for model, name in (("MILP", "price-quantity"), ("LP", "schedule")):
            strategy = {"strategy.name": name, "strategy.real_time": "trade", "strategy.end_soc": 0}
            desk = Desk.open(site_file("ercot-houston"), BATTERY | PAPERS_TERMS | strategy)
            result = backtest(desk, *SECOND_HALF, forecaster=forecaster)
            markets = (
                result.daily(column)[name][weekdays].to_numpy()
                for column in ("day_ahead_revenue", "real_time_revenue")
            )
            print(f"  III-{case} {forecaster}, {model}: {_figures(*markets)}", flush=True)


def _figures(day_ahead: Floats, real_time: Floats) -> str:
    columns = {"day-ahead": day_ahead, "real-time": real_time, "total": day_ahead + real_time}
    return "; ".join(f"{name} {v.mean():,.0f} ({v.std():,.0f})" for name, v in columns.items())


if __name__ == "__main__":
    case_one()
    case_three()
