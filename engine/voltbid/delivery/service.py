"""The one HTTP client: it minds the gate, renews tokens, hides secrets and names causes."""

import base64
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from typing import Any
from urllib.parse import quote, quote_plus

import httpx

from voltbid.delivery.channel import DeliveryChannel, NoAnswerError, NotNowError
from voltbid.delivery.endpoint import OAuthEndpoint

# Any other failure, a wrong token included, says nothing of the bids and may be mended in time.
REJECTIONS = (400, 410, 413, 415, 422)
# After these, whatever is behind a gateway may have carried the request out.
_DOUBTS = (303, 409, 500, 502, 504)
_MOST_QUOTED = 2000
_MOST_SKEW_S = 30
_RENEWAL_S = 60


class Service(DeliveryChannel):
    """A delivery over HTTP. Its ``Options`` are a subclass of ``Endpoint``."""

    def __init__(self, options: Any) -> None:
        super().__init__(options)
        self._token, self._renew_at = options.secret("token_env"), 0.0
        # How far this machine's clock was ahead of the service's, at its last reply.
        self._skew_s = 0.0

    @contextmanager
    def call(self, seconds: float) -> Iterator["Call"]:
        """A connection on which requests may set out for this many ``seconds``."""
        try:
            context, identity = self.options.credentials()
        except ValueError as error:
            raise OSError(str(error)) from None
        if identity and (lapse := identity.lapse(timedelta())):
            raise OSError(lapse)
        # No redirect is followed, since a POST would arrive as a GET. No proxy is used.
        with httpx.Client(verify=context, trust_env=False) as http:
            call = Call(self, http, time.monotonic() + seconds)
            try:
                yield call
            except Exception as error:
                if call.has_changed and not isinstance(error, NoAnswerError):
                    text = f"Part of it may have been taken. {error}"
                    raise NoAnswerError(call.quote(text)) from None
                if isinstance(error, ValueError | LookupError | TypeError):
                    text = f"A reply or a file is not in the form expected: {error!r}"
                    raise OSError(call.quote(text)) from None
                raise

    def cautions(self) -> Sequence[str]:
        """A certificate that is about to expire, and a clock that differs from the service's."""
        try:
            identity = self.options.credentials()[1]
        except ValueError as error:
            return [f"The delivery will fail, since {error}"]
        return [text for text in (identity and identity.lapse(), self._skew()) if text]

    def _skew(self) -> str:
        side = "ahead of" if self._skew_s > 0 else "behind"
        text = f"This machine's clock is {abs(self._skew_s):,.0f} s {side} the market's. Set it."
        return text * (abs(self._skew_s) > _MOST_SKEW_S)


