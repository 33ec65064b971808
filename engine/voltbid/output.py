"""Writing files so that a reader never meets half of one or a stale one, and text stays text."""

import csv
import io
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from datetime import date
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import quote

from voltbid.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_RECORD = ".voltbid-output"
_ROWS_AT_ONCE = 50_000


class _Run(NamedTuple):
    day: str
    stage: str
    digests: dict[str, str]

    def outdates(self, earlier: "_Run") -> bool:
        if self.day and earlier.day:
            return self.day != earlier.day or self.stage == earlier.stage
        return not self.digests.keys().isdisjoint(earlier.digests)


def write_output(
    folder: Path, files: Mapping[str, bytes], gate: tuple[date, str] | None = None
) -> list[Path]:
    """Write a command's files, and remove what is left of the earlier runs that they outdate.

    A run outdates one with which it shares a file's name. A hidden file in the folder records what
    was written, and a file that is not in it, or has been changed since, is never removed.

    Args:
        folder: Where to write. It is made if need be.
        files: The content of each file, by its path within the folder.
        gate: For files that go to a market, their delivery day and stage. They outdate those of
            other days and of the same stage, and leave the day's other stages.

    Returns:
        The paths that were written.
    """
    day, stage = map(str, gate or ("", ""))
    run = _Run(day, stage, {name: sha256(content).hexdigest() for name, content in files.items()})
    kept: list[_Run] = []
    stale: dict[str, str] = {}
    for earlier in recorded_runs(folder):
        left = {name: digest for name, digest in earlier.digests.items() if name not in files}
        if run.outdates(earlier):
            stale |= left
        elif left:
            kept.append(earlier._replace(digests=left))
    *paths, _ = write_files(folder, {**files, _RECORD: json.dumps([*kept, run]).encode()})
    for name, digest in stale.items():
        _remove(folder.resolve(), name, digest)
    return paths


def is_recorded(path: Path) -> bool:
    """Whether ``write_output`` wrote a file of this name, in a run that is not outdated."""
    return any(path.name in run.digests for run in recorded_runs(path.parent))


def recorded_runs(folder: Path) -> list[_Run]:
    try:
        runs = json.loads((folder / _RECORD).read_bytes())
        return [_Run(day, stage, dict(digests)) for day, stage, digests in runs]
    except (OSError, TypeError, ValueError):
        return []


def _remove(folder: Path, name: str, digest: str) -> None:
    """Remove a file that is as it was written, and the folders that this leaves empty."""
    path = folder / name
    is_inside = path.resolve() == path and path.is_relative_to(folder)
    if is_inside and path.is_file() and sha256(path.read_bytes()).hexdigest() == digest:
        path.unlink()
        with suppress(OSError):
            os.removedirs(path.parent)


def write_files(folder: Path, files: Mapping[str, bytes]) -> list[Path]:
    """Write several files, so that none appears until all are safely on disk.

    Args:
        folder: Where to write. It is made if need be.
        files: The content of each file, by its path within the folder.

    Returns:
        The paths that were written.
    """
    staged: dict[Path, Path] = {}
    try:
        for name, content in files.items():
            target = folder / name
            if not target.resolve().is_relative_to(folder.resolve()):
                raise ValueError(f"the file name {name!r} leads out of {folder}")
            if target.is_dir():
                raise InputError(f"{target} is a folder. Name a file, or move the folder away.")
            target.parent.mkdir(parents=True, exist_ok=True)
            staged[target] = target.with_name(f".{target.name}.partial")
            with staged[target].open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        for target, partial in staged.items():
            partial.replace(target)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror}. Choose a folder you can write to."
        ) from error
    finally:
        for partial in staged.values():
            partial.unlink(missing_ok=True)
    return list(staged)


def safe_file_name(text: str) -> str:
    """``text`` as one harmless path component. Different texts give different names."""
    name = quote(text, safe="")
    return f"%2E{name[1:]}" if name.startswith(".") else name


def safe_csv_text(text: str) -> str:
    """``text`` with a leading apostrophe where a spreadsheet would run it as a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r", "'")) else text


def json_bytes(document: object) -> bytes:
    """``document`` as strict JSON, laid out for people to read."""
    return f"{json.dumps(document, indent=2, allow_nan=False, ensure_ascii=False)}\n".encode()


def csv_bytes(table: "pd.DataFrame", decimals: int | None = None) -> bytes:
    """A table as CSV, with times in UTC, missing values empty, and no text that runs as a formula.

    Args:
        table: Its index is the first column if it has a name, and is otherwise left out.
        decimals: How many decimals to round to. By default, every digit is written.
    """
    table = table.reset_index() if table.index.name else table
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(safe_csv_text(str(name)) for name in table.columns)
    for first in range(0, len(table), _ROWS_AT_ONCE):
        rows = table.iloc[first : first + _ROWS_AT_ONCE]
        writer.writerows(zip(*(_cells(each, decimals) for _, each in rows.items()), strict=True))
    return text.getvalue().encode()


def _cells(column: "pd.Series[Any]", decimals: int | None) -> Any:
    import numpy as np  # Late, to keep `voltbid --help` quick.

    if column.dtype.kind == "M":
        return np.datetime_as_string(column.to_numpy("datetime64[s]"), timezone="UTC").tolist()
    if column.dtype.kind == "f":
        # Adding zero turns -0.0 into 0.0. Most values repeat, so each is spelt only once.
        codes, values = (column if decimals is None else column.round(decimals) + 0.0).factorize()
        # A missing value has the code -1, and so takes the last text.
        return np.array([*map(str, values.tolist()), ""], dtype=object)[codes].tolist()
    cells = np.where(column.isna(), "", column.to_numpy(object))
    return [safe_csv_text(cell) if isinstance(cell, str) else cell for cell in cells]
