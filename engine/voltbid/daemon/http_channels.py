"""The built-in alert channel and delivery that POST, with a token or a client certificate."""

import ipaddress
import json
import math
import mimetypes
import os
import ssl
import time
from contextlib import suppress
from email.utils import parsedate_to_datetime
from fnmatch import fnmatchcase
from http import HTTPStatus
from typing import Any, Self
from urllib.parse import quote, urlsplit

import httpx
from pydantic import model_validator

from voltbid.daemon.channels import (
    Alert,
    AlertChannel,
    DeliveryChannel,
    NoAnswerError,
    NotNowError,
    Receipt,
    Submission,
)
from voltbid.daemon.state.codec import encode_files, sha256
from voltbid.daemon.state.standing import PLAN
from voltbid.intervals import format_utc
from voltbid.settings import Settings
from voltbid.site.fields import Positive, SitePath

# Any other failure, a wrong token included, says nothing of the bids and may be mended in time.
_REJECTIONS = (400, 410, 413, 415, 422)
# After these, whatever is behind a gateway may have carried the request out.
_DOUBTS = (303, 409, 500, 502, 504)
_MOST_REPLY_BYTES = 2000
_BIDS_CSV = "bids.csv"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class WebhookOptions(Settings):
    url: str | None = None
    """The address to post to."""
    url_env: str | None = None
    """An environment variable that holds the URL, to keep its secret out of the site file."""
    timeout_s: Positive = 10.0
    """How long to wait for an answer, in seconds."""

    @property
    def address(self) -> str:
        return self.url or os.environ.get(self.url_env or "", "")

    @model_validator(mode="after")
    def _name_one_address(self) -> Self:
        if (self.url is None) == (self.url_env is None):
            raise ValueError("give either url or url_env.")
        parts = urlsplit(self.address)
        if parts.scheme not in ("http", "https") or not parts.hostname:
            holder = f"the environment variable {self.url_env}" if self.url_env else "url"
            raise ValueError(f"set {holder} to an address that starts with https:// or http://.")
        return self


def _post(
    options: WebhookOptions, content: bytes, headers: dict[str, str], closes_at: float, **how: Any
) -> httpx.Response:
    """No redirect is followed: a redirected POST arrives as a GET, and would pass for delivered."""
    timeout_s = min(options.timeout_s, max(closes_at - time.monotonic(), 0.001))

    def mind_gate(event: str, _: object) -> None:
        if event.endswith("send_request_headers.started") and time.monotonic() >= closes_at:
            raise TimeoutError("the gate closed while connecting")

    try:
        with httpx.Client(timeout=timeout_s, **how) as client:
            return client.post(
                options.address, content=content, headers=headers, extensions={"trace": mind_gate}
            )
    except httpx.RequestError as error:
        # A refused certificate shows only when the reply is read.
        if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout) or "ALERT" in str(error):
            raise OSError(str(error)) from error
        raise NoAnswerError(f"the request got no answer ({error!r})") from error


class Webhook(AlertChannel):
    """POST each alert as JSON."""

    Options = WebhookOptions
    options: WebhookOptions

    def send(self, alert: Alert) -> None:
        state = "cleared" if alert.is_cleared else "raised"
        body = alert._asdict() | {
            "at": format_utc(alert.at),
            "text": f"{alert.site}: {alert.kind} {state}. {alert.text}",
        }
        content = json.dumps(body).encode()
        headers = {"Content-Type": "application/json", "Idempotency-Key": sha256(content)[:32]}
        reply = _post(self.options, content, headers, math.inf, verify=ssl.create_default_context())
        if not reply.is_success:
            raise OSError(f"HTTP {reply.status_code} {reply.reason_phrase}")


