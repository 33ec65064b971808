"""The history of a simulated market: its inputs, and the prices it has without the site.

Years of these are wanted whenever a site is opened, so they come from merit orders, not LPs.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from voltbid import Floats, InputError, Intervals, MarketClock, Series, format_utc, published_series
from voltbid_adapters.stack_market.clearing import LAST_MW
from voltbid_adapters.stack_market.rules import DOWN, UP, GeneratorOffer, StackRules


def stack_series(
    rules: StackRules, clock: MarketClock, read: Mapping[str, Series], place: str
) -> dict[str, Series]:
    """Raises ``InputError`` if the other participants cannot meet demand or a requirement."""
    demand = read["stack:demand"]
    grid = Intervals(demand.start, demand.end, clock.day_ahead_step_s)
    fine = grid.with_step(clock.real_time_step_s)

    def given_mw(name: str, intervals: Intervals, default_mw: Floats | float) -> Floats:
        if f"stack:{name}" not in read:
            return np.zeros(intervals.size) + default_mw
        series = read[f"stack:{name}"]
        for index in np.flatnonzero((series.values < 0) & ~series.filled)[:1].tolist():
            at = format_utc(series.start + index * series.step_s)
            raise InputError(f"{series.origin}: the MW at {at} is negative. Correct that row.")
        return series.published_on(intervals)

    demand_mw, forecast_mw = given_mw("demand", grid, 0.0), given_mw("wind_forecast", grid, 0.0)
    usual_mw = rules.reserve_share_of_demand * demand_mw + rules.reserve_share_of_wind * forecast_mw
    required_mw = {side: given_mw(f"{side}_requirement", grid, usual_mw) for side in (UP, DOWN)}
    wind_mw = given_mw("wind", fine, 0.0)
    if np.isnan(demand_mw + forecast_mw + sum(required_mw.values())).all():
        raise InputError(f"{place}: its data files have no interval in common. Check their dates.")

    energy = [(rules.wind_price, forecast_mw), *_pairs([g.energy for g in rules.generators])]
    _check_supply(energy, demand_mw, grid, f"{place}: demand")
    day_ahead = {"day_ahead": _merit_order(energy, demand_mw, rules.price_floor)[0]}
    reserved_mw = {}
    for side, mw in required_mw.items():
        offers = _pairs([getattr(generator, side) for generator in rules.generators])
        _check_supply(offers, mw, grid, f"{place}: the {side} reserve requirement")
        day_ahead[f"reserve:{side}"], reserved_mw[side] = _merit_order(offers, mw, 0.0)
    real_time = _real_time_prices(rules, forecast_mw, wind_mw, reserved_mw)

    known = {f"stack:{side}_requirement": mw for side, mw in required_mw.items()}
    known["stack:wind_forecast"] = forecast_mw
    metered = {"stack:wind": wind_mw, "real_time": real_time}
    return (
        {n: published_series(place, clock, grid, v, "gate") for n, v in known.items()}
        | {n: published_series(place, clock, grid, v, "results") for n, v in day_ahead.items()}
        | {n: published_series(place, clock, fine, v, "interval end") for n, v in metered.items()}
    )


_Offers = Sequence[tuple[float, Floats | float]]


def _pairs(offers: Sequence[GeneratorOffer]) -> _Offers:
    return [(offer.price, offer.mw) for offer in offers]


def _check_supply(offers: _Offers, wanted_mw: Floats, grid: Intervals, subject: str) -> None:
    offered_mw = np.zeros(grid.size) + sum(mw for _, mw in offers)
    short = np.flatnonzero(wanted_mw > offered_mw + LAST_MW)
    if short.size:
        first = short[0]
        raise InputError(
            f"{subject} is {wanted_mw[first]:g} MW in the interval from "
            f"{format_utc(int(grid.starts[first]))}, but the other participants offer "
            f"{offered_mw[first]:g} MW ({short.size} intervals fall short). "
            "Add a generator, or lower demand_scale or the requirement."
        )


def _merit_order(offers: _Offers, wanted_mw: Floats, floor: float) -> tuple[Floats, Floats]:
    """The price of the last MW in each interval, and a row of cleared MW for each offer."""
    prices, left_mw = np.full(len(wanted_mw), floor, dtype=np.float64), wanted_mw
    cleared_mw = np.zeros((len(offers), len(wanted_mw)))
    for index in sorted(range(len(offers)), key=lambda index: offers[index][0]):
        price, mw = offers[index]
        prices[left_mw > LAST_MW] = price
        cleared_mw[index] = np.minimum(left_mw, mw)
        left_mw = left_mw - cleared_mw[index]
    return np.where(np.isnan(left_mw), np.nan, prices), cleared_mw


def _real_time_prices(
    rules: StackRules, forecast_mw: Floats, wind_mw: Floats, reserved_mw: Mapping[str, Floats]
) -> Floats:
    """Starting with all wind spilt and all down reserve called turns every bid into an offer."""
    repeats = len(wind_mw) // len(forecast_mw)
    up_mw, down_mw = (reserved_mw[side].repeat(repeats, axis=1) for side in (UP, DOWN))
    offers = [
        (rules.wind_price, wind_mw),
        *zip([each.energy.price for each in rules.generators], up_mw + down_mw, strict=True),
        *_pairs([each.real_time for each in rules.generators]),
        (rules.balancing_cap, np.inf),
    ]
    wanted_mw = forecast_mw.repeat(repeats) + down_mw.sum(axis=0)
    return _merit_order(offers, wanted_mw, rules.price_floor)[0]
