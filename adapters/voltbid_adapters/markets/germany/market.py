"""Germany's market: Nord Pool's orders for energy, and regelleistung.net's bids for reserves."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from voltbid import ENERGY, AwardRow, Bid, Curve, Gate, OperatingPlan, Series, Site, round_mw
from voltbid_adapters.markets.germany import platform
from voltbid_adapters.markets.germany.price_series import german_series
from voltbid_adapters.markets.germany.rules import (
    AUCTIONS,
    FCR,
    PRODUCTS,
    QUARTER_HOURS_FROM,
    GermanRules,
)
from voltbid_adapters.markets.nordpool.listing import load_entries
from voltbid_adapters.markets.nordpool.market import NordPool
from voltbid_adapters.markets.results import first_character

if TYPE_CHECKING:
    import pandas as pd


class Germany(NordPool):
    """Germany: FCR, aFRR, the day-ahead auction and three intraday auctions."""

    Options = GermanRules
    defaults: ClassVar[Mapping[str, Any]] = {
        **NordPool.defaults,
        "day_ahead_results": "12:55",
        "day_ahead_minutes_before": {QUARTER_HOURS_FROM: 60},
        "auctions": AUCTIONS,
        "reserve_products": PRODUCTS,
        "restoring_cost": 15.0,
    }
    rules: GermanRules

    def __init__(self, site: Site, options: GermanRules) -> None:
        # It is the strategy that checks its option, and explains a bad one.
        stated = site.strategy.options.get("restoring_share") if site.strategy else None
        share = stated if isinstance(stated, int | float) else None
        super().__init__(site, options.with_restoring_shares(share))

    @classmethod
    def synthetic_prices(cls, hourly: "pd.Series[float]") -> Mapping[str, "pd.DataFrame"]:
        from voltbid_adapters.markets.germany.synthetic import synthetic_prices

        return synthetic_prices(hourly)

    @property
    def has_real_time_prices(self) -> bool:
        """Imbalance prices only settle. The balancing group contract forbids trading on them."""
        return False

    def checked_series(
        self, series: Mapping[str, Series], warn: Callable[[str], None]
    ) -> dict[str, Series]:
        checked = german_series(series, self.clock, warn, "scale" not in self.site.checks.silence)
        for storage in self.site.storage if any(n.startswith("reserve:") for n in checked) else ():
            if (power_mw := max(map(abs, storage.grid_range_mw))) < 1:
                warn(
                    f"{storage.name} can trade {power_mw:g} MW, which is below the 1 MW minimum of "
                    "FCR and aFRR, so it sells energy alone. To sell reserves, describe the whole "
                    "pool that it is part of as one storage."
                )
        if self.site.impact and any(name.startswith("intraday:") for name in checked):
            warn("[impact] moves the day-ahead price alone. Intraday bids clear as price takers.")
        return checked

    def fit(self, curve: Curve, gate: Gate, product: str = ENERGY) -> Curve:
        fitted = super().fit(curve, gate, product)
        if product == ENERGY:
            return fitted
        tick_mw = 10.0 ** -self.limits(gate, product).mw_decimals
        steps = super().fit(platform.whole_steps(fitted, tick_mw), gate, product)
        return steps if fitted.mw[0] >= 0 else fitted

    def fit_bids(self, bids: Iterable[Bid], gate: Gate) -> list[Bid]:
        """FCR is also cut to what the storage's energy could be prequalified for."""
        return super().fit_bids(map(self._prequalified, bids), gate)

    def bid_files(self, gate: Gate, bids: Sequence[Bid]) -> Mapping[str, bytes]:
        files = dict(super().bid_files(gate, bids))
        if self._sells_capacity(gate):
            offers = [bid for bid in bids if bid.product in platform.DIRECTIONS]
            files["capacity-bids.json"] = platform.capacity_bids(
                gate.day, offers, self.clock, self.rules
            )
        return files

    def plan_files(self, plan: OperatingPlan) -> Mapping[str, bytes]:
        names = [storage.name for storage in self.site.storage]
        return {"afrr-energy-bids.json": platform.energy_bids(plan.awards, names, self.rules)}

    def carries(self, name: str, bid: Bid) -> bool:
        if name == "capacity-bids.json":
            return bid.product in platform.DIRECTIONS
        return super().carries(name, bid)

    def caveats(self, gate: Gate) -> Sequence[str]:
        caveats = list(super().caveats(gate))
        if self._sells_capacity(gate) and not self.rules.connecting_zone:
            caveats.append(
                "The capacity bids cannot be submitted yet: they have a placeholder for the "
                f"control area. Set connecting_zone in {self.site.path} [market]."
            )
        return caveats

    def award_rows(self, path: Path, day: date) -> Iterable[AwardRow]:
        if first_character(path) in ("[", "{") and platform.lists_bids(
            listed := load_entries(path)
        ):
            names = [storage.name for storage in self.site.storage]
            return platform.capacity_rows(path, listed, names, self.clock)
        return super().award_rows(path, day)

    def _sells_capacity(self, gate: Gate) -> bool:
        auction = self.clock.auctions.get(gate.stage)
        return auction is not None and any(p in platform.DIRECTIONS for p in auction.products)

    def _prequalified(self, bid: Bid) -> Bid:
        if bid.product != FCR or not self.rules.fcr_usable_mwh_per_mw:
            return bid
        usable_mwh = next(s.usable_mwh for s in self.site.storage if s.name == bid.resource)
        most_mw = round_mw(usable_mwh / self.rules.fcr_usable_mwh_per_mw, 0)
        return bid._replace(curve=bid.curve.at_most(most_mw))