class HttpOptions(WebhookOptions):
    token_env: str | None = None
    """An environment variable that holds a bearer token."""
    certificate: SitePath | None = None
    """A client certificate in PEM form, with its key unless ``private_key`` is set."""
    private_key: SitePath | None = None
    """The certificate's key in PEM form, with no password, if it has a file of its own."""
    authority: SitePath | None = None
    """The certificates to trust, in place of the system's."""
    file: str | None = None
    """Post each file that matches this pattern by itself, in place of JSON that holds them all."""

    @property
    def token(self) -> str:
        return os.environ.get(self.token_env or "", "").strip()

    def tls(self) -> ssl.SSLContext:
        """Read for each bid, so that a renewed certificate needs no restart."""
        context = ssl.create_default_context(cafile=self.authority)
        if self.certificate:
            # Without a password, OpenSSL would ask the terminal for one.
            context.load_cert_chain(self.certificate, self.private_key, password="")
        return context

    @model_validator(mode="after")
    def _keep_secrets_safe(self) -> Self:
        parts = urlsplit(self.address)
        if self.token_env and not (
            self.token and self.token.isascii() and self.token.isprintable()
        ):
            raise ValueError(f"set the environment variable {self.token_env} to the token.")
        if parts.username:
            raise ValueError("the address holds a user name. Use token_env or certificate.")
        if self.private_key and not self.certificate:
            raise ValueError("private_key needs its certificate. Add it.")
        if parts.scheme == "http" and (self.certificate or not is_loopback(parts.hostname or "")):
            raise ValueError("use an https:// address. Plain http is only for this machine.")
        try:
            if self.certificate or self.authority:
                self.tls()
        except OSError as error:
            raise ValueError(
                f"a certificate cannot be used ({error}). "
                "Give PEM files, and a key with no password."
            ) from None
        return self


class HttpDelivery(DeliveryChannel):
    """POST each bid. It follows no redirect and uses no proxy."""

    Options = HttpOptions
    options: HttpOptions

    def send(self, submission: Submission, seconds_left: float) -> Receipt:
        closes_at, pattern = time.monotonic() + seconds_left, self.options.file
        if pattern is None:
            return self._post(submission, None, closes_at)
        receipts: dict[str, Receipt] = {}
        names = [name for name in submission.files if fnmatchcase(name, pattern)]
        for number, name in enumerate(names, 1):
            key = submission.key + f"-{number}" * (number > 1)
            try:
                receipts[name] = self._post(submission._replace(key=key), name, closes_at)
            except OSError as error:
                if receipts:
                    raise NoAnswerError(f"only some files were posted ({error})") from error
                raise
        return _joint_receipt(submission, receipts, pattern)

    def _post(self, submission: Submission, name: str | None, closes_at: float) -> Receipt:
        """The file of this name, or else all of them."""
        options, request = self.options, self._request(submission, name)
        reply = _post(options, *request, closes_at, verify=options.tls(), trust_env=False)
        text = " ".join(reply.text[:_MOST_REPLY_BYTES].split())
        text = text.replace(options.token, "[token]") if options.token else text
        if reply.status_code == HTTPStatus.ACCEPTED:
            return Receipt("sent", text)
        if reply.status_code == HTTPStatus.MULTI_STATUS:
            return _partial_receipt(submission, text)
        if reply.is_success:
            return Receipt("accepted", text)
        text = f"HTTP {reply.status_code} {text}".strip()
        if reply.status_code in _REJECTIONS:
            return Receipt("rejected", text)
        if reply.status_code in _DOUBTS:
            raise NoAnswerError(text)
        failure = NotNowError(text)
        failure.wait_s = _seconds(reply.headers.get("Retry-After", ""))
        raise failure

    def _request(self, submission: Submission, name: str | None) -> tuple[bytes, dict[str, str]]:
        labels = submission.labels
        headers = {"Idempotency-Key": submission.key} | {
            f"Voltbid-{label.replace('_', '-').title()}": quote(str(value), safe=":")
            for label, value in labels.items()
        }
        if token := self.options.token:
            headers["Authorization"] = f"Bearer {token}"
        if name is None:
            files = encode_files(submission.files)
            body = json.dumps({"key": submission.key, **labels, "files": files}).encode()
            return body, headers | {"Content-Type": "application/json"}
        return submission.files[name], headers | {
            "Content-Type": mimetypes.guess_type(name)[0] or "application/octet-stream",
            "Voltbid-File": quote(name),
        }


def _joint_receipt(submission: Submission, receipts: dict[str, Receipt], pattern: str) -> Receipt:
    """For files that were posted one by one."""
    states = {name: receipt.state for name, receipt in receipts.items()}
    unsent = [name for name in submission.files if name not in (*receipts, _BIDS_CSV)]
    left_out = [name for name, state in states.items() if state == "rejected"]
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


def _partial_receipt(submission: Submission, text: str) -> Receipt:
    with suppress(ValueError, LookupError, TypeError):
        if (rejected := {*json.loads(text)["rejected"]}) <= submission.files.keys():
            return Receipt("accepted", text, rejected)
    raise NoAnswerError(f"HTTP 207 does not say which files were rejected: {text}")


def _seconds(retry_after: str) -> float:
    """The header gives seconds or a date. Anything else asks for no wait."""
    with suppress(ValueError):
        if retry_after.isdigit():
            return float(retry_after)
        return parsedate_to_datetime(retry_after).timestamp() - time.time()
    return 0.0
