"""Features are known from their own publication times, and revisions from theirs."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from support import BATTERY, LONG_DAY, PLAIN_DAY, SHORT_DAY, market_until, table, write_site
from voltbid import Desk, InputError, Intervals, days_between, format_utc

HOUR, DAY = 3600, 86400
SITE = {"market": {"name": "ercot"}, "storage": [BATTERY]}
HEAD = "interval_start_utc,published_at_utc,wind\n"


def desk_of(folder, features, last_day=PLAIN_DAY, **texts):
    data = {"day_ahead_prices": "day-ahead.csv", "features": features}
    path = write_site(folder, {"day-ahead": market_until(last_day, 9)["day-ahead"]}, data=data)
    for name, text in texts.items():
        (file := folder / f"{name.replace('__', '/')}.csv").parent.mkdir(exist_ok=True)
        file.write_text(text)
    return Desk.open(path)


def at(text):
    return int(pd.Timestamp(text, tz="UTC").timestamp())


def newest(rows, start, instant):
    """By brute force."""
    known = [row for row in rows if row[0] == start and row[1] <= instant]
    return max(known)[2] if known else np.nan


@pytest.mark.parametrize(("seed", "day"), list(enumerate([PLAIN_DAY, SHORT_DAY, LONG_DAY])))
def test_every_view_has_the_newest_row_that_it_could_know(tmp_path, seed, day):
    random, first = np.random.default_rng(seed), at(day - timedelta(4))
    hours = Intervals(first, first + 6 * DAY, HOUR)
    rows = [
        (start, start + int(lead) * HOUR, round(random.normal(), 3))
        for start in hours.starts.tolist()
        for lead in random.choice(np.arange(-60, 30), random.integers(4), replace=False)
    ]
    lines = [f"{format_utc(a)},{format_utc(b)},{value}\n" for a, b, value in rows]
    random.shuffle(lines)
    files = {"in__a": HEAD + "".join(lines[::2]), "in__b": HEAD + "".join(lines[1::2])}
    history = desk_of(tmp_path, {"path": "in", "minutes": 60}, day, **files).history

    view = history
    for instant in range(first + 8 * DAY, first - 3 * DAY, -7 * HOUR):
        view = view.as_of(instant)
        expected = [newest(rows, start, instant) for start in hours.starts]
        np.testing.assert_array_equal(view["feature:wind"].on(hours), expected)
        earlier = view["feature:wind"].as_of(instant - DAY)
        np.testing.assert_equal(earlier, history.as_of(instant - DAY)["feature:wind"])

    def standing_in(start, gate):
        values = (newest(rows, start - back * DAY, gate) for back in range(9))
        return next((value for value in values if not np.isnan(value)), np.nan)

    clock, days = history.clock, days_between(day - timedelta(4), day + timedelta(1))
    for now in (history.at, first + 2 * DAY):
        expected = [
            [standing_in(t, min(clock.day_ahead_gate(d).at, now)) for t in clock.slot_starts(d)]
            for d in days
        ]
        found = history.as_of(now).at_gates("feature:wind", days[0], days[-1])
        np.testing.assert_array_equal(found, expected)


def test_a_list_of_entries_with_delays_and_a_shared_name(tmp_path):
    hourly = table("2024-02-20 06:00", 60, wind=np.arange(480.0)).to_csv()
    gas = table("2024-02-19 06:00", 1440, gas=np.arange(21.0)).query("index.dt.weekday < 5")
    entries = [
        {"path": "wind.csv", "delay_minutes": -60},
        {"path": "wind.csv", "delay_minutes": 60},
        {"path": "gas.csv", "delay_minutes": 7 * 1440},
    ]
    history = desk_of(tmp_path, entries, wind=hourly, gas=gas.to_csv()).history
    view = history.as_of(at("2024-03-06 16:00"))
    assert [format_utc(view[name].end) for name in view.names("feature:")] == [
        "2024-03-06T17:00:00Z",
        "2024-03-06T15:00:00Z",
        "2024-02-28T06:00:00Z",
    ]
    # The gate at 10:00 knew the hours up to 09:00 of its own day, and the rest of the day before.
    [actual] = history.at_gates("feature:wind_2", PLAIN_DAY, PLAIN_DAY)
    assert actual.tolist() == [*range(360, 369), *range(345, 360)]
    by_day = history.at_gates("feature:gas", PLAIN_DAY - timedelta(4), PLAIN_DAY)
    assert by_day.tolist() == [[price] * 24 for price in (4, 4, 4, 7, 8)]


def test_a_folder_may_mix_resolutions_and_a_delay_follows_the_publication(tmp_path):
    wind = HEAD + "2024-03-07T06:00Z,2024-03-06T12:00Z,1\n2024-03-07T06:15Z,2024-03-06T12:00Z,2\n"
    gas = "start,end,published_at,gas\n2024-03-07 00:00,2024-03-08 00:00,2024-03-06 07:00,3\n"
    entry = {"path": "in", "delay_minutes": 5, "timezone": "America/Chicago"}
    history = desk_of(tmp_path, entry, in__wind=wind, in__gas=gas).history
    assert history["feature:wind"].values.tolist() == [1, 2]
    assert history["feature:gas"].values.tolist() == [3] * 24
    assert format_utc(history["feature:gas"].known_at[0]) == "2024-03-06T13:05:00Z"


ROWS = "2024-03-07T06:00Z,2024-03-06T12:00Z,1\n2024-03-07T07:00Z,2024-03-06T12:00Z,2\n"
BARE = "interval_start_utc,wind\n2024-03-08T06:00Z,1\n2024-03-08T07:00Z,2\n"


@pytest.mark.parametrize(
    ("keys", "texts", "message"),
    [
        ({}, [BARE], "does not say when its values were known"),
        ({}, [HEAD + ROWS, BARE], "1.csv has no column published_at_utc"),
        ({"delay_minutes": -5}, [HEAD + ROWS], "Remove the negative delay_minutes"),
        ({}, [HEAD + ROWS + "2024-03-07T07:00Z,2024-03-06T12:00Z,3\n"], "line 4: .* appears twice"),
        ({}, [HEAD + ROWS + "2024-03-07T07:00Z,2024-03-06,3\n"], "line 4.* has no time of day"),
        ({}, [HEAD + ROWS + "2024-03-07T07:00Z,,3\n"], "line 4"),
        (
            {},
            [HEAD + ROWS + "2024-03-07T07:00Z,2024-03-06T11:00Z,-9999\n"],
            "line 4: .*placeholder",
        ),
    ],
)
def test_doubtful_publication_times_are_refused(tmp_path, keys, texts, message):
    with pytest.raises(InputError, match=message):
        desk_of(tmp_path, {"path": "in"} | keys, **{f"in__{n}": t for n, t in enumerate(texts)})


def issues(*versions):
    """A desk with versions of a feature: its share of real time's price, and its lead in hours."""
    market = market_until(PLAIN_DAY, 30)
    price = market["real-time"]["price"].resample("h").mean()
    frames = [
        pd.DataFrame(
            {
                "x": share * price + (1 - share) * np.random.default_rng(0).permutation(price),
                "published_at_utc": price.index - pd.Timedelta(hours=lead),
            }
        )
        for share, lead in versions
    ]
    prices = {"day_ahead_prices": market["day-ahead"], "real_time_prices": price}
    return Desk.from_frames(SITE, **prices, features=pd.concat(frames))


