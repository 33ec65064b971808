"""The one check of a site's data, however it arrived: each series, and the series together."""

import re
from collections.abc import Iterator, Mapping
from pathlib import PurePath

import numpy as np

from voltbid.arrays import Floats, Ints
from voltbid.data.assembly import Entry, resolution_s
from voltbid.data.history import REAL_TIME_RESERVE
from voltbid.data.idle_keys import idle_key_findings
from voltbid.data.outages import ENERGY_SERIES
from voltbid.data.readers.joining import onto_grid, place_at
from voltbid.data.readers.odd_values import ENERGY_PRICES, RESERVE_PRICES, Expectation, odd_values
from voltbid.data.readers.reading import Reading
from voltbid.data.readers.trace import stage_hinted
from voltbid.data.readers.units import scale_named
from voltbid.errors import InputError
from voltbid.intervals import DAY_S, HOUR_S, MINUTE_S, Intervals, format_utc
from voltbid.market.rules import MarketRules
from voltbid.site.model import Site
from voltbid.tables.findings import DataFinding
from voltbid.tables.numbers import currencies_differ
from voltbid.tables.text import how_to_set, name_key, name_words, printable

_STAGES = {"day_ahead": "day-ahead", "real_time": "real-time"}
_SWAPPED = "Are the day-ahead and the real-time files swapped?"
_RESERVE_STAGES = {
    "reserve:": ("day-ahead", "reserve_prices"),
    REAL_TIME_RESERVE: ("real-time", "real_time_reserve_prices"),
}
_POWER_UNIT = re.compile(r"\b([kmg]) ?(wh?)\b")


def data_findings(
    site: Site, rules: MarketRules, readings: Mapping[Entry, Reading]
) -> Iterator[DataFinding]:
    """Every doubt about the data. What is certainly a misread raises ``InputError`` instead."""
    for entry, reading in readings.items():
        yield from odd_values(reading, _expectation(entry, site, rules))
        yield from _unit(entry, reading)
        if entry.name in _RESERVE_STAGES:
            _refuse_other_stage(reading, *_RESERVE_STAGES[entry.name])
    yield from idle_key_findings(site, readings)
    prices = {entry.name: (entry, r) for entry, r in readings.items() if entry.name in _STAGES}
    for entry, reading in prices.values():
        yield from _currency(entry, reading, rules)
    if len(prices) == 2:
        yield from _pair(*prices["day_ahead"], *prices["real_time"])
    elif "day_ahead" in prices and prices["day_ahead"][1].trace.stage == "real-time":
        yield DataFinding(
            "swapped",
            prices["day_ahead"][1].provenance.place,
            "these are real-time prices, which nobody knows a day ahead",
            "Give them as real_time_prices. A site needs no day_ahead_prices.",
        )


def _expectation(entry: Entry, site: Site, rules: MarketRules) -> Expectation:
    """The floor and the cap bind bids. Congestion and scarcity take prices well beyond them."""
    floor, cap = min(rules.price_floor, 0), max(rules.price_cap, 2500)
    stated = f"the market's {rules.price_floor:,g} to {rules.price_cap:,g}"
    kind, _, resource = entry.name.partition(":")
    if kind in ("day_ahead", "real_time", "intraday"):
        low, high = (2 * floor, 2 * cap) if kind == "day_ahead" else (10 * floor, 4 * cap)
        low = max(min(low, -1000), min(2 * floor, -30_000))
        if kind != "day_ahead" and not rules.real_time_curves:
            low, high = (
                min(low, -20_000),
                max(high, 20_000),
            )  # Imbalance prices know no such limits.
        return ENERGY_PRICES._replace(low=low, high=high, stated_range=stated)
    if "reserve" in kind:
        return RESERVE_PRICES._replace(low=-1000, high=max(6 * cap, 30_000), stated_range=stated)
    for plant in site.renewable:
        if kind.startswith("output") and resource == plant.name:
            # A plant that stands still or runs flat out repeats itself with good reason.
            return Expectation(DAY_S, 7 * DAY_S, ceiling=0.95 * plant.power_mw / entry.scale)
    return Expectation()


