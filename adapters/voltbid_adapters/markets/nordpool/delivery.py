"""Delivery to Nord Pool's Auction API: one curve order for each portfolio, and its trades."""

import json
from collections.abc import Iterator
from typing import Any
from urllib.parse import quote

from voltbid import ENERGY, Bid, Curve, Gate, Receipt, Submission, format_utc, safe_file_name
from voltbid.delivery import Call, Entry, OAuthEndpoint, Results, Service, Tally, changes
from voltbid_adapters.markets.nordpool.listing import (
    PLACEHOLDER,
    ListedAuction,
    NotListedError,
    auction_among,
    entries_in,
)
from voltbid_adapters.markets.nordpool.market import NordPool

_DAY_S = 86400
# Nord Pool's client numbers its states, and its JSON may name them.
_CANCELLED_ORDER, _CANCELLED_AUCTION, _PUBLISHED = (
    ("cancelled", "2"),
    ("cancelled", "3"),
    ("resultspublished", "2"),
)
_UNPUBLISHED_TRADE = ("notavailable", "0")


class NordPoolOptions(OAuthEndpoint):
    username: str
    """The user who trades."""
    password_env: str
    """An environment variable that holds the user's password."""

    def grant(self) -> dict[str, str]:
        user = {"username": self.username, "password": self.secret("password_env")}
        return {"grant_type": "password", "scope": "auction_api", **user}


class NordPoolDelivery(Service):
    """Nord Pool's Auction API, for the day-ahead and the intraday auctions."""

    Options = NordPoolOptions
    serves = NordPool
    mock = "voltbid_adapters.markets.nordpool.mock:MockNordPool"
    options: NordPoolOptions
    market: NordPool

    def takes(self, stage: str) -> bool:
        auction = self.market.clock.auctions.get(stage)
        return auction is not None and ENERGY in auction.products

    def objection(self) -> str | None:
        traders = (each.name for each in self.market.site.storages_and_plants)
        if self.market.rules.area and all(map(self.market.portfolios.get, traders)):
            return None
        return "an order needs its area and its portfolio. Set area_code and portfolio in [market]."

    def claims(self) -> list[str]:
        place = f"in {self.market.rules.area} at {self.options.shown_address}"
        return [f"portfolio {name} {place}" for name in self._resources]

    def test(self, seconds: float) -> str:
        with self.call(seconds) as call:
            listed = self._auctions(call, int(self.now()))
        known = {each.get("name") for a in listed for each in a.get("portfolios") or ()}
        if known and (unknown := self._resources.keys() - known):
            raise OSError(f"{self.options.username} may not trade in portfolio {min(unknown)}.")
        return f"Nord Pool gave {self.options.username} a token, and lists {len(listed)} auctions."

    def send(self, submission: Submission, seconds_left: float) -> Receipt:
        gate, tally = self.market.clock.auction_gate(submission.stage, submission.day), Tally()
        files = (each for name, each in submission.files.items() if name.startswith("curve-order"))
        orders = [order for order in map(json.loads, files) if _trades(order["curves"])]
        with self.call(seconds_left) as call:
            if not (auction := self._auction(call, gate, is_needed=bool(orders))):
                return Receipt("accepted", "The auction is not listed, and nothing was bid.")
            wanted = [self._entry(order, auction, gate) for order in orders]
            listed = self._orders(call, auction).get("curveorders") or ()
            listed = [each for each in listed if self._is_own(each)]
            held = [Entry(o["portfolio"], _terms(o["curves"]), o) for o in filter(_stands, listed)]
            pairs = changes(held, wanted)
            for old, new in pairs:
                place = (new or old).place  # type: ignore[union-attr]
                cancelled = (o for o in listed if o["portfolio"] == place and not _stands(o))
                refusal = _change(call, old and old.body, new and new.body)
                if refusal and not old and (earlier := next(cancelled, None)):
                    # The one order that a portfolio may have may be one that was cancelled.
                    refusal = _change(call, earlier, new and new.body)
                tally.note([place], refusal and f"{place}: {refusal}")
        tally.note(entry.place for entry in wanted if all(new is not entry for _, new in pairs))
        portfolios = self.market.portfolios
        return tally.receipt(
            submission, lambda bid: bid.product == ENERGY and portfolios[bid.resource], auction.id
        )

    def holdings(self, gate: Gate, seconds: float) -> list[Bid] | None:
        with self.call(seconds) as call:
            if not (auction := self._auction(call, gate)):
                return None
            listed = self._orders(call, auction)
        orders = (*(listed.get("curveorders") or ()), *(listed.get("blocklists") or ()))
        return [
            Bid(self._resources[order["portfolio"]], ENERGY, *auction.spans[contract], curve)
            for order in filter(self._is_own, orders)
            for contract, curve in _curves(order)
        ]

    def results(self, gate: Gate, seconds: float) -> Results | None:
        with self.call(seconds) as call:
            if not (auction := self._auction(call, gate)):
                return None
            if auction.state not in _PUBLISHED:
                return Results({}, is_complete=auction.state in _CANCELLED_AUCTION)
            listed = self._get(call, f"/auctions/{quote(auction.id)}/trades", **self._filter)
        own = [order for order in listed if self._is_own(order) and order.get("trades")]
        states = (_state(trade, "status") for order in own for trade in order["trades"])
        if any(state in _UNPUBLISHED_TRADE for state in states):
            return Results({}, is_complete=False)
        # The auction may have been known by its name and not its id, so the file's name says it.
        label = self.market.rules.intraday_names.get(gate.stage, "trades")
        content = json.dumps([order | {"auctionid": None} for order in own], indent=2).encode()
        return Results({f"{safe_file_name(label)}.json": content} if own else {}, is_complete=True)

    @property
    def _resources(self) -> dict[str, str]:
        return {own: resource for resource, own in self.market.portfolios.items() if own}

    @property
    def _filter(self) -> dict[str, Any]:
        return {"portfolios": list(self._resources), "areas": self.market.rules.area}

    def _is_own(self, order: Any) -> bool:
        area = self.market.rules.area or ""
        is_here = (order.get("areacode") or area).casefold() == area.casefold()
        return is_here and order.get("portfolio") in self._resources

    def _get(self, call: Call, path: str, **query: Any) -> list[Any]:
        reply = call.checked(call.request("GET", path, params=query))
        return entries_in(reply.content, f"Nord Pool's answer to {path}")

    def _auctions(self, call: Call, around: int) -> list[Any]:
        start, end = format_utc(around - _DAY_S), format_utc(around + _DAY_S)
        return self._get(call, "/auctions", closeBiddingFrom=start, closeBiddingTo=end)

    def _auction(self, call: Call, gate: Gate, is_needed: bool = False) -> ListedAuction | None:
        listed = {"Nord Pool's listing": self._auctions(call, gate.at)}
        periods = self.market.clock.periods(gate)
        try:
            return auction_among(listed, "Nord Pool", gate, periods, self.market.rules)
        except NotListedError:
            if is_needed:
                raise
            return None

    def _orders(self, call: Call, auction: ListedAuction) -> Any:
        return self._get(call, f"/auctions/{quote(auction.id)}/orders", **self._filter)[0]

    def _entry(self, order: Any, auction: ListedAuction, gate: Gate) -> Entry:
        """A file's order, with the ids and the price limits of the auction as it is listed now."""
        starts = (f"{PLACEHOLDER}-{format_utc(at)}" for at, _ in self.market.clock.periods(gate))
        ids = dict(zip(starts, auction.contract_ids, strict=True))
        curves = [
            {
                "contractId": ids.get(curve["contractId"], curve["contractId"]),
                "curvePoints": auction.within_limits(curve["curvePoints"]),
            }
            for curve in order["curves"]
        ]
        [lowered] = entries_in(json.dumps({"curves": curves}).encode(), "the order")
        body = order | {"auctionId": auction.id, "curves": curves}
        return Entry(order["portfolio"], _terms(lowered["curves"]), body)


