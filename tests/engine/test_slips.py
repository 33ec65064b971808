"""Slips in site files, plugins and pipes."""

import os
import subprocess
import sys
from datetime import date

import pytest

from support import market_until, scripted, write_site
from voltbid import InputError, Strategy, backtest, bid
from voltbid.site.file import read_site

DAY = date(2024, 3, 7)
QUICK = {"strategy": {"name": "top-bottom"}, "forecast": {"name": "recent-days"}}
MINE = """from voltbid import Strategy


def pick(values):
    return values[99]


class Mine(Strategy):
    def day_ahead(self, context):
        return pick(context.intervals.starts)
"""
CHATTY = """import sys
from voltbid import Strategy

print("loading", flush=True)


class Mine(Strategy):
    def day_ahead(self, context):
        print("thinking" * 9999, file=sys.stderr)
        return []
"""


@pytest.fixture
def site(tmp_path):
    return write_site(tmp_path, market_until(DAY, 12), **QUICK)


@pytest.mark.parametrize(
    ("key", "value", "cure"),
    [
        ("round_trip_efficiency", 0.85, "square root of the round trip: 0.922"),
        ("efficiency", 81, "square root of the round trip: 0.900"),
        ("power_kw", 250, "Divide by 1000, and write power_mw = 0.25"),
        ("capacity_kWh", 500, "Divide by 1000, and write energy_mwh = 0.5"),
    ],
)
def test_a_key_in_another_unit_gets_its_conversion(site, key, value, cure):
    with pytest.raises(InputError, match=cure):
        read_site(site, {f"storage.{key}": value})


def test_what_has_one_meaning_is_accepted(cli, site):
    values = (
        "name=Houston\u00a0battery",
        'storage.power_mw="25"',
        "market.timezone=america/chicago",
    )
    code, out, _ = cli("check", site, *(each for value in values for each in ("--set", value)))
    assert code == 0
    assert (
        "Houston battery: BESS1 in ercot\nBESS1: 25 MW, 100 MWh, 4 hours, 81.0% round trip" in out
    )
    with pytest.raises(InputError, match="valid number"):
        read_site(site, {"storage.power_mw": "1,000"})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a = " + "[" * 5000, "line 1 is nested more than 32 levels"),
        ("\na = " + "{b = " * 5000, "line 2 is nested more than 32 levels"),
        ("a" + '."b"' * 100_000 + " = 1", "line 1 is nested more than 32 levels"),
        ("a = " + "9" * 5000, "Exceeds the limit"),
        ("#" * 1_000_001, "over 1 MB"),
        ('a = "' + "[" * 99 + '" # ' + "[" * 99, "unknown key a"),
    ],
    ids=range(6),
)
def test_a_site_file_has_limits(cli, tmp_path, content, message):
    (tmp_path / "site.toml").write_text(content)
    code, _, err = cli("check", tmp_path / "site.toml")
    assert (code, message in err, err.count("\n")) == (2, True, 1)


@pytest.mark.parametrize("command", ["check", "bid", "backtest"])
def test_an_author_gets_their_own_line_once(cli, site, tmp_path, command):
    (tmp_path / "mine.py").write_text(MINE)
    days = {"bid": ("--day", DAY), "backtest": ("--from", DAY, "--to", DAY)}
    options = (*days[command], "--out", tmp_path) if command in days else ()
    code, out, err = cli(
        command, site, *options, "--set", "strategy.name=mine", "--set", "strategy.file=mine.py"
    )
    words = " ".join((out + err).split())
    assert code == 1
    assert words.count("mine.py, line 5, in pick") == words.count("IndexError") == 1


@pytest.mark.parametrize(
    ("parameters", "body", "line"),
    [
        ("self", "return []", 4),
        ("self, context", "return context.bids('BESS1', [1.0])", 5),
        ("self, context", "context.forecast('dayahead', context.day)", 5),
    ],
)
def test_a_mistake_that_the_engine_finds_has_the_authors_line(cli, site, parameters, body, line):
    source = f"import voltbid\n\nclass Mine(voltbid.Strategy):\n def day_ahead({parameters}):\n  "
    (site.parent / "mine.py").write_text(source + body)
    own = ("--set", "strategy.name=mine", "--set", "strategy.file=mine.py")
    code, _, err = cli("bid", site, "--day", DAY, "--out", site.parent, *own)
    assert (code > 0, err.count(f"mine.py, line {line}, in day_ahead")) == (True, 1)


def test_intervals_are_never_taken_for_a_list(site):
    seen = []
    bid(
        scripted(site, day_ahead=lambda context: seen.append(context.intervals)),
        DAY,
        strategy="scripted",
    )
    (intervals,) = seen
    assert len(intervals.starts) == intervals.size == intervals.with_step(7200).size * 2
    loops = (lambda each: [t + 1 for t in each], lambda each: [t + i for i, t in enumerate(each)])
    for mistake in (len, list, *loops):
        with pytest.raises(TypeError, match=r"context\.intervals\.size"):
            mistake(intervals)


def test_the_python_api_takes_a_class(site):
    class Idle(Strategy):
        pass

    desk = scripted(site)
    assert bid(desk, DAY, strategy=Idle).empty
    assert backtest(desk, DAY, DAY, Idle).table()["profit"].to_dict() == {"Idle": 0}
    with pytest.raises(InputError, match="is no strategy"):
        desk.bidder(int)


def test_closed_pipes_lose_no_files(site, tmp_path):
    reading_end, writing_end = os.pipe()
    os.close(reading_end)
    (tmp_path / "mine.py").write_text(CHATTY)
    options = ("--day", str(DAY), "--out", tmp_path / "out", "--set", "storage.energy_mwh=1e6")
    options += ("--set", "strategy.name=mine", "--set", "strategy.file=mine.py")
    command = [sys.executable, "-c", "from voltbid.cli.main import main; main()", "bid", site]
    code = subprocess.run([*command, *options], stdout=writing_end, stderr=writing_end).returncode
    os.close(writing_end)
    assert (code, (tmp_path / "out" / "bids.csv").is_file()) == (0, True)
