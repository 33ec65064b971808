"""One request to a feed: kept quiet, with its key out of every message, and read like a file."""

import io
import logging
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from datetime import date
from pathlib import Path
from urllib.parse import quote_plus

import pandas as pd

from voltbid import InputError, VoltbidError
from voltbid.data import Reading, read_prices
from voltbid_adapters.readers.ercot import RESERVES
from voltbid_adapters.readers.fetch.feeds import Publisher

_NOT_PUBLISHED = ("NoDataFoundException", "NoMatchingDataError")


class ServiceError(VoltbidError):
    """A service could not be reached, or refused a request."""


def download(
    feed: Publisher, first_day: date, last_day: date, column: str | None
) -> Reading | None:
    """None if the service has nothing for these days."""
    request = f"{feed.library}, asked for {feed.prices} from {first_day} to {last_day}"
    try:
        with _silence():
            frame = feed.download(feed.load_library(), first_day, last_day)
    except InputError:
        raise
    except Exception as error:  # The libraries let through whatever their own libraries raise.
        if type(error).__name__ in _NOT_PUBLISHED or getattr(error, "code", None) == 404:
            return None
        reason = f"{type(error).__name__}: {error}"
    else:
        return _read(frame, feed, column, request) if len(frame) else None
    # Raised out here, so that it holds no link to an error with the key in its URL.
    for secret in filter(None, (feed.key, quote_plus(feed.key))):
        reason = reason.replace(secret, "[key]")
    raise ServiceError(f"{request}, failed with {reason[:400]}. Run this again to fetch the rest.")


def _read(frame: pd.DataFrame, feed: Publisher, column: str | None, request: str) -> Reading:
    if (
        {"Long", "Short"} <= {*frame.columns}
        and frame["Long"].equals(frame["Short"])
        and not column
    ):
        frame = frame.drop(columns="Short")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "answer.parquet")
        frame.to_parquet(path, index=False)
        try:
            if feed.prices != "reserve_prices":
                return read_prices(path, location=feed.location, column=column)
            products = {name: read_prices(path, column=name) for name in RESERVES}
        except InputError as error:
            raise InputError(str(error).replace(str(path), f"The answer of {request},")) from error
    some = products["regulation_up"]
    columns = {name: reading.columns["price"] for name, reading in products.items()}
    return Reading(some.starts, some.ends, columns)


@contextmanager
def _silence() -> Iterator[None]:
    """The libraries log and print their URLs, keys and all."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            redirect_stdout(io.StringIO()),
            redirect_stderr(io.StringIO()),
        ):
            yield
    finally:
        logging.disable(before)
