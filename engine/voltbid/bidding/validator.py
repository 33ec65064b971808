"""The check between every strategy and every file. It trusts no plugin."""

import math
from collections import defaultdict
from collections.abc import Sequence
from operator import le
from typing import NoReturn

from voltbid.bidding.context import Context
from voltbid.bidding.owner_limits import OwnerLimits
from voltbid.errors import InvalidBidError
from voltbid.intervals import format_utc
from voltbid.market.base import Market
from voltbid.market.bids import ENERGY, Bid
from voltbid.market.clock import Gate
from voltbid.market.curve import Curve
from voltbid.market.fitting import CurveLimits
from voltbid.site.storage import Storage

_TOLERANCE = 1e-6


class Validator:
    def __init__(self, market: Market) -> None:
        self._market = market
        self._owner = OwnerLimits(market)
        site = self._site = market.site
        self._storages = {storage.name: storage for storage in site.storage}
        self._range_mw = (
            {s.name: (-s.max_charge_mw, s.max_discharge_mw) for s in site.storage}
            | {plant.name: (0.0, plant.power_mw) for plant in site.renewable}
            | {load.name: (-math.inf, 0.0) for load in site.load}
        )

    def admit(self, bids: Sequence[Bid], context: Context) -> list[Bid]:
        """Well-formed bids, cut to the owner's limits, fitted to the market, and checked."""
        if self._owner.are_set:
            bids = self._owner.restrain(bids, context)
        fitted = self._market.fit_bids(bids, context.gate)
        self.check(fitted, context.gate)
        if self._owner.are_set:
            for bid, reason in self._owner.breaches(fitted, context):
                _refuse(bid, reason)
        return fitted

    def check_form(self, bid: Bid, gate: Gate) -> None:
        """What must hold before fitting, which could otherwise hide the fault."""
        if not (isinstance(bid, Bid) and isinstance(bid.curve, Curve)):
            raise InvalidBidError(f"expected a Bid that holds a Curve, but got {bid!r}")
        start, end, step_s = gate.intervals
        if not (isinstance(bid.start, int) and isinstance(bid.end, int)):
            raise InvalidBidError(f"{bid.resource}: a bid's start and end must be of type int")
        if (bid.start - start) % step_s or not start < bid.start + step_s == bid.end <= end:
            _refuse(bid, "this is not one of the intervals due at the gate")
        if bid.resource not in self._range_mw:
            _refuse(bid, "the site has no such resource")
        if bid.product != ENERGY:
            if bid.product not in self._market.products:
                _refuse(bid, "the market has no such product")
            if gate.stage != "day-ahead" or bid.resource not in self._storages:
                _refuse(bid, "reserves are offered day-ahead, by storage")
        _check_shape(bid)

    def check(self, bids: Sequence[Bid], gate: Gate) -> None:
        """Raise ``InvalidBidError`` unless these fitted bids may be submitted as they are."""
        seen = set()
        for bid in bids:
            self.check_form(bid, gate)
            if bid[:3] in seen:
                _refuse(bid, "there are two curves")
            seen.add(bid[:3])
            _check_limits(bid, self._market.limits(gate, bid.product))
            self._check_rating(bid, gate)
            if objection := self._market.objection(bid, gate):
                _refuse(bid, objection)
        if gate.stage == "day-ahead":
            by_start = defaultdict(list)
            for bid in bids:
                by_start[bid.start].append(bid)
            for together in by_start.values():
                self._check_together(together, gate)

    def _check_rating(self, bid: Bid, gate: Gate) -> None:
        mw = bid.curve.mw
        low_mw, high_mw = self._range_mw[bid.resource]
        if bid.product != ENERGY:
            low_mw, high_mw = 0.0, high_mw - low_mw
        if mw[0] < low_mw - _TOLERANCE or mw[-1] > high_mw + _TOLERANCE:
            _refuse(bid, f"{mw[0]:g} to {mw[-1]:g} MW is outside {low_mw:g} to {high_mw:g} MW")
        if gate.stage == "real-time" and not self._market.rules.real_time_curves and mw[0] < mw[-1]:
            _refuse(bid, "this market has no real-time curves, so output cannot follow the price")

    def _check_together(self, bids: list[Bid], gate: Gate) -> None:
        """Whatever clears in one interval, nothing is sold twice or beyond the connection."""
        for storage in self._storages.values():
            own = [bid for bid in bids if bid.resource == storage.name]
            self._check_storage(storage, own, gate)
        low_mw, high_mw = self._reach_mw(bids)
        connection = self._site.connection
        if high_mw > connection.max_export_mw + _TOLERANCE:
            _refuse(bids[0], f"the site could sell {high_mw:g} MW, above its export limit")
        if -low_mw > connection.max_import_mw + _TOLERANCE:
            _refuse(bids[0], f"the site could buy {-low_mw:g} MW, above its import limit")

    def _check_storage(self, storage: Storage, bids: list[Bid], gate: Gate) -> None:
        low_mw, high_mw = self._reach_mw(bids)
        lowest_mw, highest_mw = storage.grid_range_mw
        if max(high_mw - highest_mw, lowest_mw - low_mw) > _TOLERANCE:
            _refuse(
                bids[0],
                f"its bids need {low_mw:g} to {high_mw:g} MW together, "
                f"but it can trade {lowest_mw:g} to {highest_mw:g} MW",
            )
        needed_mwh = 0.0
        for bid in bids:
            if product := self._market.products.get(bid.product):
                is_up = product.direction == "up"
                stored = 1 / storage.discharge_efficiency if is_up else storage.charge_efficiency
                needed_mwh += bid.curve.mw[-1] * product.hold_hours_on(gate.day) * stored
        if needed_mwh > storage.usable_mwh + _TOLERANCE:
            _refuse(bids[0], f"reserves need {needed_mwh:g} of {storage.usable_mwh:g} usable MWh")

    def _reach_mw(self, bids: list[Bid]) -> tuple[float, float]:
        """The lowest and highest output that these bids could be called to give."""
        low_mw = high_mw = 0.0
        for bid in bids:
            if bid.product == ENERGY:
                low_mw += bid.curve.mw[0]
                high_mw += bid.curve.mw[-1]
            elif self._market.products[bid.product].direction == "up":
                high_mw += bid.curve.mw[-1]
            else:
                low_mw -= bid.curve.mw[-1]
        return low_mw, high_mw


