"""A mock of Nord Pool's Auction API, from the routes and contracts of the exchange's starter kit.

It shares no code with the delivery. It takes curve orders alone, and clears each at given prices.
"""

import json
import math
import uuid
from collections.abc import Iterator, Mapping
from datetime import UTC, date, datetime, time, timedelta
from typing import Any, ClassVar, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from voltbid.delivery import MockRequest, MockService, RefusalError

_ZONE, _QUARTER_S = ZoneInfo("Europe/Berlin"), 900
_CLIENT, _SECRET, _PASSWORD = "client_auction_api", "NORDPOOL_CLIENT_SECRET", "NORDPOOL_PASSWORD"
_AREA, _PORTFOLIO, _MOST_MW = "AMP", "Demo", 1000


class _Product(NamedTuple):
    """Its times are hours from the start of the delivery day."""

    stage: str
    closes: float
    results: float
    delivers_from: float = 0


_PRODUCTS = {
    "CWE_QH_DA_1": _Product("day-ahead", -12, -11.25),
    "SIDC_IDA_1": _Product("ida1", -9, -8.7),
    "SIDC_IDA_2": _Product("ida2", -2, -1.7),
    "SIDC_IDA_3": _Product("ida3", 10, 10.3, 12),
}


class MockNordPool(MockService):
    market_keys: ClassVar[Mapping[str, Any]] = {"area_code": _AREA, "portfolio": _PORTFOLIO}
    day_ahead_limits = (-600.0, 4000.0)
    portfolios: tuple[str, ...] = (_PORTFOLIO, "Demo 2", "Demo 3")

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.orders: dict[str, dict[str, Any]] = {}
        """By id, with those that were cancelled."""
        self._client = f"{_CLIENT}:{self.secret(_SECRET)}"
        self._user = {"username": self.user, "password": self.secret(_PASSWORD)}

    def settings(self) -> dict[str, Any]:
        return super().settings() | {
            "url": f"{self.url}/api/v1",
            "token_url": f"{self.url}/connect/token",
            "client_id": _CLIENT,
            "client_secret_env": _SECRET,
            "username": self.user,
            "password_env": _PASSWORD,
        }

    def answer(self, request: MockRequest) -> tuple[int, Any, Mapping[str, str]]:
        if request.path == "/connect/token":
            form = {"grant_type": "password", "scope": "auction_api", **self._user}
            return 200, self.issue_token(request, self._client, **form), {}
        self.check_token(request)
        match request.method, *request.path.removeprefix("/api/v1/").split("/"):
            case "GET", "auctions":
                return 200, list(self._listing(dict(request.query))), {}
            case "GET", "auctions", auction, "orders":
                return 200, {"curveOrders": self._orders(auction), "blockLists": []}, {}
            case "GET", "auctions", auction, "trades":
                if self.auction(auction)["state"] != "ResultsPublished":
                    raise RefusalError(400, "The results are not published.")
                return 200, [self.trades(order) for order in self._orders(auction)], {}
            case "POST", "curveorders":
                order = json.loads(request.body) | {"orderId": str(uuid.uuid4())}
                taken = (o["portfolio"] for o in self._orders(order["auctionId"]) if o["curves"])
                if order["portfolio"] in taken:
                    raise RefusalError(400, "The portfolio has a curve order in this area already.")
                return 201, self._take(order, request.is_spoilt), {}
            case "PATCH", "curveorders", name if name in self.orders:
                order = self.orders[name] | {"curves": json.loads(request.body)["curves"]}
                return 200, self._take(order, request.is_spoilt), {}
        raise RefusalError(404, "There is no such resource.")

    def auction(self, name: str) -> dict[str, Any]:
        """An id is the product, and the day on which bidding closes."""
        code, _, closes_on = name.rpartition("-")
        product = _PRODUCTS[code]
        day = date.fromisoformat(closes_on) + timedelta(product.closes < 0)
        starts = range(_local(day, product.delivers_from), _local(day, 24), _QUARTER_S)
        state = "Open" if self.now() < _local(day, product.closes) else "Closed"
        if self.now() >= _local(day, product.results):
            is_held = not math.isnan(self.price(product.stage, "energy", starts[0]))
            state = "ResultsPublished" if is_held else "Cancelled"
        floor, cap = self.day_ahead_limits if product.stage == "day-ahead" else (-9999, 9999)
        contracts = [
            {"id": f"{code}-{day:%Y%m%d}-{number:02}", **_delivery(start)}
            for number, start in enumerate(starts, 1)
        ]
        area = {"code": _AREA, "curveMinVolumeLimit": -_MOST_MW, "curveMaxVolumeLimit": _MOST_MW}
        return {
            "id": name,
            "name": f"{code} for {day:%d.%m.%Y}",
            "state": state,
            "closeForBidding": _time(_local(day, product.closes)),
            "currencies": [{"currencyCode": "EUR", "minPrice": floor, "maxPrice": cap}],
            "contracts": [{"areaCode": _AREA, "contracts": contracts}],
            "portfolios": [
                {"name": n, "currency": "EUR", "areas": [area]} for n in self.portfolios
            ],
        }

    def trades(self, order: Mapping[str, Any]) -> dict[str, Any]:
        """What an order has traded. Its volume is linear between its points."""
        stage, trades = _PRODUCTS[order["auctionId"].rpartition("-")[0]].stage, []
        contracts = self._contracts(self.auction(order["auctionId"]))
        for curve in order["curves"]:
            start = int(datetime.fromisoformat(contracts[curve["contractId"]]).timestamp())
            price, points = self.price(stage, "energy", start), curve["curvePoints"]
            prices, mw = ([point[axis] for point in points] for axis in ("price", "volume"))
            if volume := round(float(np.interp(price, prices, mw)), 1):
                side, period = "Buy" if volume > 0 else "Sell", _delivery(start)
                terms = {"volume": abs(volume), "price": price, "side": side, "status": "Final"}
                trades.append({"contractId": curve["contractId"], **period, **terms})
        labels = ("orderId", "auctionId", "portfolio", "areaCode", "currencyCode")
        return {key: order[key] for key in labels} | {"trades": trades}

    def _listing(self, query: Mapping[str, str]) -> Iterator[dict[str, Any]]:
        start, end = (datetime.fromisoformat(query[f"closeBidding{k}"]) for k in ("From", "To"))
        for days in range((end - start).days + 2):
            for code in _PRODUCTS:
                auction = self.auction(f"{code}-{start + timedelta(days):%Y%m%d}")
                if start <= datetime.fromisoformat(auction["closeForBidding"]) <= end:
                    yield auction

    def _orders(self, auction: str) -> list[dict[str, Any]]:
        return [order for order in self.orders.values() if order["auctionId"] == auction]

    def _contracts(self, auction: Mapping[str, Any]) -> dict[str, str]:
        return {each["id"]: each["deliveryStart"] for each in auction["contracts"][0]["contracts"]}

    def _take(self, order: dict[str, Any], is_spoilt: bool) -> dict[str, Any]:
        auction = self.auction(order["auctionId"])
        limits = [auction["currencies"][0][key] for key in ("minPrice", "maxPrice")]
        contracts = self._contracts(auction)
        faults = {
            "The auction is closed for bidding.": auction["state"] != "Open",
            "There is no such portfolio in that area.": order["areaCode"] != _AREA
            or order["portfolio"] not in self.portfolios,
            "The mock was told to refuse it.": is_spoilt,
        }
        for curve in order["curves"]:
            prices, mw = ([p[axis] for p in curve["curvePoints"]] for axis in ("price", "volume"))
            for fault, is_found in (
                ("The auction has no such contract.", curve["contractId"] not in contracts),
                ("A curve must run from the floor to the cap.", [prices[0], prices[-1]] != limits),
                ("Prices must rise, in up to 200 steps.", prices != sorted({*prices})[:200]),
                ("Volumes must not rise.", mw != sorted(mw, reverse=True)),
                ("A volume is beyond the portfolio's limit.", max(map(abs, mw)) > _MOST_MW),
            ):
                faults[fault] = faults.get(fault) or is_found
        if found := [fault for fault, is_found in faults.items() if is_found]:
            raise RefusalError(400, " ".join(found))
        state = "Accepted" if order["curves"] else "Cancelled"
        self.orders[order["orderId"]] = order | {"state": state, "currencyCode": "EUR"}
        return self.orders[order["orderId"]]


def _local(day: date, hours: float) -> int:
    return int((datetime.combine(day, time(), _ZONE) + timedelta(hours=hours)).timestamp())


def _time(instant: int) -> str:
    return f"{datetime.fromtimestamp(instant, UTC):%FT%TZ}"


def _delivery(start: int) -> dict[str, str]:
    return {"deliveryStart": _time(start), "deliveryEnd": _time(start + _QUARTER_S)}
