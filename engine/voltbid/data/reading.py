"""The class a price reader extends, and what it returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from voltbid.arrays import Floats, Ints
from voltbid.data.source import DataSource
from voltbid.settings import Settings


@dataclass(frozen=True, slots=True)
class Reading:
    """A file as it was understood: rows in any order, each covering ``starts`` up to ``ends``."""

    starts: Ints
    ends: Ints
    columns: Mapping[str, Floats]
    """NaN is a missing value."""


class PriceReader:
    """Reads one layout of file."""

    Options: ClassVar[type[Settings]] = Settings

    def recognises(self, path: Path) -> bool:
        raise NotImplementedError

    def read(self, path: Path, source: DataSource) -> Reading:
        raise NotImplementedError
