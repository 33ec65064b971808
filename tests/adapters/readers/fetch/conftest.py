"""The real libraries run here, with their downloads replaced by invented files."""

import io
import socket

import pytest

from fetch_support import KEY, requests, set_today
from support import write_site


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    def refuse(*_, **__):
        pytest.fail("a test tried to reach the network")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr("time.sleep", lambda _: None)
    monkeypatch.setenv("ENTSOE_API_KEY", KEY)
    monkeypatch.setenv("PJM_API_KEY", KEY)
    set_today(monkeypatch, "2024-11-05")


@pytest.fixture
def gridstatus():
    return pytest.importorskip("gridstatus")


@pytest.fixture
def serve(monkeypatch):
    """Answer each HTTP request with ``answer(url)``: content, a status, or both. Lists the URLs."""

    def install(answer):
        urls = []

        def send(_, request, **__):
            urls.append(request.url)
            response, content = requests.Response(), answer(request.url)
            response.url, response.headers["Content-Disposition"] = request.url, "prices.zip"
            if not isinstance(content, tuple):
                content = (content, b"") if isinstance(content, int) else (200, content)
            response.status_code, content = content
            response.headers["Content-Type"] = "text/xml"
            response.raw = io.BytesIO(content.encode() if isinstance(content, str) else content)
            return response

        monkeypatch.setattr(requests.Session, "send", send)
        return urls

    return install


@pytest.fixture
def fetch(cli, tmp_path):
    def run(market, location, first_day, last_day=None, **data):
        market = {"name": market} | ({"location": location} if location else {})
        site = write_site(tmp_path, {}, market=market, data=data or {"day_ahead_prices": "da"})
        return cli("fetch", site, "--from", first_day, "--to", last_day or first_day)

    return run
