"""ERCOT's rules, and which of its files a gate needs."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar

from voltbid import ENERGY, LINKED, AwardRow, Bid, Curve, CurveLimits, Gate, Market, OperatingPlan
from voltbid_adapters.markets.ercot.award_sets import read_award_set
from voltbid_adapters.markets.ercot.bid_sets import BidSet
from voltbid_adapters.markets.ercot.energy_curves import energy_objection, fit_energy
from voltbid_adapters.markets.ercot.plans import plant_hours, storage_hours
from voltbid_adapters.markets.ercot.products import CO_OPTIMISATION, RESERVE_PRODUCTS, SPELLINGS
from voltbid_adapters.markets.ercot.reserve_blocks import (
    fit_blocks,
    is_blocks,
    offers_of,
    share_blocks,
)
from voltbid_adapters.markets.sniffing import first_character

_MOST_IN_A_FILE = {"curve_points": 10, "price_decimals": 2, "mw_decimals": 1}
_TICK = 1e-6
_LEAST_MW = 0.1
_LARGEST_PRICE = 999_999
_REASON = "Updated for the current state of charge and opportunity cost"


class Ercot(Market):
    """Texas: hourly curves that may be replaced until dispatch, settled every 15 minutes."""

    defaults: ClassVar[Mapping[str, Any]] = {
        "timezone": "America/Chicago",
        "day_ahead_gate": "10:00",
        "day_ahead_results": "13:30",
        "real_time_minutes": 15,
        "replace_current_period": True,
        "price_floor": -250,
        "price_cap": 5000,
        "real_time_price_cap": 2000,
        "reserve_products": RESERVE_PRODUCTS,
        "linked_offers": True,
        "co_optimised_from": CO_OPTIMISATION,
        "dispatch_minutes": 5,
        "settlement_minutes": 15,
        "proxy_curves": True,
        "set_point_charge": {"band_share": 0.03, "band_mw": 3, "least_price": 20},
        "plan_days": 7,
        **_MOST_IN_A_FILE,
    }

    def limits(self, gate: Gate, product: str = ENERGY) -> CurveLimits:
        """At 14:30 ERCOT may cancel what is priced above the real-time cap, so nothing is."""
        limits, cap = super().limits(gate, product), self.rules.real_time_price_cap
        if cap is not None and cap < limits.price_cap and self.rules.co_optimises(gate.day):
            return limits._replace(price_cap=cap)
        return limits

    def fit(self, curve: Curve, gate: Gate, product: str = ENERGY) -> Curve:
        limits = self.limits(gate, product)
        if curve.prices[-1] > limits.price_cap < super().limits(gate, product).price_cap:
            # The auction can clear above this cap, and must not get MW for less than was asked.
            curve = curve.at_most(max(curve.mw_at(limits.price_cap + _TICK), 0.0))
        if product == ENERGY and len(curve.mw) > 1:
            return fit_energy(curve, limits)
        return _fit_familiar(product == ENERGY, tuple(curve.prices), tuple(curve.mw), limits)

    def fit_bids(self, bids: Iterable[Bid], gate: Gate) -> list[Bid]:
        fitted = super().fit_bids(bids, gate)
        if any(bid.product != ENERGY for bid in fitted):
            limits = {name: self.limits(gate, name) for name in self.products}
            share_blocks(fitted, limits, self.products)
        return fitted

    def objection(self, bid: Bid, gate: Gate) -> str | None:
        if bid.product == ENERGY:
            return energy_objection(bid.curve, self.limits(gate))
        return None if is_blocks(bid.curve) else "ERCOT takes reserves in blocks, not on a slope"

    def bid_files(self, gate: Gate, bids: Sequence[Bid]) -> Mapping[str, bytes]:
        if self._rules_beyond_files():
            return {}
        if gate.is_real_time:
            return self._real_time_files(gate.day, bids, "real-time")
        return self._offer_files(gate.day, bids, f"{gate.stage}-energy.xml", "reserve-offers.xml")

    def caveats(self, gate: Gate) -> Sequence[str]:
        if rules := self._rules_beyond_files():
            return [
                f"ERCOT's files cannot hold this site's {', '.join(rules)}, so none is written. "
                f"Remove the override from {self.site.path} [market]."
            ]
        left_out = [load.name for load in self.site.load]
        left_out += [name for name in self.products if name not in SPELLINGS]
        if left_out and gate.stage == "day-ahead":
            return [f"ERCOT's files leave out {', '.join(left_out)}: any bids are in bids.csv."]
        return ()

    def plan_files(self, plan: OperatingPlan) -> Mapping[str, bytes]:
        if self._rules_beyond_files():
            return {}
        bid_set, intervals = BidSet(plan.awards.day, self.clock), plan.awards.intervals
        for storage in self.site.storage:
            bid_set.add_plan(storage.name, intervals, storage_hours(self, storage, plan))
        for plant in self.site.renewable:
            bid_set.add_plan(plant.name, intervals, plant_hours(plant, plan))
        standing = self._real_time_files(plan.awards.day, plan.standing, "standing")
        return _files({"operating-plan.xml": bid_set}) | standing

    def award_rows(self, path: Path, day: date) -> Iterable[AwardRow]:
        if first_character(path) == "<":
            return read_award_set(path, day)
        return super().award_rows(path, day)

    def _offer_files(
        self, day: date, bids: Sequence[Bid], energy: str, reserves: str, reason: str | None = None
    ) -> dict[str, bytes]:
        loads = {load.name for load in self.site.load}
        sets = {energy: BidSet(day, self.clock), reserves: BidSet(day, self.clock)}
        curves = (bid for bid in bids if bid.product == ENERGY and bid.resource not in loads)
        sets[energy].add_energy(curves, reason)
        sets[reserves].add_reserves(bids)
        return _files(sets)

    def _real_time_files(self, day: date, bids: Sequence[Bid], kind: str) -> dict[str, bytes]:
        if self.rules.co_optimises(day) and self.site.data.reserve_prices:
            bids = [*bids, *self._token_offers(bids)]
        return self._offer_files(day, bids, f"{kind}-energy.xml", f"{kind}-reserves.xml", _REASON)

    def _token_offers(self, bids: Sequence[Bid]) -> Iterator[Bid]:
        """Where nothing is offered, an earlier offer would stand, and ERCOT takes no empty one.

        The least block, at the price of ERCOT's own proxy, replaces it and changes no award.
        """
        offered = offers_of([bid for bid in bids if any(bid.curve.mw)])
        storages = {storage.name for storage in self.site.storage}
        cap = self.rules.real_time_price_cap or self.rules.price_cap
        for name, _, start, end, _ in (b for b in bids if b.product == ENERGY):
            for product, spelling in SPELLINGS.items() if name in storages else ():
                is_sold = product in self.products and self.site.reserves.most_mw(product)
                if is_sold and (name, spelling.offer_type, start) not in offered:
                    price = min(self.products[product].proxy_price or cap, cap)
                    curve = Curve.from_blocks(sell=[(price, _LEAST_MW)])
                    yield Bid(name, LINKED + product, start, end, curve)

    def _rules_beyond_files(self) -> list[str]:
        """Overrides that a backtest may explore, but that ERCOT would refuse."""
        rules = self.rules
        beyond = [key for key, most in _MOST_IN_A_FILE.items() if getattr(rules, key) > most]
        prices = ("price_floor", "price_cap", "real_time_price_cap")
        beyond += [key for key in prices if abs(getattr(rules, key) or 0) > _LARGEST_PRICE]
        return beyond if rules.day_ahead_minutes == 60 else ["day_ahead_minutes", *beyond]


@lru_cache(maxsize=1024)
def _fit_familiar(
    is_energy: bool, prices: tuple[float, ...], mw: tuple[float, ...], limits: CurveLimits
) -> Curve:
    """Reserve offers and fixed quantities come again at gate after gate."""
    return (fit_energy if is_energy else fit_blocks)(Curve(prices, mw), limits)


def _files(bid_sets: Mapping[str, BidSet]) -> dict[str, bytes]:
    """The schema would pass an empty offer, but ERCOT does not."""
    return {name: each.to_bytes() for name, each in bid_sets.items() if not each.is_empty}
