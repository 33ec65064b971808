"""``voltbid reference-points``, ``voltbid study impact`` and ``voltbid study welfare``."""

import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

import voltbid
from voltbid.cli import OutFolder, Overrides, SiteFile, money, open_desk, warn
from voltbid_strategies.shared.study_output import (
    STUDY_FOLDER,
    StudyDay,
    StudyFrom,
    StudyTo,
    labelled,
    period,
    present,
    refuse_omissions,
)

if TYPE_CHECKING:
    import pandas as pd

    from voltbid_strategies.reference_points.strategy import ReferencePoints
    from voltbid_strategies.reference_points.welfare import System

_IMPACT_DAYS = 14
_POINTS_TEXT = (
    "The storage charges from the grid up to the first point and from the site's surplus up to "
    "the second. It discharges into the site's load down to the third and to the grid down to "
    "the fourth. An action that the period rules out has no point."
)
_IMPACT_TEXT = (
    "Each profit has perfect foresight of day-ahead prices and output. The price taker plans as "
    "if it moved no price, and is paid the prices that it does move."
)
_WELFARE_TEXT = (
    "Prices are the operator's marginal costs. Where no opportunity is lost, an owner who takes "
    "those prices earns as much by following the operator as by planning for itself."
)


def reference_points(
    site: SiteFile, day: StudyDay = None, out: OutFolder = STUDY_FOLDER, overrides: Overrides = None
) -> None:
    """Show a day's reference points of charge, as planned at its day-ahead gate."""
    import pandas as pd

    from voltbid.report import Section, line_chart

    desk = open_desk(site, overrides)
    strategy, (_, day) = _strategy(desk), period(desk.history, day, day, 1)
    run, gate = voltbid.forecast(desk, day, day), desk.market.clock.day_ahead_gate(day)
    for reason in run.fallbacks:
        warn(reason)
    prices, soc_mwh = run.forecasts[0].mean, desk.site.storage[0].initial_soc_mwh
    plan = strategy.plan(desk.history.as_of(gate.at), day, prices, soc_mwh)
    points = plan.reference_points().dropna(axis="columns", how="all")
    table = pd.DataFrame({"expected_price": prices}).join(points)
    table = table.assign(storage_mw=plan.storage_mw, soc_mwh=plan.soc_mwh)
    table = _with_times(table, gate.intervals)
    title = f"Reference points: {desk.site.name}, {day}"
    charges = table.set_index("interval_start_utc").filter(like="_mwh")
    chart = line_chart(labelled(charges), "MWh at the interval's end")
    section = Section("The plan", _POINTS_TEXT, table=labelled(table), charts=[chart])
    present(out, title, [section], {"reference-points": table})


def impact(
    site: SiteFile,
    first_day: StudyFrom = None,
    last_day: StudyTo = None,
    out: OutFolder = STUDY_FOLDER,
    max_mw: Annotated[
        float | None, typer.Option(min=0.001, help="The largest offer. By default, the rating.")
    ] = None,
    steps: Annotated[int, typer.Option(min=1, help="How many offers to try.")] = 10,
    constant_impact: Annotated[
        bool, typer.Option("--constant-impact", help="The impact does not grow with the offer.")
    ] = False,
    overrides: Overrides = None,
) -> None:
    """Show profit against the MW offered, and the cost of ignoring the site's own impact."""
    from voltbid.report import Section, line_chart
    from voltbid_strategies.reference_points.planning import profit_by_offer

    desk = open_desk(site, overrides)
    planned, currency = _strategy(desk).planned_site, desk.market.rules.currency
    first_day, last_day = period(desk.history, first_day, last_day, _IMPACT_DAYS)
    refuse_omissions(desk, first_day, last_day)
    intervals = desk.market.clock.day_ahead_intervals(first_day, last_day)
    largest_mw = max_mw or planned.storage[0].max_discharge_mw
    table = profit_by_offer(
        planned,
        desk.history["day_ahead"].for_settlement(intervals),
        _measured_mw(desk, intervals),
        intervals.step_hours,
        [largest_mw * (n + 1) / steps for n in range(steps)],
        constant_impact=constant_impact,
    )
    title = f"Market impact: {desk.site.name}, {first_day} to {last_day}, in {currency}"
    best = f"{table['offered_mw'].iloc[table['profit'].round(2).argmax()]:,.4g} MW"
    profits = labelled(table.drop(columns="cost_of_ignoring")).set_index("Offered MW")
    charts = [line_chart(profits, currency)]
    section = Section(
        "Profit by offer", _IMPACT_TEXT, {"Best offer": best}, labelled(table), charts
    )
    present(out, title, [section], {"impact": table})


