"""``voltbid study ownership``."""

from pathlib import Path
from typing import Annotated

import typer

from voltbid.cli import OutFolder, Overrides, SiteFile, open_desk, progress, warn
from voltbid_strategies.shared.study_output import (
    STUDY_FOLDER,
    StudyDay,
    labelled,
    period,
    present,
    refuse_omissions,
)

_EXPLANATION = (
    "The value to the owner is the joint profit less the plant's alone. In sample, figures are "
    "each owner's measure of risk. Out of sample, they are means over fresh scenarios."
)


def ownership(
    site: SiteFile,
    day: StudyDay = None,
    out: OutFolder = STUDY_FOLDER,
    scenarios: Annotated[int, typer.Option(min=2, help="In each sample.")] = 40,
    cvar_level: Annotated[
        float,
        typer.Option(min=0, max=1, help="CVaR is the mean of the scenarios beyond this level."),
    ] = 0.95,
    trader_cvar_level: Annotated[
        float | None, typer.Option(min=0, max=1, help="Where it is not the owner's.")
    ] = None,
    margin: Annotated[
        float, typer.Option(min=0, max=1, help="Under two prices, the share a deviation loses.")
    ] = 0.2,
    elsewhere: Annotated[
        Path | None, typer.Option(metavar="SITE", help="A site with another location's prices.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Value the storage for the plant's owner, and for a stand-alone trader."""
    import pandas as pd

    from voltbid.report import Section, bar_chart
    from voltbid_strategies.joint_renewable import ownership as study

    desk, other = open_desk(site, overrides), open_desk(elsewhere) if elsewhere else None
    _, day = period(desk.history, day, day, 1)
    refuse_omissions(desk, day, day)
    levels, tables = (cvar_level, trader_cvar_level), []
    conditions = list(study.conditions(desk, day, scenarios, *levels, margin, other))
    with progress(len(conditions)) as on_condition:
        for condition in conditions:
            rows, is_settled = study.compare(condition)
            if not is_settled:
                warn(f"{condition.name}: no equilibrium was found; these are the last responses")
            tables.append(rows)
            on_condition(condition.name)
    table = pd.concat(tables, ignore_index=True)
    title = f"Who should own the storage: {desk.site.name}, {day}, in {desk.market.rules.currency}"
    optional = {
        "market power, which needs [impact] or --set impact.slope=0.05": desk.site.impact,
        "regulation, which needs its prices": any(c.samples[0].regulation for c in conditions),
        "another location, which needs --elsewhere": other,
    }
    left_out = [f"Left out: {what}." for what, is_there in optional.items() if not is_there]
    values = table[table["sample"] == "in"].set_index("condition").filter(like="value_to")
    chart = bar_chart(labelled(values), desk.market.rules.currency, "In sample")
    section = Section("Value of the storage", _EXPLANATION, {}, labelled(table), [chart], left_out)
    present(out, title, [section], {"ownership": table})
