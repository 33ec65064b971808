"""The check between every strategy and every file. It trusts no plugin."""

import math
from collections.abc import Sequence
from itertools import repeat
from typing import NoReturn

from voltbid.bidding.commitments import Commitments, auction_products, tradable
from voltbid.bidding.context import Context, commitments_at
from voltbid.bidding.defaults import default_bids
from voltbid.bidding.limits import OwnerLimits, qualified
from voltbid.bidding.shaping import fit_bids, in_bands
from voltbid.bidding.stress.limit import StressLimit
from voltbid.errors import InvalidBidError
from voltbid.exchange.award_rows import rating_mw
from voltbid.exchange.market import Market
from voltbid.intervals import format_utc
from voltbid.market.bids import Bid
from voltbid.market.clock import Gate
from voltbid.market.curve import Curve
from voltbid.market.fitting import CurveLimits, round_mw
from voltbid.market.stages import ENERGY

_TOLERANCE = 1e-6


class Validator:
    def __init__(self, market: Market) -> None:
        self._market = market
        self._owner = OwnerLimits(market)
        self._stress = StressLimit(market) if market.max_stress_loss < math.inf else None
        site = self._site = market.site
        self._storages = {storage.name for storage in site.storage}
        self._ranges_mw = {
            is_change: {name: rating_mw(site, name, is_change) for name in site.resource_names}
            for is_change in (False, True)
        }
        self._can_trade_back = set(filter(market.clock.follows_energy, market.clock.stages))

    def admit(self, bids: Sequence[Bid], context: Context) -> list[Bid]:
        """The bids as they may be submitted, whoever made them.

        They are cut to the owner's limits and to the site's headroom, and fitted to the market.
        Bids that no battery of this size could ever honour raise ``InvalidBidError``.
        """
        gate, market = context.gate, self._market
        self._check_forms(bids, gate)
        if gate.stage not in market.clock.auctions:
            bids = [*bids, *default_bids(market, context, bids)]
        bids, reasons = qualified(market, bids, context)
        for reason in sorted(reasons):
            context.note(reason, "warning")
        if self._owner.are_set:
            bids = self._owner.restrain(bids, context)
        self._check_forms(fitted := market.fit_bids(bids, gate), gate)
        self._check_fitted(fitted := in_bands(market, fitted, context), gate)
        if (trimmed := self._trimmed(fitted, context)) == fitted:
            self._check_owner_limits(fitted, context)
        else:
            names = ", ".join(sorted({bid.resource for bid in {*trimmed} - {*fitted}}))
            text = f"The {gate.stage} bids of {names} were cut to what is available and unsold"
            context.note(text, "warning")
            self._verify(fitted := fit_bids(market, trimmed, context), context)
        fitted, is_changed = self._stressed(fitted, context)
        if is_changed and gate.is_real_time:
            context.note("The real-time bids keep the site's sales covered against a spike")
        elif is_changed:
            text = f"The {gate.stage} bids were cut to keep within limits.max_stress_loss"
            context.note(text, "warning")
        return fitted

    def verify(self, bids: Sequence[Bid], context: Context) -> None:
        """Raise ``InvalidBidError`` unless ``admit`` could have given these bids."""
        self._verify(bids, context)
        for bid in sorted({*self._stressed(bids, context)[0]} - {*bids}):
            _refuse(bid, "a spike could cost more than limits.max_stress_loss")

    def _stressed(self, bids: Sequence[Bid], context: Context) -> tuple[list[Bid], bool]:
        """Fitted bids that keep every other limit, held to ``max_stress_loss`` too."""
        if not self._stress:
            return list(bids), False
        restrained, is_changed = self._stress.restrain(bids, context)
        if is_changed and self._owner.are_set and context.gate.is_real_time:
            # What is offered at the stress price is bound by the day's cycles like any sale.
            restrained = fit_bids(self._market, self._owner.restrain(restrained, context), context)
        return restrained, is_changed

    def _verify(self, bids: Sequence[Bid], context: Context) -> None:
        self.check(bids, context.gate)
        for bid, shaped in zip(bids, in_bands(self._market, list(bids), context), strict=True):
            if bid != shaped:
                _refuse(bid, "a price is not one of the day's bands, or the charge could run out")
        for bid, trimmed in zip(bids, self._trimmed(bids, context), strict=True):
            if bid != trimmed:
                _refuse(bid, "it offers more than is available and unsold")
        for bid, cut in zip(bids, qualified(self._market, bids, context)[0], strict=True):
            if bid != cut:
                _refuse(bid, "it offers more of this reserve than the site may sell")
        self._check_owner_limits(bids, context)

    def check(self, bids: Sequence[Bid], gate: Gate) -> None:
        """Raise ``InvalidBidError`` unless fitted bids suit the market and the nameplate."""
        self._check_forms(bids, gate)
        self._check_fitted(bids, gate)

    def _check_fitted(self, bids: Sequence[Bid], gate: Gate) -> None:
        market, seen = self._market, set()
        for bid in bids:
            if bid[:3] in seen:
                _refuse(bid, "there are two curves")
            seen.add(bid[:3])
            _check_limits(bid, market.limits(gate, bid.sells))
            self._check_rating(bid, gate)
            if objection := market.objection(bid, gate):
                _refuse(bid, objection)
        if gate.stage not in market.clock.auctions or gate.stage in self._can_trade_back:
            return
        ratings = tradable(self._site, gate.intervals)
        products = auction_products(self._site, market.rules, gate.day)
        blank = Commitments(self._site, products, gate.day, gate.intervals, ratings)
        for name, at, reason in blank.with_bids(bids).breaches():
            _refuse(
                next(b for b in bids if b.start <= at < b.end and name in ("", b.resource)), reason
            )

    def _trimmed(self, bids: Sequence[Bid], context: Context) -> list[Bid]:
        gate, clock = context.gate, self._market.clock
        derated = {
            resource.name: available
            for resource in self._site.storages_and_plants
            if (available := context.availability(resource)).varies
        }
        is_physical = gate.stage not in clock.auctions
        if not derated and (is_physical or len(clock.auctions) == 1):
            return list(bids)
        decimals = self._market.limits(gate).mw_decimals
        if not is_physical:
            return commitments_at(context, self._site, clock.award_step_s).trimmed(bids, decimals)
        trimmed = list(bids)
        for n, bid in ((n, bid) for n, bid in enumerate(bids) if bid.resource in derated):
            there = derated[bid.resource].at(gate.intervals.position_of(bid.start))
            low_mw, high_mw = -there.charge_mw, there.discharge_mw
            range_mw = (low_mw, high_mw) if bid.product == ENERGY else (0.0, high_mw - low_mw)
            curve = bid.curve.within(*(round_mw(mw, decimals) for mw in range_mw))
            trimmed[n] = bid._replace(curve=curve)
        return trimmed

    def _check_owner_limits(self, bids: Sequence[Bid], context: Context) -> None:
        for bid, reason in self._owner.breaches(bids, context) if self._owner.are_set else ():
            _refuse(bid, reason)

    def _check_forms(self, bids: Sequence[Bid], gate: Gate) -> None:
        """What must hold before fitting, which could otherwise hide the fault."""
        rules, products, clock = self._market.rules, self._market.products, self._market.clock
        stage = clock.auctions.get(gate.stage) or rules.real_time_on(gate.day)
        periods = set(clock.periods(gate))
        for bid in bids:
            if not (isinstance(bid, Bid) and isinstance(bid.curve, Curve)):
                raise InvalidBidError(f"expected a Bid that holds a Curve, but got {bid!r}")
            if not (isinstance(bid.start, int) and isinstance(bid.end, int)):
                raise InvalidBidError(f"{bid.resource}: a bid's start and end must be of type int")
            if (bid.start, bid.end) not in periods:
                _refuse(bid, "this is not one of the intervals due at the gate")
            if bid.resource not in self._site.resource_names:
                _refuse(bid, "the site has no such resource")
            if (product := bid.product) != ENERGY:
                if not isinstance(product, str) or (product := bid.sells) not in products:
                    _refuse(bid, "the market has no such product")
                if bid.is_linked and not rules.linked_offers:
                    _refuse(bid, "this market takes no linked offers")
            if product not in stage.products:
                _refuse(bid, f"this product is not sold at the {gate.stage} gate")
            if product != ENERGY and bid.resource not in self._storages:
                _refuse(bid, "only a storage can offer reserves")
            _check_shape(bid)

    def _check_rating(self, bid: Bid, gate: Gate) -> None:
        mw, is_reserve = bid.curve.mw, bid.product != ENERGY
        is_change = is_reserve or gate.stage in self._can_trade_back
        low_mw, high_mw = self._ranges_mw[is_change][bid.resource]
        low_mw = 0.0 if is_reserve else low_mw
        if mw[0] < low_mw - _TOLERANCE or mw[-1] > high_mw + _TOLERANCE:
            _refuse(bid, f"{mw[0]:g} to {mw[-1]:g} MW is outside {low_mw:g} to {high_mw:g} MW")
        if gate.is_real_time and not self._market.rules.real_time_curves and mw[0] < mw[-1]:
            _refuse(bid, "this market has no real-time curves, so output cannot follow the price")


