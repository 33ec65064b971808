"""Awards as a results file states them, checked against the site and the day."""

import math
from collections.abc import Iterable, Mapping
from datetime import date
from typing import NamedTuple, NoReturn

import numpy as np

from voltbid.data.readers.choosing import listing
from voltbid.data.readers.misreads import doubts_among, like_placeholders, misread
from voltbid.errors import InputError
from voltbid.exchange.day_tables import as_named
from voltbid.intervals import MINUTE_S, format_utc
from voltbid.market.awards import Award, Awards
from voltbid.market.clock import Gate, MarketClock
from voltbid.market.rules import ReserveProduct
from voltbid.market.stages import DAY_AHEAD, ENERGY, Auction
from voltbid.settings import suggest
from voltbid.site.model import Site
from voltbid.tables.findings import report_finding

_TOLERANCE_MW = 1e-6


class AwardRow(NamedTuple):
    """One award, for one or more whole periods of its auction. Positive MW goes to the grid."""

    place: str
    """The file and line, for messages."""
    start: int
    """When the award starts, in UTC seconds."""
    end: int
    """When it ends, in UTC seconds."""
    resource: str
    """The name of the storage, plant or load."""
    product: str
    """Energy from an auction other than the day-ahead one is written as ``AUCTION:energy``."""
    mw: float
    """The MW that were sold. A purchase is negative."""
    price: float | None = None
    """Per MWh, or per MW and hour for a reserve. None stands for the published price."""


def collect_awards(
    rows: Iterable[AwardRow],
    day: date,
    site: Site,
    clock: MarketClock,
    products: Mapping[str, ReserveProduct],
) -> Awards:
    """The day's awards. A row that cannot be one of them is an ``InputError``.

    Awards are facts, so one beyond the owner's limits is taken, and those of the participant's
    other resources are left out. Each of the two is reported as a finding.
    """
    entries: list[Award] = []
    places: dict[tuple[object, ...], str] = {}
    cleared_at: dict[tuple[str, str, int], float | None] = {}
    beyond_limits: list[AwardRow] = []
    rows = _own_rows(rows, site)
    _refuse_placeholders(rows, site, clock.rules.currency)
    for row in rows:
        auction, row = _auction_of(row, site, clock, products)
        if not _is_within_limits(row, site, clock.follows_energy(auction.name)):
            beyond_limits.append(row)
        is_as_bid = auction.pricing == "as-bid"
        if is_as_bid and row.mw and row.price is None:
            _refuse(row, f"{auction.name} pays each offer its own price. Add the price.")
        for start, end in _periods_of(row, clock.auction_gate(auction.name, day), clock):
            award = Award(auction.name, row.resource, row.product, start, end, row.mw, row.price)
            if (key := (*award[:4], row.price if is_as_bid else None)) in places:
                _refuse(
                    row,
                    f"{row.resource} already has an award of {row.product} at {format_utc(start)} "
                    f"({places[key]}). Keep one, with the total MW.",
                )
            places[key] = row.place
            entries.append(award)
            period = auction.name, row.product, start
            is_cleared = row.price is not None and not is_as_bid
            if is_cleared and (other := cleared_at.setdefault(period, row.price)) != row.price:
                _refuse(
                    row,
                    f"{row.product} is priced at {row.price:g} here, and at {other:g} for another "
                    "resource. A site has one price. Correct it, or leave it out to use the "
                    "published one.",
                )
    for first in beyond_limits[:1] if "beyond-limits" not in site.checks.silence else ():
        more = f", as are {len(beyond_limits) - 1} more awards" * (len(beyond_limits) > 1)
        report_finding(
            "beyond-limits",
            first.place,
            f"{first.mw:g} MW of {first.product} for {first.resource} is beyond [limits] in "
            f"{site.path}{more}",
            "The award stands, and what the limits hold back is settled in real time. "
            "Raise them to deliver it.",
        )
    priced = (
        e._replace(price=cleared_at.get((e.auction, e.product, e.start), e.price)) for e in entries
    )
    return Awards.of(day, clock.award_intervals(day), priced)


def rating_mw(
    site: Site, resource: str, is_change: bool = False, as_built: bool = False
) -> tuple[float, float]:
    """A resource's lowest and highest output, or else the most by which that can change.

    It is within the owner's limits, unless ``as_built``. A load has no rating, and only takes.
    """
    storages = site.storage_as_built if as_built else site.storage
    ratings = {s.name: (-s.max_charge_mw, s.max_discharge_mw) for s in storages}
    ratings |= {plant.name: (0.0, plant.power_mw) for plant in site.renewable}
    low_mw, high_mw = ratings.get(resource, (-math.inf, 0.0))
    return (low_mw - high_mw, high_mw - low_mw) if is_change else (low_mw, high_mw)


