"""The one check of a site's data, however it arrived: each series, and the series together."""

import re
from collections.abc import Iterator, Mapping
from pathlib import PurePath

import numpy as np

from voltbid.arrays import Floats, Ints
from voltbid.data.assembly import Entry, resolution_s
from voltbid.data.history import REAL_TIME_RESERVE
from voltbid.data.outages import ENERGY_SERIES
from voltbid.data.readers.joining import onto_grid
from voltbid.data.readers.misreads import (
    ENERGY_PRICES,
    RESERVE_PRICES,
    Expectation,
    Found,
    Misread,
    Part,
    is_finer_than_cents,
    misread,
    odd_values,
    runs_of,
)
from voltbid.data.readers.reading import Reading, stage_hinted
from voltbid.data.readers.units import scale_named
from voltbid.data.site_checks import idle_key_findings
from voltbid.errors import InputError
from voltbid.intervals import DAY_S, HOUR_S, MINUTE_S, Intervals, format_utc
from voltbid.market.rules import MarketRules
from voltbid.site.model import Site
from voltbid.tables.column import currencies_differ
from voltbid.tables.findings import DataFinding
from voltbid.tables.text import how_to_set, name_key, name_words, printable

_STAGES = {"day_ahead": "day-ahead", "real_time": "real-time"}
_SWAPPED = "Are the day-ahead and the real-time files swapped?"
_RESERVE_STAGES = {
    "reserve:": ("day-ahead", "reserve_prices"),
    REAL_TIME_RESERVE: ("real-time", "real_time_reserve_prices"),
}
_POWER_UNIT = re.compile(r"\b(?:([kmg]) ?|(?=wh\b|w$))(wh?)\b")


def data_findings(
    site: Site, rules: MarketRules, readings: Mapping[Entry, Reading], is_generic: bool
) -> Iterator[Found]:
    """Every doubt and misread. What no site could insist on raises ``InputError`` instead."""
    # A generic market's currency is only a label, until the site states it.
    is_stated = not is_generic or "currency" in rules.model_fields_set
    for entry, reading in readings.items():
        expected = _expectation(entry, site, rules)
        yield from odd_values(reading, expected._replace(currency=rules.currency * is_stated))
        yield from _unit(entry, reading)
        if entry.name in _RESERVE_STAGES:
            _refuse_other_stage(reading, *_RESERVE_STAGES[entry.name])
    yield from idle_key_findings(site, readings)
    prices = {entry.name: (entry, r) for entry, r in readings.items() if entry.name in _STAGES}
    for entry, reading in prices.values():
        if currencies_differ(currency := _currency_of(entry, reading), rules.currency.upper()):
            problem = f"its prices are in {currency}, but the market's currency is {rules.currency}"
            code = currency.replace("$", "USD")
            cure = f'Set currency = "{code}" under [market], or convert them with scale.'
            yield misread("currency", reading.provenance.place, problem, cure, is_stated)
    if len(prices) == 2:
        yield from _pair(*prices["day_ahead"], *prices["real_time"], rules)
    elif "day_ahead" in prices and prices["day_ahead"][1].trace.stage == "real-time":
        problem = "these are real-time prices, which nobody knows a day ahead"
        cure = "Give them as real_time_prices. A site needs no day_ahead_prices."
        yield misread("swapped", prices["day_ahead"][1].provenance.place, problem, cure)


def _expectation(entry: Entry, site: Site, rules: MarketRules) -> Expectation:
    """The floor and the cap bind bids. Congestion and scarcity take prices well beyond them."""
    floor, cap = min(rules.price_floor, 0), max(rules.price_cap, 2500)
    stated = f"the market's {rules.price_floor:,g} to {rules.price_cap:,g}"
    kind, _, resource = entry.name.partition(":")
    if kind in ("day_ahead", "real_time", "intraday"):
        low, high = (2 * floor, 2 * cap) if kind == "day_ahead" else (10 * floor, 4 * cap)
        low = max(min(low, -1000), min(2 * floor, -30_000))
        if kind != "day_ahead" and not rules.real_time_curves:
            # Imbalance prices know no such limits.
            low, high = min(low, -20_000), max(high, 20_000)
        return ENERGY_PRICES._replace(low=low, high=high, stated_range=stated)
    if "reserve" in kind:
        high = max(6 * cap, 30_000)
        return RESERVE_PRICES._replace(low=-1000, high=high, stated_range=stated)
    for plant in site.renewable:
        if kind.startswith("output") and resource == plant.name:
            # A plant that stands still or runs flat out repeats itself with good reason.
            return Expectation(DAY_S, 7 * DAY_S, ceiling=0.95 * plant.power_mw / entry.scale)
    return Expectation()


