"""``voltbid init``."""

from datetime import date
from pathlib import Path
from typing import Annotated, Any

import typer

from voltbid.cli.display import say
from voltbid.errors import InputError

_SYNTHETIC_DAYS = date(2025, 6, 1), date(2025, 11, 30)


def init(
    site: Annotated[Path, typer.Argument(help="The file to write.")] = Path("site.toml"),
    market: Annotated[str, typer.Option(help="See `voltbid plugins`.")] = "ercot",
    synthetic: Annotated[
        bool, typer.Option("--synthetic", help="Add invented prices, to try the site at once.")
    ] = False,
) -> None:
    """Write a site file to start from."""
    from voltbid.desk import DEFAULT_STRATEGY
    from voltbid.output import write_files
    from voltbid.plugins.registry import Registry
    from voltbid.site.template import site_template

    if site.is_dir() or not site.suffix:
        site /= "site.toml"
    if site.exists():
        raise InputError(f"{site} exists, and is left as it is. Name a new file.")
    plugin = Registry().load("markets", market)
    zone, has_auctions = plugin.defaults.get("timezone"), bool(plugin.defaults.get("auctions"))
    prices = _synthetic_prices(plugin, zone or "UTC") if synthetic else {}
    names = {key: f"synthetic-{key.replace('_', '-')}.csv" for key in prices}
    for path in (site.parent / name for name in names.values()):
        if path.exists():
            raise InputError(f"{path} exists, and is left as it is. Name another folder.")
    text = site_template(market, DEFAULT_STRATEGY, None if zone else "UTC", has_auctions, names)
    files = {names[key]: content for key, content in prices.items()}
    write_files(site.parent, files | {site.name: text.encode()})
    say("A price spike may cost it 1,000 for each MW at most. Its [limits] table can change that.")
    if synthetic:
        say(f"Wrote {site}, and synthetic prices from {' to '.join(map(str, _SYNTHETIC_DAYS))}.")
    else:
        say(
            f"Wrote {site}. Describe your battery and price files in it, then: voltbid check {site}"
        )


def _synthetic_prices(plugin: Any, timezone: str) -> dict[str, bytes]:
    """By ``[data]`` key."""
    from voltbid.data.synthetic import synthetic_market, tidy_csv

    usual = synthetic_market(*_SYNTHETIC_DAYS, timezone)
    tables = plugin.synthetic_prices(usual["day-ahead"]["price"]) or {
        "day_ahead_prices": usual["day-ahead"],
        "real_time_prices": usual["real-time"],
    }
    return {key: tidy_csv(table) for key, table in tables.items()}