class Call:
    """Requests on one connection, of which none sets out after the deadline.

    Once one has changed something at the market, any later failure is a ``NoAnswerError``.
    """

    def __init__(self, service: Service, http: httpx.Client, closes_at: float) -> None:
        self._service, self._http, self._closes_at = service, http, closes_at
        self.has_changed = False

    def request(self, method: str, path: str = "", reads: bool = False, **more: Any) -> Any:
        """The ``httpx`` response, of whatever status. ``more`` is as for ``httpx.request``.

        ``path`` follows the service's address. ``reads`` marks a POST that changes nothing.
        """
        service, writes = self._service, not (reads or method == "GET")
        url = service.options.address.rstrip("/") + path if path else service.options.address
        headers = more.pop("headers", {})
        for _ in range(2):
            if isinstance(service.options, OAuthEndpoint) and service.now() >= service._renew_at:
                self._renew(service.options)
            bearer = {"Authorization": f"Bearer {service._token}"} if service._token else {}
            reply = self._send(method, url, writes, headers=headers | bearer, **more)
            if reply.status_code != HTTPStatus.UNAUTHORIZED or not service._renew_at:
                break
            service._renew_at = 0  # The token was withdrawn before its time.
        self.has_changed |= writes and reply.is_success
        return reply

    def checked(self, reply: Any, writes: bool = False) -> Any:
        """The ``reply`` if it is a success, or else the right exception for a ``writes`` or not."""
        if reply.is_success:
            return reply
        text = self.describe(reply)
        if writes and reply.status_code in _DOUBTS:
            raise NoAnswerError(text)
        if reply.status_code in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            text = f"The credentials were refused, or lack the right to do this: {text}"
        failure = self.failure(text)
        failure.wait_s = _seconds(reply.headers.get("Retry-After", ""))
        raise failure

    def refusal(self, reply: Any) -> str | None:
        """Why the market rejected a change for good, or None if it took it. Else it raises."""
        if reply.status_code in REJECTIONS:
            return self.describe(reply)
        self.checked(reply, writes=True)
        return None

    def describe(self, reply: Any) -> str:
        """The status and the text of a ``reply``."""
        return f"HTTP {reply.status_code} {self.quote(reply.text)}".strip()

    def failure(self, text: str) -> NotNowError:
        """An error to raise where the service did nothing. It adds any skew of the clock."""
        return NotNowError(f"{self._service._skew()} {text}".strip())

    def quote(self, text: str) -> str:
        """The service's own ``text``, on one line and without any secret that it echoes."""
        options = self._service.options
        secrets = options.secrets() | {"token": self._service._token}
        if isinstance(options, OAuthEndpoint):
            pair = f"{options.client_id}:{secrets['client_secret']}"
            secrets["client"] = base64.b64encode(pair.encode()).decode()
        for label, secret in secrets.items():
            for spelling in (secret, quote(secret), quote_plus(secret)) if secret else ():
                text = text.replace(spelling, f"[{label}]")
        return " ".join(text.split())[:_MOST_QUOTED]

    def _renew(self, options: OAuthEndpoint) -> None:
        auth, service = (options.client_id, options.secret("client_secret_env")), self._service
        reply = self._send("POST", options.token_url, False, auth=auth, data=options.grant())
        if reply.status_code in (HTTPStatus.BAD_REQUEST, HTTPStatus.UNAUTHORIZED):
            raise self.failure(f"The credentials were refused at token_url: {self.describe(reply)}")
        try:
            granted = self.checked(reply).json()
            service._token = str(granted["access_token"])
            service._renew_at = service.now() + float(granted.get("expires_in", 3600)) - _RENEWAL_S
        except (ValueError, LookupError, TypeError):
            raise OSError("token_url gave no token. Check that address.") from None

    def _send(self, method: str, url: str, writes: bool, **more: Any) -> httpx.Response:
        has_set_out = False

        def mind_gate(event: str, _: object) -> None:
            nonlocal has_set_out
            if event.endswith("send_request_headers.started"):
                if time.monotonic() >= self._closes_at:
                    raise TimeoutError("the gate closed while connecting")
                has_set_out = True

        service, left_s = self._service, self._closes_at - time.monotonic()
        more |= {"timeout": max(min(service.options.timeout_s, left_s), 0.001)}
        try:
            reply = self._http.request(method, url, extensions={"trace": mind_gate}, **more)
        except httpx.RequestError as error:
            text = self.quote(str(error)) or type(error).__name__
            if "CERTIFICATE_VERIFY_FAILED" in text:
                cure = "Check the address and this machine's clock, or name its issuer in authority"
                raise OSError(f"The server's certificate is not trusted. {cure}. {text}") from None
            if "_ALERT_" in text:
                cure = "Check that the operator issued it for this system"
                raise OSError(f"The server refused the certificate. {cure}. {text}") from None
            if not has_set_out:
                raise OSError(f"The service cannot be reached: {text}") from None
            # Under TLS 1.3, a server that refuses a certificate may simply hang up.
            hint = " If none ever comes, it may be refusing the certificate."
            text += hint * bool(service.options.certificate_files())
            failure = NoAnswerError if writes else OSError
            raise failure(f"The request got no answer: {text}") from None
        with suppress(ValueError):
            stated = parsedate_to_datetime(reply.headers.get("Date", ""))
            service._skew_s = service.now() - stated.timestamp()
        return reply


def _seconds(retry_after: str) -> float:
    """The header gives seconds or a date. Anything else asks for no wait."""
    with suppress(ValueError):
        if retry_after.isdigit():
            return float(retry_after)
        return parsedate_to_datetime(retry_after).timestamp() - time.time()
    return 0.0
