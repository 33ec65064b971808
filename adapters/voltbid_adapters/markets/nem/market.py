"""Australia's market: ten price bands each way, five-minute rebids, and FCAS with energy."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from datetime import date
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from voltbid import (
    ENERGY,
    Availability,
    BandedBids,
    Curve,
    CurveLimits,
    Exchange,
    Gate,
    History,
    InputError,
    Market,
    Series,
    Site,
    Storage,
    format_utc,
    round_mw,
)
from voltbid_adapters.markets.nem import rules as nem
from voltbid_adapters.markets.nem.prices import bid_price
from voltbid_adapters.markets.nem.submission import submission_files

if TYPE_CHECKING:
    import pandas as pd

    from voltbid.data import Table

_FCAS = "real_time_reserve:"
_FIXED = {
    "real_time_minutes": 5,
    "real_time_bid_minutes": 5,
    "price_decimals": 2,
    "mw_decimals": 0,
}


class NemExchange(Exchange):
    def whole_curves(self, curves: Mapping[str, Curve], day: date) -> Mapping[str, Curve]:
        """AEMO divides the bid's own cents by the loss factor, which can move a band by a cent."""
        if not self.rules.has_loss_factors:
            return curves
        factors = self.rules.loss_factors_on(day)
        return {name: _as_dispatched(curve, factors) for name, curve in curves.items()}


