"""The alert channel and the delivery that POST to a receiver of the user's own."""

import base64
import hashlib
import json
import mimetypes
import ssl
from contextlib import suppress
from fnmatch import fnmatchcase
from http import HTTPStatus
from pathlib import Path
from typing import Self
from urllib.parse import quote

import httpx
from pydantic import model_validator

from voltbid.delivery.channel import Alert, AlertChannel, NoAnswerError, Receipt, Submission
from voltbid.delivery.endpoint import Address, Endpoint
from voltbid.delivery.service import Call, Service
from voltbid.intervals import format_utc
from voltbid.market.stages import PLAN
from voltbid.site.fields import SitePath

_BIDS_CSV = "bids.csv"


class Webhook(AlertChannel):
    """POST each alert as JSON."""

    Options = Address
    options: Address

    def send(self, alert: Alert) -> None:
        state = "cleared" if alert.is_cleared else "raised"
        body = alert._asdict() | {
            "at": format_utc(alert.at),
            "text": f"{alert.site}: {alert.kind} {state}. {alert.text}",
        }
        key = hashlib.sha256(json.dumps(body).encode()).hexdigest()[:32]
        reply = httpx.post(
            self.options.address,
            json=body,
            headers={"Idempotency-Key": key},
            timeout=self.options.timeout_s,
            verify=ssl.create_default_context(),
        )
        if not reply.is_success:
            raise OSError(f"HTTP {reply.status_code} {reply.reason_phrase}")


class HttpOptions(Endpoint):
    token_env: str | None = None
    """An environment variable that holds a bearer token."""
    certificate: SitePath | None = None
    """A client certificate in PEM form, with its key unless ``private_key`` is set."""
    private_key: SitePath | None = None
    """The certificate's key in PEM form, with no password, if it has a file of its own."""
    file: str | None = None
    """Post each file that matches this pattern by itself, in place of JSON that holds them all."""

    def certificate_files(self) -> tuple[Path, Path] | None:
        own = self.certificate
        return (own, self.private_key or own) if own else None

    @model_validator(mode="after")
    def _pair_the_key(self) -> Self:
        if self.private_key and not self.certificate:
            raise ValueError("private_key needs its certificate. Add it.")
        return self


class HttpDelivery(Service):
    """POST each bid. It follows no redirect and uses no proxy."""

    Options = HttpOptions
    options: HttpOptions

    def send(self, submission: Submission, seconds_left: float) -> Receipt:
        with self.call(seconds_left) as call:
            if (pattern := self.options.file) is None:
                return self._post(call, submission, None)
            receipts: dict[str, Receipt] = {}
            names = [name for name in submission.files if fnmatchcase(name, pattern)]
            # A banded market gets no file while it holds the same bids.
            has_no_file = not names and submission.files.keys() <= {_BIDS_CSV}
            if has_no_file and (not submission.bids or self.market.rules.bands):
                return Receipt("accepted", "There is nothing to send.")
            for number, name in enumerate(names, 1):
                key = submission.key + f"-{number}" * (number > 1)
                receipts[name] = self._post(call, submission._replace(key=key), name)
                call.has_changed = True  # Even a refusal of it is not the verdict on them all.
        return _joint_receipt(submission, receipts, pattern)

    def _post(self, call: Call, submission: Submission, name: str | None) -> Receipt:
        """The file of this name, or else all of them."""
        key, labels = submission.key, submission.labels
        headers = {"Idempotency-Key": key, "Content-Type": "application/json"} | {
            f"Voltbid-{label.replace('_', '-').title()}": quote(str(value), safe=":")
            for label, value in labels.items()
        }
        if name is None:
            files = {n: base64.b64encode(each).decode() for n, each in submission.files.items()}
            content = json.dumps({"key": key, **labels, "files": files}).encode()
        else:
            content, headers["Voltbid-File"] = submission.files[name], quote(name)
            headers["Content-Type"] = mimetypes.guess_type(name)[0] or "application/octet-stream"
        reply = call.request("POST", content=content, headers=headers)
        if refusal := call.refusal(reply):
            return Receipt("rejected", refusal)
        text = call.quote(reply.text)
        if reply.status_code != HTTPStatus.MULTI_STATUS:
            return Receipt("sent" if reply.status_code == HTTPStatus.ACCEPTED else "accepted", text)
        with suppress(ValueError, LookupError, TypeError):
            if (rejected := {*reply.json()["rejected"]}) <= submission.files.keys():
                return Receipt("accepted", text, rejected)
        raise NoAnswerError(f"HTTP 207 does not say which files were rejected: {text}")


def _joint_receipt(submission: Submission, receipts: dict[str, Receipt], pattern: str) -> Receipt:
    """For files that were posted one by one."""
    states = {name: receipt.state for name, receipt in receipts.items()}
    unsent = [name for name in submission.files if name not in (*receipts, _BIDS_CSV)]
    unsent = unsent if unsent or receipts else [_BIDS_CSV]
    left_out = [name for name, state in states.items() if state == "rejected"]
    left_out += [str(name) for receipt in receipts.values() for name in receipt.left_out]
    if states.get(_BIDS_CSV) != "accepted":
        left_out += unsent
    elif unsent and submission.stage == PLAN:
        left_out.append(PLAN)  # That file holds every bid, but nothing else of a plan.
    details = [receipt.detail for receipt in receipts.values() if receipt.detail]
    if unsent and left_out:
        details.append(f"file = {pattern!r} leaves out {', '.join(unsent)}.")
    detail = " ".join(dict.fromkeys(details))
    if "sent" in states.values():
        return Receipt("sent", detail)
    return Receipt("accepted" if "accepted" in states.values() else "rejected", detail, left_out)
