"""Fixing a day's price bands, and keeping them in the position."""

import math
from collections.abc import Sequence
from datetime import date
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from voltbid.arrays import Floats
from voltbid.bidding.context import Context, once_at, position_at
from voltbid.bidding.position import ENGINE_KEY, Position
from voltbid.data.history import REAL_TIME_RESERVE
from voltbid.errors import InputError, InvalidBidError
from voltbid.exchange.day_tables import names_in, numbers_in, times_in
from voltbid.exchange.market import Market
from voltbid.intervals import DAY_S, format_utc
from voltbid.market.bands import DayBands, PriceBands, ladder, placed
from voltbid.market.clock import ONE_DAY
from voltbid.market.stages import BANDS, ENERGY
from voltbid.output import csv_bytes
from voltbid.tables.document import read_table

FIXED_BANDS = f"{ENGINE_KEY}bands"
"""Their key in a position's memory, with which the daemon stores them and takes them back."""
_RECENT_DAYS = 14
# In stress prices. Any lower, and a long spike's first prices take the charge. Chosen on 2024.
_SPIKE_BAND = 1.5


def bands_at(market: Market, context: Context) -> DayBands:
    """Those that bind at this gate. A day whose daily gate was not met keeps the last day's."""
    if not market.rules.bands or context.gate.stage in market.clock.auctions:
        return {}

    def find(context: Context) -> DayBands:
        known, day = context.memory.get(FIXED_BANDS, {}), str(context.day)
        rows = known.get(day) or known.get(max(filter(day.__ge__, known), default=""), ())
        bands = {(name, product): PriceBands(*map(tuple, own)) for name, product, *own in rows}
        if len(bands) and all(key in bands for key in _offered(market, context.day)):
            return bands
        if context.gate.is_real_time:
            context.note(f"No price bands are on record for {day}, so these are new", "warning")
        bands = {**complete_bands(market, context, {}), **bands}
        record_bands(position_at(context), context.day, bands)
        return bands

    return once_at(context, FIXED_BANDS, find)


def complete_bands(market: Market, context: Context, proposed: DayBands) -> DayBands:
    """Whole ladders for all that the site can offer. Recent prices stand in for a proposal."""
    offered = _offered(market, context.day)
    for key, bands in proposed.items():
        if key not in offered or not isinstance(bands, PriceBands):
            raise InvalidBidError(
                f"price_bands must give PriceBands for any of {offered}, and gave {key!r}."
            )
        if not all(map(math.isfinite, (*bands.buy, *bands.sell))):
            raise InvalidBidError(f"A price band of {key[0]} is not a finite number.")
    return {key: _completed(market, context, key[1], proposed.get(key)) for key in offered}


def record_bands(position: Position, day: date, bands: DayBands) -> None:
    earlier = position.memory.get(FIXED_BANDS, {})
    # The day in hand may be living on the bands of any earlier one.
    in_hand = max((key for key in earlier if key <= str(day - ONE_DAY)), default="")
    kept = {key: rows for key, rows in earlier.items() if key >= in_hand}
    rows = [[*key, list(own.buy), list(own.sell)] for key, own in bands.items()]
    position.memory[FIXED_BANDS] = kept | {str(day): rows}


def bands_csv(day_start: int, bands: DayBands) -> bytes:
    import pandas as pd

    rows = [
        (format_utc(day_start), *key, side, number, price)
        for key, own in bands.items()
        for side, prices in own._asdict().items()
        for number, price in enumerate(prices, 1)
    ]
    columns = ["day_start_utc", "resource", "product", "side", "band", "price"]
    return csv_bytes(pd.DataFrame(rows, columns=columns))


