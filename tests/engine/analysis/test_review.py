"""The review and the portfolio."""

import json
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import voltbid
from germany_support import DAY, german_site
from support import BATTERY, PLAIN_DAY, market_until, table, write_site
from voltbid import Awards, Desk, InputError, Portfolio, PortfolioOutlook, backtest, review
from voltbid.analysis import past_errors
from voltbid.exchange.award_files import awards_csv

DAYS = PLAIN_DAY - timedelta(1), PLAIN_DAY
PERIOD = ("--from", DAYS[0], "--to", DAYS[1])
PROFILE = np.array([20.0] * 6 + [10, 11, 12] + [30] * 9 + [110, 100] + [30] * 4)
HOURLY = {"name": "ercot", "real_time_minutes": 60, "mw_decimals": 4}
PEAK = {"resource": "BESS1", "start": "2024-03-07T17:00", "end": "2024-03-07T21:00"}


def alike_site(folder, **tables):
    """Every day has the same prices, so the strategy is perfect until something is planted."""
    files = {"day-ahead": table("2024-02-15 06:00", 60, price=np.tile(PROFILE, 22))}
    usual = {"strategy": {"name": "schedule"}, "forecast": {"name": "recent-days"}}
    return write_site(folder, files, market=HOURLY, **usual | tables)


def as_traded(desk, folder, days=DAYS, change=lambda mw: mw):
    """The meter file and the awards file of what the strategy itself does."""
    [run] = backtest(desk, *days).runs.values()
    meter = run.ledger[["interval_start_utc", "resource"]].assign(
        mw=change(run.ledger["dispatch_mw"])
    )
    (folder / "meter.csv").write_bytes(voltbid.csv_bytes(meter))
    (folder / "awards.csv").write_bytes(awards_csv(Awards(None, None, entries=run.awards(desk))))
    return folder / "meter.csv", folder / "awards.csv"


def causes(desk, folder, **planted):
    meter, awards = as_traded(desk, folder, **planted)
    return review(desk, *DAYS, meter, awards=awards).attribution()


def only(cause, amount):
    zeros = dict.fromkeys(["outages", "limits", "forecast_error", "positions", "execution"], 0)
    return pytest.approx(zeros | {cause: amount}, abs=0.5)


@settings(max_examples=3)
@given(power_mw=st.integers(0, 40))
def test_a_planted_outage_lands_under_outages(tmp_path, power_mw):
    desk = Desk.open(alike_site(tmp_path, outage=[PEAK | {"discharge_power_mw": power_mw}]))
    found = causes(desk, tmp_path)
    lost = backtest(Desk.open(alike_site(tmp_path)), *DAYS).daily() - backtest(desk, *DAYS).daily()
    assert lost.sum().item() > 500
    assert found.to_dict() == only("outages", lost.sum().item())


@settings(max_examples=3)
@given(hours_early=st.integers(2, 8))
def test_a_planted_forecast_error_lands_under_forecast_error(tmp_path, hours_early):
    wrong = np.concatenate([PROFILE[:9], np.roll(PROFILE[9:], -hours_early)])
    own = table("2024-03-06 06:00", 60, mean=np.concatenate([PROFILE, wrong]))
    own.assign(published_at_utc="2024-03-01T00:00Z").to_csv(tmp_path / "own.csv")
    desk = Desk.open(alike_site(tmp_path, forecast={"name": "file", "path": "own.csv"}))
    sold_at_30 = 50 * (110 - 30) + 40 * (100 - 30)
    assert causes(desk, tmp_path).to_dict() == only("forecast_error", sold_at_30)


@settings(max_examples=3)
@given(share=st.floats(0.1, 0.9))
def test_a_planted_failure_to_follow_dispatch_lands_under_execution(tmp_path, share):
    def change(mw):
        return mw.where(mw.index != 24 + 18, mw * (1 - share))

    found = causes(Desk.open(alike_site(tmp_path)), tmp_path, change=change)
    assert found.to_dict() == only("execution", 50 * share * (110 - 10))