def _change(call: Call, old: Any, new: Any) -> str | None:
    """Create, patch, or with no curves cancel. Gives the reason if Nord Pool refuses."""
    if not old:
        return call.refusal(call.request("POST", "/curveorders", json=new))
    patch = {"curves": new["curves"], "comment": new.get("comment")} if new else {"curves": []}
    return call.refusal(call.request("PATCH", f"/curveorders/{quote(old['orderid'])}", json=patch))


def _trades(curves: Any) -> bool:
    return any(point["volume"] for curve in curves for point in curve["curvePoints"])


def _terms(curves: Any) -> dict[str, Curve]:
    """By contract. Buying is positive at Nord Pool."""
    points = {
        c["contractid"]: [(p["price"], -p["volume"]) for p in c["curvepoints"]] for c in curves
    }
    return {name: Curve(*zip(*sorted(own), strict=True)) for name, own in points.items() if own}


def _curves(order: Any) -> Iterator[tuple[str, Curve]]:
    """A block order counts as a step in each of its contracts."""
    yield from _terms(order["curves"]).items() if _stands(order) else ()
    for block in order.get("blocks") or ():
        for period in () if _state(block) in _CANCELLED_ORDER else block["periods"]:
            step = [(block["price"], abs(period["volume"]))]
            sides = (step, ()) if period["volume"] > 0 else ((), step)
            yield period["contractid"], Curve.from_blocks(*sides)


def _stands(order: Any) -> bool:
    return bool(order.get("curves")) and _state(order) not in _CANCELLED_ORDER


def _state(entry: Any, key: str = "state") -> str:
    return str(entry.get(key)).lower()