def _unit(entry: Entry, reading: Reading) -> Iterator[Found]:
    """A header that names another unit than the entry's, where no scale converts it."""
    kind, header = entry.name.partition(":")[0], reading.provenance.column
    if entry.content != "one column":
        return
    if kind == "fee":
        needed, unit = scale_named(header) or 1, "money per MWh"
        slips = [1.0, 10, 1000]
    elif found := _POWER_UNIT.search(name_words(header)):
        prefix = {"": 1e-6, "k": 1e-3, "m": 1, "g": 1e3}[found[1] or ""]
        unit = "MWh" if entry.name.startswith(ENERGY_SERIES) else "MW"
        per_hour = HOUR_S / resolution_s(reading) if found[2] == "wh" and unit == "MW" else 1
        needed, slips = prefix * per_hour, [1, prefix, per_hour, prefix / per_hour]
    else:
        return
    # Any other scale is meant: it sizes a plant, or holds an exchange rate.
    given = entry.scale * float(entry.source.options.get("scale", 1))
    if needed != 1 and not np.isclose(given, needed) and np.isclose(given, slips).any():
        scaled = f", times {given:g}," * (given != 1)
        problem = f"column {printable(header)}{scaled} is read as {unit}"
        cure = how_to_set("scale", f"{needed:g}") + " Set no other scale." * (entry.scale != 1)
        yield misread("scale", reading.provenance.place, problem, cure)


def _currency_of(entry: Entry, reading: Reading) -> str:
    """A scale other than that of kWh or cents is an exchange rate."""
    is_converted = entry.source.options.get("scale", 1) not in (1, 10, 1000)
    return "" if is_converted else reading.trace.currency


def _pair(
    first: Entry, day_ahead: Reading, second: Entry, real_time: Reading, rules: MarketRules
) -> Iterator[Found]:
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
        yield misread("location", both, problem, cure)
    starts, hourly = _shared_hours(day_ahead, real_time)
    is_same = np.abs(hourly[0] - hourly[1]) < 0.006
    foreseen = "so a strategy knows real-time prices a day ahead and its profit is too high"
    # One price throughout foretells nothing.
    if is_same.size and is_same.mean() > 0.9 and np.ptp(hourly[0, is_same]):
        cure = (
            "Give each market's own prices, or leave out the key of a market that does not exist."
        )
        problem = f"day-ahead and real-time prices are identical, {foreseen}"
        yield misread("identical", both, problem, cure)
        return
    _refuse_other_stage(day_ahead, "day-ahead", "day_ahead_prices")
    _refuse_other_stage(real_time, "real-time", "real_time_prices")
    runs = runs_of(is_same)
    for first_hour, end in runs[np.diff(runs).ravel() >= 23]:
        if len(np.unique(hourly[0, first_hour:end])) > 12 and is_same.mean() < 0.5:
            start = int(starts[first_hour])
            problem = (
                f"for {end - first_hour:,} hours from {format_utc(start)}, real-time prices are "
                f"identical to day-ahead ones, {foreseen}"
            )
            rows = (real_time.starts >= start) & (real_time.starts < starts[end - 1] + HOUR_S)
            place = real_time.place_of(real_time.row_at(start))
            finding = DataFinding("identical", place, problem, "Give the real ones.")
            yield Misread(finding, Part(real_time, next(iter(real_time.columns)), rows))
            break
    if scale := _scale((day_ahead, real_time), starts, hourly):
        yield scale
    elif not (day_ahead.trace.stage or real_time.trace.stage):
        yield from _swapped(both, day_ahead, real_time, hourly, rules)
    yield from _time_zone(both, hourly)


def _refuse_other_stage(reading: Reading, stage: str, key: str) -> None:
    if reading.trace.stage not in ("", stage):
        raise InputError(
            f"{reading.provenance.place} holds {reading.trace.stage} prices "
            f"({reading.provenance.layout}), but is given as {key}. {_SWAPPED}"
        )


