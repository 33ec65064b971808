"""The loopback server on which mocks of operators' services run, with its own certificates."""

import base64
import json
import secrets
import ssl
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from email.message import Message
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self
from urllib.parse import parse_qsl, unquote, urlsplit

import trustme

_TOKEN_S = 3600


class MockRequest(NamedTuple):
    """What a mock is asked."""

    method: str
    """Such as ``POST``."""
    path: str
    """Without the query."""
    query: list[tuple[str, str]]
    """Each parameter and its value."""
    headers: Message
    """By name, in any case."""
    body: bytes
    """As it was sent."""
    peer: bytes | None
    """The client's certificate, in DER form."""
    is_spoilt: bool = False
    """Whether the mock should refuse one of its items, to rehearse a partial rejection."""


class RefusalError(Exception):
    """Raised by a mock, with an HTTP status and a reason, to answer with a problem document."""


class MockService:
    """A stand-in for an operator's service, on loopback and over TLS, within a ``with`` block.

    Args:
        folder: Where it writes its authority's certificate, and one for its client.
        now: Its clock, in UTC seconds.
        price: Gives the clearing price of a stage, a product and a period's start, or NaN.
    """

    needs_certificate: ClassVar[bool] = False
    """Whether it refuses a client without a certificate from its authority."""
    participant: ClassVar[str] = "QDEMO"
    """The organisation in the client's certificate, whose common name is ``user``."""
    user: ClassVar[str] = "trader"
    """The client's name."""
    market_keys: ClassVar[Mapping[str, Any]] = {}
    """What a site must set under ``[market]`` to trade there."""

    def __init__(
        self, folder: Path, now: Callable[[], float], price: Callable[[str, str, int], float]
    ) -> None:
        self.folder, self.now, self.price = folder, now, price
        self.mishap: Callable[[MockRequest], str | None] = lambda request: None
        """May make a request go wrong: ``down`` is a 503, ``lost`` is carried out and never
        answered, and ``spoilt`` has one item refused."""
        self.environment: dict[str, str] = {}
        """The variables that ``settings`` names, with their secrets."""
        self.tokens: dict[str, float] = {}
        self.lock = threading.RLock()
        self.authority = trustme.CA()
        own = self.authority.issue_cert(
            "client.invalid",
            common_name=self.user,
            organization_name=self.participant,
            key_type=trustme.KeyType.RSA if self.needs_certificate else trustme.KeyType.ECDSA,
        )
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.authority.cert_pem.write_to_path(folder / "authority.pem")
        own.cert_chain_pems[0].write_to_path(folder / "certificate.pem")
        own.private_key_pem.write_to_path(folder / "key.pem")

    def __enter__(self) -> Self:
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.authority.issue_cert("127.0.0.1").configure_cert(tls)
        if self.needs_certificate:
            self.authority.configure_trust(tls)
            tls.verify_mode = ssl.CERT_REQUIRED
        self._server = server = _Server(("127.0.0.1", 0), _Handler)
        # Each handshake is left to its own thread.
        server.socket = tls.wrap_socket(server.socket, True, do_handshake_on_connect=False)
        server.mock, self.url = self, f"https://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *details: object) -> None:
        self._server.shutdown()
        self._server.server_close()

    def settings(self) -> dict[str, Any]:
        """The keys of ``[daemon.delivery]`` that reach it, but for ``name``. Extend them."""
        own = ("certificate", "key") if self.needs_certificate else ()
        files = {key: str(self.folder / f"{key}.pem") for key in ("authority", *own)}
        return {"url": self.url, **files}

    def answer(self, request: MockRequest) -> tuple[int, Any, Mapping[str, str]]:
        """The status, the body (bytes, or else what JSON can hold) and headers for ``request``."""
        raise NotImplementedError

    def secret(self, variable: str) -> str:
        """The secret that the client must have in this environment ``variable``."""
        return self.environment.setdefault(variable, secrets.token_urlsafe())

    def issue_token(self, request: MockRequest, client: str, **form: str) -> dict[str, Any]:
        """The answer to a ``request`` from ``client`` (``id:secret``) that has this ``form``."""
        basic = f"Basic {base64.b64encode(client.encode()).decode()}"
        given = dict(parse_qsl(request.body.decode()))
        if request.headers["Authorization"] != basic or form.items() - given.items():
            raise RefusalError(401, "invalid_client or invalid_grant")
        self.tokens[token := secrets.token_urlsafe()] = self.now() + _TOKEN_S
        return {"access_token": token, "token_type": "Bearer", "expires_in": _TOKEN_S}

    def check_token(self, request: MockRequest) -> None:
        """Refuse a ``request`` that has no token, or one that has expired."""
        token = request.headers.get("Authorization", "").removeprefix("Bearer ")
        if self.now() >= self.tokens.get(token, 0):
            raise RefusalError(401, "The token is missing or has expired.")

    def attempt(self, request: MockRequest) -> tuple[int, Any, Mapping[str, str]]:
        """``answer``, with a refusal or a malformed ``request`` as a problem document."""
        try:
            with self.lock:
                return self.answer(request)
        except RefusalError as refusal:
            status, detail = refusal.args
        except (ValueError, LookupError, TypeError) as error:
            status, detail = 400, f"The request is malformed: {error!r}"
        return status, {"status": status, "detail": detail}, {}


class _Server(ThreadingHTTPServer):
    mock: MockService
    request_queue_size = 256


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self) -> None:
        # A refused certificate, or a client that was killed, is no fault of the server's.
        with suppress(OSError):
            super().handle()

    def do_GET(self) -> None:
        mock, parts = self.server.mock, urlsplit(self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        place = self.command, unquote(parts.path), parse_qsl(parts.query)
        request = MockRequest(*place, self.headers, body, self.connection.getpeercert(True))
        headers: Mapping[str, str]
        if (mishap := mock.mishap(request)) == "down":
            status, content, headers = 503, b"", {}
        else:
            status, content, headers = mock.attempt(request._replace(is_spoilt=mishap == "spoilt"))
        if mishap == "lost":
            self.close_connection = True
            return
        is_json = not isinstance(content, bytes)
        content = json.dumps(content).encode() if is_json else content
        self.send_response_only(status)
        self.send_header("Date", formatdate(mock.now(), usegmt=True))
        self.send_header("Content-Type", "application/json" if is_json else "text/xml")
        for name, value in (*headers.items(), ("Content-Length", str(len(content)))):
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    do_POST = do_PATCH = do_DELETE = do_GET  # noqa: N815

    def log_message(self, *arguments: Any) -> None:
        pass