def _unit(entry: Entry, reading: Reading) -> Iterator[DataFinding]:
    """A header that names another unit than the entry's, where no scale converts it."""
    kind, header = entry.name.partition(":")[0], reading.provenance.column
    if entry.content != "one column" or entry.scale != 1 or "scale" in entry.source.options:
        return
    if kind == "fee":
        scale, unit = scale_named(header) or 1, "money per MWh"
    elif found := _POWER_UNIT.search(name_words(header)):
        scale = {"k": 1e-3, "m": 1, "g": 1e3}[found[1]]
        unit = "MWh" if entry.name.startswith(ENERGY_SERIES) else "MW"
        if found[2] == "wh" and unit == "MW":
            scale *= HOUR_S / resolution_s(reading)
    else:
        return
    if scale != 1:
        problem = f"column {printable(header)} is read as {unit}"
        cure = how_to_set("scale", f"{scale:g}")
        yield DataFinding("scale", reading.provenance.place, problem, cure)


def _currency(entry: Entry, reading: Reading, rules: MarketRules) -> Iterator[DataFinding]:
    currency = _currency_of(entry, reading)
    if currencies_differ(currency, rules.currency.upper()):
        yield DataFinding(
            "currency",
            reading.provenance.place,
            f"its prices are in {currency}, but the market's currency is {rules.currency}",
            f'Set currency = "{currency.replace("$", "USD")}" under [market], or convert them '
            "with scale.",
        )


def _currency_of(entry: Entry, reading: Reading) -> str:
    """A scale other than that of kWh or cents is an exchange rate."""
    is_converted = entry.source.options.get("scale", 1) not in (1, 10, 1000)
    return "" if is_converted else reading.trace.currency


def _pair(
    first: Entry, day_ahead: Reading, second: Entry, real_time: Reading
) -> Iterator[DataFinding]:
    both = " and ".join(dict.fromkeys(each.provenance.place for each in (day_ahead, real_time)))
    currencies = _currency_of(first, day_ahead), _currency_of(second, real_time)
    if currencies_differ(*currencies):
        raise InputError(
            f"{both} are in {' and '.join(currencies)}. Give all prices in one currency."
        )
    locations = day_ahead.provenance.location, real_time.provenance.location
    is_chosen = first.source.location and second.source.location
    if all(locations) and not is_chosen and len({*map(name_key, locations)}) > 1:
        problem = f"day-ahead prices are for {locations[0]}, and real-time ones for {locations[1]}"
        cure = "Give one location's, or set location in each data entry."
        yield DataFinding("location", both, problem, cure)
    starts, hourly = _shared_hours(day_ahead, real_time)
    is_same = np.abs(hourly[0] - hourly[1]) < 0.006
    foreseen = "so a strategy knows real-time prices a day ahead and its profit is too high"
    if is_same.size and is_same.mean() > 0.9:
        cure = (
            "Give each market's own prices, or leave out the key of a market that does not exist."
        )
        yield DataFinding(
            "identical", both, f"day-ahead and real-time prices are identical, {foreseen}", cure
        )
        return
    _refuse_other_stage(day_ahead, "day-ahead", "day_ahead_prices")
    _refuse_other_stage(real_time, "real-time", "real_time_prices")
    runs = np.flatnonzero(np.diff(is_same, prepend=False, append=False)).reshape(-1, 2)
    for first_hour, end in runs[np.diff(runs).ravel() >= 23]:
        if len(np.unique(hourly[0, first_hour:end])) > 12 and is_same.mean() < 0.5:
            start = int(starts[first_hour])
            problem = (
                f"for {end - first_hour:,} hours from {format_utc(start)}, real-time prices are "
                f"identical to day-ahead ones, {foreseen}"
            )
            yield DataFinding(
                "identical", place_at(real_time, start), problem, "Give the real ones."
            )
            break
    if scale := _scale((day_ahead, real_time), starts, hourly):
        yield scale
    elif not (day_ahead.trace.stage or real_time.trace.stage):
        yield from _swapped(both, day_ahead, real_time, hourly)
    if hours := _hours_apart(hourly):
        yield DataFinding(
            "time-zone",
            both,
            f"real-time prices follow the day-ahead ones best when moved {abs(hours)} hours "
            + ("earlier" if hours > 0 else "later"),
            "Check the time zone of each, and that no local time is written as UTC.",
        )


