"""A data entry of a site file."""

import re
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from voltbid.errors import InputError, NothingToReadError
from voltbid.settings import Settings
from voltbid.site.fields import SitePath
from voltbid.tables.text import is_clutter

_TOGETHER_S = 1.0
_YEAR_MINUTES = 366 * 24 * 60


class DataSource(Settings):
    """A file, folder or glob: a bare path, or a table that also says how to read it.

    Its other keys are options, which the file's reader validates.
    """

    model_config = ConfigDict(extra="allow")

    path: SitePath
    """A file, a folder or a glob. A relative path starts at the site file's folder."""
    column: str | None = None
    """The value column, where there are several."""
    location: str | None = None
    """The node, hub or zone to read. By default, the market's ``location``."""
    fetch: bool | str = True
    """Whether ``voltbid fetch`` fills this folder, or the name of the feed that it uses."""

    @model_validator(mode="before")
    @classmethod
    def _from_bare_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str | Path) else value

    @property
    def options(self) -> dict[str, Any]:
        """The entry's other keys, which are for the file's reader."""
        return dict(self.model_extra or {})

    def files(self) -> list[Path]:
        """The entry's files, oldest first.

        Those written within a second of each other go by name.
        """
        try:
            if self.path.exists() and not self.path.is_dir():
                return [self.path]
            # The folders that exist are taken as they are spelt, brackets and all.
            folder = next(each for each in (self.path, *self.path.parents) if each.is_dir())
            pattern = self.path.relative_to(folder)
            found = list(folder.glob(str(pattern / "*" if pattern.name in ("", "**") else pattern)))
        except (OSError, ValueError) as error:
            raise InputError(f"{self.path}: {error}. Name a file, a folder or a glob.") from error
        files = _by_arrival(path for path in found if not is_clutter(path.name))
        if not files and folder == self.path:
            raise NothingToReadError(
                f"{self.path} holds no files. Add some, run `voltbid fetch`, or end the path "
                "with /** to read the folders within it."
            )
        if not files:
            raise NothingToReadError(
                f"{self.path}: no such file. In a site file, relative paths start at its folder."
            )
        return files


class FeatureSource(DataSource):
    """A data entry of features, whose rows may say when they were published."""

    delay_minutes: int | None = Field(
        default=None, ge=-_YEAR_MINUTES, le=_YEAR_MINUTES, strict=True
    )
    """For features: how long after its interval ends a value is known, which is negative for a
    forecast. If the rows have ``published_at_utc``, it counts from that.
    """


FeatureSources = Annotated[
    tuple[FeatureSource, ...],
    BeforeValidator(lambda given: given if isinstance(given, list | tuple) else [given]),
]


def _by_arrival(paths: Iterable[Path]) -> list[Path]:
    """Copying a folder stamps its files in any order, so only a pause counts as later."""
    stamped = []
    for path in paths:
        with suppress(OSError):
            if stat.S_ISREG((about := path.stat()).st_mode):
                stamped.append((about.st_mtime, path))
    stamped.sort()
    batch, ranked = 0, []
    for index, (modified, path) in enumerate(stamped):
        batch += modified - stamped[max(index - 1, 0)][0] > _TOGETHER_S
        # So that a.csv comes before a-2.csv, and that before a-10.csv.
        name = re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name).split(".")
        ranked.append((batch, path.parent, name, path))
    return [path for *_, path in sorted(ranked)]
