"""Delivery to AEMO's bidding API. A submission replaces a unit's bids whole, or not at all."""

import base64
import json
import uuid
from datetime import date
from http import HTTPStatus
from typing import Any

from voltbid import Bid, Gate, Memo, Receipt, Submission
from voltbid.delivery import Call, CertifiedEndpoint, NoAnswerError, Service
from voltbid_adapters.markets.nem.market import Nem
from voltbid_adapters.markets.nem.submission import FILE, bids_in

_ROOT = "/NEMWholesale/bidding"
_TAKEN, _REFUSED = ("VALID", "ACCEPTED"), ("CORRUPT", "INVALID", "REJECTED")


class AemoOptions(CertifiedEndpoint):
    participant_id: str
    """The market participant that bids."""
    username: str
    """Its user with the right to bid."""
    password_env: str
    """An environment variable that holds the user's password."""

    def secrets(self) -> dict[str, str]:
        """With the header's spelling of the password, so that no echo of it is shown."""
        pair = f"{self.username}:{self.secret('password_env')}"
        return {"credentials": base64.b64encode(pair.encode()).decode()} | super().secrets()


class AemoDelivery(Service):
    """AEMO's bidding API, for the daily bid and for rebids."""

    Options = AemoOptions
    serves = Nem
    mock = "voltbid_adapters.markets.nem.mock:MockAemo"
    options: AemoOptions
    market: Nem

    def __init__(self, options: AemoOptions) -> None:
        super().__init__(options)
        self._submissions = Memo[list[Any]](4)

    def objection(self) -> str | None:
        for name, duid in self.market.duids.items():
            if duid != name and name not in self.market.rules.duids:
                return f"{name} is no DUID. Give the unit's own in duids under [market]."
        return None

    def claims(self) -> list[str]:
        address = self.options.shown_address
        return [f"the unit {duid} at {address}" for duid in self.market.duids.values()]

    def test(self, seconds: float) -> str:
        with self.call(seconds) as call:
            self._listed(call, self.market.clock.day_of(int(self.now())))
        return f"AEMO let {self.options.username} list the bids of {self.options.participant_id}."

    def send(self, submission: Submission, seconds_left: float) -> Receipt:
        if FILE not in submission.files:
            if submission.stage in self.market.clock.stages[:-1]:
                return Receipt("rejected", f"There is no {FILE}. Write the bids again.")
            return Receipt("accepted", "No rebid is needed.")
        document = json.loads(submission.files[FILE])
        with self.call(seconds_left) as call:
            receipt = self._submit(call, document)
            if receipt.state == "rejected" and self._is_known(call, document["referenceId"]):
                # A reference can be used once. Other bids may have come since, so these go again.
                again = f"{document['referenceId'][:90]}-{uuid.uuid4().hex[:8]}"
                receipt = self._submit(call, document | {"referenceId": again})
                if receipt.state == "rejected":
                    raise NoAnswerError(
                        f"AEMO took these bids once, and not again. {receipt.detail}"
                    )
        return receipt

    def holdings(self, gate: Gate, seconds: float) -> list[Bid]:
        held: dict[tuple[str, ...], Any] = {}
        with self.call(seconds) as call:
            # The list has no periods, so they are read from the submissions that it names.
            for entry in sorted(self._listed(call, gate.day), key=lambda e: e["offerTimestamp"]):
                listed = entry["duid"], entry["service"], entry["tradingDate"][:10]
                for bid in self._submitted(call, entry["transactionId"]):
                    duid, service = bid["duid"], bid.get("service", "ENERGY")
                    if (duid, service, bid["tradingDate"][:10]) == listed:
                        held[duid, service, bid.get("direction") or "GEN"] = bid
        return bids_in(self.market, self.market.duids, held, gate)

    def _listed(self, call: Call, day: date) -> list[Any]:
        """The bids that are in effect on a day, which may be those of an earlier one."""
        days, entries = (
            dict.fromkeys(("fromTradingDate", "toTradingDate"), f"{day}T00:00:00+10:00"),
            [],
        )
        for duid in self.market.duids.values():
            reply = self._request(call, "GET", "getBids", params=days | {"duid": duid})
            # That status only says that there are no bids yet.
            if reply.status_code != HTTPStatus.UNPROCESSABLE_ENTITY:
                entries += call.checked(reply).json()["data"]["bids"]
        return entries

    def _submitted(self, call: Call, transaction: str) -> list[Any]:
        """AEMO's example has its bids in lists within a list."""
        if (bids := self._submissions.get(transaction)) is None:
            reply = self._request(
                call, "GET", "getSubmission", params={"transactionId": transaction}
            )
            data = call.checked(reply).json()["data"]
            parts = (*(data.get("energyBids") or ()), *(data.get("fcasBids") or ()))
            bids = [bid for part in parts for bid in (part if isinstance(part, list) else [part])]
            self._submissions[transaction] = bids
        return bids

    def _submit(self, call: Call, document: dict[str, Any]) -> Receipt:
        reply = self._request(call, "POST", "submitBids", json=document)
        if refusal := call.refusal(reply):
            return Receipt("rejected", refusal)
        try:
            answer = reply.json()
            status = str((answer.get("data") or {}).get("status", "")).upper()
            errors = [
                " ".join(str(each[key]) for key in ("code", "title", "detail") if each.get(key))
                for each in answer.get("errors") or ()
            ]
        except (ValueError, AttributeError, TypeError):
            raise NoAnswerError(f"The reply cannot be read: {call.describe(reply)}") from None
        if errors or status in _REFUSED:
            return Receipt("rejected", call.quote("; ".join(errors) or status))
        if status not in _TAKEN:
            raise NoAnswerError(f"The reply gives no verdict: {call.describe(reply)}")
        return Receipt("accepted", call.quote(f"Transaction {answer.get('transactionId')}."))

    def _is_known(self, call: Call, reference: str) -> bool:
        reply = self._request(call, "GET", "getSubmission", params={"referenceId": reference})
        if reply.status_code in (HTTPStatus.NOT_FOUND, HTTPStatus.UNPROCESSABLE_ENTITY):
            return False
        data = call.checked(reply).json().get("data") or {}
        return str(data.get("status")).upper() in _TAKEN

    def _request(self, call: Call, method: str, name: str, **more: Any) -> Any:
        root = "" if self.options.address.rstrip("/").endswith(_ROOT) else _ROOT
        headers = {
            "X-initiatingParticipantID": self.options.participant_id,
            "X-market": "NEM",
            "Authorization": f"Basic {self.options.secrets()['credentials']}",
        }
        return call.request(method, f"{root}/{name}", headers=headers, **more)
