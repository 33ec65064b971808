"""The data behind the view of one day: tracks through the whole period, and each day's bids."""

import base64
import gzip
import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from datetime import date
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from voltbid.arrays import Floats
from voltbid.bidding.forecast import Forecast
from voltbid.data.history import REAL_TIME_RESERVE
from voltbid.market.awards import Awards
from voltbid.market.clock import days_between
from voltbid.market.stages import DAY_AHEAD, ENERGY, REAL_TIME
from voltbid.physics.availability import Availability
from voltbid.report.figures import column_label
from voltbid.simulation.ledger import COSTS, REVENUES
from voltbid.simulation.result import Results, StrategyRun

_Track: TypeAlias = dict[str, Any]
_Forecasts: TypeAlias = Mapping[str, Sequence[Forecast]]
# Places among the charts' colours.
_BLUE, _ORANGE, _GREEN, _PINK, _RED, _PURPLE = 0, 1, 2, 3, 5, 6
_BANDS = {"90%": (0.05, 0.95), "50%": (0.25, 0.75)}


def forecasts_of(run: StrategyRun) -> dict[str, list[Forecast]]:
    """The forecast of day-ahead prices behind each day's bid, where there was one."""
    issued = ((cycle.gate.day, each) for cycle in run.day_ahead_cycles for each in cycle.forecasts)
    found = [each.forecast for day, each in issued if (each.target, each.day) == ("day_ahead", day)]
    return {"day_ahead": found} if found else {}


def day_view(
    result: Results, first_run: str, first_day: date, expected: _Forecasts | None = None
) -> dict[str, Any]:
    """With ``expected`` forecasts by series, the prices and the ledger are only expectations."""
    view = view_data(result, expected) | {"opening": [first_run, str(first_day)]}
    text = json.dumps(view, separators=(",", ":"), allow_nan=False)
    return {"gzip": base64.b64encode(gzip.compress(text.encode(), 5, mtime=0)).decode()}


def view_data(result: Results, expected: _Forecasts | None = None) -> dict[str, Any]:
    market, tracks = result.desk.market, _Tracks(result, "expected " * (expected is not None))
    days = days_between(result.first_day, result.last_day)
    return {
        "currency": market.rules.currency,
        "timezone": market.clock.zone.key,
        "days": [{"date": str(d), **asdict(market.clock.day_ahead_intervals(d))} for d in days],
        "prices": list(tracks.prices()),
        "runs": [
            {
                "name": name,
                "forecasts": list(tracks.bands(expected or forecasts_of(run))),
                "resources": tracks.resources(run),
            }
            for name, run in result.runs.items()
        ],
    }


