"""Nord Pool's rules, and its curve orders."""

import json
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from itertools import pairwise
from pathlib import Path
from typing import Any, ClassVar

from voltbid import (
    ENERGY,
    AwardRow,
    Bid,
    Curve,
    CurveLimits,
    Gate,
    InputError,
    Market,
    Site,
    fit_curve,
    round_mw,
    safe_file_name,
)
from voltbid_adapters.markets.nordpool.listing import PLACEHOLDER, auction_for, load_entries
from voltbid_adapters.markets.nordpool.rules import DAY_AHEAD, NordPoolRules
from voltbid_adapters.markets.nordpool.trades import orders_among, trade_rows
from voltbid_adapters.markets.results import first_character


class NordPool(Market):
    """Europe: one auction at noon. Deviations settle at the imbalance price."""

    Options = NordPoolRules
    defaults: ClassVar[Mapping[str, Any]] = {
        "timezone": "Europe/Berlin",
        "currency": "EUR",
        "day_ahead_gate": "12:00",
        "day_ahead_results": "12:45",
        "real_time_minutes": 15,
        "real_time_curves": False,
        "real_time_delay_minutes": 30,
        "price_cap": 4000,
        "mw_decimals": 1,
    }
    rules: NordPoolRules

    def __init__(self, site: Site, options: NordPoolRules) -> None:
        super().__init__(site, options)
        self.portfolios = _portfolios(site, options.portfolio)

    def limits(self, gate: Gate, product: str = ENERGY) -> CurveLimits:
        limits = super().limits(gate, product)
        auction = self.clock.auctions.get(gate.stage)
        if product != ENERGY or (auction and auction.price_floor is not None):
            return limits
        return CurveLimits(limits.points, self.rules.price_floor_on(gate.day), *limits[2:])

    def fit(self, curve: Curve, gate: Gate, product: str = ENERGY) -> Curve:
        if _is_auctioned(gate, product):
            return fit_order_curve(curve, self.limits(gate))
        return super().fit(curve, gate, product)

    def objection(self, bid: Bid, gate: Gate) -> str | None:
        if _is_auctioned(gate, bid.product):
            return order_curve_objection(bid.curve, self.limits(gate))
        return None

    def bid_files(self, gate: Gate, bids: Sequence[Bid]) -> Mapping[str, bytes]:
        """An order for each resource that bids, with a curve for every contract."""
        curves = {(b.resource, b.start): b.curve for b in bids if _is_auctioned(gate, b.product)}
        if not curves:
            return {}
        periods, idle = self.clock.periods(gate), self.fit(Curve.fixed(0), gate)
        auction = auction_for(gate, periods, self.rules)
        contracts = [
            (name, at) for name, (at, _) in zip(auction.contract_ids, periods, strict=True)
        ]
        files = {}
        for resource in dict.fromkeys(resource for resource, _ in curves):
            order = {
                "auctionId": auction.id,
                "portfolio": self.portfolios[resource] or PLACEHOLDER,
                "areaCode": self.rules.area or PLACEHOLDER,
                "comment": f"Voltbid {gate.day}",
                "curves": [
                    {"contractId": name, "curvePoints": auction.within_limits(_points(curve))}
                    for name, at in contracts
                    if (curve := curves.get((resource, at), idle))
                ],
            }
            text = json.dumps(order, indent=2, ensure_ascii=False)
            files[f"curve-order-{safe_file_name(resource)}.json"] = f"{text}\n".encode()
        return files

    def carries(self, name: str, bid: Bid) -> bool:
        return bid.product == ENERGY and name == f"curve-order-{safe_file_name(bid.resource)}.json"

    def caveats(self, gate: Gate) -> Sequence[str]:
        auction = self.clock.auctions.get(gate.stage)
        if auction is None or ENERGY not in auction.products:
            return ()
        traders = [each.name for each in self.site.storage] + [p.name for p in self.site.renewable]
        # That delivery asks the exchange for its listing.
        is_asked = any(each.name == "nordpool" for each in self.site.daemon.delivery)
        is_listed = is_asked or self.rules.auction_listing
        unset = {
            key: held
            for key, held, is_set in (
                ("auction_listing", "auction and contract ids", is_listed),
                ("portfolio", "portfolio", all(self.portfolios[name] for name in traders)),
                ("area_code", "area", self.rules.area),
            )
            if not is_set
        }
        caveats = []
        if unset:
            caveats.append(
                f"The curve order cannot be submitted yet: it has placeholders for the "
                f"{', the '.join(unset.values())}. Set {', '.join(unset)} in {self.site.path} "
                "[market]."
            )
        if len(auction.products) > 1:
            caveats.append("A curve order holds energy alone. Reserve offers are in bids.csv.")
        return caveats

    def award_rows(self, path: Path, day: date) -> Iterable[AwardRow]:
        if first_character(path) in ("[", "{") and (orders := orders_among(load_entries(path))):
            rows = trade_rows(path, orders, self.portfolios, self.rules.currency)
            if (stage := self._stage_of(path, orders)) == DAY_AHEAD:
                return rows
            return (row._replace(product=f"{stage}:{ENERGY}") for row in rows)
        return super().award_rows(path, day)

    def _stage_of(self, path: Path, orders: list[Any]) -> str:
        """The auction that trades come from, by its id or else by the file's name."""
        sellers = [name for name, each in self.clock.auctions.items() if ENERGY in each.products]
        ids = {str(o["auctionid"]) for o in orders if isinstance(o, dict) and o.get("auctionid")}
        stages = {self.rules.stage_named(label) for label in ids or [path.stem]}
        is_unnamed = not ids and stages == {DAY_AHEAD} and DAY_AHEAD not in path.stem.lower()
        if len(stages) > 1 or (is_unnamed and len(sellers) > 1):
            raise InputError(
                f"{path} does not name one auction. Give a file for each, with an auctionId in its "
                f"orders or with one of {', '.join(sellers)} in its name."
            )
        return stages.pop()