def welfare(
    site: SiteFile,
    system_file: Annotated[
        Path, typer.Option("--system", metavar="FILE", help="The generators and demand, in TOML.")
    ],
    first_day: StudyFrom = None,
    last_day: StudyTo = None,
    out: OutFolder = STUDY_FOLDER,
    overrides: Overrides = None,
) -> None:
    """Set the operator's least-cost dispatch and prices beside the merchant's best response."""
    from voltbid.report import Section, line_chart
    from voltbid_strategies.reference_points import welfare as model

    desk, system = open_desk(site, overrides), _read_system(system_file)
    first_day, last_day = period(desk.history, first_day, last_day, 1)
    refuse_omissions(desk, first_day, last_day)
    intervals = desk.market.clock.day_ahead_intervals(first_day, last_day)
    result = model.welfare(
        _strategy(desk).planned_site if len(desk.site.storage) == 1 else desk.site,
        system.generator,
        _demand_mw(desk, system, system_file).for_settlement(intervals) * system.demand_scale,
        _measured_mw(desk, intervals),
        intervals.step_hours,
    )
    if not result.is_convex:
        warn(
            "the operator's dispatch runs the storage or the line both ways at once, which "
            "negative prices or credit policy 1 can reward; its profit cannot be earned"
        )
    table, currency = _with_times(result.intervals, intervals), desk.market.rules.currency
    title = f"Welfare: {desk.site.name}, {first_day} to {last_day}, in {currency}"
    series = labelled(table).set_index("Interval start UTC")
    charts = [
        line_chart(series[["Price"]], f"{currency} per MWh"),
        line_chart(series.filter(like="storage"), "MW"),
    ]
    figures = {"System cost": money(result.system_cost)}
    sections = [Section("Intervals", table=labelled(table))] * (first_day == last_day)
    sections.append(Section("Dispatch", _WELFARE_TEXT, figures, labelled(result.owners), charts))
    present(out, title, sections, {"welfare": table, "owners": result.owners})


def _strategy(desk: "voltbid.Desk") -> "ReferencePoints":
    return cast("ReferencePoints", desk.bidder("reference-points").strategy)


def _measured_mw(
    desk: "voltbid.Desk", intervals: "voltbid.Intervals"
) -> dict[str, "voltbid.Floats"]:
    return {
        name.removeprefix("output:"): desk.history[name].for_settlement(intervals)
        for name in desk.history.names("output:")
    }


def _with_times(table: "pd.DataFrame", intervals: "voltbid.Intervals") -> "pd.DataFrame":
    table.insert(
        0, "interval_start_utc", [voltbid.format_utc(each) for each in intervals.starts.tolist()]
    )
    return table


def _read_system(path: Path) -> "System":
    from voltbid_strategies.reference_points.welfare import System

    try:
        tables = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise voltbid.InputError(
            f"{path}: {getattr(error, 'strerror', error)}. Give a UTF-8 TOML file with demand and "
            "[[generator]] tables, like examples/systems/small.toml."
        ) from error
    return voltbid.parse_settings(System, tables, str(path), {"folder": path.parent})


def _demand_mw(desk: "voltbid.Desk", system: "System", path: Path) -> "voltbid.Series":
    """Read as the site's features are, so any layout that a reader knows will do."""
    data = desk.site.data.model_copy(update={"day_ahead_features": system.demand, "features": None})
    history = voltbid.Desk.for_site(desk.site.model_copy(update={"data": data})).history
    if len(names := history.names("feature:")) > 1:
        raise voltbid.InputError(
            f"{path}: the demand file has several columns. Choose one with "
            'demand = { path = "...", column = "..." }.'
        )
    return history[names[0]]