def test_a_planted_limit_and_a_planted_position_land_under_theirs(tmp_path):
    desk = Desk.open(alike_site(tmp_path, limits={"max_discharge_mw": 45}))
    assert causes(desk, tmp_path).to_dict() == only("limits", 2 * 5 * (110 - 100))

    meter, awards = as_traded(desk := Desk.open(alike_site(tmp_path)), tmp_path)
    with awards.open("a") as file:
        file.write("2024-03-07T18:00Z,2024-03-07T19:00Z,BESS1,energy,10,5\n")
    found = review(desk, *DAYS, meter, awards=awards)
    assert found.attribution().to_dict() == only("positions", 10 * (30 - 5))
    assert found.days_that_mattered()["cause"].head(1).to_dict() == {PLAIN_DAY: "positions"}


@settings(max_examples=4)
@given(seed=st.integers(0, 999), has_awards=st.booleans(), soc=st.sampled_from([None, 0.5]))
def test_the_causes_add_up_to_the_cent(tmp_path, seed, has_awards, soc):
    random = np.random.default_rng(seed)
    path = write_site(
        tmp_path,
        market_until(PLAIN_DAY, 20),
        ideal=False,
        strategy={"name": "top-bottom"},
        storage=[BATTERY, BATTERY | {"name": "Two", "power_mw": 20}],
        outage=[PEAK | {"power_mw": int(random.integers(40)), "forced": True}],
        limits={"max_daily_cycles": float(random.uniform(0.3, 1))},
    )
    meter, awards = as_traded(
        desk := Desk.open(path), tmp_path, change=lambda mw: mw * random.uniform(0.8, 1, len(mw))
    )
    found = review(desk, *DAYS, meter, awards=awards if has_awards else None, soc=soc)
    summary, readings = found.summary(), pd.read_csv(meter)
    gap = summary["perfect_foresight"] - summary["actual"]
    assert sum(summary["attribution"].values()) == pytest.approx(gap, abs=0.005)
    if not has_awards:
        prices = market_until(PLAIN_DAY, 20)["real-time"]["price"].iloc[-192:].repeat(2).to_numpy()
        by_hand = (readings["mw"] * prices - 10 * readings["mw"].clip(lower=0)).sum() / 4
        assert (summary["actual"], summary["attribution"]["positions"]) == pytest.approx(
            (by_hand, 0), abs=1e-6
        )


def test_the_energy_given_up_for_reserves_is_no_forecast_error(tmp_path):
    desk = Desk.open(german_site(tmp_path, market={"restoring_cost": 0}))
    meter, awards = as_traded(desk, tmp_path, (DAY, DAY))
    summary = review(desk, DAY, DAY, meter, awards=awards).summary()
    unexplained = summary["perfect_foresight"] - summary["physical_profit"]["voltbid"]
    assert summary["actual"] == pytest.approx(summary["voltbid"], rel=0.03)
    assert summary["attribution"]["forecast_error"] < 0.8 * unexplained


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: rows.drop([30, 31]), "no reading for 2 intervals, first at 2024-03-07T12"),
        (lambda rows: rows.assign(resource="Other"), "has no resource 'Other'"),
        (lambda rows: rows.assign(mw=-rows["mw"]), "sign"),
        (lambda rows: rows.assign(mw=1000 * rows["mw"]), "far outside"),
    ],
)
def test_a_bad_meter_file_is_refused_with_its_cause(cli, tmp_path, spoil, message):
    site = alike_site(tmp_path)
    meter, _ = as_traded(Desk.open(site), tmp_path)
    spoil(pd.read_csv(meter)).to_csv(meter, index=False)
    code, _, error = cli("review", site, *PERIOD, "--meter", meter, "--out", tmp_path / "out")
    assert (code, message in error, (tmp_path / "out").exists()) == (2, True, False)


def test_awards_of_another_period_are_refused(tmp_path):
    meter, awards = as_traded(desk := Desk.open(alike_site(tmp_path)), tmp_path)
    awards.write_text(awards.read_text().replace("2024-03", "2023-03"))
    with pytest.raises(InputError, match="none for 2024-03-06 to 2024-03-07"):
        review(desk, *DAYS, meter, awards=awards)


