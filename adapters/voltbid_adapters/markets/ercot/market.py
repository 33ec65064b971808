"""ERCOT's rules, and which of its files a gate needs."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from datetime import date
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, ClassVar

from voltbid import (
    ENERGY,
    AwardRow,
    Bid,
    Curve,
    CurveLimits,
    Exchange,
    Floats,
    Gate,
    History,
    Market,
    OperatingPlan,
)
from voltbid_adapters.markets.ercot.award_sets import read_award_set
from voltbid_adapters.markets.ercot.bid_sets import BidSet, cancellation, place_of
from voltbid_adapters.markets.ercot.operator import ErcotExchange, deviation_cost
from voltbid_adapters.markets.ercot.plans import plant_hours, storage_hours
from voltbid_adapters.markets.ercot.rules import (
    CO_OPTIMISATION,
    RESERVE_PRODUCTS,
    SPELLINGS,
    ErcotRules,
)
from voltbid_adapters.markets.ercot.shapes import (
    LEAST_PLANT_MW,
    energy_objection,
    fit_blocks,
    fit_energy,
    is_blocks,
    reaching_least_mw,
    share_blocks,
)
from voltbid_adapters.markets.results import first_character

_MOST_IN_A_FILE = {"curve_points": 10, "price_decimals": 2, "mw_decimals": 1}
_TICK = 1e-6
_LARGEST_PRICE = 999_999
_REASON = "Updated for the current state of charge and opportunity cost"


class Ercot(Market):
    """Texas: hourly curves that may be replaced until dispatch, settled every 15 minutes."""

    Options = ErcotRules
    rules: ErcotRules
    defaults: ClassVar[Mapping[str, Any]] = {
        "timezone": "America/Chicago",
        "day_ahead_gate": "10:00",
        "day_ahead_results": "13:30",
        "real_time_minutes": 15,
        "real_time_delay_minutes": 3,
        "dispatches_within_charge": True,
        "replace_current_period": True,
        "price_floor": -250,
        "price_cap": 5000,
        "real_time_price_cap": 2000,
        "reserve_products": RESERVE_PRODUCTS,
        "linked_offers": True,
        "co_optimised_from": CO_OPTIMISATION,
        "dispatch_minutes": 5,
        "settlement_minutes": 15,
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
        if self._plants and not gate.is_real_time:
            idle = self.fit(Curve.fixed(0), gate)
            fitted = [b._replace(curve=idle) if self._is_too_small(b) else b for b in fitted]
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
            names = "real-time-energy.xml", "real-time-reserves.xml"
        else:
            names = f"{gate.stage}-energy.xml", "reserve-offers.xml"
        return _files(dict(zip(names, self._bid_sets(gate, bids), strict=True)))

    def cancel_files(
        self, gate: Gate, dropped: Sequence[Bid], bids: Sequence[Bid]
    ) -> Mapping[str, bytes]:
        """ERCOT keeps each hour's offer until another replaces it, and takes no empty one."""
        if self._rules_beyond_files():
            return {}
        energy, reserves = self._bid_sets(gate, bids)
        offers = [*self._energy_bids(dropped), *(b for b in dropped if b.sells in SPELLINGS)]
        left = {place_of(bid) for bid in offers} - energy.places - reserves.places
        files = {
            "cancel-energy.xml": {place for place in left if not place.offer_type},
            "cancel-reserves.xml": {place for place in left if place.offer_type},
        }
        return {name: cancellation(own, gate.day, self.clock) for name, own in files.items() if own}

    def carries(self, name: str, bid: Bid) -> bool:
        if bid.product == ENERGY:
            return name.endswith("energy.xml") and bid.resource not in self._without_curves
        return "reserve" in name and bid.sells in SPELLINGS

    def caveats(self, gate: Gate) -> Sequence[str]:
        if rules := self._rules_beyond_files():
            return [
                f"ERCOT's files cannot hold this site's {', '.join(rules)}, so none is written. "
                f"Remove the override from {self.site.path} [market]."
            ]
        left_out = self._without_curves + [name for name in self.products if name not in SPELLINGS]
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
        energy, reserves = self._real_time_sets(plan.awards.day, plan.standing, self._plants)
        standing = {"standing-energy.xml": energy, "standing-reserves.xml": reserves}
        return _files({"operating-plan.xml": bid_set} | standing)

    def exchange(self, history: History) -> Exchange:
        return ErcotExchange(self.site, self.rules, history)

    def set_point_charge(self, day: date) -> Callable[[Floats, Floats, Floats], Floats] | None:
        charge = self.rules.set_point_charge
        return partial(deviation_cost, charge) if charge and self.rules.co_optimises(day) else None

    def award_rows(self, path: Path, day: date) -> Iterable[AwardRow]:
        if first_character(path) == "<":
            return read_award_set(path, day)
        return super().award_rows(path, day)

    def _bid_sets(self, gate: Gate, bids: Sequence[Bid]) -> tuple[BidSet, BidSet]:
        """The energy curves, and the reserve offers."""
        if gate.is_real_time:
            return self._real_time_sets(gate.day, bids, fuelled=())
        energy, reserves = BidSet(gate.day, self.clock), BidSet(gate.day, self.clock)
        curves = (bid for bid in self._energy_bids(bids) if not self._is_too_small(bid))
        energy.add_energy(curves, fuelled=self._plants)
        reserves.add_reserves(bids, {})
        return energy, reserves

    def _real_time_sets(
        self, day: date, bids: Sequence[Bid], fuelled: Container[str]
    ) -> tuple[BidSet, BidSet]:
        """An hour that is left out keeps its earlier curve, so a plant's is raised to the least."""
        energy, reserves = BidSet(day, self.clock), BidSet(day, self.clock)
        limits = self.limits(next(iter(self.clock.real_time_gates(day))))
        curves = (
            bid._replace(curve=reaching_least_mw(bid.curve, limits))
            if self._is_too_small(bid)
            else bid
            for bid in self._energy_bids(bids)
        )
        energy.add_energy(curves, _REASON, fuelled)
        reserves.add_reserves(bids, self._tokens(day, bids) if self.rules.co_optimises(day) else {})
        return energy, reserves

    @cached_property
    def _plants(self) -> set[str]:
        return {plant.name for plant in self.site.renewable}

    @cached_property
    def _without_curves(self) -> list[str]:
        """The resources for which ERCOT takes no energy curve."""
        small = (plant for plant in self.site.renewable if plant.power_mw < LEAST_PLANT_MW)
        return [resource.name for resource in (*self.site.load, *small)]

    def _energy_bids(self, bids: Sequence[Bid]) -> list[Bid]:
        return [b for b in bids if b.product == ENERGY and b.resource not in self._without_curves]

    def _is_too_small(self, bid: Bid) -> bool:
        return bid.resource in self._plants and bid.curve.mw[-1] < LEAST_PLANT_MW

    def _tokens(
        self, day: date, bids: Sequence[Bid]
    ) -> dict[tuple[str, str, int], dict[str, float]]:
        """For each storage's offers, the price that a backtest assumes of each product's proxy.

        ERCOT keeps an earlier offer until one replaces it, and may price its proxy far lower for
        a product that has none.
        """
        cap = self.rules.real_time_price_cap or self.rules.price_cap
        storages = {storage.name: storage for storage in self.site.storage}
        prices: dict[tuple[str, str, int], dict[str, float]] = defaultdict(dict)
        for resource, start in {(b.resource, b.start) for b in bids if b.resource in storages}:
            for product in self.rules.reserve_products:
                if (name := product.name) in SPELLINGS and self.qualified_mw(
                    storages[resource], name, day
                ):
                    key = resource, SPELLINGS[name].offer_type, start
                    prices[key][name] = min(product.proxy_price or cap, cap)
        return dict(prices)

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