def _is_auctioned(gate: Gate, product: str) -> bool:
    return not gate.is_real_time and product == ENERGY


def _points(curve: Curve) -> list[dict[str, float]]:
    """Buying is positive at Nord Pool."""
    return [{"price": price, "volume": 0.0 - mw} for price, mw in zip(*curve, strict=True)]


def _portfolios(site: Site, given: str | dict[str, str] | None) -> dict[str, str | None]:
    """Trades name only their portfolio, so no two resources may share one."""
    names, place = site.resource_names, f"{site.path} [market]"
    by_name = dict.fromkeys(names, given) if isinstance(given, str) else given or {}
    for name in by_name.keys() - set(names):
        raise InputError(f"{place}: portfolio names {name!r}. Choose from: {', '.join(names)}.")
    if len(set(by_name.values())) < len(by_name):
        raise InputError(
            f"{place}: resources that share a portfolio could not be told apart in its trades. "
            f'Give each its own: portfolio = {{ "{names[0]}" = "...", "{names[1]}" = "..." }}.'
        )
    return {name: by_name.get(name) for name in names}


# The floor, the cap, and the 0 MW in the middle of a step from buying to selling.
_ADDED_POINTS = 3


def fit_order_curve(curve: Curve, limits: CurveLimits) -> Curve:
    """Each step leans by one tick, so it clears as before at every price the auction can give."""
    fitted = fit_curve(curve, limits._replace(points=limits.points - _ADDED_POINTS))
    floor, cap, tick = limits.price_floor, limits.price_cap, 10.0**-limits.price_decimals
    prices = {floor, cap, *fitted.prices}
    for (price, low_mw), (next_price, high_mw) in pairwise(zip(*fitted, strict=True)):
        if price == next_price:
            if low_mw < 0:
                prices.add(max(round(price - tick, limits.price_decimals) + 0.0, floor))
            if high_mw > 0:
                prices.add(min(round(price + tick, limits.price_decimals) + 0.0, cap))
    points: list[tuple[float, float]] = []
    for price in sorted(prices):
        mw = round_mw(fitted.mw_at(price), limits.mw_decimals)
        if len(points) > 1 and points[-2][1] == mw:
            points.pop()
        points.append((price, mw))
    return Curve(*zip(*points, strict=True))


def order_curve_objection(curve: Curve, limits: CurveLimits) -> str | None:
    if (curve.prices[0], curve.prices[-1]) != (limits.price_floor, limits.price_cap):
        return "Nord Pool needs a point at the price floor and one at the cap"
    if len(set(curve.prices)) < len(curve.prices):
        return "Nord Pool needs a different price for each point"
    return None
