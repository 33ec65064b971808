"""Where a site's files go, and how they appear there whole and only once.

A cycle's files are written to a staging folder, which is then renamed into place. That one step
shows all of them at once, and whether it happened can be told after any crash: the staging folder
is gone, even if an uploader has since taken the files away.
"""

import os
import shutil
from collections.abc import Collection, Mapping
from datetime import UTC, date, datetime
from pathlib import Path

from voltbid.market.clock import Gate
from voltbid.output import safe_file_name

_STAGING = ".staging"


class Outbox:
    """Folders are named relative to the daemon's own, so that it can be moved or restored."""

    def __init__(self, root: Path, site: str, durable: bool) -> None:
        self.root, self.site_folder, self._durable = root, safe_file_name(site), durable
        self._staging = root / _STAGING / self.site_folder

    def day_folder(self, day: date) -> str:
        return f"{self.site_folder}/{day}"

    def gate_folder(self, gate: Gate, revision: int = 1) -> str:
        folder = f"{self.day_folder(gate.day)}/{gate.stage}"
        if gate.is_real_time:
            # UTC, because a local hour occurs twice in autumn.
            folder += f"/{datetime.fromtimestamp(gate.intervals.start, UTC):%Y%m%dT%H%MZ}"
        return folder if revision == 1 else f"{folder}.{revision}"

    def remove_day(self, day: date) -> None:
        shutil.rmtree(self.root / self.day_folder(day), ignore_errors=True)

    def stage(self, folder: str, files: Mapping[str, bytes]) -> None:
        staged = self._staged(folder)
        self.discard(folder)
        try:
            for name, content in files.items():
                (staged / name).parent.mkdir(parents=True, exist_ok=True)
                with (staged / name).open("wb") as file:
                    file.write(content)
                    if self._durable:
                        file.flush()
                        os.fsync(file.fileno())
            self._sync(staged, self._staging)
        except OSError:
            self.discard(folder)
            raise

    def is_staged(self, folder: str) -> bool:
        return self._staged(folder).exists()

    def is_published(self, folder: str) -> bool:
        return any((self.root / folder).glob("*"))

    def publish(self, folder: str) -> None:
        target = self.root / folder
        target.parent.mkdir(parents=True, exist_ok=True)
        self._staged(folder).rename(target)
        self._sync(target.parent)

    def discard(self, folder: str) -> None:
        shutil.rmtree(self._staged(folder), ignore_errors=True)

    def sweep(self, keep: Collection[str]) -> None:
        """Remove what a crash left half staged."""
        for staged in set(self._staging.glob("*")) - {self._staged(folder) for folder in keep}:
            shutil.rmtree(staged, ignore_errors=True)

    def replace(self, folder: str, files: Mapping[str, bytes]) -> None:
        """Write files that are not bids, and so may be written again. Each appears whole."""
        if not files:
            return
        check_file_names(files)
        self.stage(folder, files)
        for name in files:
            target = self.root / folder / name
            target.parent.mkdir(parents=True, exist_ok=True)
            (self._staged(folder) / name).replace(target)
        self._sync(self.root / folder)
        self.discard(folder)

    def _staged(self, folder: str) -> Path:
        return self._staging / "_".join(folder.split("/")[1:])

    def _sync(self, *folders: Path) -> None:
        for folder in folders if self._durable else ():
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def check_file_names(names: Collection[str]) -> None:
    for name in names:
        if Path(name).is_absolute() or ".." in Path(name).parts:
            raise ValueError(f"the file name {name!r} leads out of its folder")
