"""A data entry of a site file."""

import glob
from pathlib import Path
from typing import Any

from pydantic import model_validator

from voltbid.errors import InputError
from voltbid.settings import Settings
from voltbid.site.fields import SitePath


class DataSource(Settings):
    """A file, folder or glob: a bare path, or a table that also says how to read it."""

    path: SitePath
    column: str | None = None
    """The value column, where there are several."""
    location: str | None = None
    """Defaults to the market's location."""

    @model_validator(mode="before")
    @classmethod
    def _from_bare_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str | Path) else value

    def files(self) -> list[Path]:
        if self.path.is_file():
            return [self.path]
        if self.path.is_dir():
            found = list(self.path.iterdir())
        else:
            found = [Path(name) for name in glob.glob(str(self.path), recursive=True)]  # noqa: PTH207
        files = sorted(path for path in found if path.is_file() and not path.name.startswith("."))
        if not files:
            raise InputError(
                f"{self.path}: no such file. Relative paths start at the site file's folder."
            )
        return files