def _check_shape(bid: Bid) -> None:
    prices, mw = bid.curve
    if len(prices) == 0 or len(prices) != len(mw):
        _refuse(bid, "a curve needs one or more points, each a price and a MW")
    if not math.isfinite(sum(prices) + sum(mw)):
        _refuse(bid, "the curve holds a value that is not a finite number")
    if [*prices] != sorted(prices) or [*mw] != sorted(mw):
        _refuse(bid, "price or MW falls along the curve")


def _check_limits(bid: Bid, limits: CurveLimits) -> None:
    prices, mw = bid.curve
    if len(prices) > limits.points:
        _refuse(bid, f"{len(prices)} points are more than the market's {limits.points}")
    if prices[0] < limits.price_floor or prices[-1] > limits.price_cap:
        _refuse(bid, f"a price is outside {limits.price_floor:g} to {limits.price_cap:g}")
    for values, decimals in ((prices, limits.price_decimals), (mw, limits.mw_decimals)):
        tick = 10.0**-decimals
        errors = [*map(abs, map(math.remainder, values, repeat(tick)))]
        if (worst := max(errors)) > 1e-4 * tick:
            _refuse(
                bid, f"{values[errors.index(worst)]} has more than the market's {decimals} decimals"
            )


def _refuse(bid: Bid, reason: str) -> NoReturn:
    raise InvalidBidError(f"{bid.resource} {bid.product} at {format_utc(bid.start)}: {reason}")
