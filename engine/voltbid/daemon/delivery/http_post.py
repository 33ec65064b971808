"""Delivery by HTTP POST, with a token or a client certificate."""

import base64
import json
import mimetypes
import os
import ssl
import time
from contextlib import closing
from fnmatch import fnmatchcase
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import Self
from urllib.parse import quote, urlsplit

from pydantic import model_validator

from voltbid.daemon.delivery.base import DeliveryChannel, NoAnswerError, Receipt, Submission
from voltbid.daemon.monitoring.addresses import is_loopback
from voltbid.daemon.monitoring.webhook import WebhookOptions
from voltbid.intervals import format_utc
from voltbid.site.fields import SitePath

# Any other failure, a wrong token included, says nothing of the bids and may be mended in time.
_REJECTIONS = (HTTPStatus.BAD_REQUEST, HTTPStatus.GONE, HTTPStatus.UNPROCESSABLE_ENTITY)
_MOST_REPLY_BYTES = 2000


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
    """Post the one file that matches this pattern, in place of JSON that holds them all."""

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
        options, closes_at = self.options, time.monotonic() + seconds_left
        parts, timeout_s = urlsplit(options.address), min(options.timeout_s, seconds_left)
        connection = (
            HTTPSConnection(parts.netloc, timeout=timeout_s, context=options.tls())
            if parts.scheme == "https"
            else HTTPConnection(parts.netloc, timeout=timeout_s)
        )
        target = (parts.path or "/") + f"?{parts.query}" * bool(parts.query)
        with closing(connection):
            connection.connect()
            if (left_s := closes_at - time.monotonic()) <= 0:
                raise TimeoutError("the gate closed while connecting")
            connection.sock.settimeout(min(timeout_s, left_s))
            connection.request("POST", target, *self._request(submission))
            try:
                with connection.getresponse() as reply:
                    text = " ".join(reply.read(_MOST_REPLY_BYTES).decode(errors="replace").split())
            except ssl.SSLError:
                raise  # This is how a refused certificate shows.
            except (OSError, HTTPException) as error:
                raise NoAnswerError(f"the request got no answer ({error!r})") from error
        text = text.replace(options.token, "[token]") if options.token else text
        if reply.status == HTTPStatus.ACCEPTED:
            return Receipt("sent", text)
        if HTTPStatus.OK <= reply.status < HTTPStatus.MULTIPLE_CHOICES:
            return Receipt("accepted", text)
        if reply.status in _REJECTIONS:
            return Receipt("rejected", f"HTTP {reply.status} {text}".strip())
        raise OSError(f"HTTP {reply.status} {text}".strip())

    def _request(self, submission: Submission) -> tuple[bytes, dict[str, str]]:
        labels = {
            "site": submission.site,
            "stage": submission.stage,
            "day": submission.day.isoformat(),
            "period_start": format_utc(submission.period_start),
            "gate": format_utc(submission.gate_at),
            "revision": submission.revision,
        }
        headers = {"Idempotency-Key": submission.key} | {
            f"Voltbid-{name.replace('_', '-').title()}": quote(str(value), safe=":")
            for name, value in labels.items()
        }
        if token := self.options.token:
            headers["Authorization"] = f"Bearer {token}"
        if (name := self.options.file) is None:
            files = {n: base64.b64encode(each).decode() for n, each in submission.files.items()}
            body = json.dumps({"key": submission.key, **labels, "files": files}).encode()
            return body, headers | {"Content-Type": "application/json"}
        chosen = [each for each in submission.files if fnmatchcase(each, name)]
        if len(chosen) != 1:
            raise LookupError(f"file = {name!r} must match one of {', '.join(submission.files)}")
        kind = mimetypes.guess_type(chosen[0])[0] or "application/octet-stream"
        return submission.files[chosen[0]], headers | {"Content-Type": kind}