@pytest.mark.parametrize(
    "versions", [[(1, -2)], [(0, 40), (1, -2)], [(0, 40), (0.85, 0.5), (1, -2)]]
)
def test_a_feature_may_become_the_price_once_that_is_out(versions):
    assert not issues(*versions).findings


@pytest.mark.parametrize(
    "versions", [[(1, 40)], [(1, 1)], [(1, 40), (0, 2)], [(0, 40), (1, 1), (0, -2)]]
)
def test_a_version_that_is_the_price_too_soon_is_refused(versions):
    with pytest.raises(InputError, match=r"the feature x is a copy .*\[identical\]"):
        issues(*versions)


@pytest.mark.parametrize(
    ("strategy", "forecaster", "reason"),
    [
        ("schedule", "recent-days", "the forecaster recent-days ignores them"),
        ("top-bottom", "lear", "it asks for no forecast"),
        ("schedule", "lear", None),
    ],
)
def test_features_that_nothing_reads_are_pointed_out(cli, tmp_path, strategy, forecaster, reason):
    data = {"day_ahead_prices": "day-ahead.csv", "day_ahead_features": "output-forecast.csv"}
    plugins = ("--strategy", strategy, "--forecaster", forecaster)
    site = write_site(tmp_path, data=data)
    code, _, err = cli("bid", site, "--day", PLAIN_DAY, *plugins, "--out", tmp_path / "out")
    assert code == 0
    assert (
        f"features do nothing for {strategy}: {reason}" in err if reason else "features" not in err
    )
