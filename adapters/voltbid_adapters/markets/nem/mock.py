"""A mock of AEMO's bidding API, from version 3.0 of its description and the published rules.

It shares no code with the delivery. It knows no unit's registration or loss factors, so it judges
only a bid's form, its reason, and that prices stay as they were at 12:30.
"""

import base64
import json
import uuid
from collections.abc import Iterator, Mapping
from datetime import date, datetime, time, timedelta, timezone
from typing import Any, ClassVar

from voltbid.delivery import MockRequest, MockService, RefusalError

_ZONE, _SECRET = timezone(timedelta(hours=10)), "AEMO_PASSWORD"
_EXPLAINED = ("reason", "eventTime", "awareTime", "decisionTime", "category")


class MockAemo(MockService):
    needs_certificate = True
    participant = "DEMO"
    market_keys: ClassVar[Mapping[str, Any]] = {
        "location": "NSW1",
        "export_loss_factor": 0.97,
        "import_loss_factor": 0.98,
    }

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.bids: dict[tuple[str, str, str, str], dict[str, Any]] = {}
        """The latest, by trading date, unit, service and direction."""
        self.submissions: dict[str, dict[str, Any]] = {}
        """Those that were valid, by reference."""
        self._origins: dict[tuple[str, str, str, str], dict[str, Any]] = {}
        pair = f"{self.user}:{self.secret(_SECRET)}"
        self._basic = f"Basic {base64.b64encode(pair.encode()).decode()}"

    def settings(self) -> dict[str, Any]:
        return super().settings() | {
            "url": f"{self.url}/NEMWholesale/bidding",
            "participant_id": self.participant,
            "username": self.user,
            "password_env": _SECRET,
        }

    def answer(self, request: MockRequest) -> tuple[int, Any, Mapping[str, str]]:
        headers, query = request.headers, dict(request.query)
        if (headers["X-initiatingParticipantID"], headers["X-market"]) != (self.participant, "NEM"):
            raise RefusalError(400, "A mandatory header is missing or wrong.")
        if headers["Authorization"] != self._basic:
            raise RefusalError(401, "The user or the password is wrong.")
        reply: dict[str, Any] = {"transactionId": str(uuid.uuid4()), "errors": []}
        match request.method, request.path.removeprefix("/NEMWholesale/bidding/"):
            case "POST", "submitBids":
                document = json.loads(request.body) | {"transactionId": reply["transactionId"]}
                return 200, reply | self.submit(document, request.is_spoilt), {}
            case "GET", "getSubmission" if found := [
                each for each in self.submissions.values() if query.items() <= each.items()
            ]:
                return 200, reply | {"data": found[0]}, {}
            case "GET", "getBids" if listed := self._in_effect(query):
                return 200, reply | {"data": {"bids": listed}}, {}
            case "GET", "getSubmission" | "getBids":
                raise RefusalError(422, "Nothing was found.")
        raise RefusalError(404, "There is no such resource.")

    def _in_effect(self, query: Mapping[str, str]) -> list[dict[str, Any]]:
        """A day without a bid of its own keeps the last one."""
        last_day, keys = query["toTradingDate"][:10], ("tradingDate", "duid", "service")
        latest = {p[1:]: p for p in sorted(self.bids) if p[1] == query["duid"] and p[0] <= last_day}
        return [dict(zip(keys, p, strict=False)) | self._origins[p] for p in latest.values()]

    def submit(self, document: Mapping[str, Any], is_spoilt: bool = False) -> dict[str, Any]:
        reference = document["referenceId"]
        bids = {
            (b["tradingDate"], b["duid"], b.get("service", "ENERGY"), b.get("direction", "")): b
            for b in (*document.get("energyBids", ()), *document.get("fcasBids", ()))
        }
        faults = [f"{' '.join(p)}: {f}" for p, bid in bids.items() for f in self._faults(p, bid)]
        faults += ["The reference has been used."] * (reference in self.submissions)
        faults += ["The mock was told to refuse this."] * is_spoilt
        data = {"referenceId": reference, "status": "CORRUPT" if faults else "VALID"}
        if not faults:
            self.bids |= bids
            self.submissions[reference] = {**document, **data}
            offered_at = datetime.fromtimestamp(self.now(), _ZONE).isoformat()
            origin = {"transactionId": document["transactionId"], "offerTimestamp": offered_at}
            self._origins |= dict.fromkeys(bids, origin)
        errors = [{"code": "NEM-BIDDING", "title": "Invalid bid", "detail": f} for f in faults]
        return {"data": data, "errors": errors}

    def _faults(self, place: tuple[str, str, str, str], bid: Mapping[str, Any]) -> Iterator[str]:
        prices, periods = bid["prices"], bid.get("energyPeriods") or bid["fcasPeriods"]
        if len(prices) != 10 or prices != sorted({round(price, 2) for price in prices}):
            yield "Ten rising prices in whole cents are needed."
        if [period["periodId"] for period in periods] != list(range(1, 289)):
            yield "Periods 1 to 288 are needed."
        amounts = ([period["maxAvail"], *period["bandAvail"]] for period in periods)
        if any(len(row) != 11 or any(type(x) is not int or x < 0 for x in row) for row in amounts):
            yield "Ten bands of whole MW are needed."
        day = date.fromisoformat(place[0])
        if self.now() >= datetime.combine(day + timedelta(1), time(4), _ZONE).timestamp():
            yield "The trading day is over."
        if self.now() > datetime.combine(day - timedelta(1), time(12, 30), _ZONE).timestamp():
            if not all(bid.get("rebidExplanation", {}).get(key) for key in _EXPLAINED):
                yield "A rebid needs its explanation."
            # A day without a bid of its own keeps the last one.
            earlier = [each for each in self.bids if each[1:] == place[1:] and each <= place]
            if earlier and self.bids[max(earlier)]["prices"] != prices:
                yield "Prices cannot change after 12:30 on the day before."
