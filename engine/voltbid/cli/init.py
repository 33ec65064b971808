"""``voltbid init``."""

from pathlib import Path
from typing import Annotated

import typer

from voltbid.cli.display import say
from voltbid.errors import InputError

_RECOMMENDED_STRATEGY = "stacked"


def init(
    site: Annotated[Path, typer.Argument(help="The file to write.")] = Path("site.toml"),
    market: Annotated[str, typer.Option(help="See `voltbid plugins`.")] = "ercot",
) -> None:
    """Write a site file to start from."""
    from voltbid.output import write_files
    from voltbid.plugins.registry import Registry
    from voltbid.site.template import site_template

    if site.is_dir() or not site.suffix:
        site /= "site.toml"
    if site.exists():
        raise InputError(f"{site} exists, and is left as it is. Name a new file.")
    needs_timezone = "timezone" not in Registry().load("markets", market).defaults
    text = site_template(market, _RECOMMENDED_STRATEGY, "UTC" if needs_timezone else None)
    write_files(site.parent, {site.name: text.encode()})
    say(f"Wrote {site}. Describe your battery and price files in it, then: voltbid check {site}")