def read_bands(market: Market, path: Path, day: date) -> DayBands:
    """A ``bands.csv``, which must hold every ladder of the site for ``day``."""
    if not (rules := market.rules.bands):
        raise InputError("This market has no price bands, so --bands has no use. Drop it.")
    table = read_table(path)
    found: dict[tuple[Any, ...], set[float]] = {}
    gate, bands = market.clock.auction_gate(BANDS, day), {}
    starts = times_in(table, "day_start_utc", gate.intervals)
    labels = (map(str.casefold, names_in(table, name)) for name in ("resource", "product", "side"))
    for *key, price in zip(starts, *labels, numbers_in(table, "price").tolist(), strict=True):
        found.setdefault(tuple(key), set()).add(price)
    for name, product in _offered(market, day):
        limits, sides = market.limits(gate, product), {}
        for side in ("buy", "sell")[product != ENERGY :]:
            key = [gate.intervals.start, name.casefold(), product.casefold(), side]
            sides[side] = prices = tuple(sorted(found.get(tuple(key), ())))
            is_finite = all(map(math.isfinite, prices))
            if not is_finite or prices != ladder(prices, (), rules.count, limits):
                raise InputError(
                    f"{path}: {name} needs {rules.count} different prices to {side} {product} on "
                    f"{day}, from {limits.price_floor:,g} to {limits.price_cap:,g}. Give the "
                    f"bands.csv that `voltbid bid --day {day}` wrote."
                )
        bands[name, product] = PriceBands(**sides)
    return bands


@lru_cache(maxsize=8)
def _offered(market: Market, day: date) -> list[tuple[str, str]]:
    site, reserves = market.site, market.rules.real_time_on(day).reserves
    energy = [(name, ENERGY) for name in site.resource_names]
    return energy + [(storage.name, product) for storage in site.storage for product in reserves]


def _completed(
    market: Market, context: Context, product: str, proposed: PriceBands | None
) -> PriceBands:
    assert market.rules.bands
    gate, owner = market.clock.auction_gate(BANDS, context.day), market.site.limits
    limits, count = market.limits(gate, product), market.rules.bands.count
    floor, cap, ticks = limits.price_floor, limits.price_cap, 10**limits.price_decimals
    buy, sell = proposed or PriceBands()
    recent = _recent(
        context, "real_time" if product == ENERGY else REAL_TIME_RESERVE + product, gate.at
    )

    def side(
        wanted: Sequence[float], needed: list[float], low: float, high: float
    ) -> tuple[float, ...]:
        own = limits._replace(price_floor=low, price_cap=high)
        if not 0 < len(wanted) <= count:
            samples = [each for each in (np.array(wanted, dtype=float), recent) if each.size]
            spike_price, spare = min(owner.stress_price, cap), count - len(needed)
            wanted = placed(samples, spare, own, spike_price) if samples else ()
        return ladder(wanted, needed, count, own)

    if product != ENERGY:
        return PriceBands((), side(sell, [floor, cap], floor, cap))
    # Each side can trade at any price that the owner allows, as an award or an override may ask.
    sell_from, buy_until = (np.clip(owner.price_range, floor, cap) * ticks).round(6).tolist()
    to_buy, to_sell = [math.floor(buy_until) / ticks], [math.ceil(sell_from) / ticks]
    if market.max_stress_loss < math.inf and (market.clock.auctions or market.site.load):
        # The site can be short in a spike, so the stress limit's own steps must not move.
        to_sell.append(min(owner.stress_price, cap) - 1 / ticks)
        to_buy.append(owner.cover_price)
    elif (in_spike := _SPIKE_BAND * owner.stress_price) < cap:
        to_sell.append(in_spike)
    least_span = 2 * count / ticks
    return PriceBands(
        side(buy, to_buy, floor, max(to_buy[0], floor + least_span)),
        side(sell, to_sell, min(to_sell[0], cap - least_span), cap),
    )


def _recent(context: Context, name: str, at: int) -> Floats:
    if name not in context.history:
        return np.zeros(0)
    series = context.history[name].as_of(at)
    recent = series.values[-_RECENT_DAYS * DAY_S // series.step_s :]
    known: Floats = recent[~np.isnan(recent)]
    return known
