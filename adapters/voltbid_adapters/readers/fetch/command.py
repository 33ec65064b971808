"""``voltbid fetch``."""

import time

from voltbid.cli import FirstDay, LastDay, Overrides, SiteFile, open_site_market, say, warn


def fetch(
    site: SiteFile, first_day: FirstDay, last_day: LastDay, overrides: Overrides = None
) -> None:
    """Download the prices that the site's price folders lack."""
    from voltbid import InputError, days_between
    from voltbid_adapters.readers.fetch.filling import MEMORY_FILE, fill_all, plan_fillers

    if last_day < first_day:
        raise InputError(f"--to {last_day} is before --from {first_day}. Swap them.")
    market, now = open_site_market(site, overrides), int(time.time())
    fillers, days = plan_fillers(market, now), list(days_between(first_day, last_day))
    failures = fill_all(fillers, days, market.clock, now)
    for filler in fillers:
        say(f"{filler.feed.prices}: added {filler.added:,} intervals to {filler.folder}")
        for doubt in filler.doubts(market.site.checks.silence) if filler.added else ():
            warn(doubt)
        if (lacking := filler.lacking(days)) and not failures:
            warn(
                f"{filler.folder} lacks all or part of {len(lacking)} of the days, from "
                f"{lacking[0]} to {lacking[-1]}. {filler.feed.why_lacking} What is past is asked "
                f"for less and less often, unless you delete {MEMORY_FILE} there."
            )
    for failure in failures[1:]:
        warn(str(failure))
    if failures:
        raise failures[0]