class Nem(Market):
    """Australia: ten price bands a day, with whole MW rebid between them every five minutes."""

    Options = nem.NemRules
    rules: nem.NemRules
    defaults: ClassVar[Mapping[str, Any]] = {
        "timezone": "Australia/Brisbane",
        "currency": "AUD",
        "day_starts": "04:00",
        "day_ahead_gate": "12:30",
        # Pre-dispatch has covered the next day by then.
        "day_ahead_results": "12:35",
        "day_ahead_minutes": 30,
        # A price comes out as its interval starts, so a rebid for the next one knows it.
        "real_time_delay_minutes": 0,
        "price_floor": -1000,
        "price_cap": nem.PRICE_CAP,
        "price_caps_before": nem.EARLIER_CAPS,
        "curve_points": 4 * nem.BAND_COUNT,
        "reserve_products": nem.FCAS,
        "stages": (),
        **_FIXED,
    }
    site_keys = """\
location = "NSW1"             # or QLD1, SA1, TAS1 or VIC1
export_loss_factor = 1.0      # this financial year's marginal loss factors, such as 0.97
import_loss_factor = 1.0
# duids = { BESS1 = "MYBESS1" }
"""

    def __init__(self, site: Site, options: Any) -> None:
        for key in (key for key, value in _FIXED.items() if getattr(options, key) != value):
            raise InputError(f"{site.path} [market]: AEMO's bids fix {key}. Remove that key.")
        if site.data.day_ahead_prices or site.data.reserve_prices or options.auctions:
            raise InputError(
                f"{site.path}: the NEM has no day-ahead market or other auction. Give prices as "
                "data.real_time_prices, and those of FCAS as data.real_time_reserve_prices."
            )
        super().__init__(site, options.with_stages(bool(site.data.real_time_reserve_prices)))
        self.duids = _duids(site, self.rules)
        """By storage and plant."""
        _check_sizes(site)
        self._capped: dict[tuple[date, str], CurveLimits] = {}

    def limits(self, gate: Gate, product: str = ENERGY) -> CurveLimits:
        """The cap follows the financial year."""
        if (key := (gate.day, product)) not in self._capped:
            cap = self.rules.price_cap_on(gate.day)
            self._capped[key] = super().limits(gate, product)._replace(price_cap=cap)
        return self._capped[key]

    def qualified_mw(
        self, storage: Storage, product: str, day: date, available: Availability | None = None
    ) -> float:
        """Regulation is bid on one side of zero, and the one-second services came in 2023."""
        if product.endswith("1sec") and day < nem.ONE_SECOND_FCAS:
            return 0.0
        mw = super().qualified_mw(storage, product, day, available)
        if nem.is_regulation(product):
            there = available or Availability.nameplate(storage)
            is_raise = self.products[product].direction == "up"
            mw = min(mw, round_mw(there.discharge_mw if is_raise else there.charge_mw, 0))
        return mw

    def band_files(self, banded: BandedBids) -> Mapping[str, bytes]:
        return submission_files(self, self.duids, banded)

    def caveats(self, gate: Gate) -> Sequence[str]:
        caveats = [
            f"{name} is bid as unit {duid}. Give its real DUID in duids under [market]."
            for name, duid in self.duids.items()
            if duid != name and name not in self.rules.duids
        ]
        if not self.rules.has_loss_factors:
            caveats.append(
                "The bids take both loss factors to be 1. Set export_loss_factor and "
                "import_loss_factor under [market]."
            )
        return caveats

    def read_table(self, path: Path) -> "Table":
        from voltbid_adapters.markets.nem.reports import plain_table

        table = plain_table(path, self.rules.location, self.duids)
        return super().read_table(path) if table is None else table

    def checked_series(
        self, series: Mapping[str, Series], warn: Callable[[str], None]
    ) -> dict[str, Series]:
        if "real_time" in series:
            self._refuse_long_intervals(series["real_time"])
        # One table often holds the energy price beside those of FCAS.
        checked = {name: each for name, each in series.items() if name != f"{_FCAS}price"}
        since = self.clock.day_start(nem.ONE_SECOND_FCAS)
        for name in (name for name in checked if name.startswith(_FCAS) and name.endswith("1sec")):
            values = checked[name].values.copy()
            values[: max((since - checked[name].start) // checked[name].step_s, 0)] = 0.0
            values.flags.writeable = False
            checked[name] = checked[name]._replace(values=values)
        return checked

    @classmethod
    def synthetic_prices(cls, hourly: "pd.Series[float]") -> Mapping[str, "pd.DataFrame"]:
        random = np.random.default_rng([*b"nem"])
        prices = (3 * hourly).resample("5min").interpolate()
        prices *= np.exp(random.normal(0, 0.15, len(prices)))
        prices[random.random(len(prices)) < 3e-4] *= 40
        return {"real_time_prices": prices.clip(-1000, 17_500).round(2).to_frame("price")}

    def exchange(self, history: History) -> Exchange:
        return NemExchange(self.site, self.rules, history)

    def _refuse_long_intervals(self, prices: Series) -> None:
        """A row that spans several intervals is known only when the last of them has ended."""
        ends = prices.start + prices.step_s * np.arange(1, len(prices.values) + 1)
        late_s = prices.known_at - ends - 60 * self.rules.real_time_delay_minutes
        since = self.clock.day_start(self.rules.five_minute_settlement_from)
        is_long = (late_s > 0) & (ends > since) & ~prices.filled & ~np.isnan(prices.values)
        for first in np.flatnonzero(is_long)[:1].tolist():
            raise InputError(
                f"{prices.origin}: from {format_utc(int(ends[first]) - prices.step_s)} a price "
                f"lasts {(late_s[first] + prices.step_s) // 60} minutes. The NEM settled "
                "half-hourly only until September 2021, and has settled every five minutes since. "
                "Give five-minute prices."
            )


def _duids(site: Site, rules: nem.NemRules) -> dict[str, str]:
    names = [each.name for each in site.storages_and_plants]
    for name in rules.duids.keys() - {*names}:
        raise InputError(
            f"{site.path} [market]: duids names {name!r}. Choose from: {', '.join(names)}."
        )
    duids = {
        name: rules.duids.get(name) or re.sub(r"[^A-Z0-9_-]", "", name.upper())[:10] or f"UNIT{n}"
        for n, name in enumerate(names, 1)
    }
    if len({*duids.values()}) < len(duids):
        raise InputError(f"{site.path}: two units have one DUID. Set duids under [market].")
    return duids


def _check_sizes(site: Site) -> None:
    ratings = {s.name: min(s.max_charge_mw, s.max_discharge_mw) for s in site.storage}
    for name, mw in (ratings | {plant.name: plant.power_mw for plant in site.renewable}).items():
        if math.floor(mw) < 1:
            raise InputError(
                f"{site.path}: {name} has {mw:g} MW, and AEMO takes bids in whole MW. A unit under "
                "1 MW cannot bid alone. Describe the aggregated unit that it is part of."
            )


@lru_cache(maxsize=1024)
def _as_dispatched(curve: Curve, factors: tuple[float, float]) -> Curve:
    if len(curve.mw) == 1:
        return curve
    prices = []
    # A step is two points, and it sells if the second is above zero.
    for price, top_mw in zip(curve.prices[::2], curve.mw[1::2], strict=True):
        factor = factors[top_mw <= 0]
        prices += [bid_price(price, factor, sells=top_mw > 0) / factor] * 2
    return Curve(tuple(prices), curve.mw)
