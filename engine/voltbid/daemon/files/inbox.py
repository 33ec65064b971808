"""A live site's inbox: each file is taken once it is whole, or left where it is and reported."""

import os
import sqlite3
from collections.abc import Callable, Mapping
from pathlib import Path

from voltbid.daemon.files.arrivals import Stamp, is_quiet, is_unfinished, stamp_of
from voltbid.daemon.files.outbox import Outbox
from voltbid.daemon.monitoring.alerting import Problem
from voltbid.daemon.monitoring.logs import log
from voltbid.errors import InputError
from voltbid.site.model import Site


def inbox_folder(site: Site, outbox: Outbox) -> Path:
    return site.daemon.inbox or outbox.root / outbox.site_folder / "inbox"


class Inbox:
    def __init__(self, folder: Path, quiet_s: float) -> None:
        self.folder = folder
        self._quiet_s = quiet_s
        self._refused: dict[Path, tuple[Stamp, str]] = {}

    def empty(self, takers: Mapping[str, Callable[[Path], None]]) -> list[Problem]:
        """Give each subfolder's files to its taker, oldest first, and then remove them.

        A crash can hand a file over twice, so a taker must not mind.
        """
        earlier, self._refused = self._refused, {}
        for kind, take in takers.items():
            for stamp, path in self._arrivals(self.folder / kind):
                if path in earlier and earlier[path][0] == stamp:
                    self._refused[path] = earlier[path]
                elif is_quiet(path, stamp, self._quiet_s):
                    self._hand_over(path, stamp, take)
        return [Problem("bad-file", str(path), why) for path, (_, why) in self._refused.items()]

    def _arrivals(self, folder: Path) -> list[tuple[Stamp, Path]]:
        folder.mkdir(parents=True, exist_ok=True)
        paths = [path for path in folder.iterdir() if path.is_file() and not is_unfinished(path)]
        stamped = [(stamp, path) for path in paths if (stamp := stamp_of(path))]
        return sorted(stamped, key=lambda each: (each[0].modified_ns, each[1]))

    def _hand_over(self, path: Path, stamp: Stamp, take: Callable[[Path], None]) -> None:
        try:
            if not os.access(path, os.R_OK):
                raise InputError(f"{path} cannot be read. Let the daemon's user read it.")
            take(path)
        except (OSError, sqlite3.Error):
            raise  # The disk's fault, not the file's.
        except Exception as error:
            reason = str(error) if isinstance(error, InputError) else f"{path}: {error!r}"
            self._refused[path] = stamp, reason
            return
        log("file taken", path=path)
        # One that changed meanwhile is taken again.
        if stamp_of(path) == stamp:
            path.unlink()
