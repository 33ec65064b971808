"""A trader's day: ``voltbid outlook`` and ``voltbid review``."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from voltbid.cli.display import progress, warn, write_and_show
from voltbid.cli.parameters import (
    AwardFiles,
    Day,
    Dispatch,
    FirstDay,
    ForecasterName,
    LastDay,
    Meter,
    OutFolder,
    Overrides,
    SiteFile,
    SiteFiles,
    Soc,
    StrategyName,
    file_option,
    parse_fractions,
    parse_overrides,
)
from voltbid.errors import InputError


def outlook(
    sites: SiteFiles,
    day: Day,
    out: OutFolder,
    soc: Soc = None,
    strategy: StrategyName = None,
    forecaster: ForecasterName = None,
    forecast: Annotated[Path | None, file_option("A forecast of your own, to bid on.")] = None,
    overrides: Overrides = None,
) -> None:
    """Show what to expect of a day: forecasts, plan, bids, profit and its range."""
    from voltbid.analysis.outlook import outlook
    from voltbid.analysis.past_errors import PAST_DAYS
    from voltbid.analysis.portfolio import PortfolioOutlook, site_labels
    from voltbid.desk import Desk

    if forecast and forecaster:
        raise InputError("--forecast is a file, and --forecaster makes one. Drop one of them.")
    own = {"forecast.name": "file", "forecast.path": str(forecast.absolute())} if forecast else {}
    changes = own | parse_overrides(overrides, strategy, forecaster)
    desks, found = [Desk.open(site, changes) for site in sites], []
    site_labels(desk.site for desk in desks)
    names = {"", *(storage.name for desk in desks for storage in desk.site.storage)}
    fractions, is_changed = parse_fractions(soc), bool(changes or forecaster)
    with progress(PAST_DAYS * len(sites) * (1 + is_changed)) as on_day:
        for site, desk in zip(sites, desks, strict=True):
            # A name that no site has is left in, to be refused.
            others = names - {"", *(storage.name for storage in desk.site.storage)}
            charge = {name: each for name, each in fractions.items() if name not in others}
            make = partial(outlook, day=day, soc=charge, strategy=strategy, on_day=on_day)
            found.append(make(desk, forecaster=forecaster))
            try:
                found[-1].unchanged = make(Desk.open(site)) if is_changed else None
            except InputError as error:
                warn(f"There is no comparison, since the unchanged site cannot be run. {error}")
    write_and_show(found[0] if len(found) == 1 else PortfolioOutlook(found), out)


def review(
    site: SiteFile,
    first_day: FirstDay,
    last_day: LastDay,
    out: OutFolder,
    meter: Meter = None,
    awards: AwardFiles = None,
    dispatch: Dispatch = None,
    daemon: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Instead of those files, a daemon's folder.")
    ] = None,
    soc: Soc = None,
    strategy: StrategyName = None,
    forecaster: ForecasterName = None,
    overrides: Overrides = None,
) -> None:
    """Explain what a period earned, beside Voltbid and perfect foresight."""
    from voltbid.analysis.review import review
    from voltbid.daemon.reviewing import review_daemon
    from voltbid.desk import Desk

    if daemon and (meter or awards or dispatch or soc):
        raise InputError(
            "--daemon has its own record. Drop --meter, --awards, --dispatch and --soc."
        )
    if not (source := daemon or meter):
        raise InputError("Give what the site did with --meter FILE, or with --daemon DIR.")
    files: dict[str, Any] = {"awards": awards, "dispatch": dispatch, "soc": parse_fractions(soc)}
    make: Any = review_daemon if daemon else partial(review, **files)
    make = partial(make, strategy=strategy, forecaster=forecaster)
    desk = Desk.open(site, parse_overrides(overrides, strategy, forecaster))
    with progress(2 * ((last_day - first_day).days + 1)) as on_day:
        result = make(desk, first_day, last_day, source, on_day=on_day)
    write_and_show(result, out)
