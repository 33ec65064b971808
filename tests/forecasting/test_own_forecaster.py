"""A user's own forecaster: as a class, in a file, and under the conformance checks."""

import json
from pathlib import Path

import numpy as np
import pytest

import voltbid
from support import LONG_DAY, PLAIN_DAY, market_until, write_site
from voltbid import Desk, Forecast, Forecaster, InputError

EXAMPLE = Path(__file__).parents[2] / "examples" / "similar_days.py"
SCHEDULE = {"name": "schedule", "end_soc": 0}
CODE = """
import numpy as np, pandas as pd
from voltbid import Forecast, Forecaster, ForecastError

def refuse():
    raise ForecastError("no fit")

class Mine(Forecaster):
    calls = 0

    def predict(self, history, day, target):
        self.calls += 1
        intervals = self.clock.day_ahead_intervals(day)
        size = intervals.size
        return Forecast.from_scenarios(intervals, np.array([{}], dtype=float))
"""


def dear_at(hour):
    class Dear(Forecaster):
        def predict(self, history, day, target):
            prices = np.where(np.arange(24) == hour, 900.0, 20.0)
            return Forecast.from_scenarios(self.clock.day_ahead_intervals(day), prices[None])

    return Dear


def test_a_class_goes_wherever_a_name_does(tmp_path):
    desk = Desk.open(write_site(tmp_path, strategy=SCHEDULE))
    # A notebook defines a class again under the same name.
    for hour in (5, 9):
        run = voltbid.forecast(desk, PLAIN_DAY, PLAIN_DAY, dear_at(hour))
        assert (run.forecaster, run.table()["mean"].argmax()) == ("Dear", hour)
        bids = voltbid.bid(desk, PLAIN_DAY, forecaster=dear_at(hour))
        sold = bids[bids["mw"] > 0]["interval_start_utc"].dt.tz_convert("America/Chicago")
        assert {*sold.dt.hour} == {hour}
    result = voltbid.backtest(desk, PLAIN_DAY, PLAIN_DAY, forecaster=dear_at(5))
    assert result.summary()["strategies"]["schedule"]["forecaster"] == "Dear"
    for wrong in (dear_at(5)(desk.market, None), voltbid.Strategy, ["lear"]):
        with pytest.raises(InputError, match="Give a name, or a Forecaster subclass"):
            voltbid.forecast(desk, PLAIN_DAY, PLAIN_DAY, wrong)


@pytest.mark.parametrize(
    ("day", "fault"), [(None, "returned ndarray"), (LONG_DAY, "gave other intervals")]
)
def test_what_is_no_forecast_of_the_day_is_never_bid_on(tmp_path, day, fault):
    class Wrong(Forecaster):
        def predict(self, *_):
            path = np.zeros((1, 25))
            return (
                Forecast.from_scenarios(self.clock.day_ahead_intervals(day), path) if day else path
            )

    with pytest.raises(voltbid.VoltbidError, match=f"Wrong.predict {fault}"):
        voltbid.bid(Desk.open(write_site(tmp_path, strategy=SCHEDULE)), PLAIN_DAY, forecaster=Wrong)


def test_the_example_conforms_and_bids_alike_in_a_backtest_and_the_daemon(cli, tmp_path):
    data = {"day_ahead_prices": "day-ahead.csv", "real_time_prices": "real-time.csv"}
    data["features"] = {"path": "output-forecast.csv", "delay_minutes": -40 * 60}
    own = {"file": str(EXAMPLE), "scenarios": 5}
    site = write_site(tmp_path, data=data, forecast=own, strategy=SCHEDULE)
    code, out, _ = cli("check", site)
    assert (code, out.count("passed")) == (0, 8)
    assert "Check of similar_days" in out
    days = ("--from", PLAIN_DAY, "--to", PLAIN_DAY)
    assert cli("backtest", site, *days, "--out", tmp_path / "run")[0] == 0
    run = json.loads((tmp_path / "run" / "summary.json").read_text())["strategies"]["schedule"]
    assert (run["forecaster"], run["notes"]) == ("similar_days", [])
    assert cli("daemon", site, "--replay", f"{PLAIN_DAY}..{PLAIN_DAY}", "--out", tmp_path)[0] == 0
    replayed = (tmp_path / "site" / str(PLAIN_DAY) / "ledger.csv").read_text()
    assert replayed == (tmp_path / "run" / "schedule" / "ledger.csv").read_text()


@pytest.mark.parametrize(
    ("path", "fault"),
    [
        ("[np.nan] * size", "valid forecasts"),
        ("refuse()", "valid forecasts"),
        ("np.random.default_rng().random(size)", "determinism"),
        ("[self.calls] * size", "determinism"),
        ("range(24)", "25-hour day"),
        ("history._series[target].on(intervals)", "look-ahead"),
        ("pd.read_csv(self.market.site.data.day_ahead_prices.path).price[:size]", "look-ahead"),
    ],
)
def test_a_fault_is_found(cli, tmp_path, path, fault):
    (tmp_path / "mine.py").write_text(CODE.format(path))
    site = write_site(tmp_path, market_until(LONG_DAY, 20), forecast={"file": "mine.py"})
    code, _, err = cli("check", site)
    assert code == 1
    assert "mine failed these checks" in err
    assert fault in err