def _time_zone(place: str, hourly: Floats) -> Iterator[Found]:
    """Whether the real-time series clearly runs late or early. Real prices lag by two hours."""
    if hourly.shape[1] < 28 * 24:
        return
    tame = np.clip(hourly, *np.quantile(hourly, (0.05, 0.95), axis=1, keepdims=True))
    shapes = [row - np.convolve(row, np.full(25, 1 / 25), "same") for row in tame]
    early, late = (shape[24:-24] / (np.linalg.norm(shape[24:-24]) or 1) for shape in shapes)
    fits = {lag: float(early @ np.roll(late, -lag)) for lag in range(-11, 13)}
    hours = max(fits, key=fits.__getitem__)
    # February 2021 in Texas gains 0.37.
    if abs(hours) > 2 and (gain := fits[hours] - max(fits[0], 0)) > 0.38:
        moved = f"{abs(hours)} hours {'earlier' if hours > 0 else 'later'}"
        problem = f"real-time prices follow the day-ahead ones best when moved {moved}"
        cure = "Check the time zone of each, and that no local time is written as UTC."
        yield misread("time-zone", place, problem, cure, gain > 0.45)


def _scale(readings: tuple[Reading, Reading], starts: Ints, hourly: Floats) -> Found | None:
    """A wrong unit moves high and middling prices alike, which no storm or glut does for long."""
    if len(starts) < 12:
        return None
    sizes = np.quantile(np.abs(hourly), (0.5, 0.9), axis=1)
    lower, days = int(sizes[0].argmin()), len(starts) / 24
    low, high = sizes[:, lower], sizes[:, 1 - lower]
    # Cents per kWh are a tenth of the price per MWh.
    if low.min() <= 0 or (apart := (high / low).min()) < 5.5:
        return None
    names, ratio = list(_STAGES.values()), high[0] / low[0]
    finding = DataFinding(
        "scale",
        readings[lower].place_of(readings[lower].row_at(starts[0])),
        f"{names[lower]} prices are about {low[0]:.3g}, which is {ratio:,.0f} times below the "
        f"{names[1 - lower]} ones",
        f"If they are not per MWh, set scale = {10 ** round(np.log10(ratio))} in their data entry.",
    )
    if is_finer_than_cents(next(iter(readings[lower].columns.values()))):
        return Misread(finding) if days >= 7 or (days > 0.9 and apart >= 100) else finding
    # Real prices have been 46 times apart over two days, and 6 times over a week.
    is_certain = days >= 14 or (days >= 7 and apart >= 8) or (days >= 2 and apart >= 100)
    return Misread(finding) if is_certain else None


def _swapped(
    place: str, day_ahead: Reading, real_time: Reading, hourly: Floats, rules: MarketRules
) -> Iterator[Found]:
    """Two signs make it certain, as does one that no real pair of series shows."""
    signs, is_certain, stages = [], False, [*_STAGES.values()]
    for reading, given, like in zip((day_ahead, real_time), stages, stages[::-1], strict=True):
        origin = reading.provenance
        if (stage_hinted(origin.column) or stage_hinted(PurePath(origin.place).name)) == like:
            signs.append(f"the {given} prices are named like {like} ones")
    minutes = [resolution_s(each) / MINUTE_S for each in (day_ahead, real_time)]
    if minutes[0] < minutes[1]:
        signs.append(f"day-ahead prices last {minutes[0]:g} minutes, and real-time {minutes[1]:g}")
        is_certain = minutes[0] < rules.day_ahead_minutes
    is_long = hourly.shape[1] >= 28 * 24 and minutes[0] == minutes[1]
    if is_long or (signs and hourly.shape[1] >= 2 * 24):
        # What is left of each hour's step once the day's usual shape is taken out.
        steps = np.diff(hourly)
        jitter = np.median(np.abs(steps[:, 24:] - steps[:, :-24]), axis=1)
        if jitter[0] > 1.25 * jitter[1] > 0:
            signs.append(f"day-ahead prices jump {jitter[0] / jitter[1]:.1f} times as much")
            is_certain = True
    if signs:
        yield misread("swapped", place, "; ".join(signs), _SWAPPED, is_certain or len(signs) > 1)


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
