"""``study lifetime`` and ``study wear``, on synthetic prices."""

import json
from datetime import date, timedelta

import numpy as np
import numpy_financial
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from plant_support import example, site_of
from support import BATTERY, IDEAL, PLAIN_DAY, market_until, table, write_site
from voltbid import Desk, backtest
from voltbid.analysis.lifetime.appraisal import (
    Appraisal,
    appraise,
    by_history_year,
    resampled_range,
    sensitivities,
)
from voltbid.analysis.lifetime.projection import levelised_cost, npv, payback_years, rates_of_return
from voltbid.analysis.lifetime.trials import Trial, TrialRunner

FINANCE = {"years": 10, "discount_rate": 0.07, "capital_cost": 5e6, "fixed_cost_per_year": 1e5}
FIRST_DAY = PLAIN_DAY - timedelta(6)
PERIOD = ("--from", FIRST_DAY, "--to", PLAIN_DAY, "--short-history")
STEADY = {"model": "table", "health_by_year": [0.95]}


def site_with(folder, ageing=STEADY, **finance):
    battery = BATTERY | ({"ageing": ageing} if ageing else {})
    tables = {"finance": FINANCE | finance, "strategy": {"name": "top-bottom"}}
    return write_site(folder, market_until(PLAIN_DAY, 16), storage=[battery], **tables)


def by_hand(ageing=STEADY, shape=(1.0,) * 365, credit=0, **finance):
    """A day cycles the whole capacity once, buying at 20 and selling at 70 times its ``shape``."""
    site = site_of(
        storage=[IDEAL | ({"ageing": ageing} if ageing else {})], finance=FINANCE | finance
    )
    duties = {"BESS1": np.tile([24.0, 0, 0, 1, 2], (len(shape), 1))}
    days = np.array([[50 * each + credit, 0, 1, 20, credit] for each in shape])
    return Appraisal.of(site, [Trial(mwh, days * mwh, duties) for mwh in (100, 80)])


@given(st.lists(st.integers(-100, 300), min_size=1, max_size=25), st.integers(1, 2000))
def test_npv_and_irr_agree_with_numpy_financial(later, capital):
    cash = [-capital, *later]
    assert npv(0.07, cash) == pytest.approx(numpy_financial.npv(0.07, cash))
    found = next(iter(rates_of_return(cash)), np.nan)
    assert found == pytest.approx(numpy_financial.irr(cash), nan_ok=True, abs=1e-6)


def test_payback_is_when_the_total_stays_positive():
    assert payback_years([-100, 40, 40, 40]) == 2.5
    assert payback_years([-100, 150, -100, 100]) == 2.5
    assert payback_years([-100, 40, 40]) is None
    assert payback_years([0, 40]) == 0


def test_a_year_by_hand():
    more = {"inflation": 0.02, "revenue_trend": -0.1, "investment_credit": 0.3}
    years = by_hand(variable_cost_per_mwh=2, end_of_life_cost=-1e5, years=3, **more).years
    mwh = 365 * np.array([97.5, 92.5, 87.5])
    expected = (mwh * (50 * 0.9 ** np.arange(3) - 2) - 1e5 + [0, 0, 1e5]) * 1.02 ** np.arange(1, 4)
    expected[0] += 0.3 * 5e6
    assert years["cash_flow"].tolist() == pytest.approx([-5e6, *expected], rel=2e-4)
    assert years["closing_capacity_mwh"].tolist() == pytest.approx([100, 95, 90, 85])


def test_a_revenue_path_runs_on():
    revenue = by_hand(None, revenue_path=[1, 0.5], years=3).years["revenue"]
    assert revenue.tolist() == pytest.approx(np.array([0, 1, 0.5, 0.5]) * 365 * 5000)


@pytest.mark.parametrize(("stated", "years"), [({}, 10), ({"tax_credit_years": 4}, 4)])
def test_a_tax_credit_ends(stated, years):
    revenue = by_hand(None, credit=30, years=12, **stated).years["revenue"][1:] / (365 * 100)
    assert revenue.tolist() == pytest.approx([80] * years + [50] * (12 - years))


def test_selling_at_the_levelised_cost_breaks_even():
    appraisal = by_hand(inflation=0.03, investment_credit=0.3)
    years, cost = appraisal.years, levelised_cost(appraisal.finance, appraisal.years)
    sales = cost * years["discharged_mwh"] * 1.03**years.index
    cash = years["cash_flow"] - years["revenue"] - years["charging_cost"] + sales
    assert numpy_financial.npv(0.07, cash) == pytest.approx(0, abs=0.01)


