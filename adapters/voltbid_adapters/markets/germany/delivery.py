"""Delivery to regelleistung.net's API for providers: capacity bids, energy bids, and results."""

import json
from collections import Counter
from collections.abc import Hashable
from datetime import date
from http import HTTPStatus
from typing import Any

from voltbid import Bid, Curve, Gate, Receipt, Submission
from voltbid.delivery import (
    Call,
    Entry,
    NoAnswerError,
    OAuthEndpoint,
    Results,
    Service,
    Tally,
    changes,
)
from voltbid_adapters.markets.germany.market import Germany
from voltbid_adapters.markets.germany.platform import DIRECTIONS, block_named, product_name, tag_of
from voltbid_adapters.markets.germany.rules import FCR

_PAGE, _BATCH = 2000, 100
_CHANGEABLE = ("connectingZone", "offeredQuantity", "prices")


class RegelleistungOptions(OAuthEndpoint):
    counts_untagged: bool = True
    """Whether a bid without a tag, in the site's zone, counts as the site's. Turn it off if the
    account also bids for other units.
    """

    def grant(self) -> dict[str, str]:
        return super().grant() | {"scope": "read write"}


class RegelleistungDelivery(Service):
    """regelleistung.net, for FCR and aFRR. Energy needs a second delivery, such as nordpool."""

    Options = RegelleistungOptions
    serves = Germany
    mock = "voltbid_adapters.markets.germany.mock:MockRegelleistung"
    options: RegelleistungOptions
    market: Germany

    def takes(self, stage: str) -> bool:
        return stage == "plan" or bool(self._product_types(stage))

    def objection(self) -> str | None:
        if self.market.rules.connecting_zone:
            return None
        return "a bid needs its control area. Set connecting_zone in [market]."

    def claims(self) -> list[str]:
        account = f"of {self.options.client_id} at {self.options.shown_address}"
        return [f"the storage's name {tag} {account}" for tag in self._storages]

    def test(self, seconds: float) -> str:
        with self.call(seconds) as call:
            call.checked(call.request("GET", "/bids", params={"limit": 1}))
        return f"regelleistung.net gave {self.options.client_id} a token, and listed its bids."

    def send(self, submission: Submission, seconds_left: float) -> Receipt:
        is_plan, tally = submission.stage == "plan", Tally()
        stem = "afrr-energy-bids" if is_plan else "capacity-bids"
        files = (each for name, each in submission.files.items() if name.startswith(stem))
        bodies = [body for content in files for body in json.loads(content)]
        bodies = [body for body in bodies if body["deliveryDate"] == str(submission.day)]
        if is_plan and not bodies:
            return Receipt("accepted", "No energy bid is due.")
        with self.call(seconds_left) as call:
            listed = self._listed(call, submission.stage, submission.day)
            held = [self._entry(bid) for bid in listed if bid.get("tag")]
            if is_plan:
                # An energy bid is obliged by an award, even by one that the site does not know of.
                due = {self._entry(body).place for body in bodies}
                held = [entry for entry in held if entry.place in due]
                bodies = _beyond([bid for bid in listed if not bid.get("tag")], bodies)
            pairs = changes(held, wanted := [*map(self._entry, bodies)])
            tally.note(each.place for each in wanted if all(new is not each for _, new in pairs))
            for first in range(0, len(pairs), _BATCH):
                _carry_out(call, pairs[first : first + _BATCH], tally)
        clock = self.market.clock
        return tally.receipt(submission, lambda bid: (bid.resource, product_name(bid, clock)))

    def holdings(self, gate: Gate, seconds: float) -> list[Bid] | None:
        with self.call(seconds) as call:
            listed, bids = self._listed(call, gate.stage, gate.day), []
        for each in listed:
            if block := block_named(each["productName"], gate.day, self.market.clock.zone):
                product, start, end = block
                amount = next(p["amount"] for p in _offered(each) if p["measureUnit"] == "MAW")
                price = amount / ((end - start) / 3600 if product == FCR else 1)
                curve = Curve.from_blocks(sell=[(price, each["offeredQuantity"]["quantity"])])
                bids.append(Bid(self._storage_of(each), product, start, end, curve))
        return bids

    def results(self, gate: Gate, seconds: float) -> Results:
        with self.call(seconds) as call:
            listed = self._listed(call, gate.stage, gate.day)
            if waiting := [bid for bid in listed if bid.get("status", "OFFERED") == "OFFERED"]:
                # A bid has no status that says that its tender was cancelled.
                reply = call.request("GET", "/tenders", params={"delivery-date": str(gate.day)})
                states = {tender["id"]: tender["state"] for tender in call.checked(reply).json()}
                if any(states.get(bid.get("tender")) != "CANCELED" for bid in waiting):
                    return Results({}, is_complete=False)
        for bid in waiting:
            bid["status"] = "REJECTED"
        tagged = [bid | {"tag": tag_of(self._storage_of(bid))} for bid in listed]
        files = {"bids.json": json.dumps(tagged, indent=2).encode()} if listed else {}
        return Results(files, is_complete=True)

    @property
    def _storages(self) -> dict[str, str]:
        return {tag_of(each.name): each.name for each in self.market.site.storage}

    def _storage_of(self, bid: Any) -> str:
        return self._storages.get(bid.get("tag"), self.market.site.storage[0].name)

    def _product_types(self, stage: str) -> set[str]:
        auction = self.market.clock.auctions.get(stage)
        sold = {*DIRECTIONS} & {*(auction.products if auction else ())}
        return {"FCR" if product == FCR else "aFRR" for product in sold}

    def _is_own(self, bid: Any) -> bool:
        if bid.get("tag") or not (self.options.counts_untagged and self._storages):
            return bid.get("tag") in self._storages
        return bool(bid["connectingZone"]["zone"] == self.market.rules.connecting_zone)

    def _listed(self, call: Call, stage: str, day: date) -> list[Any]:
        """The site's bids, from every page."""
        market = "ENERGY" if stage == "plan" else "CAPACITY"
        query = {"delivery-date": str(day), "market": market, "limit": _PAGE}
        bids: dict[str, Any] = {}
        while True:
            reply = call.checked(call.request("GET", "/bids", params=query | {"offset": len(bids)}))
            count, total = len(bids), reply.headers.get("X-Total-Count")
            bids |= {bid["id"]: bid for bid in reply.json()}
            if len(bids) >= int(total) if total else len(bids) == count:
                break
            if len(bids) == count:
                raise call.failure(f"The list of bids stopped at {count} of {total}.")
        types = self._product_types(stage) or {"aFRR"}
        return [bid for bid in bids.values() if bid["productType"] in types and self._is_own(bid)]

    def _entry(self, bid: Any) -> Entry:
        prices = {
            (p["measureUnit"], p["amount"], p.get("paymentDirection") == "PROVIDER_TO_GRID")
            for p in _offered(bid)
        }
        terms = bid["connectingZone"]["zone"], bid["offeredQuantity"]["quantity"], prices
        return Entry((self._storage_of(bid), bid["productName"]), terms, bid)


