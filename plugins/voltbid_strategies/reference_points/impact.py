"""Profit against the MW offered, for a storage that moves the price (Liu 2022, 4.5)."""

from collections.abc import Iterable, Mapping

import pandas as pd

from voltbid import Floats, Impact, InputError, Site
from voltbid_strategies.reference_points.planning import only_storage, plan
from voltbid_strategies.shared.colocated.rewards import Payoff


def profit_by_offer(
    site: Site,
    prices: Floats,
    output_mw: Mapping[str, Floats],
    hours: float,
    offers_mw: Iterable[float],
    *,
    constant_impact: bool = False,
) -> pd.DataFrame:
    """A row for each offer, with perfect foresight.

    The site's impact is that of offering the storage's whole rating. As in Liu, it grows in
    proportion to the offer, unless it is ``constant_impact``.
    """
    storage, rows = only_storage(site), []
    if site.impact is None:
        raise InputError(
            f"{site.path}: the impact study needs to know how the site moves the price. Add an "
            "[impact] table, or try --set impact.proportional=0.002."
        )
    for offer_mw in offers_mw:
        share = offer_mw / storage.max_discharge_mw
        offered = storage.replace(
            discharge_power_mw=offer_mw, charge_power_mw=storage.max_charge_mw * share
        )
        impact = site.impact if constant_impact else _scaled(site.impact, share)
        maker = site.model_copy(update={"storage": (offered,), "impact": impact})
        profit = plan(maker, prices, output_mw, hours=hours).profit
        unaware = plan(maker.model_copy(update={"impact": None}), prices, output_mw, hours=hours)
        paid = unaware.profit_as(Payoff(maker, impact))
        rows.append(
            {
                "offered_mw": float(offer_mw),
                "profit": profit,
                "price_taker_expects": unaware.profit,
                "price_taker_earns": paid,
                "cost_of_ignoring": profit - paid,
            }
        )
    return pd.DataFrame(rows)


def _scaled(impact: Impact, share: float) -> Impact:
    if impact.merit_order:
        return Impact(merit_order=tuple((mw / share, price) for mw, price in impact.merit_order))
    if impact.slope is not None:
        return Impact(slope=impact.slope * share)
    return Impact(proportional=(impact.proportional or 0.0) * share)
