import os

import pytest

from support import PLAIN_DAY, registry_with, write_site
from voltbid import Desk, Forecaster, ForecastError, InputError, backtest
from voltbid.bidding.one_off import auction_cycle
from voltbid.output import safe_file_name, write_files


def test_a_broken_plugin_is_listed_and_stops_nothing(cli, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    os.utime(tmp_path, (0, 0))
    assert "Failed" not in cli("plugins")[1]
    info = tmp_path / "broken-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: broken\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[voltbid]\nbroken = broken_plugin\n")
    (tmp_path / "broken_plugin.py").write_text("raise RuntimeError('no licence key')")
    code, out, _ = cli("plugins")
    assert code == 0
    assert "price-quantity" in out
    assert "Failed to load broken_plugin: RuntimeError: no licence key" in out


def test_plugins_are_found_when_the_working_folder_is_gone(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend("")
    monkeypatch.chdir(tmp_path)
    tmp_path.rmdir()
    assert "schedule" in registry_with().registrations("strategies")


def test_a_built_in_name_cannot_be_taken_over():
    registry = registry_with(strategies={"schedule": object, "lost": "no_such_module:Lost"})
    assert registry.load("strategies", "schedule").__name__ == "Schedule"
    assert "name taken" in str(registry.failures)
    with pytest.raises(InputError, match="'lost' failed to load"):
        registry.load("strategies", "lost")


class Failing(Forecaster):
    def predict(self, history, day, target):
        raise ForecastError("singular matrix")


def test_a_failed_fit_falls_back_to_recent_days_and_says_so(tmp_path):
    desk = Desk.open(write_site(tmp_path), registry=registry_with(forecasters={"failing": Failing}))
    run = backtest(desk, PLAIN_DAY, PLAIN_DAY, "schedule", "failing").runs["schedule"]
    [(note, days)] = run.notes.items()
    assert note == ("fallback", "failing failed on day_ahead (singular matrix); used recent-days")
    assert days == [PLAIN_DAY]
    expected = auction_cycle(desk.bidder("schedule", "recent-days"), desk.history, PLAIN_DAY)
    assert run.day_ahead_cycles[0].bids == expected.bids


def test_a_failed_write_leaves_what_was_there(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(InputError, match="Cannot write"):
        write_files(tmp_path, {"a": b"new", "a/b": b"cannot be"})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old"}


@pytest.mark.parametrize("name", ["..", "../x", "/etc/x", ".hidden", "a\\b"])
def test_any_name_makes_one_visible_file(tmp_path, name):
    [path] = write_files(tmp_path, {safe_file_name(name): b""})
    assert path.parent == tmp_path
    assert not path.name.startswith(".")
