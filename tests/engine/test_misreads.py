"""What is certainly a misread is refused, unless it is silenced. Real extremes never are."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from support import BATTERY, PLAIN_DAY, market_until, table, write_site
from voltbid import Desk, InputError, Intervals
from voltbid.data import read_prices
from voltbid.output import csv_bytes

SITE = {"market": {"name": "ercot"}, "storage": [BATTERY]}
QUICK = {"strategy": {"name": "top-bottom"}, "forecast": {"name": "recent-days"}}
GENERIC = {"name": "generic", "timezone": "UTC", "real_time_curves": True}


def prices(days=35):
    files = market_until(PLAIN_DAY, days)
    return files["day-ahead"], files["real-time"]


def with_value(frame, row, value):
    frame.iloc[row] = value
    return frame


MISREADS = {
    "a placeholder": ("placeholder", lambda da, rt: (with_value(da, -9, -9999), rt)),
    "a real-time placeholder": ("placeholder", lambda da, rt: (da, with_value(rt, -1, -999.99))),
    "an overflow": ("out-of-range", lambda da, rt: (da, with_value(rt, 70, 2**31 - 1))),
    "days of zeros": ("zeros", lambda da, rt: (da, with_value(rt, slice(500, 800), 0))),
    "two nodes": ("location", lambda da, rt: (da.assign(node="A"), rt.assign(node="B"))),
    "per kWh": ("scale", lambda da, rt: (da / 1000, rt)),
    "per kWh, to the cent": ("scale", lambda da, rt: ((da / 1000).round(2), rt)),
    "both per kWh": ("scale", lambda da, rt: (with_value(da, 9, 4000) / 1000, rt / 1000)),
    "in cents": ("scale", lambda da, rt: (da, (rt / 10).round(2))),
    "swapped": ("swapped", lambda da, rt: (rt, da)),
    "swapped hours": ("swapped", lambda da, rt: (rt.resample("h").mean(), da)),
    "identical": ("identical", lambda da, rt: (da, da)),
}


@pytest.mark.parametrize("kind", MISREADS)
def test_every_command_refuses_a_misread_until_it_is_silenced(cli, tmp_path, kind):
    check, slip = MISREADS[kind]
    site = write_site(
        tmp_path,
        dict(zip("ab", slip(*prices()), strict=True)),
        **QUICK,
        data={"day_ahead_prices": "a.csv", "real_time_prices": "b.csv"},
    )
    out, period = ("--out", tmp_path / "out"), ("--from", PLAIN_DAY, "--to", PLAIN_DAY)
    for command in (
        ("check", site),
        ("bid", site, "--day", PLAIN_DAY, *out),
        ("backtest", site, *period, *out),
        ("forecast", site, *period, *out),
    ):
        code, _, err = cli(*command)
        assert (code, f"[{check}]" in err, "silence" in err) == (2, True, True)
    assert not (tmp_path / "out").exists()
    assert not Desk.open(site, {"checks.silence": check}).findings


def test_a_file_alone_is_refused_until_it_is_silenced(cli, tmp_path):
    write_site(tmp_path, {"da": with_value(prices(2)[0], 5, 99999)})
    assert cli("prices", tmp_path / "da.csv")[:2] == (2, "")
    code, out, _ = cli("prices", tmp_path / "da.csv", "--silence", "placeholder")
    assert (code, ",99999" in out) == (0, True)


def test_two_days_that_are_swapped_or_per_kwh_are_refused():
    day_ahead, real_time = prices(1)
    for first, second in ((real_time, day_ahead), (day_ahead, real_time / 1000)):
        with pytest.raises(InputError, match=r"\[(swapped|scale)\]"):
            Desk.from_frames(SITE, day_ahead_prices=first, real_time_prices=second)


def test_an_owners_limit_in_kw_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"max_discharge_mw = 25000 .*not kW"):
        Desk.open(write_site(tmp_path, limits={"max_discharge_mw": 25_000}))


def test_a_lone_odd_name_is_only_a_doubt(tmp_path):
    files = dict(zip(("hourly", "by-the-dam"), prices(), strict=True))
    data = {"day_ahead_prices": "hourly.csv", "real_time_prices": "by-the-dam.csv"}
    assert [f.check for f in Desk.open(write_site(tmp_path, files, data=data)).findings] == [
        "swapped"
    ]


def feature_desk(feature, **tables):
    day_ahead, real_time = prices()
    hourly = real_time["price"].resample("h").mean()
    noise = np.random.default_rng(1).normal(size=len(hourly))
    column = feature(day_ahead["price"], hourly, noise)
    return Desk.from_frames(
        SITE | tables,
        day_ahead_prices=day_ahead,
        real_time_prices=real_time,
        day_ahead_features=pd.DataFrame({"noise": noise, "x": column}, hourly.index),
    )


ANSWERS = {
    "day-ahead": lambda da, rt, noise: da,
    "real-time": lambda da, rt, noise: rt,
    "spread": lambda da, rt, noise: rt - da,
    "scaled": lambda da, rt, noise: 7 - da / 1000,
    "squashed": lambda da, rt, noise: np.arcsinh(rt),
    "an hour late": lambda da, rt, noise: da.shift(1),
    "a day early": lambda da, rt, noise: rt.shift(-24),
    "today's real time": lambda da, rt, noise: rt.shift(24),
    "noised": lambda da, rt, noise: da + noise / 2,
    "noised, scaled and moved": lambda da, rt, noise: (rt * (3 + 0.06 * noise)).shift(-3),
}
HONEST = {
    "today's day-ahead": lambda da, rt, noise: da.shift(24),
    "real time two days before": lambda da, rt, noise: rt.shift(48),
    "a fair forecast": lambda da, rt, noise: da * (1 + 0.2 * noise),
    "the hour": lambda da, rt, noise: da.index.hour,
    "a constant": lambda da, rt, noise: 1.0,
}


@pytest.mark.parametrize("kind", ANSWERS)
def test_a_feature_that_is_the_answer_is_refused(kind):
    with pytest.raises(InputError, match=r"the feature x is a copy .*\[identical\]"):
        feature_desk(ANSWERS[kind])
    assert "feature:x" in feature_desk(ANSWERS[kind], checks={"silence": ["identical"]}).history


@pytest.mark.parametrize("kind", HONEST)
def test_a_feature_that_the_gate_knew_is_taken(kind):
    assert not feature_desk(HONEST[kind]).findings


def test_a_spike_on_the_first_day_makes_no_feature_a_copy():
    day_ahead, _ = prices()
    day_ahead.iloc[6:12] = 4000
    weather = day_ahead.shift(-32) * np.random.default_rng(0).lognormal(0, 0.5, day_ahead.shape)
    desk = Desk.from_frames(SITE, day_ahead_prices=day_ahead, day_ahead_features=weather)
    assert not desk.findings


@pytest.mark.parametrize(
    ("header", "reading", "slips", "scale"),
    [("kWh", 250, (1, 0.001, 4), 0.004), ("Energy (Wh)", 250_000, (1e-6,), 4e-6)],
)
@pytest.mark.parametrize("is_in_entry", [True, False])
def test_energy_by_the_quarter_hour_is_not_read_as_power(
    tmp_path, header, reading, slips, scale, is_in_entry
):
    files = market_until(PLAIN_DAY, 3)
    files["meter"] = pd.DataFrame({header: reading}, files["real-time"].index)

    def desk(scale):
        load = {"output": "meter.csv", "scale": scale}
        if is_in_entry:
            load = {"output": {"path": "meter.csv", "scale": scale}}
        return Desk.open(write_site(tmp_path, files, load=[{"name": "L", **load}]))

    for slip in slips:
        with pytest.raises(InputError, match=f"Set scale = {scale:g} "):
            desk(slip)
    load = desk(scale).history["output:L"]
    assert load.on(Intervals(load.start, load.start + 86400, 3600)).sum() == pytest.approx(24)


@pytest.mark.parametrize("market", [GENERIC, GENERIC | {"currency": "AUD"}])
def test_australias_floor_is_no_placeholder(tmp_path, market):
    values = np.random.default_rng(0).uniform(20, 300, 288).round(2)
    values[[40, 90, 91]] = -999.99, -1000, 17_500
    site = write_site(tmp_path, {"real-time": table("2025-03-03", 5, price=values)}, market=market)
    assert not Desk.open(site).findings
    assert not read_prices(tmp_path / "real-time.csv").provenance.warnings
    with pytest.raises(InputError, match=r"\[placeholder\]"):
        Desk.open(write_site(tmp_path, {"real-time": table("2025-03-03", 5, price=values)}))


def test_a_windy_weekend_is_not_per_kwh(tmp_path):
    random = np.random.default_rng(0)
    calm = random.uniform(20, 90, 60).round(2)
    windy = [6, *random.choice([0, 0.01, -0.01, 0.02], 30), *np.arange(1, 16) / 10, 9]
    for values in ([*calm, *windy, *calm], windy[1:-1]):
        (path := tmp_path / "fi.csv").write_bytes(csv_bytes(table("2025-03-05", 60, price=values)))
        assert not read_prices(path).provenance.warnings


def test_the_prices_of_each_dispatch_run_need_no_warning(tmp_path):
    files = market_until(date(2026, 1, 10), 3)
    files["real-time"] = files["real-time"].resample("5min").ffill()
    assert not Desk.open(write_site(tmp_path, files)).warnings


@pytest.mark.parametrize(
    ("market", "names", "day"),
    [
        ({"name": "ercot"}, ("prices/ercot-west-da", "prices/ercot-west-rt"), "2021-02-14"),
        ({"name": "nyiso"}, ("prices/nyiso-north-da", "prices/nyiso-north-rt"), "2016-04-28"),
        ({"name": "nordpool"}, ("prices/germany-da", "prices/germany-imbalance"), "2023-07-01"),
        (GENERIC, (None, "nem/nem-nsw"), "2025-03-02"),
    ],
)
def test_short_runs_of_real_extremes_are_taken(real_data, market, names, day):
    frames = {
        key: pd.read_csv(real_data / f"{name}.csv.gz", index_col=0, parse_dates=True)["price"]
        for key, name in zip(("day_ahead_prices", "real_time_prices"), names, strict=True)
        if name
    }
    for start in pd.date_range(day, periods=4, tz="UTC"):
        for days in (1, 2, 7, 14, 28):
            data = {
                key: each[start : start + pd.Timedelta(days=days)] for key, each in frames.items()
            }
            found = Desk.from_frames(SITE | {"market": market}, **data).findings
            assert {each.check for each in found} <= {"zeros", "frozen"}
