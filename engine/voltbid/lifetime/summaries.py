"""What the studies found, as the content of ``summary.json`` and in sentences."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from voltbid.formatting import money, percent
from voltbid.lifetime.appraisal import Appraisal
from voltbid.lifetime.finance import levelised_cost, npv, payback_years, rates_of_return
from voltbid.lifetime.trials import TrialRunner
from voltbid.lifetime.uncertainty import by_history_year, resampled_range, sensitivities
from voltbid.lifetime.wear import best_cost, near_best, own_wear_cost

NOT_A_FORECAST = (
    "Past prices are not a forecast. One 100 MWh battery in Houston would have earned 8.8 million "
    "USD in 2023, 2.7 in 2024 and about 1.7 in 2025, after its wear cost."
)


def lifetime_summary(
    runner: TrialRunner, appraisal: Appraisal, warnings: Sequence[str]
) -> dict[str, Any]:
    finance, years, site = appraisal.finance, appraisal.years, appraisal.site
    rates = rates_of_return(years["cash_flow"])
    revenue = npv(finance.discount_rate, years["revenue"])
    is_storage_alone = not (site.renewable or site.load)
    return {
        **_heading(runner),
        "npv": appraisal.npv,
        "irr": rates[0] if rates else None,
        "irr_note": _irr_note(rates, appraisal.npv),
        "payback_years": payback_years(years["cash_flow"]),
        "discounted_payback_years": payback_years(years["discounted_cash_flow"]),
        "lcos": levelised_cost(finance, years) if is_storage_alone else None,
        "break_even_revenue_multiple": 1 - appraisal.npv / revenue if revenue > 0 else None,
        "discount_rate": finance.discount_rate,
        "years": appraisal.projection.years,
        "range": resampled_range(appraisal),
        "history_years": by_history_year(appraisal, runner.first_day).to_dict("index"),
        "sensitivities": sensitivities(appraisal).to_dict("index"),
        "backtested_capacities_mwh": sorted(trial.capacity_mwh for trial in appraisal.trials),
        "warnings": [*warnings, *_early_end(appraisal), *_caveats(runner, [appraisal])],
    }


def wear_summary(
    runner: TrialRunner, tried: Mapping[float, Appraisal], warnings: Sequence[str]
) -> dict[str, Any]:
    best, own = best_cost(tried), own_wear_cost(runner.desk.site)
    warnings = [*warnings, *_early_end(tried[best]), *_caveats(runner, tried.values())]
    if best == max(tried) or 0 < best == min(tried):
        warnings.append("The best wear cost is at the edge of those tried. Try more with --cost.")
    if len(runner.desk.site.storage) > 1:
        warnings.append("Every storage that ages was given the same wear cost.")
    return {
        **_heading(runner),
        "wear_cost": best,
        "npv": tried[best].npv,
        "near_best_wear_costs": near_best(tried),
        "site_wear_cost": own,
        "site_npv": None if own is None else tried[own].npv,
        "warnings": warnings,
    }


def lifetime_answer(summary: Mapping[str, Any]) -> str:
    verdict = "earns" if summary["npv"] >= 0 else "does not earn"
    return (
        f"The NPV is {money(summary['npv'])} {summary['currency']}: over {summary['years']} years "
        f"at these prices, the project {verdict} its {100 * summary['discount_rate']:g}%"
    )


def lifetime_figures(summary: Mapping[str, Any]) -> dict[str, str]:
    """By label, for the screen and the report."""
    payback, lcos = summary["payback_years"], summary["lcos"]
    needed = summary["break_even_revenue_multiple"]
    return {
        "NPV": money(summary["npv"]),
        "IRR": "none exists" if summary["irr"] is None else percent(summary["irr"]),
        "Payback": "never" if payback is None else f"{payback:.1f} years",
        "Levelised cost a MWh": "n/a" if lcos is None else f"{lcos:,.2f}",
        "Revenue to break even": "n/a" if needed is None else f"{needed - 1:+.0%}",
    }


def range_sentence(summary: Mapping[str, Any]) -> str:
    drawn = summary["range"]
    return (
        f"In 80% of resampled histories the NPV is between {money(drawn['npv_p10'])} and "
        f"{money(drawn['npv_p90'])}. It is positive in {drawn['share_with_positive_npv']:.0%} "
        "of them."
    )


def wear_answer(summary: Mapping[str, Any]) -> str:
    return (
        f"The best wear_cost is {summary['wear_cost']:g} {summary['currency']} a MWh, "
        f"for an NPV of {money(summary['npv'])}"
    )


def wear_sentences(summary: Mapping[str, Any]) -> str:
    own, near, sentences = summary["site_wear_cost"], summary["near_best_wear_costs"], []
    if own == summary["wear_cost"]:
        sentences.append("The site has that already.")
    elif own is not None:
        gain = money(summary["npv"] - summary["site_npv"])
        sentences.append(f"That is {gain} more than with the site's {own:g}.")
    if others := [f"{cost:g}" for cost in near if cost != summary["wear_cost"]]:
        sentences.append(f"One history can hardly tell it from {', '.join(others)}.")
    return " ".join(sentences)


def _heading(runner: TrialRunner) -> dict[str, Any]:
    desk = runner.desk
    return {
        "site": desk.site.name,
        "currency": desk.market.rules.currency,
        "from": runner.first_day.isoformat(),
        "to": runner.last_day.isoformat(),
        "strategy": desk.bidder(runner.strategy, runner.forecaster).name,
        "findings": [str(finding) for finding in desk.findings],
    }


def _irr_note(rates: Sequence[float], value: float) -> str | None:
    if not rates:
        sign = "negative" if value < 0 else "zero or more"
        return f"No IRR exists: the NPV is {sign} at every discount rate."
    if len(rates) > 1:
        listed = " and at ".join(map(percent, sorted(rates)))
        return f"The NPV is zero at {listed}. The IRR given is the nearest to zero; go by the NPV."
    return None


def _early_end(appraisal: Appraisal) -> list[str]:
    finance, years = appraisal.finance, appraisal.projection.years
    if years == finance.years:
        return []
    return [
        f"The project ends after {years} of its {finance.years} years, when less than "
        f"{100 * finance.end_of_life_health:g}% of the capacity is left. Plan an augmentation or "
        "a replacement, or lower finance.end_of_life_health."
    ]


def _caveats(runner: TrialRunner, appraisals: Iterable[Appraisal]) -> list[str]:
    texts = (text for each in appraisals for trial in each.trials for text in trial.caveats)
    return [*runner.desk.warnings, *(f"In the backtests: {text}" for text in dict.fromkeys(texts))]
