"""A mock of regelleistung.net's API for providers, from version 3.0 of its description.

It shares no code with the delivery. It takes simple bids alone, and clears each at given prices.
"""

import json
import re
import uuid
from collections.abc import Mapping
from datetime import date, datetime, time, timedelta
from typing import Any, ClassVar
from zoneinfo import ZoneInfo

from voltbid.delivery import MockRequest, MockService, RefusalError

_ZONE, _SECRET = ZoneInfo("Europe/Berlin"), "REGELLEISTUNG_CLIENT_SECRET"
# When each capacity tender closes, in hours from the start of the delivery day.
_CLOSES = {"FCR": -16, "aFRR": -15}
_RESULTS_S, _ENERGY_GATE_S = 1800, 1500
_PRODUCTS = {"NEGPOS": "fcr", "POS": "afrr_up", "NEG": "afrr_down"}
_NAMES = {
    ("CAPACITY", "FCR"): r"NEGPOS_\d\d_\d\d",
    ("CAPACITY", "aFRR"): r"(POS|NEG)_\d\d_\d\d",
    ("ENERGY", "aFRR"): r"(POS|NEG)_\d\d\d",
}
_TAG = re.compile(r"[\w-]{1,36}", re.A)
_FILTERS = {"delivery-date": "deliveryDate", "market": "market", "product-type": "productType"}


