"""One backtest of a sweep, packed with every file it reads so that it can run anywhere."""

import hashlib
import json
import os
import tempfile
import threading
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from voltbid.backtesting import backtest
from voltbid.desk import Desk, check_plugins
from voltbid.errors import VoltbidError
from voltbid.plugins.blame import authors_error
from voltbid.plugins.registry import Registry
from voltbid.site.data_source import DataSource
from voltbid.site.fields import redirected_paths
from voltbid.site.file import read_site

# A Dask worker may run several threads, and solves in threads of one process can hang.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Case:
    site: Path
    overrides: dict[str, Any]
    first_day: date
    last_day: date
    files: dict[Path, bytes]
    """Each entry's files are in their order of arrival, which decides between corrections."""

    def fingerprint(self) -> str:
        """Changes with anything in the case, and with the release of Voltbid."""
        parts = [version("voltbid"), self.site, self.overrides, self.first_day, self.last_day]
        parts += [(path, hashlib.sha256(each).hexdigest()) for path, each in self.files.items()]
        return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()[:24]


def pack(
    site: Path, overrides: dict[str, Any], first_day: date, last_day: date, registry: Registry
) -> Case:
    """Check the case's settings, and gather the files that they name."""
    named: list[Path] = []

    def record(path: Path) -> Path:
        named.append(path)
        return path

    with redirected_paths(record):
        check_plugins(read_site(site, overrides), registry)
    paths = [site, *(file for path in named for file in DataSource(path=path).files())]
    files = {path.resolve(): _content(path, path.stat().st_mtime_ns) for path in paths}
    return Case(site.resolve(), overrides, first_day, last_day, files)


def run_case(case: Case) -> dict[str, Any]:
    """The backtest's summary, or ``{"error": message}``."""
    with _ONE_AT_A_TIME, threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        root = Path(folder).resolve()

        def unpacked(path: Path) -> Path:
            path = path.resolve()
            return path if path.is_relative_to(root) else root.joinpath(*path.parts[1:])

        for minute, (path, content) in enumerate(case.files.items()):
            unpacked(path).parent.mkdir(parents=True, exist_ok=True)
            unpacked(path).write_bytes(content)
            os.utime(unpacked(path), (60 * minute, 60 * minute))
        try:
            with redirected_paths(unpacked):
                desk = Desk.open(unpacked(case.site), case.overrides)
                outcome = backtest(desk, case.first_day, case.last_day).summary()
        except VoltbidError as error:
            outcome = {"error": str(error)}
        except Exception as error:
            outcome = {"error": authors_error(error) or f"{type(error).__name__}: {error}"}
    # Messages should name the user's files, not these copies.
    restored: dict[str, Any] = json.loads(
        json.dumps(outcome).replace(json.dumps(str(root))[1:-1], "")
    )
    return restored


@lru_cache(maxsize=4096)
def _content(path: Path, modified_ns: int) -> bytes:
    """Cases share one copy of each file."""
    return path.read_bytes()