def test_a_daemons_record_reviews_like_its_meter_and_awards(cli, tmp_path):
    site, state = alike_site(tmp_path, outage=[PEAK]), tmp_path / "state"
    assert cli("daemon", site, "--replay", "{}..{}".format(*DAYS), "--out", state)[0] == 0
    assert cli("review", site, *PERIOD, "--daemon", state, "--out", tmp_path / "out")[0] == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["actual"] == pytest.approx(summary["voltbid"])
    assert summary["attribution"] == pytest.approx(
        causes(Desk.open(site), tmp_path).to_dict(), abs=0.01
    )
    with pytest.raises(InputError, match="has not settled 2024-03-05"):
        voltbid.review_daemon(Desk.open(site), "2024-03-05", DAYS[1], state)


def three_sites(folder, sizes):
    for n, power_mw in enumerate(sizes):
        files = {name: each * (1 + n) for name, each in market_until(PLAIN_DAY, 20).items()}
        market = {"name": "ercot", "currency": "EUR" if n == 2 else "USD"}
        tables = {"strategy": {"name": "top-bottom"}, "storage": [BATTERY | {"power_mw": power_mw}]}
        yield write_site(folder / str(n), files, market=market, name=f"Site {n}", **tables)


@settings(max_examples=3)
@given(sizes=st.lists(st.integers(10, 60), min_size=2, max_size=2))
def test_a_portfolios_profit_is_the_sum_of_its_sites(tmp_path, sizes):
    results = [backtest(Desk.open(path), *DAYS) for path in three_sites(tmp_path, sizes)]
    ledgers = pd.concat(each.runs["top-bottom"].ledger for each in results)
    daily = ledgers.groupby(ledgers["interval_start_utc"].dt.tz_convert("America/Chicago").dt.date)
    summary = Portfolio(results).summary()
    total, exposures = (
        summary["portfolio"],
        [s["spike_exposure"] for s in summary["sites"].values()],
    )
    assert total["profit"] == pytest.approx(ledgers["profit"].sum())
    assert total["worst_day"]["profit"] == pytest.approx(daily["profit"].sum().min())
    assert max(exposures) <= total["spike_exposure"] <= sum(exposures) + 1e-6


def test_currencies_are_never_added(cli, tmp_path):
    sites = [*three_sites(tmp_path, (50, 50, 50))]
    assert cli("backtest", *sites, *PERIOD, "--out", tmp_path / "out")[0] == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    profits = [each["profit"] for each in summary["sites"].values()]
    totals = {name: each["profit"] for name, each in summary["portfolio"]["by_currency"].items()}
    assert summary["portfolio"]["profit"] is None
    assert totals == pytest.approx({"USD": profits[0] + profits[1], "EUR": profits[2]})
    assert (tmp_path / "out/sites/Site%202/top-bottom/ledger.csv").is_file()
    code, _, error = cli("backtest", sites[0], sites[0], *PERIOD, "--out", tmp_path / "out")
    assert (code, "is given 2 times" in error) == (2, True)


def test_sites_that_err_together_have_the_sum_of_their_ranges(tmp_path, monkeypatch):
    monkeypatch.setattr(past_errors, "PAST_DAYS", 5)
    path, _ = three_sites(tmp_path, (50, 50))
    found = [voltbid.outlook(Desk.open(path, {"name": name}), PLAIN_DAY) for name in "ab"]
    table = PortfolioOutlook(found).table().loc["USD"]
    assert table.loc["portfolio"].tolist() == pytest.approx((2 * table.loc["a"]).tolist())
    assert table.at["a", "p10"] < table.at["a", "p90"]


def test_a_meter_that_contradicts_an_outage_is_told_of(tmp_path):
    meter, _ = as_traded(Desk.open(alike_site(tmp_path)), tmp_path)
    found = review(Desk.open(alike_site(tmp_path, outage=[PEAK])), *DAYS, meter)
    assert "in 2 intervals, first at 2024-03-08T00:00:00Z" in found.summary()["warnings"][-1]
    assert found.days_that_mattered().index[0] == PLAIN_DAY


def test_a_true_meter_that_runs_against_a_small_award_is_taken(tmp_path):
    meter, awards = as_traded(desk := Desk.open(alike_site(tmp_path)), tmp_path)
    header = awards.read_text().splitlines()[0]
    awards.write_text(f"{header}\n2024-03-07T00:00Z,2024-03-07T01:00Z,BESS1,energy,-1,100\n")
    assert review(desk, *DAYS, meter, awards=awards).attribution()["positions"] == pytest.approx(
        -10
    )
