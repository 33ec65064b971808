"""The files of one data entry, each read when it has arrived whole and again when it changes."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voltbid.daemon.files.arrivals import Stamp, is_unfinished, quiet_stamp, stamp_of
from voltbid.daemon.monitoring.alerting import Problem
from voltbid.daemon.state.codec import sha256
from voltbid.data.assembly import Entry
from voltbid.data.readers.loading import read_file
from voltbid.data.readers.reading import PriceReader, Reading
from voltbid.errors import InputError
from voltbid.intervals import DAY_S, MINUTE_S, format_utc

# How far ahead of the clock a row may begin, by when its kind is published.
_HORIZON_S = {"interval end": 2 * MINUTE_S, "results": 3 * DAY_S}


class DataFile(NamedTuple):
    reading: Reading
    sha256: str
    real_path: str
    modified_ns: int


class _Seen(NamedTuple):
    stamp: Stamp
    good: DataFile | None
    """The last content that could be used."""
    error: str | None = None


class SourceFiles:
    def __init__(self, entry: Entry, readers: Sequence[PriceReader], quiet_s: float | None) -> None:
        """With no ``quiet_s``, as in a replay, files are read as they are and must be good."""
        self._entry = entry
        self._readers = readers
        self._quiet_s = quiet_s
        self._seen: dict[Path, _Seen] = {}

    def look(self, wait: bool) -> dict[Path, DataFile]:
        """Each file's last good content, in the order in which they are joined.

        At the start there is nothing older to use, so ``wait`` for a file that is being written.
        """
        source = self._entry.source
        paths = [
            path for path in source.files() if self._quiet_s is None or not is_unfinished(path)
        ]
        self._seen = {path: seen for path in paths if (seen := self._current(path, wait))}
        if not (good := {path: seen.good for path, seen in self._seen.items() if seen.good}):
            errors = [seen.error for seen in self._seen.values()]
            raise InputError(errors[0] if errors else f"{source.path} is being written.")
        return good

    def refuse(self, path: Path, reason: str, last_good: DataFile | None) -> None:
        """Leave out a file that reads well alone, until it changes."""
        error = f"{path} does not fit the other files. {reason}"
        self._seen[path] = self._seen[path]._replace(good=last_good, error=error)

    def problems(self) -> list[Problem]:
        return [Problem("bad-file", str(p), s.error) for p, s in self._seen.items() if s.error]

    def _current(self, path: Path, wait: bool) -> _Seen | None:
        known, stamp = self._seen.get(path), stamp_of(path)
        if stamp is None or (known and known.stamp == stamp):
            return known
        if self._quiet_s is not None and not (stamp := quiet_stamp(path, self._quiet_s, wait)):
            return known
        try:
            digest = sha256(path.read_bytes())
            reading = read_file(path, self._entry.source, self._readers, self._entry.content)
            seen = _Seen(stamp, DataFile(reading, digest, str(path.resolve()), stamp.modified_ns))
        except Exception as error:
            if self._quiet_s is None:
                raise
            text = str(error) if isinstance(error, InputError) else f"{path}: {error!r}"
            seen = _Seen(stamp, known.good if known else None, text)
        return seen if self._quiet_s is None or stamp_of(path) == stamp else known


class Stray(NamedTuple):
    """Rows that lie in the future, apart from the rest."""

    without: Reading
    due_at: float
    """When the first of them is no longer in the future."""
    problem: Problem


def stray_rows(entry: Entry, reading: Reading, now: float) -> Stray | None:
    """Rows that run on into the future without a gap are only hidden until they are due."""
    if (horizon_s := _HORIZON_S.get(entry.publication)) is None:
        return None
    starts, ends = reading.starts, reading.ends
    strays = np.flatnonzero((starts[1:] > ends[:-1]) & (starts[1:] > now + horizon_s))
    if not strays.size:
        return None
    kept = int(strays[0]) + 1
    columns = {name: values[:kept] for name, values in reading.columns.items()}
    text = (
        f"{entry.source.path} has rows from {format_utc(int(starts[kept]))}, which is still to "
        "come. They are ignored. Correct their dates, or remove them."
    )
    return Stray(
        replace(reading, starts=starts[:kept], ends=ends[:kept], columns=columns),
        int(starts[kept]) - horizon_s,
        Problem("future-data", str(entry.source.path), text),
    )