def _beyond(untagged: list[Any], bodies: list[Any]) -> list[Any]:
    """Energy bids, less the MW of those that the grid operator may have made from the awards."""
    made_mw, left = Counter[str](), []
    for bid in untagged:
        made_mw[bid["productName"]] += bid["offeredQuantity"]["quantity"]
    for body in bodies:
        name, quantity = body["productName"], body["offeredQuantity"]
        mw = max(quantity["quantity"] - made_mw[name], 0)
        made_mw[name] -= quantity["quantity"] - mw
        left += [body | {"offeredQuantity": quantity | {"quantity": mw}}] if mw else []
    return left


def _offered(bid: Any) -> list[Any]:
    return [price for price in bid["prices"] if price.get("type") in (None, "OFFER")]


def _carry_out(call: Call, pairs: list[tuple[Entry | None, Entry | None]], tally: Tally) -> None:
    """A batch is not atomic, and is answered with 200 even where its operations fail."""
    operations: list[dict[str, Any]] = []
    places: list[Hashable] = [entry.place for old, new in pairs if (entry := new or old)]
    for old, new in pairs:
        path = f"/bids/{old.body['id']}" if old else "/bids"
        if not new:
            operations.append({"path": path, "method": "DELETE"})
        elif old:
            body = {key: new.body[key] for key in _CHANGEABLE}
            operations.append({"path": path, "method": "PATCH", "body": body})
        else:
            operations.append({"path": path, "method": "POST", "body": new.body})
    reply = call.request("POST", "/batch", json={"ops": operations, "parallel": False})
    if refusal := call.refusal(reply):
        tally.note(places, refusal)
        return
    for place, operation, answer in zip(places, operations, reply.json()["responses"], strict=True):
        status = answer["status"]
        text = call.quote(f"{operation['method']} gave {status}: {json.dumps(answer.get('body'))}")
        is_gone = status == HTTPStatus.NOT_FOUND
        if status < HTTPStatus.MULTIPLE_CHOICES or (is_gone and operation["method"] == "DELETE"):
            tally.note([place])
        elif status >= HTTPStatus.INTERNAL_SERVER_ERROR or status in (401, 404, 429):
            raise NoAnswerError(text)  # The next attempt lists the bids afresh.
        else:
            tally.note([place], text)