class _Tracks:
    """A track is a named line in one panel, whose values share the period equally."""

    def __init__(self, result: Results, adjective: str) -> None:
        self._desk, self._market, self._adjective = result.desk, result.desk.market, adjective
        self._history, self._first_day = result.desk.history, result.first_day
        self._period = self._market.clock.day_ahead_intervals(result.first_day, result.last_day)
        self._fine = self._period.with_step(self._market.clock.real_time_step_s)
        self._colours = {product: n for n, product in enumerate(self._market.products)}

    def prices(self) -> Iterator[_Track]:
        """``of`` is the stage and the product whose bids meet the price."""
        history, rules = self._history, self._market.rules
        for auction in rules.all_auctions:
            grid = self._period.with_step(history.clock.auction_step_s(auction.name))
            for product in (p for p in auction.products if auction.price_series(p) in history):
                values = history[auction.price_series(product)].published_on(grid)
                yield self._price(auction.name, product, values)
        if self._market.has_real_time_prices:
            yield self._price(REAL_TIME, ENERGY, history["real_time"].on(self._fine))
        for product in (p for p in self._colours if REAL_TIME_RESERVE + p in history):
            values = history[REAL_TIME_RESERVE + product].published_on(self._period)
            yield self._price(REAL_TIME, product, values)

    def bands(self, forecasts: _Forecasts) -> Iterator[_Track]:
        for target, days in forecasts.items():
            if sum(each.intervals.end - each.intervals.start for each in days) != self._length_s:
                continue
            product = target.removeprefix("reserve:")
            colours = {"day_ahead": _BLUE, "real_time": _RED, "spread": _PURPLE} | self._colours
            is_reserve = product in self._colours
            for label in [*_BANDS][: 1 if is_reserve else 2] if product in colours else ():
                edges = (np.hstack([f.quantile(level) for f in days]) for level in _BANDS[label])
                name = f"{product if is_reserve else target.replace('_', '-')} forecast, {label}"
                panel = "reserve-prices" if is_reserve else "prices"
                yield _track(panel, name, *edges, colour=colours[product], isMinor=is_reserve)

    def resources(self, run: StrategyRun) -> list[dict[str, Any]]:
        entries = run.awards(self._desk)
        awards = Awards.of(self._first_day, self._period, entries)
        curves, taken = self._curves(run), run.takings(self._desk)
        resources = []
        for name, rows in run.ledger.groupby("resource", sort=False):
            money = defaultdict(list)
            for day, _, *row in taken[taken["resource"] == name].round(2).itertuples(index=False):
                money[str(day)].append(row)
            own = self._power(str(name), rows), self._reserves(str(name), rows, awards)
            tracks = [*own[0], *own[1], *self._money(rows)]
            resources.append(
                {"name": name, "tracks": tracks, "curves": curves[name], "money": money}
            )
        return resources

    @property
    def _length_s(self) -> int:
        return self._period.end - self._period.start

    def _price(self, stage: str, product: str, values: Floats) -> _Track:
        is_energy, is_late = product == ENERGY, stage == REAL_TIME
        name = f"{stage} price" if is_energy else f"{product}, real time" if is_late else product
        colour = self._colours.get(product, {DAY_AHEAD: _BLUE, REAL_TIME: _RED}.get(stage))
        return _track(
            "prices" if is_energy else "reserve-prices",
            self._adjective * is_energy + name,
            values,
            colour=colour,
            dash="dot" if is_late and not is_energy else None,
            of=f"{stage} {product}",
        )

    def _power(self, name: str, rows: pd.DataFrame) -> Iterator[_Track]:
        site, adjective = self._market.site, self._adjective
        if any(ENERGY in each.products for each in self._market.rules.all_auctions):
            mw = rows["day_ahead_mw"]
            yield _track("power", f"{adjective}energy award", mw, colour=_BLUE, isFilled=True)
        label = "planned output" if adjective else "output"
        yield _track("power", label, rows["dispatch_mw"], colour=_RED)
        if name in (storage.name for storage in site.storage):
            style = {"colour": _GREEN, "dash": "dot", "yaxis": "y2", "isAtEnd": True}
            yield _track("power", "charge", rows["soc_mwh"], **style)
        yield _track("power", "curtailed", rows["curtailed_mw"], colour=_ORANGE, isMinor=True)
        for resource in (each for each in site.storages_and_plants if each.name == name):
            whole = Availability.nameplate(resource)
            left = self._history.availability(resource, self._fine)
            losses = (1 - np.divide(a, b) for a, b in zip(left, whole, strict=True) if b)
            lost = np.max([np.zeros(self._fine.size) + each for each in losses], axis=0)
            style = {"colour": _PINK, "isFilled": True, "isMinor": True}
            yield _track("power", "out of service", lost * whole.discharge_mw, **style)

    def _reserves(self, name: str, rows: pd.DataFrame, awards: Awards) -> Iterator[_Track]:
        for product, colour in self._colours.items():
            if (name, product) in awards.mw:
                mw = awards.mw[name, product]
                yield _track("reserves", product, mw, colour=colour, isMinor=True)
            if (column := f"real_time_mw:{product}") in rows and rows[column].any():
                mw = self._by_interval(rows[column]).mean(axis=1)
                style = {"colour": colour, "dash": "dot", "isMinor": True}
                yield _track("reserves", f"{product}, real time", mw, **style)

    def _money(self, rows: pd.DataFrame) -> Iterator[_Track]:
        parts = {column: rows[column] for column in REVENUES}
        parts |= {"costs": -rows[list(COSTS)].sum(axis="columns"), "profit": rows["profit"]}
        for colour, (column, amounts) in enumerate(parts.items()):
            label = column_label(column, self._market.has_real_time_prices)
            style = {"colour": colour, "isSummed": True, "isMinor": column != "profit"}
            yield _track("money", label, self._by_interval(amounts).sum(axis=1), **style)

    def _by_interval(self, values: "pd.Series[float]") -> Floats:
        return np.nan_to_num(np.asarray(values, np.float64)).reshape(self._period.size, -1)

    def _curves(self, run: StrategyRun) -> dict[object, dict[str, dict[int, list[Any]]]]:
        """By resource, stage and day-ahead interval: each product, with its prices and MW."""
        curves: dict[object, Any] = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
        ahead = [(cycle.gate.stage, cycle.bids) for cycle in run.auction_cycles]
        for stage, bids in (*ahead, (REAL_TIME, run.real_time_samples)):
            for bid in (each for each in bids if any(each.curve.mw)):
                for position in range(self._period.size)[self._period.span(bid.start, bid.end)]:
                    # Of bids that are shorter than the interval, the first stands for all.
                    if bid.start <= self._period.start + position * self._period.step_s:
                        curves[bid.resource][stage][position].append([bid.sells, bid.curve])
        return curves


def _track(panel: str, name: str, *columns: Any, **style: Any) -> _Track:
    """A band has two columns. Values are in hundredths, which spell shorter than fractions."""
    cents = np.rint(100 * np.array(columns, float))
    whole = np.nan_to_num(cents).astype(np.int64).astype(object)
    whole[np.isnan(cents)] = None
    return {"panel": panel, "name": name, "values": whole.tolist(), **style}