def test_augmentation_replacement_and_the_end_of_life():
    assert by_hand(end_of_life_health=0.72).projection.years == 6
    bought = {"cost_per_mwh": 1000, "cost_trend": -0.1, "below_health": 0.87}
    years = by_hand(augmentation=bought, years=5).years
    # The old cells go on losing 5 MWh a year, and the 15 MWh of new ones lose 5% of theirs.
    assert years["closing_capacity_mwh"].tolist() == pytest.approx([100, 95, 90, 85, 94.25, 88.5])
    assert years["augmentation_cost"].tolist() == pytest.approx([0, 0, 0, 0, 15_000 * 0.9**4, 0])
    years = by_hand(replacement={"cost_per_mwh": 1000, "in_years": [3]}, years=4).years
    assert years["closing_capacity_mwh"].tolist() == pytest.approx([100, 95, 90, 95, 90])
    assert years["replacement_cost"].tolist() == [0, 0, 0, 100_000, 0]


def test_the_range_is_as_wide_as_the_history_is_uneven():
    even = by_hand(None)
    assert resampled_range(even)["npv_p10"] == pytest.approx(even.npv)
    uneven = by_hand(None, shape=(1.0,) * 365 + (3.0,) * 365)
    drawn, years = resampled_range(uneven), by_history_year(uneven, date(2022, 1, 1))
    assert [drawn["npv_p10"], drawn["npv_p90"]] == pytest.approx(years["npv"].tolist())
    assert years.loc["2022-01-01 to 2022-12-31", "npv"] == pytest.approx(even.npv)
    assert drawn["npv_p50"] == pytest.approx(uneven.npv)


def test_each_sensitivity_is_a_whole_appraisal():
    base = by_hand()
    swings = sensitivities(base)
    assert swings.index[0] == "Revenue, by 20%"
    for label, other in {
        "Revenue, by 20%": by_hand(revenue_path=[1.2]),
        "Revenue trend, by 2 points a year": by_hand(revenue_trend=0.02),
        "Discount rate, by 2 points": by_hand(discount_rate=0.09),
        "Ageing, by 20%": by_hand({"model": "table", "health_by_year": [0.94]}),
    }.items():
        assert swings.loc[label, "higher"] == pytest.approx(other.npv - base.npv, abs=1)


def test_three_backtests_stand_for_every_year(tmp_path):
    path = site_with(tmp_path, {"model": "nmc"}, years=20)
    (appraisal,) = appraise(TrialRunner(Desk.open(path), FIRST_DAY, PLAIN_DAY))
    assert len(appraisal.trials) == 3
    for year in (1, 6, 20):
        health = appraisal.years.loc[year, "capacity_mwh"] / 100
        desk = Desk.open(path, {"storage.ageing.initial_health": float(health)})
        full = backtest(desk, FIRST_DAY, PLAIN_DAY).table().iloc[0]
        revenue = (full["profit"] + full["wear_cost"]) * 365 / 7
        assert appraisal.years.loc[year, "revenue"] == pytest.approx(revenue, rel=0.01)


def test_the_command_writes_figures_that_can_be_recomputed(cli, tmp_path):
    path, files = site_with(tmp_path, {"model": "lfp"}, years=20), {}
    for workers in (1, 2):
        out = tmp_path / str(workers)
        code, said, err = cli(
            "study", "lifetime", path, *PERIOD, "--out", out, "--workers", workers
        )
        assert code == 0
        files[workers] = {each.name: each.read_bytes() for each in out.iterdir()}
    assert files[1] == files[2]
    years, summary = pd.read_csv(out / "years.csv"), json.loads(files[1]["summary.json"])
    assert years["year"].tolist() == list(range(21))
    assert summary["npv"] == pytest.approx(numpy_financial.npv(0.07, years["cash_flow"]))
    assert summary["irr"] == pytest.approx(numpy_financial.irr(years["cash_flow"]))
    answer = f"The NPV is {round(summary['npv']):,} USD"
    assert said.startswith(answer)
    assert f"<h1>{answer}" in files[1]["report.html"].decode()
    assert "not a forecast" in said
    assert "shorter than a year" in err


