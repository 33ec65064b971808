"""Where the daemon listens, and who may read and act."""

import hmac
import os
from collections.abc import Mapping
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import urlsplit

from voltbid.daemon.monitoring.addresses import is_loopback
from voltbid.errors import InputError

TOKEN_VARIABLE = "VOLTBID_TOKEN"
_LOOPBACK = "127.0.0.1"
_SHORTEST_TOKEN = 16


def parse_address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 2**16):
        raise InputError(f"--listen {text}: give a port, or HOST:PORT, such as 9464.")
    return host.strip("[]") or _LOOPBACK, int(port)


def read_token() -> str | None:
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    if token and not (len(token) >= _SHORTEST_TOKEN and token.isascii() and token.isprintable()):
        raise InputError(
            f"{TOKEN_VARIABLE} needs at least {_SHORTEST_TOKEN} plain characters. "
            "Make one with `openssl rand -hex 24`."
        )
    return token or None


class Access(NamedTuple):
    """The token travels in a header and never in a cookie, so no other site can make use of it."""

    is_on_loopback: bool
    token: str | None

    def objection(self, headers: Mapping[str, str], is_action: bool) -> tuple[int, str] | None:
        """The status and the reason with which to refuse a request, if it must be refused."""
        host = headers.get("host", "")
        if is_action and _is_cross_site(headers, host):
            return HTTPStatus.FORBIDDEN, "Orders are not taken from other sites' pages."
        # A name that a stranger has pointed at this machine does not count as loopback.
        if not is_action and self.is_on_loopback and is_loopback(_host_name(host)):
            return None
        if self.token is None:
            return (
                HTTPStatus.FORBIDDEN,
                f"This needs a token. Start the daemon with {TOKEN_VARIABLE}.",
            )
        given = headers.get("authorization", "").encode()
        if not hmac.compare_digest(given, f"Bearer {self.token}".encode()):
            return HTTPStatus.UNAUTHORIZED, "The token is missing or wrong."
        return None


def _is_cross_site(headers: Mapping[str, str], host: str) -> bool:
    if (relation := headers.get("sec-fetch-site")) is not None:
        return relation != "same-origin"
    return "origin" in headers and headers["origin"].partition("://")[2] != host


def _host_name(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""
