"""Kinds of value that several tables of a site file share."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import time
from pathlib import Path
from typing import Annotated, Any, get_args

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

from voltbid.settings import suggest
from voltbid.tables.findings import CheckName
from voltbid.tables.text import zone_key

# For paths typed on Windows. TOML takes the \r of "prices\real-time.csv" for a control character.
_AS_SLASHES = str.maketrans({"\\": "/", "\b": "/b", "\t": "/t", "\n": "/n", "\f": "/f", "\r": "/r"})
_redirect: ContextVar[Callable[[Path], Path] | None] = ContextVar("redirect", default=None)


def _fraction(value: float) -> float:
    if 1 < value <= 100:
        raise ValueError(f"this is a fraction, not a percentage. Write {value / 100:g}.")
    if not 0 <= value <= 1:
        raise ValueError("this is a fraction. Give a value from 0 to 1.")
    return value


def unquoted(value: Any) -> Any:
    is_number = isinstance(value, str) and re.fullmatch(r" *[+-]?[0-9]*\.?[0-9]+ *", value)
    return float(value) if is_number else value


def _check_names(value: Any) -> Any:
    names = [value] if isinstance(value, str) else value
    for name in names if isinstance(names, list | tuple) else ():
        if name not in get_args(CheckName):
            raise ValueError(
                f"no check is named {name!r}. {suggest(str(name), get_args(CheckName))}"
            )
    return names


def _name(text: str) -> str:
    text = re.sub("[\u00a0\u2000-\u200a\u202f\u3000]", " ", text)
    if not text.strip() or not text.isprintable():
        hidden = "".join(
            f" Remove U+{ord(c):04X}." for c in sorted(set(text)) if not c.isprintable()
        )
        raise ValueError(f"a name needs visible characters, on one line.{hidden}")
    return text.strip()


def _from_site_folder(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    # By spelling alone, so that a path means the same on every machine.
    path = Path(str(path).translate(_AS_SLASHES))
    redirect = _redirect.get()
    return redirect(folder / path.expanduser()) if redirect else folder / path.expanduser()


@contextmanager
def redirected_paths(redirect: Callable[[Path], Path]) -> Iterator[None]:
    """Pass each ``SitePath`` through ``redirect``, to find or move a site's files."""
    token = _redirect.set(redirect)
    try:
        yield
    finally:
        _redirect.reset(token)


# Strict, so that `true` is not read as 1.
Number = Annotated[float, Field(strict=True), BeforeValidator(unquoted)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Fraction = Annotated[Number, AfterValidator(_fraction)]
"""The type of a setting from 0 to 1. A percentage is refused with an explanation."""
Efficiency = Annotated[Positive, AfterValidator(_fraction)]
Name = Annotated[str, AfterValidator(_name)]
TimezoneName = Annotated[str, AfterValidator(zone_key)]
CheckNames = Annotated[tuple[str, ...], BeforeValidator(_check_names)]
SitePath = Annotated[Path, AfterValidator(_from_site_folder)]
"""The type of a setting that names a file. A relative path starts at the site file's folder."""


def _divides_an_hour(minutes: int) -> int:
    if minutes <= 0 or 60 % minutes:
        raise ValueError("an interval must divide an hour. Use 5, 15, 30 or 60.")
    return minutes


def _on_the_market_clock(moment: time) -> time:
    if moment.tzinfo is not None:
        raise ValueError('write a time on the market\'s clock, such as "10:00".')
    return moment


IntervalMinutes = Annotated[int, AfterValidator(_divides_an_hour)]
ClockTime = Annotated[time, AfterValidator(_on_the_market_clock)]
