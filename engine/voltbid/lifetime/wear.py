"""The wear cost at which a project is worth most."""

from collections.abc import Mapping, Sequence

import pandas as pd

from voltbid.errors import InputError
from voltbid.lifetime.appraisal import Appraisal, appraise
from voltbid.lifetime.finance import npv, rates_of_return
from voltbid.lifetime.trials import TrialRunner
from voltbid.site.model import Site

_FIRST_COSTS = (0.0, 10.0, 20.0, 40.0)
_MOST_DOUBLINGS = 6
# A backtest's own noise, as a share of the present value of revenue.
NOISE = 0.005


def search_wear(runner: TrialRunner, costs: Sequence[float] = ()) -> dict[float, Appraisal]:
    """The project at each wear cost that was tried, from the lowest. The site's own is one.

    Without ``costs``, it doubles the highest while that is about the best, and then halves the gaps
    on both sides of the best.
    """
    site, tried = runner.desk.site, dict[float, Appraisal]()
    if not (any(s.ageing for s in site.storage) or costs):
        raise InputError(
            f"{site.path}: no storage ages, so cycling costs no capacity. Add [storage.ageing]."
        )

    def attempt(wanted: Sequence[float | None]) -> None:
        new = sorted({cost for cost in wanted if cost is not None} - set(tried))
        tried.update(zip(new, appraise(runner, new, most_trials=2), strict=True))

    attempt([*(costs or _FIRST_COSTS), own_wear_cost(site)])
    if not costs:
        for _ in range(_MOST_DOUBLINGS):
            # A level stretch may end in a rise, so it goes on until the NPV clearly falls.
            if max(tried) in near_best(tried):
                attempt([2 * max(tried)])
        order = sorted(tried)
        place = order.index(best := best_cost(tried))
        attempt([(best + other) / 2 for other in order[max(place - 1, 0) : place + 2]])
    return dict(sorted(tried.items()))


def own_wear_cost(site: Site) -> float | None:
    """None where the storages' differ."""
    first, *others = {storage.wear_cost for storage in site.storage}
    return None if others else first


def best_cost(tried: Mapping[float, Appraisal]) -> float:
    """Of those that tie, the site's own, or else the lowest."""
    return max(
        sorted(tried),
        key=lambda cost: (round(tried[cost].npv), cost == own_wear_cost(tried[cost].site)),
    )


def near_best(tried: Mapping[float, Appraisal]) -> list[float]:
    """The costs that one history cannot tell from the best."""
    best = tried[best_cost(tried)]
    margin = NOISE * abs(npv(best.finance.discount_rate, best.years["revenue"]))
    return [cost for cost, each in tried.items() if each.npv >= best.npv - margin]


def wear_table(tried: Mapping[float, Appraisal]) -> pd.DataFrame:
    """The content of ``wear.csv``."""
    rows = {}
    for cost, each in tried.items():
        cycle_mwh = sum(s.usable_mwh * s.discharge_efficiency for s in each.site.storage)
        first, last = each.years.iloc[1], each.years.iloc[-1]
        rows[cost] = {
            "npv": round(each.npv, 2),
            "irr": next(iter(rates_of_return(each.years["cash_flow"])), float("nan")),
            "first_year_revenue": first["revenue"],
            "first_year_cycles": round(first["discharged_mwh"] / cycle_mwh, 2),
            "closing_capacity_mwh": last["closing_capacity_mwh"],
            "added_mwh": round(each.years["added_mwh"].sum(), 4),
            "years": each.projection.years,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("wear_cost")
