"""Awards as a results file states them, checked against the site and the day."""

import math
from collections.abc import Iterable, Mapping
from datetime import date
from typing import NamedTuple, NoReturn

import numpy as np

from voltbid.arrays import Floats
from voltbid.errors import InputError
from voltbid.intervals import MINUTE_S, Intervals, format_utc
from voltbid.market.awards import Awards
from voltbid.market.bids import ENERGY
from voltbid.market.clock import MarketClock
from voltbid.market.day_tables import as_named
from voltbid.market.rules import ReserveProduct
from voltbid.settings import suggest
from voltbid.site.model import Site

_TOLERANCE_MW = 1e-6


class AwardRow(NamedTuple):
    """One award, for one or more whole day-ahead intervals. Positive MW goes to the grid."""

    place: str
    """The file and line, for messages."""
    start: int
    end: int
    resource: str
    product: str
    mw: float
    price: float | None = None


def collect_awards(
    rows: Iterable[AwardRow],
    day: date,
    site: Site,
    clock: MarketClock,
    products: Mapping[str, ReserveProduct],
) -> Awards:
    """The day's awards. A row that cannot be one of them is an ``InputError``."""
    intervals = clock.day_ahead_intervals(day)
    mw: dict[tuple[str, str], Floats] = {}
    prices: dict[str, Floats] = {}
    places: dict[tuple[str, str, int], str] = {}
    for row in rows:
        row = row._replace(
            resource=as_named(row.resource, site.resource_names),
            product=as_named(row.product, (ENERGY, *products)),
        )
        _check_names(row, site, products)
        _check_times(row, day, clock)
        _check_rating(row, site)
        for start in range(row.start, row.end, intervals.step_s):
            if (key := (row.resource, row.product, start)) in places:
                _refuse(
                    row,
                    f"{row.resource} already has an award of {row.product} at {format_utc(start)} "
                    f"({places[key]}). Keep one, with the total MW.",
                )
            places[key] = row.place
        span = slice(intervals.position_of(row.start), intervals.position_of(row.end))
        mw.setdefault((row.resource, row.product), np.zeros(intervals.size))[span] = row.mw
        if row.price is not None:
            _state_price(row, prices.setdefault(row.product, _unstated(intervals))[span])
    return Awards(day, intervals, mw, prices)


def rating_mw(site: Site, resource: str) -> tuple[float, float]:
    """A resource's lowest and highest output. A load has no rating, and only takes."""
    ratings = {s.name: (-s.max_charge_mw, s.max_discharge_mw) for s in site.storage}
    ratings |= {plant.name: (0.0, plant.power_mw) for plant in site.renewable}
    return ratings.get(resource, (-math.inf, 0.0))


def _check_names(row: AwardRow, site: Site, products: Mapping[str, ReserveProduct]) -> None:
    if row.resource not in site.resource_names:
        cure = suggest(row.resource, site.resource_names)
        _refuse(row, f"{site.path} has no resource {row.resource!r}. {cure}")
    if row.product == ENERGY:
        return
    if row.product not in products:
        cure = suggest(row.product, [ENERGY, *products])
        _refuse(row, f"market {site.market.name!r} has no product {row.product!r}. {cure}")
    if all(storage.name != row.resource for storage in site.storage):
        _refuse(row, f"only a storage can hold {row.product}. Check the resource's name.")


def _check_times(row: AwardRow, day: date, clock: MarketClock) -> None:
    first, end, step_s = clock.day_ahead_intervals(day)
    span = f"{format_utc(row.start)} to {format_utc(row.end)}"
    if row.end <= row.start:
        _refuse(row, f"the award from {span} does not end after it starts. Correct its times.")
    if not first <= row.start < row.end <= end:
        other_day = clock.day_of(row.start if row.start < first else row.end - 1)
        _refuse(
            row,
            f"this award is for {other_day}, not {day}, which runs from {format_utc(first)} to "
            f"{format_utc(end)}. Give a file of that one day's awards.",
        )
    if (row.start - first) % step_s or (row.end - first) % step_s:
        _refuse(
            row,
            f"{span} is off the market's {step_s // MINUTE_S}-minute intervals. "
            "Correct its times, or set day_ahead_minutes under [market].",
        )


def _check_rating(row: AwardRow, site: Site) -> None:
    low_mw, high_mw = rating_mw(site, row.resource)
    if row.product != ENERGY:
        low_mw, high_mw = 0.0, high_mw - low_mw
    if not (math.isfinite(row.mw) and low_mw - _TOLERANCE_MW <= row.mw <= high_mw + _TOLERANCE_MW):
        _refuse(
            row,
            f"{row.mw:g} MW of {row.product} is beyond what {row.resource} can give "
            f"({low_mw:g} to {high_mw:g} MW). Correct the award, or the rating in {site.path}.",
        )


def _unstated(intervals: Intervals) -> Floats:
    return np.full(intervals.size, np.nan)


def _state_price(row: AwardRow, prices: Floats) -> None:
    for other in prices[~np.isnan(prices) & (prices != row.price)][:1]:
        _refuse(
            row,
            f"{row.product} is priced at {row.price:g} here, and at {other:g} for another "
            "resource. A site has one price. Correct it, or leave it out to use the published one.",
        )
    prices[:] = row.price


def _refuse(row: AwardRow, problem: str) -> NoReturn:
    raise InputError(f"{row.place}: {problem}")
