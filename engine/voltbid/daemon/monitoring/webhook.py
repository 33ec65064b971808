"""The built-in alert channel."""

import json
import os
import urllib.error
import urllib.request
from typing import Any, Self
from urllib.parse import urlsplit

from pydantic import model_validator

from voltbid.daemon.monitoring.alerts import Alert, AlertChannel
from voltbid.daemon.state.codec import sha256
from voltbid.intervals import format_utc
from voltbid.settings import Settings
from voltbid.site.fields import Positive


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


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirected POST arrives as an empty GET, which would pass for a delivery."""

    def redirect_request(self, *arguments: Any, **more: Any) -> None:
        return None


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
        request = urllib.request.Request(self.options.address, content, headers)
        opener = urllib.request.build_opener(_NoRedirects)
        try:
            opener.open(request, timeout=self.options.timeout_s).close()
        except urllib.error.HTTPError as error:
            error.close()  # It holds the connection open.
            raise
