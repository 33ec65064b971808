"""A data entry of a site file."""

from pathlib import Path
from typing import Any

from pydantic import ConfigDict, model_validator

from voltbid.errors import InputError, NothingToReadError
from voltbid.settings import Settings
from voltbid.site.fields import SitePath
from voltbid.tables.text import is_clutter


class DataSource(Settings):
    """A file, folder or glob: a bare path, or a table that also says how to read it.

    Its other keys are options, which the file's reader validates.
    """

    model_config = ConfigDict(extra="allow")

    path: SitePath
    column: str | None = None
    """The value column, where there are several."""
    location: str | None = None
    """Defaults to the market's location."""
    fetch: bool | str = True
    """Whether ``voltbid fetch`` fills this folder, or the name of the feed that it uses."""

    @model_validator(mode="before")
    @classmethod
    def _from_bare_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str | Path) else value

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})

    def files(self) -> list[Path]:
        try:
            if self.path.exists() and not self.path.is_dir():
                return [self.path]
            # The folders that exist are taken as they are spelt, brackets and all.
            folder = next(each for each in (self.path, *self.path.parents) if each.is_dir())
            pattern = self.path.relative_to(folder)
            found = list(folder.glob(str(pattern / "*" if pattern.name in ("", "**") else pattern)))
        except (OSError, ValueError) as error:
            raise InputError(f"{self.path}: {error}. Name a file, a folder or a glob.") from error
        files = sorted(path for path in found if path.is_file() and not is_clutter(path.name))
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
