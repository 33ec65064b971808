"""Germany's reserve and intraday prices, named as the engine knows them, and checked."""

from collections.abc import Callable, Mapping
from datetime import date

import numpy as np

from voltbid import (
    ENERGY,
    Floats,
    InputError,
    Intervals,
    MarketClock,
    Series,
    days_between,
    published_series,
)
from voltbid_adapters.markets.germany.rules import AFRR_DOWN, AFRR_UP, FCR

_HOUR_S = 3600
_WINDOW_HOURS, _FEWEST_HOURS = 28 * 24, 7 * 24
# Of four weeks' median. In 2023 and 2024, FCR never passed EUR 24 an hour, or 1.2 times aFRR's
# two marginal prices together.
_HIGH_FCR, _IMPLAUSIBLE_FCR, _HIGH_RATIO = 30.0, 60.0, 1.2


def german_series(
    given: Mapping[str, Series], clock: MarketClock, warn: Callable[[str], None], checks_unit: bool
) -> dict[str, Series]:
    """``reserve:PRODUCT`` holds the marginal price, and ``average:PRODUCT`` the mean one paid."""
    series, sellers = dict(given), {p: a.name for a in clock.auctions.values() for p in a.products}
    for product in sorted({AFRR_UP, AFRR_DOWN} & sellers.keys()):
        series |= _afrr_series(series, product, sellers[product], clock)
    if FCR in sellers:
        series |= _fcr_series(series, sellers[FCR], clock, checks_unit)
    for name, auction in clock.auctions.items():
        if (key := auction.price_series(ENERGY)) in series and key == f"intraday:{name}":
            series[key] = _whole_auctions(series[key], name, clock, warn)
    return series


def _afrr_series(
    series: dict[str, Series], product: str, auction: str, clock: MarketClock
) -> dict[str, Series]:
    """Takes the product's columns out of ``series``."""
    marginal, average, bare = (
        series.pop(f"reserve:{product}{suffix}", None) for suffix in ("_marginal", "_average", "")
    )
    if doubtful := bare or (average if marginal is None else None):
        raise InputError(
            f"{doubtful.origin}: aFRR needs its marginal price, in a column named "
            f"{product}_marginal, since an offer wins at or below that and not the average. "
            f"Add it from regelleistung.net's results, and name the average {product}_average."
        )
    if marginal and average:
        hours = _hours_of(marginal)
        if np.count_nonzero(average.on(hours) > marginal.on(hours) + 0.011) > hours.size / 2:
            raise InputError(
                f"{marginal.origin}: the marginal price is mostly below the average, which cannot "
                "be. Are the two columns swapped?"
            )
    return {
        f"{kind}:{product}": _republished(each, each.published_on(_hours_of(each)), auction, clock)
        for kind, each in (("reserve", marginal), ("average", average))
        if each
    }


def _fcr_series(
    series: dict[str, Series], auction: str, clock: MarketClock, checks_unit: bool
) -> dict[str, Series]:
    """Takes FCR's column out of ``series``."""
    units = ("", "_per_hour", "_per_block")
    found = {unit: each for unit in units if (each := series.pop(f"reserve:{FCR}{unit}", None))}
    if len(found) > 1:
        origins = " and ".join(each.origin for each in found.values())
        raise InputError(f"{origins} each hold FCR prices. Keep one.")
    for unit, fcr in found.items():
        hours = _hours_of(fcr)
        prices = fcr.published_on(hours)
        if unit == "_per_block":
            for day in _days_of(fcr, clock):
                for start, end in clock.periods(clock.auction_gate(auction, day)):
                    prices[hours.span(start, end)] /= (end - start) / _HOUR_S
        elif checks_unit and not unit:
            _check_unit(fcr, series, clock)
        return {f"reserve:{FCR}": _republished(fcr, prices, auction, clock)}
    return {}


def _check_unit(fcr: Series, series: Mapping[str, Series], clock: MarketClock) -> None:
    hours = _hours_of(fcr)
    afrr = [series.get(f"reserve:{name}") for name in (AFRR_UP, AFRR_DOWN)]
    rival = sum((each.on(hours) for each in afrr if each), np.zeros(hours.size))
    prices = fcr.on(hours)
    for window in np.array_split(np.arange(hours.size), max(hours.size // _WINDOW_HOURS, 1)):
        if (known := window[~np.isnan(prices[window])]).size < _FEWEST_HOURS:
            continue
        usual, usual_rival = np.median(prices[known]), np.median(np.nan_to_num(rival[known]))
        if usual > min(max(_HIGH_FCR, _HIGH_RATIO * usual_rival), _IMPLAUSIBLE_FCR):
            raise InputError(
                f"{fcr.origin}: FCR is read per MW and hour, but from "
                f"{clock.day_of(hours.start + int(known[0]) * _HOUR_S)} it is about {usual:.0f}, "
                "which looks like a price per 4-hour block. That would make its revenue four times "
                "too high. Name the column fcr_per_block, or fcr_per_hour if it is right as it is. "
                'For the platform\'s own workbooks, add "scale" to silence under [checks].'
            )


def _whole_auctions(
    series: Series, auction: str, clock: MarketClock, warn: Callable[[str], None]
) -> Series:
    """An auction clears all its contracts or none, so one that lacks any price was cancelled."""
    days = _days_of(series, clock)
    grid = clock.day_ahead_intervals(days[0], days[-1]).with_step(series.step_s)
    given, prices, cancelled = series.published_on(grid), np.full(grid.size, np.nan), []
    for day in days:
        span = grid.span(*clock.auction_gate(auction, day).intervals.bounds)
        if np.isnan(given[span]).any():
            cancelled.append(day)
        else:
            prices[span] = given[span]
    if cancelled:
        warn(
            f"{series.origin}: prices are missing on {len(cancelled):,} days (first: "
            f"{cancelled[0]}). The auction counts as cancelled then, and its bids win nothing."
        )
    return published_series(series.origin, clock, grid, prices, "results", auction)


def _republished(series: Series, prices: Floats, auction: str, clock: MarketClock) -> Series:
    return published_series(series.origin, clock, _hours_of(series), prices, "results", auction)


def _hours_of(series: Series) -> Intervals:
    return Intervals(series.start, series.end + -series.end % _HOUR_S, _HOUR_S)


def _days_of(series: Series, clock: MarketClock) -> list[date]:
    return days_between(clock.day_of(series.start), clock.day_of(max(series.end - 1, series.start)))