def test_a_project_that_only_loses_has_no_irr(cli, tmp_path):
    path = site_with(tmp_path, None, fixed_cost_per_year=1e8)
    code, said, err = cli("study", "lifetime", path, *PERIOD, "--out", tmp_path)
    assert (code, json.loads((tmp_path / "summary.json").read_text())["irr"]) == (0, None)
    assert "No IRR exists: the NPV is negative at every discount rate" in said
    assert "keeps all its capacity" in err


def test_a_storage_that_does_not_age_pays_for_its_wear_in_cash(cli, tmp_path):
    path = site_with(tmp_path, None)
    assert cli("study", "lifetime", path, *PERIOD, "--out", tmp_path)[0] == 0
    run = backtest(Desk.open(path), FIRST_DAY, PLAIN_DAY).table().iloc[0]
    assert run["wear_cost"] > 0
    revenue = pd.read_csv(tmp_path / "years.csv")["revenue"][1:]
    assert revenue.to_numpy() == pytest.approx(run["profit"] * 365 / 7, rel=1e-6)


def test_a_plant_with_a_budgeted_storage(cli, tmp_path):
    settings = [f"finance.{key}={value}" for key, value in FINANCE.items()]
    settings += ["storage.ageing.model=lfp", "storage.budget.cycles=200", "finance.years=3"]
    period = ("--from", PLAIN_DAY, "--to", PLAIN_DAY, "--short-history", "--workers", 1)
    arguments = (example(tmp_path, "wind"), *period, "--strategy", "reference-points")
    sets = (word for each in settings for word in ("--set", each))
    code, _, err = cli("study", "lifetime", *arguments, "--out", tmp_path, *sets)
    assert code == 0, err
    assert "the whole site's" in err
    assert json.loads((tmp_path / "summary.json").read_text())["lcos"] is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("lifetime", *PERIOD, "--set", "finance.discount_rate=7"), "percentage. Write 0.07"),
        (("lifetime", *PERIOD[:-1]), "is shorter than a year: 7 days"),
        (("lifetime", *PERIOD, "--set", "finance.revenue_path=[2e6]"), "such as 0.8"),
        (("lifetime", *PERIOD, "--set", "finance.replacement.cost_per_mwh=1"), "say when"),
        (("wear", *PERIOD), "no storage ages"),
        (("wear", *PERIOD, "--cost", "nan"), "--cost nan"),
    ],
)
def test_bad_input_is_explained(cli, tmp_path, arguments, message):
    code, _, err = cli("study", *arguments, site_with(tmp_path, None), "--out", tmp_path / "out")
    assert code == 2
    assert message in err


def test_a_site_without_finance_is_told(cli, tmp_path):
    assert "[finance] is missing" in cli("study", "lifetime", write_site(tmp_path), *PERIOD)[2]


@pytest.mark.parametrize(("gain", "life_cycles"), [(15, 1500), (45, 1000)])
def test_the_best_wear_cost_skips_the_cycle_that_costs_more_life_than_it_pays(
    cli, tmp_path, gain, life_cycles
):
    """Each day has cycles that pay ``gain`` and 200. Every cost below ``gain`` ties."""
    day = np.full(24, 10.0)
    day[7:9], day[18:20] = 10 + gain, 210
    prices = table(PLAIN_DAY - timedelta(19), 60, price=np.tile(day, 20))
    path = write_site(
        tmp_path,
        {"day-ahead": prices},
        market={"name": "generic", "timezone": "UTC"},
        storage=[IDEAL | {"ageing": {"model": "table", "health_by_cycles": [[life_cycles, 0.6]]}}],
        finance=FINANCE,
        forecast={"name": "recent-days"},
    )
    period = ("--from", PLAIN_DAY, "--to", PLAIN_DAY, "--short-history", "--workers", 1)
    code, said, err = cli("study", "wear", path, *period, "--out", tmp_path)
    assert code == 0, err
    summary = json.loads((tmp_path / "summary.json").read_text())
    curve = pd.read_csv(tmp_path / "wear.csv", index_col="wear_cost")
    assert gain <= summary["wear_cost"] <= 1.4 * gain
    assert summary["npv"] == pytest.approx(curve["npv"].max())
    assert summary["npv"] > 1.3 * summary["site_npv"]
    cycles = curve["first_year_cycles"]
    assert cycles[10] > 1.6 * cycles[summary["wear_cost"]]
    assert said.startswith("The best wear_cost is")