def _refuse_other_stage(reading: Reading, stage: str, key: str) -> None:
    if reading.trace.stage not in ("", stage):
        raise InputError(
            f"{reading.provenance.place} holds {reading.trace.stage} prices "
            f"({reading.provenance.layout}), but is given as {key}. {_SWAPPED}"
        )


def _hours_apart(hourly: Floats) -> int:
    """How late the real-time series clearly runs. Within two hours, real prices lag that much."""
    if hourly.shape[1] < 28 * 24:
        return 0
    tame = np.clip(hourly, *np.quantile(hourly, (0.05, 0.95), axis=1, keepdims=True))
    shapes = [row - np.convolve(row, np.full(25, 1 / 25), "same") for row in tame]
    early, late = (shape[24:-24] / (np.linalg.norm(shape[24:-24]) or 1) for shape in shapes)
    fits = {lag: float(early @ np.roll(late, -lag)) for lag in range(-11, 13)}
    best = max(fits, key=fits.__getitem__)
    return best if abs(best) > 2 and fits[best] > max(fits[0], 0) + 0.35 else 0


def _scale(readings: tuple[Reading, Reading], starts: Ints, hourly: Floats) -> DataFinding | None:
    """A wrong unit moves high and middling prices alike, which no storm or glut does."""
    if len(starts) < 12:
        return None
    sizes = np.quantile(np.abs(hourly), (0.5, 0.9), axis=1)
    lower = int(sizes[0].argmin())
    low, high = sizes[:, lower], sizes[:, 1 - lower]
    # Cents per kWh are a tenth of the price per MWh. A few odd days can be that far apart too.
    least = 5.5 if len(starts) >= 7 * 24 else 100
    if low.min() <= 0 or (high / low).min() < least:
        return None
    names, ratio = list(_STAGES.values()), high[0] / low[0]
    return DataFinding(
        "scale",
        place_at(readings[lower], int(starts[0])),
        f"{names[lower]} prices are about {low[0]:.3g}, which is {ratio:,.0f} times below the "
        f"{names[1 - lower]} ones",
        f"If they are not per MWh, set scale = {10 ** round(np.log10(ratio))} in their data entry.",
    )


def _swapped(
    place: str, day_ahead: Reading, real_time: Reading, hourly: Floats
) -> Iterator[DataFinding]:
    minutes = [resolution_s(each) / MINUTE_S for each in (day_ahead, real_time)]
    named = _stage_by_name(day_ahead), _stage_by_name(real_time)
    if named[0] == "real-time" or named[1] == "day-ahead":
        given, like = ("day-ahead", "real-time")[:: 1 if named[0] == "real-time" else -1]
        problem = f"the {given} prices are named like {like} ones"
        yield DataFinding("swapped", place, problem, _SWAPPED)
    elif minutes[0] < minutes[1]:
        problem = f"day-ahead prices last {minutes[0]:g} minutes, and real-time ones {minutes[1]:g}"
        yield DataFinding("swapped", place, problem, _SWAPPED)
    elif minutes[0] == minutes[1] and hourly.shape[1] >= 28 * 24:
        # What is left of each hour's step once the day's usual shape is taken out.
        steps = np.diff(hourly)
        jitter = np.median(np.abs(steps[:, 24:] - steps[:, :-24]), axis=1)
        if jitter[0] > 1.25 * jitter[1] > 0:
            problem = (
                f"day-ahead prices jump {jitter[0] / jitter[1]:.1f} times as much as real-time"
            )
            yield DataFinding("swapped", place, problem, _SWAPPED)


def _stage_by_name(reading: Reading) -> str:
    """By its column, or else by its file."""
    origin = reading.provenance
    return stage_hinted(origin.column) or stage_hinted(PurePath(origin.place).name)


def _shared_hours(*readings: Reading) -> tuple[Ints, Floats]:
    """The starts of the hours that all have, and a row of hourly means for each."""
    start = max(int(each.starts[0]) for each in readings)
    end = min(int(each.ends[-1]) for each in readings)
    grid = Intervals(start, start + max(end - start, 0) // HOUR_S * HOUR_S, HOUR_S)
    means = np.array(
        [onto_grid(r.starts, r.ends, next(iter(r.columns.values())), grid) for r in readings]
    )
    known = ~np.isnan(means).any(axis=0)
    return grid.starts[known], means[:, known]
