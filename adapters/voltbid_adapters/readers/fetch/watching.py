"""Watching the libraries' HTTP requests, which have no deadline and whose failures they swallow."""

import socket
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from http import HTTPStatus
from typing import Any, NamedTuple
from unittest.mock import patch

TIMEOUT_S = 120


class FailedRequest(NamedTuple):
    status: int | None
    """None where no answer came."""
    reason: str


@contextmanager
def watched_requests() -> Iterator[dict[str, FailedRequest]]:
    """Give every request a timeout, and collect by URL those that failed to the last."""
    import requests

    failures: dict[str, FailedRequest] = {}
    send, open_url = requests.Session.send, urllib.request.OpenerDirector.open

    def watch(url: str, request: Callable[[], Any]) -> Any:
        try:
            response = request()
        except Exception as error:
            status = getattr(error, "code", None)
            failures[url] = _refusal(status) if status else FailedRequest(None, repr(error))
            raise
        failures.pop(url, None)
        status = getattr(response, "status_code", 200)
        # ENTSO-E ends each list of results with this reply, under any status.
        if status >= 400 and "No matching data found" not in response.text:
            failures[url] = _refusal(status)
        return response

    def sending(session: Any, request: Any, **options: Any) -> Any:
        options["timeout"] = options.get("timeout") or TIMEOUT_S
        return watch(request.url, lambda: send(session, request, **options))

    def opening(opener: Any, url: Any, *arguments: Any, **options: Any) -> Any:
        name = getattr(url, "full_url", url)
        return watch(name, lambda: open_url(opener, url, *arguments, **options))

    with ExitStack() as stack:
        stack.callback(socket.setdefaulttimeout, socket.getdefaulttimeout())
        socket.setdefaulttimeout(TIMEOUT_S)  # For pandas, which downloads with urllib.
        stack.enter_context(patch.object(requests.Session, "send", sending))
        stack.enter_context(patch.object(urllib.request.OpenerDirector, "open", opening))
        yield failures


def _refusal(status: int) -> FailedRequest:
    phrase = next((each.phrase for each in HTTPStatus if each == status), "")
    return FailedRequest(status, f"HTTP status {status} {phrase}".strip())