class MockRegelleistung(MockService):
    market_keys: ClassVar[Mapping[str, Any]] = {"connecting_zone": "10YDE-RWENET---I"}
    largest_page = 2000

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.bids: dict[str, dict[str, Any]] = {}
        """By id, as they were submitted."""
        self.cancelled: set[str] = set()
        """The ids of the tenders that will have no results."""
        self._client = f"{self.user}:{self.secret(_SECRET)}"

    def settings(self) -> dict[str, Any]:
        return super().settings() | {
            "url": f"{self.url}/v3",
            "token_url": f"{self.url}/oauth/token",
            "client_id": self.user,
            "client_secret_env": _SECRET,
        }

    def answer(self, request: MockRequest) -> tuple[int, Any, Mapping[str, str]]:
        if request.path == "/oauth/token":
            return 200, self.issue_token(request, self._client, grant_type="client_credentials"), {}
        self.check_token(request)
        match request.method, *request.path.removeprefix("/v3/").split("/"):
            case "GET", "bids":
                return self._page({"market": "CAPACITY", **dict(request.query)})
            case "GET", "tenders":
                day = {"market": "CAPACITY", "deliveryDate": dict(request.query)["delivery-date"]}
                return 200, [self._tender(day | {"productType": kind}) for kind in _CLOSES], {}
            case "POST", "batch":
                return 200, self._batch(request, json.loads(request.body)["ops"]), {}
            case "POST", "bids":
                bid = json.loads(request.body) | {"id": uuid.uuid4().hex[:20]}
                return 201, self._take(bid, request.is_spoilt), {}
            case "PATCH", "bids", name if name in self.bids:
                change = json.loads(request.body)
                if change.keys() - {"connectingZone", "minQuantity", "offeredQuantity", "prices"}:
                    raise RefusalError(400, "Only the zone, the volumes and the prices can change.")
                return 200, self._take(self.bids[name] | change, request.is_spoilt), {}
            case "DELETE", "bids", name if name in self.bids:
                del self.bids[self._take(self.bids[name], request.is_spoilt)["id"]]
                return 204, b"", {}
        raise RefusalError(404, "There is no such bid or resource.")

    def judged(self, bid: Mapping[str, Any]) -> dict[str, Any]:
        """A bid as it is listed now. Capacity wins whole, at or below the marginal price."""
        bid = {**bid, "tender": (tender := self._tender(bid))["id"]}
        if bid["market"] == "ENERGY" or tender["state"] != "FINISHED":
            return {**bid, "status": "OFFERED"}
        direction, *hours = bid["productName"].split("_")
        start, end = (_local(bid, int(hour)) for hour in hours)
        price = self.price(bid["productType"].lower(), _PRODUCTS[direction], start)
        # FCR is priced for its whole block.
        price *= (end - start) / 3600 if bid["productType"] == "FCR" else 1
        if next(p["amount"] for p in bid["prices"] if p["measureUnit"] == "MAW") <= price:
            return {**bid, "status": "ACCEPTED", "acceptedQuantity": bid["offeredQuantity"]}
        return {**bid, "status": "REJECTED"}

    def _tender(self, bid: Mapping[str, Any]) -> dict[str, str]:
        name = f"{bid['productType']}-{bid['deliveryDate']}-{bid['market'][0]}m-001".lower()
        late_s = self.now() - _closes_at(bid)
        state = "OPEN" if late_s < 0 else "CLOSED" if late_s < _RESULTS_S else "FINISHED"
        return {"id": name, "state": "CANCELED" if name in self.cancelled else state}

    def _page(self, query: dict[str, str]) -> tuple[int, Any, Mapping[str, str]]:
        query.setdefault("delivery-date", str(datetime.fromtimestamp(self.now(), _ZONE).date()))
        offset, limit = int(query.get("offset", 0)), int(query.get("limit", 100))
        if not 1 <= limit <= 2000:
            raise RefusalError(400, "limit must be from 1 to 2000.")
        wanted = {field: query[key] for key, field in _FILTERS.items() if key in query}
        bids = [bid for bid in self.bids.values() if all(bid[k] == wanted[k] for k in wanted)]
        bids.sort(key=lambda bid: (bid["productType"], bid["productName"], bid["id"]))
        page = bids[offset : offset + min(limit, self.largest_page)]
        return 200, [*map(self.judged, page)], {"X-Total-Count": str(len(bids))}

    def _batch(self, request: MockRequest, operations: list[Any]) -> dict[str, Any]:
        if not 1 <= len(operations) <= 100:
            raise RefusalError(400, "A batch takes 1 to 100 operations.")
        responses: list[dict[str, Any]] = []
        for each in operations:
            status, body, _ = self.attempt(
                request._replace(
                    method=each["method"],
                    path=f"/v3{each['path']}",
                    body=json.dumps(each.get("body")).encode(),
                    is_spoilt=request.is_spoilt and each is operations[-1],
                )
            )
            responses.append({"status": status, "body": body or None})
        failed = sum(each["status"] >= 300 for each in responses)
        counts = {"successfulOps": len(responses) - failed, "failedOps": failed}
        return {"responses": responses, **counts}

    def _take(self, bid: dict[str, Any], is_spoilt: bool) -> dict[str, Any]:
        mw, names = bid["offeredQuantity"]["quantity"], _NAMES[bid["market"], bid["productType"]]
        if not re.fullmatch(names, bid["productName"]):
            raise RefusalError(400, "The tender has no such product.")
        for fault, is_found in (
            ("The tender is closed.", self.now() >= _closes_at(bid)),
            ("The quantity must be whole MW, and 1 at least.", mw < 1 or mw != int(mw)),
            ("A price cannot be negative.", min(price["amount"] for price in bid["prices"]) < 0),
            ("The zone is no EIC.", len(bid["connectingZone"]["zone"]) != 16),
            ("The tag is not allowed.", not _TAG.fullmatch(bid.get("tag", "a"))),
            ("The mock was told to refuse it.", is_spoilt),
        ):
            if is_found:
                raise RefusalError(400, fault)
        self.bids[bid["id"]] = bid
        return self.judged(bid)


def _closes_at(bid: Mapping[str, Any]) -> int:
    if bid["market"] == "CAPACITY":
        return _local(bid, _CLOSES[bid["productType"]])
    return _local(bid, 0) + (int(bid["productName"][-3:]) - 1) * 900 - _ENERGY_GATE_S


def _local(bid: Mapping[str, Any], hours: int) -> int:
    midnight = datetime.combine(date.fromisoformat(bid["deliveryDate"]), time(), _ZONE)
    return int((midnight + timedelta(hours=hours)).timestamp())
