"""The daemon's routes, and who may use them: the page, its API, ``/healthz`` and ``/metrics``."""

import base64
import hashlib
import hmac
import json
import os
import socket
import sqlite3
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from http import HTTPStatus
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import uvicorn
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, Response
from starlette.routing import Route

from voltbid.daemon.monitoring.day_record import as_strict_json
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.web.api import Api, UnknownError
from voltbid.daemon.web.controller import SUFFIXES
from voltbid.daemon.web.metrics import FleetMetrics, Status
from voltbid.delivery.endpoint import is_loopback
from voltbid.errors import InputError
from voltbid.report.page import ASSETS, PLOTLY, SCRIPTS

TOKEN_VARIABLE = "VOLTBID_TOKEN"
_LOOPBACK = "127.0.0.1"
_SHORTEST_TOKEN = 16
_ASSETS = Path(__file__).with_name("assets")
_SCRIPTS = ("common.js", "fleet.js", "site.js", "orders.js", "page.js")
_HEADERS = {
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_MOST_BODY_BYTES, _MOST_READINGS_BYTES = 65536, 2**22
_ORDER_STATUS = {
    "done": HTTPStatus.OK,
    "pending": HTTPStatus.ACCEPTED,
    "refused": HTTPStatus.UNPROCESSABLE_ENTITY,
}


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


@contextmanager
def serving(address: tuple[str, int], api: Api, token: str | None = None) -> Iterator[int]:
    """Serve in the background, and give the port."""
    family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
    try:
        listener = socket.create_server(address, family=family)
    except OSError as error:
        raise InputError(
            f"Cannot listen on {address[0]}:{address[1]}: {error.strerror}. Change --listen."
        ) from error
    host, port = listener.getsockname()[:2]
    routes = _probes(api.fleet) + _Page(api, Access(is_loopback(host), token)).routes()
    config = uvicorn.Config(
        Starlette(routes=routes),
        http="h11",
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        server_header=False,
        timeout_graceful_shutdown=2,
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), name="web", daemon=True)
    with listener:
        thread.start()
        log("listening", host=address[0], port=port, takes_orders=bool(token))
        try:
            yield port
        finally:
            server.should_exit = True
            thread.join()


def _probes(status: Status) -> list[Route]:
    metrics = CollectorRegistry()
    metrics.register(FleetMetrics(status))

    def health(request: Request) -> Response:
        fleet = status()
        code = HTTPStatus.OK if fleet["is_healthy"] else HTTPStatus.SERVICE_UNAVAILABLE
        return _json({key: fleet[key] for key in ("is_healthy", "problems")}, code)

    def figures(request: Request) -> Response:
        return Response(generate_latest(metrics), headers={"Content-Type": CONTENT_TYPE_LATEST})

    return [Route("/healthz", health), Route("/metrics", figures)]


class _Page:
    def __init__(self, api: Api, access: Access) -> None:
        self._api, self._access = api, access
        styles = _ASSETS / "page.css", ASSETS / "sections.css"
        style = "".join(file.read_text("utf-8") for file in styles)
        scripts = *(ASSETS / name for name in SCRIPTS), *(_ASSETS / name for name in _SCRIPTS)
        script = "\n".join(file.read_text("utf-8") for file in scripts)
        frame = (_ASSETS / "page.html").read_text("utf-8")
        self._html = frame.replace("/* style */", style).replace("/* script */", script)
        self._policy = (
            f"default-src 'none'; script-src 'self' {_digest(script)}; style-src 'unsafe-inline'; "
            "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
            "frame-ancestors 'none'"
        )

    def routes(self) -> list[Route]:
        api, takes_orders = self._api, {"takes_orders": self._access.token is not None}
        named = api.site, api.outlook, api.review, api.bids, api.order, api.plan
        readers: dict[str, Callable[[Mapping[str, str]], Any]] = {r.__name__: r for r in named}
        readers["fleet"] = lambda query: api.fleet() | takes_orders
        orders = {"application/json": _MOST_BODY_BYTES}
        readings = dict.fromkeys(SUFFIXES, _MOST_READINGS_BYTES)
        return [
            Route("/", self._frame),
            Route("/api/token", self._try_token),
            Route("/plotly.js", lambda request: FileResponse(str(PLOTLY))),
            *(Route(f"/api/{name}", partial(self._read, read)) for name, read in readers.items()),
            Route("/api/orders", partial(self._post, self._place, orders), methods=["POST"]),
            Route("/api/readings", partial(self._post, self._take, readings), methods=["POST"]),
        ]

    def _try_token(self, request: Request) -> Response:
        objection = self._access.objection(request.headers, is_action=True)
        return _refusal(*objection) if objection else _json({"may_order": True})

    def _frame(self, request: Request) -> Response:
        """It holds no data, so it is also what asks for the token."""
        code, _ = self._access.objection(request.headers, is_action=False) or (HTTPStatus.OK, "")
        return HTMLResponse(self._html, code, _HEADERS | {"Content-Security-Policy": self._policy})

    def _read(self, read: Callable[[Mapping[str, str]], Any], request: Request) -> Response:
        if objection := self._access.objection(request.headers, is_action=False):
            return _refusal(*objection)
        return _answered(lambda: _json(read(request.query_params)))

    async def _post(
        self, act: Callable[[Request, bytes], Response], limits: Mapping[str, int], request: Request
    ) -> Response:
        """``limits`` has the most bytes of each type of content that is taken."""
        if objection := self._access.objection(request.headers, is_action=True):
            return _refusal(*objection)
        if (most := limits.get(_content_type(request))) is None:
            return _refusal(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, f"Send {' or '.join(limits)}.")
        body = b""
        async for chunk in request.stream():
            if len(body := body + chunk) > most:
                return _refusal(
                    HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"Send {most:,} bytes at most."
                )
        return await run_in_threadpool(_answered, partial(act, request, body))

    def _take(self, request: Request, body: bytes) -> Response:
        return _json(self._api.take(request.query_params, SUFFIXES[_content_type(request)], body))

    def _place(self, request: Request, body: bytes) -> Response:
        try:
            given = json.loads(body)
            json.dumps(given, ensure_ascii=False).encode()  # Half a surrogate pair is no text.
        except (ValueError, RecursionError):
            given = None
        if not isinstance(given, dict):
            raise InputError("Send one JSON object, with site, kind and who.")
        order = self._api.place(given)
        return _json(order, _ORDER_STATUS[order["state"]])


def _content_type(request: Request) -> str:
    return request.headers.get("content-type", "").partition(";")[0].strip()


def _answered(answer: Callable[[], Response]) -> Response:
    try:
        return answer()
    except InputError as error:
        is_unknown = isinstance(error, UnknownError)
        return _refusal(HTTPStatus.NOT_FOUND if is_unknown else HTTPStatus.BAD_REQUEST, str(error))
    except sqlite3.Error as error:
        return _refusal(HTTPStatus.SERVICE_UNAVAILABLE, f"The database failed: {error}.")


def _refusal(code: int, reason: str) -> Response:
    return _json({"error": reason}, code)


def _json(content: object, code: int = HTTPStatus.OK) -> Response:
    challenge = {"WWW-Authenticate": "Bearer"} if code == HTTPStatus.UNAUTHORIZED else {}
    return Response(as_strict_json(content), code, _HEADERS | challenge, "application/json")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