def _check_shape(bid: Bid) -> None:
    prices, mw = bid.curve
    if len(prices) == 0 or len(prices) != len(mw):
        _refuse(bid, "a curve needs one or more points, each a price and a MW")
    if not math.isfinite(sum(prices) + sum(mw)):
        _refuse(bid, "the curve holds a value that is not a finite number")
    if not (all(map(le, prices, prices[1:])) and all(map(le, mw, mw[1:]))):
        _refuse(bid, "price or MW falls along the curve")


def _check_limits(bid: Bid, limits: CurveLimits) -> None:
    prices, mw = bid.curve
    if len(prices) > limits.points:
        _refuse(bid, f"{len(prices)} points are more than the market's {limits.points}")
    if prices[0] < limits.price_floor or prices[-1] > limits.price_cap:
        _refuse(bid, f"a price is outside {limits.price_floor:g} to {limits.price_cap:g}")
    for values, decimals in ((prices, limits.price_decimals), (mw, limits.mw_decimals)):
        ticks_per_unit = 10**decimals
        for value in values:
            if abs(math.remainder(value * ticks_per_unit, 1.0)) > 1e-4:
                _refuse(bid, f"{value} has more than the market's {decimals} decimals")


def _refuse(bid: Bid, reason: str) -> NoReturn:
    raise InvalidBidError(f"{bid.resource} {bid.product} at {format_utc(bid.start)}: {reason}")
