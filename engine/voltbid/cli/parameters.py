"""Arguments and options that several commands share."""

import tomllib
from datetime import date, datetime, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from voltbid.cli.display import warn
from voltbid.errors import InputError

if TYPE_CHECKING:
    from voltbid.desk import Desk
    from voltbid.exchange.market import Market
    from voltbid.site.model import Site

_YEARS = range(1971, 2200)


def parse_day(text: str) -> date:
    try:
        day = date.fromisoformat(text)
    except ValueError:
        day = date.min
    if day.year not in _YEARS:
        raise typer.BadParameter(f"{text!r} is not a day. Write it as 2024-06-30.")
    return day


def parse_instant(text: str, zone: tzinfo, option: str) -> int:
    """An ISO time. Without an offset it is on the market's clock, where it must occur once."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(
            f"{option} {text!r} is not a time. Write it as 2024-06-30T14:00Z."
        ) from None
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=zone)
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise InputError(f"{option} {text} falls in a clock change. Add its UTC offset.")
    return int(moment.timestamp())


def parse_value(text: str) -> Any:
    """A value as a site file would spell it, or else a bare word."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def parse_overrides(
    assignments: list[str] | None, strategy: str | None = None, forecaster: str | None = None
) -> dict[str, Any]:
    """Options of a plugin go to the ``strategy`` or ``forecaster`` that the command names."""
    overrides: dict[str, Any] = {}
    for assignment in assignments or ():
        key, equals, value = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise InputError(f"--set {assignment}: write KEY=VALUE, as in storage.energy_mwh=200.")
        overrides[key] = parse_value(value)
        table = key.partition(".")[0]
        if "." in key and (name := {"strategy": strategy, "forecast": forecaster}.get(table)):
            overrides.setdefault(f"{table}.name", name)
    return overrides


def parse_soc(site: "Site", given: list[str] | None) -> dict[str, float]:
    """``--soc`` values as MWh by storage."""
    from voltbid.bidding.one_off import soc_mwh_of

    return soc_mwh_of(site, parse_fractions(given))


def parse_fractions(given: list[str] | None) -> dict[str, float]:
    """``--soc`` values by storage, where the empty name stands for all."""
    fractions = {}
    for text in given or ():
        name, _, number = text.rpartition("=")
        try:
            fractions[name] = float(number)
        except ValueError:
            raise InputError(f"--soc {text}: give a fraction from 0 to 1, such as 0.5.") from None
    return fractions


def open_desk(
    site: Path,
    overrides: list[str] | None = None,
    strategy: str | None = None,
    forecaster: str | None = None,
) -> "Desk":
    """Load a site with its data, and print any warnings about them.

    Args:
        site: The site file.
        overrides: The values of ``--set``, each written as ``KEY=VALUE``.
        strategy: The value of ``--strategy``, which then takes any options among ``overrides``.
        forecaster: The same for ``--forecaster``.
    """
    from voltbid.desk import Desk

    desk = Desk.open(site, parse_overrides(overrides, strategy, forecaster))
    for warning in desk.warnings:
        warn(warning)
    return desk


def open_site_market(site: Path, overrides: list[str] | None = None) -> "Market":
    """Load a site's market, with its ``site`` and ``clock``, without reading any data.

    Args:
        site: The site file.
        overrides: The values of ``--set``, each written as ``KEY=VALUE``.
    """
    from voltbid.desk import open_market
    from voltbid.plugins.registry import Registry
    from voltbid.site.file import read_site

    return open_market(read_site(site, parse_overrides(overrides)), Registry())


def day_option(flag: str, description: str) -> Any:
    """A Typer option that reads a day as every command does, for use in ``Annotated[date, ...]``.

    Args:
        flag: The option's name, such as ``--day``.
        description: Its line in ``--help``.
    """
    return typer.Option(flag, parser=parse_day, metavar="DAY", help=description)


def file_option(description: str) -> Any:
    return typer.Option(metavar="FILE", help=description)


SiteFile = Annotated[Path, typer.Argument(metavar="SITE", help="The site's TOML file.")]
"""The argument ``SITE``: the path of a site file."""
SiteFiles = Annotated[list[Path], typer.Argument(metavar="SITE...", help="Site files.")]
Day = Annotated[date, day_option("--day", "The local market day.")]
"""The option ``--day``: a local market day."""
FirstDay = Annotated[date, day_option("--from", "The first local market day.")]
"""The option ``--from``: the first local market day."""
LastDay = Annotated[date, day_option("--to", "The last local market day, inclusive.")]
"""The option ``--to``: the last local market day, inclusive."""
OutFolder = Annotated[
    Path, typer.Option("--out", metavar="DIR", file_okay=False, help="Where files are written.")
]
"""The option ``--out``: the folder in which files are written."""
StrategyName = Annotated[str | None, typer.Option("--strategy", help="Instead of the site's.")]
"""The option ``--strategy``: a strategy to use instead of the site's."""
ForecasterName = Annotated[str | None, typer.Option("--forecaster", help="Instead of the site's.")]
"""The option ``--forecaster``: a forecaster to use instead of the site's."""
Soc = Annotated[
    list[str] | None,
    typer.Option("--soc", metavar="[NAME=]FRACTION", help="The charge at the start."),
]
Meter = Annotated[Path | None, file_option("The MW that each storage really gave.")]
Dispatch = Annotated[
    Path | None, file_option("With --meter: set points and reserves in real time.")
]
AwardFiles = Annotated[Path | None, file_option("The awards so far: a file, or a folder of them.")]
Workers = Annotated[int | None, typer.Option(min=1, help="Processes. By default, one a core.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a site key: storage.energy_mwh=200."),
]
"""The option ``--set``, which may be repeated. Pass its value to ``open_desk``."""
