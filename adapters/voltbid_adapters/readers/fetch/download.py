"""One request to a feed: watched, kept quiet, with its key hidden, and read like a file."""

import io
import logging
import re
import socket
import tempfile
import urllib.request
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any
from urllib.parse import quote_plus

import pandas as pd

from voltbid import InputError, VoltbidError
from voltbid.data import Reading, read_prices
from voltbid_adapters.readers.ercot import RESERVES
from voltbid_adapters.readers.fetch.feeds import TIMEOUT_S, Publisher, Stretch

# What the operator published is kept as it is. The site judges it when it reads the folder.
MISREADS = ("placeholder", "out-of-range", "scale", "swapped", "location", "zeros")
_MISSING = 404
_NOT_PUBLISHED = ("NoDataFoundException", "NoMatchingDataError")


class ServiceError(VoltbidError):
    """A service could not be reached, or refused a request."""


def download(feed: Publisher, asked: Stretch, column: str | None) -> Reading | None:
    """None if the service has nothing for this stretch."""
    first_day, last_day = feed.days_of(asked)
    request = f"{feed.library}, asked for {feed.prices} from {first_day} to {last_day}"
    module, frame, reason = feed.load_library(), pd.DataFrame(), ""
    failures: dict[str, int | str] = {}
    with _watched(failures) as printed:
        try:
            frame = feed.download(module, asked)
        except InputError:
            raise
        except Exception as error:  # The libraries let through whatever their own libraries raise.
            if type(error).__name__ not in _NOT_PUBLISHED:
                # Over several days, gridstatus prints the cause and fails for want of data.
                causes = re.findall(r"^Error: (.+)", printed.getvalue(), re.MULTILINE)
                reason = causes[0] if causes else f"{type(error).__name__}: {error}"
            if getattr(error, "code", None) == _MISSING:
                failures[""] = _MISSING
    # A file that is missing is a failure too, unless its day is too recent to have one.
    excused = _MISSING if last_day >= feed.first_unpublished_day else 0
    if refusal := next((each for each in failures.values() if each != excused), None):
        reason = f"HTTP status {refusal}" if isinstance(refusal, int) else refusal
    elif failures or not reason:
        return _read(frame, feed, column, request) if len(frame) else None
    # Raised out here, so that it holds no link to an error with the key in its URL.
    for secret in filter(None, (feed.key, quote_plus(feed.key))):
        reason = reason.replace(secret, "[key]")
    raise ServiceError(f"{request}, failed with {reason[:400]}. Run this again to fetch the rest.")


def _read(frame: pd.DataFrame, feed: Publisher, column: str | None, request: str) -> Reading:
    if {"Long", "Short"} <= {*frame} and frame["Long"].equals(frame["Short"]) and not column:
        frame = frame.drop(columns="Short")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "answer.parquet")
        frame.to_parquet(path, index=False)
        try:
            if not feed.is_reserve:
                return read_prices(path, MISREADS, location=feed.location, column=column)
            products = {name: read_prices(path, MISREADS, column=name) for name in RESERVES}
        except InputError as error:
            raise InputError(str(error).replace(str(path), f"The answer of {request},")) from error
    # A dispatch run may lack one product's price.
    prices = {
        name: pd.Series(r.columns["price"], [r.starts, r.ends]) for name, r in products.items()
    }
    rows = pd.DataFrame(prices).sort_index()
    starts, ends = (rows.index.get_level_values(level).to_numpy() for level in (0, 1))
    return Reading(starts, ends, {name: rows[name].to_numpy() for name in products})


@contextmanager
def _watched(failures: dict[str, int | str]) -> Iterator[io.StringIO]:
    """Note by URL the status, or the error, of each request that fails. Gives what was printed.

    gridstatus takes no session, sets no deadline and reads a refusal as "no data", so its two ways
    out are replaced meanwhile. Both libraries log and print their URLs, keys and all.
    """
    import requests

    def watching(send: Callable[..., Any]) -> Callable[..., Any]:
        def watch(client: Any, request: Any, *arguments: Any, **options: Any) -> Any:
            url = getattr(request, "url", None) or getattr(request, "full_url", request)
            if isinstance(client, requests.Session):
                options["timeout"] = TIMEOUT_S
            try:
                reply = send(client, request, *arguments, **options)
            except Exception as error:
                failures[url] = getattr(error, "code", None) or repr(error)
                raise
            failures.pop(url, None)
            # ENTSO-E ends each list of results with this reply, under any status.
            if not getattr(reply, "ok", True) and "No matching data found" not in reply.text:
                failures[url] = reply.status_code
            return reply

        return watch

    with ExitStack() as stack:
        for owner, name in ((requests.Session, "send"), (urllib.request.OpenerDirector, "open")):
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, watching(getattr(owner, name)))
        stack.callback(socket.setdefaulttimeout, socket.getdefaulttimeout())
        socket.setdefaulttimeout(TIMEOUT_S)  # For pandas, which downloads with urllib.
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable()
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.enter_context(redirect_stderr(io.StringIO()))
        yield stack.enter_context(redirect_stdout(io.StringIO()))