def _own_rows(rows: Iterable[AwardRow], site: Site) -> list[AwardRow]:
    own: list[AwardRow] = []
    others: dict[str, AwardRow] = {}
    for row in rows:
        resource = as_named(row.resource, site.resource_names)
        if resource in site.resource_names:
            own.append(row._replace(resource=resource))
        elif not resource.strip():
            _refuse(row, f"the award names no resource. {suggest('', site.resource_names)}")
        else:
            others.setdefault(resource, row)
    if not others or "other-resources" in site.checks.silence:
        return own
    first = next(iter(others.values()))
    if not own:
        _refuse(
            first,
            f"{site.path} has no resource {first.resource!r}, and no award here is the site's. "
            f"{suggest(first.resource, site.resource_names)} If the site was awarded nothing, "
            'add "other-resources" to silence under [checks].',
        )
    report_finding(
        "other-resources",
        first.place,
        f"the awards of {listing(others)} are left out, since {site.path} has no such resource",
        f"If one is the site's, spell it as the site does: {', '.join(site.resource_names)}.",
    )
    return own


def _refuse_placeholders(rows: list[AwardRow], site: Site, currency: str) -> None:
    won = [row for row in rows if row.mw]
    prices = np.array([row.price or 0.0 for row in won])
    for index in np.flatnonzero(like_placeholders(prices, currency))[:1]:
        problem = f"the price {won[index].price:.10g} looks like a placeholder"
        cure = "Leave the cell empty to use the published price."
        doubts_among([misread("placeholder", won[index].place, problem, cure)], site.checks.silence)


def _auction_of(
    row: AwardRow, site: Site, clock: MarketClock, products: Mapping[str, ReserveProduct]
) -> tuple[Auction, AwardRow]:
    """The row's auction, and the row with its names spelt as the site and the market do."""
    named, _, product = (
        ("", "", row.product) if row.product in products else row.product.rpartition(":")
    )
    row = row._replace(product=as_named(product, (ENERGY, *products)))
    if row.product not in (ENERGY, *products):
        cure = suggest(row.product, [ENERGY, *products])
        _refuse(row, f"market {site.market.name!r} has no product {row.product!r}. {cure}")
    if row.product != ENERGY and all(storage.name != row.resource for storage in site.storage):
        _refuse(row, f"only a storage can hold {row.product}. Check the resource's name.")
    sellers = [name for name, auction in clock.auctions.items() if row.product in auction.products]
    if not sellers:
        _refuse(row, f"no auction of this market sells {row.product}. Remove the row.")
    name = as_named(named, sellers) or (DAY_AHEAD if DAY_AHEAD in sellers else sellers[0])
    if name not in sellers:
        _refuse(row, f"no auction named {name!r} sells {row.product}. {suggest(name, sellers)}")
    return clock.auctions[name], row


def _periods_of(row: AwardRow, gate: Gate, clock: MarketClock) -> list[tuple[int, int]]:
    day = gate.day
    first, end = clock.day_ahead_intervals(day).bounds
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
    periods = [each for each in clock.periods(gate) if row.start <= each[0] < row.end]
    is_whole = periods and (periods[0][0], periods[-1][1]) == (row.start, row.end)
    if not is_whole and gate.stage != DAY_AHEAD:
        _refuse(row, f"{span} is not made of whole periods of {gate.stage}. Correct its times.")
    if not is_whole:
        _refuse(
            row,
            f"{span} is off the market's {gate.intervals.step_s // MINUTE_S}-minute intervals. "
            "Correct its times, or set day_ahead_minutes under [market].",
        )
    return periods


def _is_within_limits(row: AwardRow, site: Site, follows_energy: bool) -> bool:
    """An award beyond the resource as it was built is a misread, and is refused."""
    for as_built in (False, True):
        low_mw, high_mw = rating_mw(
            site, row.resource, follows_energy or row.product != ENERGY, as_built
        )
        low_mw = low_mw if row.product == ENERGY else 0.0
        if math.isfinite(row.mw) and low_mw - _TOLERANCE_MW <= row.mw <= high_mw + _TOLERANCE_MW:
            return not as_built
    raise InputError(
        f"{row.place}: {row.mw:g} MW of {row.product} is beyond what {row.resource} can give "
        f"({low_mw:g} to {high_mw:g} MW). Correct the award, or the rating in {site.path}.",
    )


def _refuse(row: AwardRow, problem: str) -> NoReturn:
    raise InputError(f"{row.place}: {problem}")
