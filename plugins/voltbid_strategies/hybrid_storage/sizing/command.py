"""``voltbid study size``."""

import math
import os
from datetime import date
from typing import Annotated

import typer

import voltbid
from voltbid.cli import OutFolder, Overrides, SiteFile, day_option, open_desk, warn
from voltbid_strategies.shared.study_output import refuse_omissions


def size(
    site: SiteFile,
    out: OutFolder,
    day: Annotated[
        list[str] | None,
        typer.Option(metavar="DAY[=WEIGHT]", help="A typical day. Repeat it, or leave it out."),
    ] = None,
    typical_days: Annotated[
        int, typer.Option(min=1, help="How many to cluster from history, without --day.")
    ] = 4,
    first: Annotated[date | None, day_option("--from", "Use history from here.")] = None,
    last: Annotated[date | None, day_option("--to", "And to here, inclusive.")] = None,
    test_days: Annotated[
        int, typer.Option(min=0, help="Other days on which to try the chosen capacities.")
    ] = 8,
    grid_limit_mw: Annotated[
        float | None, typer.Option(min=0, help="Size again under each kind of grid limit.")
    ] = None,
    time_limit_minutes: Annotated[float, typer.Option(min=0, help="For the search.")] = 25,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Days solved at once. By default, one a core.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Choose each storage's capacity against its cost, over typical days."""
    from voltbid_strategies.hybrid_storage.sizing import days, search, study

    weights = _parse_days(day or [])
    if not all(math.isfinite(value or 0) for value in (grid_limit_mw, time_limit_minutes)):
        raise voltbid.InputError("--grid-limit-mw and --time-limit-minutes take finite numbers.")
    if first and last and last < first:
        raise voltbid.InputError("--to is before --from. Swap them.")
    desk = open_desk(site, overrides)
    design = search.Design.of(desk)
    # A folder that cannot be written must not be found only after the search.
    voltbid.write_files(out, {".writable": b""})[0].unlink()
    history = days.complete_days(desk, design.options.price_maker, first, last)
    weights = weights or days.cluster_days(history, typical_days, desk.site.seed)
    untried = [each for each in history if each not in weights]
    others = days.spread_evenly(untried, test_days)
    studied = [*weights, *history]
    refuse_omissions(desk, min(studied), max(studied), also=("impact", "renewable", "load"))
    if len(others) < test_days:
        warn(f"only {len(others)} other days have no gaps, and are tried out of sample")
    workers = workers or min(os.cpu_count() or 1, len(weights))
    study.run(desk, design, weights, others, grid_limit_mw, 60 * time_limit_minutes, workers, out)


def _parse_days(texts: list[str]) -> dict[date, float]:
    weights = {}
    for text in texts:
        day_text, equals, weight_text = text.partition("=")
        try:
            day, weight = date.fromisoformat(day_text.strip()), float(weight_text if equals else 1)
        except ValueError:
            day, weight = date.min, math.nan
        if not 0 < weight < math.inf:
            raise voltbid.InputError(
                f"--day {text}: write 2024-06-30, or with a weight above zero 2024-06-30=0.25."
            )
        if day in weights:
            raise voltbid.InputError(f"--day {day} is given twice. Give it once, with its weight.")
        weights[day] = weight
    if len({"=" in text for text in texts}) > 1:
        raise voltbid.InputError("--day: give every day a weight, or none of them.")
    return weights
