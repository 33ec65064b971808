"""Structured logs: a JSON object to a line."""

import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

_LOGGER = logging.getLogger("voltbid.daemon")


def log(
    event: str, level: int = logging.INFO, error: BaseException | None = None, **fields: object
) -> None:
    _LOGGER.log(level, event, exc_info=error, extra={"fields": fields})


@contextmanager
def json_logs(level: str) -> Iterator[None]:
    """Send the daemon's log, and the errors of its scheduler and server, to standard error."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_JsonFormatter())
    levels = {
        _LOGGER: level.upper(),
        **{logging.getLogger(n): "ERROR" for n in ("apscheduler", "uvicorn")},
    }
    for logger, least in levels.items():
        logger.setLevel(least)
        logger.addHandler(handler)
    try:
        yield
    finally:
        for logger in levels:
            logger.removeHandler(handler)


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat("T", "milliseconds"),
            "level": record.levelname.lower(),
            "event": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)
