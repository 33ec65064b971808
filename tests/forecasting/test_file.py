"""The ``file`` forecaster. ERCOT's gate for PLAIN_DAY is 16:00 UTC on 6 March."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from support import LONG_DAY, PLAIN_DAY, market_until, write_site
from voltbid import QUANTILE_LEVELS, Desk, InputError, backtest, forecast

GATE, START = "2024-03-06T16:00:00Z", "2024-03-07T06:00:00Z"
HOURS = np.arange(24.0)


def rows(published=GATE, start=START, minutes=60, **columns):
    size = len(next(iter(columns.values())))
    starts = pd.date_range(start, periods=size, freq=f"{minutes}min")
    return pd.DataFrame({"published_at_utc": published, "interval_start_utc": starts} | columns)


def open_desk(folder, *tables, files=None, **options):
    (folder / "vendor").mkdir(exist_ok=True)
    for n, each in enumerate(tables):
        each.to_csv(folder / "vendor" / f"{n}.csv", index=False)
    choice = {"name": "file", "path": "vendor"} | options
    return Desk.open(write_site(folder, files, forecast=choice))


def made(desk, day=PLAIN_DAY, target="day_ahead"):
    run = forecast(desk, day, day, target=target)
    assert not run.fallbacks
    return run.forecasts[0]


def test_the_newest_forecast_published_by_the_gate_is_used(tmp_path):
    revised = rows(start="2024-03-07T11:00:00Z", mean=[50, 60])
    too_late = rows("2024-03-06T16:00:01Z", mean=HOURS + 900)
    desk = open_desk(tmp_path, too_late, revised, rows("2024-03-05T12:00:00Z", mean=HOURS))
    assert made(desk).mean.tolist() == [*HOURS[:5], 50, 60, *HOURS[7:]]


def test_a_revised_file_reaches_a_backtest_through_the_cache(tmp_path, monkeypatch):
    def opening_mw(prices):
        desk = open_desk(tmp_path, rows(mean=prices))
        ledger = backtest(desk, PLAIN_DAY, PLAIN_DAY, "schedule").runs["schedule"].ledger
        return ledger["day_ahead_mw"].iloc[0]

    monkeypatch.setenv("VOLTBID_CACHE", str(tmp_path / "cache"))
    assert opening_mw(10 * HOURS) < 0
    assert opening_mw(10 * HOURS[::-1]) == 0


@pytest.mark.parametrize("table", [rows("2024-03-06T16:00:01Z", mean=HOURS), rows(mean=HOURS[:-1])])
def test_a_late_or_incomplete_forecast_is_reported(tmp_path, table):
    (reason,) = forecast(open_desk(tmp_path, table), PLAIN_DAY, PLAIN_DAY).fallbacks
    assert "vendor had published no forecast of the whole day in time" in reason


@pytest.mark.parametrize(
    ("mean", "check"), [(np.where(HOURS == 5, -9999, HOURS), "placeholder"), (HOURS / 500, "scale")]
)
def test_a_misread_forecast_is_refused_unless_silenced(cli, tmp_path, mean, check):
    site, out = open_desk(tmp_path, rows(mean=mean)).site.path, ("--out", tmp_path / "out")
    days, strategy = ("--from", PLAIN_DAY, "--to", PLAIN_DAY), ("--strategy", "schedule")
    for command, *words in (
        ("bid", "--day", PLAIN_DAY, *strategy),
        ("backtest", *days, *strategy),
        ("forecast", *days),
    ):
        code, _, err = cli(command, site, *words, *out)
        assert (code, f"[{check}]" in err) == (2, True), err
    assert made(Desk.open(site, {"checks.silence": [check]})).mean == pytest.approx(mean)


def test_a_quantile_named_as_a_fraction_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"q0\.05 could be a fraction or a percentage"):
        made(open_desk(tmp_path, rows(**{"mean": HOURS, "q0.05": HOURS, "q0.95": HOURS})))


@pytest.mark.parametrize("header", ["q{:02}", "P {}", "q{} [$/MWh]"])
def test_quantiles_are_completed_and_give_the_scenarios(tmp_path, header):
    given = {header.format(n): HOURS + 10 * norm.ppf(n / 100) for n in (97.5, 95, 5, 50)}
    result = made(open_desk(tmp_path, rows(**given), scenarios=250))
    assert result.quantiles == pytest.approx(HOURS + 10 * norm.ppf(QUANTILE_LEVELS)[:, None])
    assert result.mean == pytest.approx(HOURS)
    assert (result.scenarios - HOURS).std() == pytest.approx(10, rel=0.1)


def test_bands_come_from_the_files_own_record(tmp_path):
    files = market_until(PLAIN_DAY)
    prices = files["day-ahead"]["price"].iloc[-21 * 24 :]
    noise = np.random.default_rng(0).normal(0, 0.2, len(prices))
    published = prices.index.floor("D") - timedelta(2)
    table = rows(published, prices.index[0], mean=prices.to_numpy() + noise)

    def width(days):
        result = made(open_desk(tmp_path, table.iloc[-days * 24 :], files=files))
        return np.median(result.quantile(0.95) - result.quantile(0.05))

    assert width(21) == pytest.approx(2 * 1.645 * 0.2, rel=0.3)
    assert width(2) > 5


def test_finer_rows_are_averaged_and_coarser_ones_repeated(tmp_path):
    desk = open_desk(tmp_path, rows(minutes=15, price=np.arange(96.0)))
    assert made(desk).mean == pytest.approx(4 * HOURS + 1.5)
    blocks = rows(minutes=240, mean=np.arange(6.0))
    blocks["interval_end_utc"] = blocks["interval_start_utc"] + timedelta(hours=4)
    assert made(open_desk(tmp_path, blocks)).mean.tolist() == (HOURS // 4).tolist()


def test_local_times_on_the_long_day_from_a_european_spreadsheet(tmp_path):
    hours = [0, 1, *range(1, 24)]
    lines = [f"02.11.2024 09:30;03.11.2024 {h:02}:00;{n},5" for n, h in enumerate(hours)]
    desk = open_desk(tmp_path, files=market_until(LONG_DAY), timezone="America/Chicago")
    text = "\r\n".join(["Published At;Interval Start;Price ($/MWh)", *lines])
    (tmp_path / "vendor" / "0.csv").write_text(text, "utf-8-sig")
    assert made(desk, LONG_DAY).mean.tolist() == (np.arange(25) + 0.5).tolist()


def test_targets_in_the_file_and_beyond_it(tmp_path):
    table = pd.concat([rows(mean=HOURS, target="day_ahead"), rows(mean=-HOURS, target="spread")])
    desk = open_desk(tmp_path, table, other_targets="lear")
    assert made(desk, target="spread").mean.tolist() == (-HOURS).tolist()
    lear, other = (forecast(desk, PLAIN_DAY, PLAIN_DAY, n, "real_time") for n in ("lear", "file"))
    assert np.array_equal(other.forecasts[0].mean, lear.forecasts[0].mean)


def test_a_file_that_arrives_later_is_read(tmp_path):
    desk = open_desk(tmp_path, rows(mean=HOURS))
    made(desk)
    rows(start="2024-03-08T06:00:00Z", mean=HOURS + 1).to_csv(tmp_path / "vendor/new.csv")
    assert made(desk, PLAIN_DAY + timedelta(1)).mean.tolist() == (HOURS + 1).tolist()


def test_a_file_that_arrives_after_its_day_was_forecast_is_used(tmp_path):
    desk = open_desk(tmp_path, rows("2024-03-06T12:00:00Z", mean=HOURS))
    bidder, gate = desk.bidder(), desk.market.clock.day_ahead_gate(PLAIN_DAY)
    assert bidder.context(gate, desk.history).forecast().mean.tolist() == HOURS.tolist()
    rows("2024-03-06T15:50:00Z", mean=HOURS + 1).to_csv(tmp_path / "vendor/new.csv")
    assert bidder.context(gate, desk.history).forecast().mean.tolist() == (HOURS + 1).tolist()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (rows(mean=HOURS).iloc[:, 1:], "no column 'published_at_utc'"),
        (rows("2024-03-06", mean=HOURS), "line 2: .* has no time of day"),
        (rows(value=HOURS), "Add a column named mean"),
        (rows(mean=[1, "high"]), "line 3: 'high'"),
        (rows(q10=[1, 5], q90=[2, 4]), "line 3: '4' in column q90 is below a lower one"),
        (rows(q10=[1, 5], q90=[2, None]), "line 3: '5' in column q10 stands alone"),
        (rows(mean=HOURS, target="dayahead"), "'dayahead' in column target is not a series"),
        (rows(mean=HOURS, interval_end_utc=START), "line 2: an interval must"),
        (pd.concat([rows(mean=HOURS), rows(mean=[7])]), "line 26: .* two different forecasts"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, table, message):
    with pytest.raises(InputError, match=message):
        made(open_desk(tmp_path, table))


@pytest.mark.parametrize("zone", ["Chicago", "UTC+25", "UTCish"])
def test_an_unknown_time_zone_is_refused(tmp_path, zone):
    with pytest.raises(InputError, match="unknown time zone"):
        made(open_desk(tmp_path, rows(mean=HOURS), timezone=zone))
