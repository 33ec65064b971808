import os
import subprocess
import sys
from datetime import timedelta

import numpy as np
import pytest

from support import BATTERY, PLAIN_DAY, SHORT_DAY, market_until, registry_with, write_site
from voltbid import Desk, DiskStore, InputError, content_key, forecast
from voltbid_forecasting import probabilistic
from voltbid_forecasting.forecasters.lear import Lear
from voltbid_forecasting.probabilistic import DensityForecaster

LEAR = {"name": "lear", "windows": [28], "error_days": 14}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("VOLTBID_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def run(tmp_path, folder, monkeypatch):
    """Forecasts on a new desk, and gives all the numbers and how many forecasts were computed."""
    computed, compute = [], DensityForecaster.distribution
    monkeypatch.setattr(
        DensityForecaster, "distribution", lambda *given: computed.append(1) or compute(*given)
    )

    def run(files=None, day=PLAIN_DAY, days=1, registry=None, **tables):
        computed.clear()
        site = write_site(tmp_path, files, **{"forecast": LEAR} | tables)
        made = forecast(Desk.open(site, registry=registry), day - timedelta(days - 1), day)
        last = made.forecasts[-1]
        numbers = (last.mean, last.quantiles.ravel(), last.scenarios.ravel(), last.probabilities)
        return np.concatenate(numbers).tolist(), len(computed)

    return run


def test_a_forecast_comes_back_exactly_however_it_was_reached(run):
    first, computed = run(day=SHORT_DAY, days=3)
    assert computed == 3
    assert run(day=SHORT_DAY) == (first, 0)


def test_what_a_forecast_cannot_see_does_not_count(run):
    first, _ = run()
    files = market_until(PLAIN_DAY + timedelta(5))
    files["day-ahead"].iloc[-6 * 24 + 1 :] += 5
    files["real-time"] += 5
    assert run(files, storage=[BATTERY | {"power_mw": 10}]) == (first, 0)


def test_every_input_counts(run, monkeypatch):
    run(days=2)
    files = market_until(PLAIN_DAY + timedelta(5))
    files["day-ahead"].iloc[3] += 0.01
    assert run(files, days=2)[1] == 2
    assert run(forecast=LEAR | {"refit_days": 3})[1] == 1
    assert run(seed=5)[1] == 1
    assert run(market={"name": "ercot", "price_cap": 4000})[1] == 1
    features = {"day_ahead_prices": "day-ahead.csv", "day_ahead_features": "output-forecast.csv"}
    assert run(data=features)[1] == 1
    monkeypatch.setattr(probabilistic, "_CODE_KEY", b"the next release")
    assert run()[1] == 1


def test_another_packages_subclass_is_not_cached(run, folder):
    registry = registry_with(forecasters={"mine": type("Lear", (Lear,), {"__module__": "mine"})})
    assert run(forecast=LEAR | {"name": "mine"}, registry=registry)[1] == 1
    assert not folder.exists()


def test_a_damaged_entry_is_made_again(run, folder):
    first, _ = run()
    (entry,) = folder.iterdir()
    whole = entry.read_bytes()
    for damaged in (b"", whole[:1000], whole[:-1] + bytes([whole[-1] ^ 1])):
        entry.write_bytes(damaged)
        assert run() == (first, 1)
        assert entry.read_bytes() == whole


def test_off_means_off(run, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("VOLTBID_CACHE", "off")
    assert [run()[1], run()[1]] == [1, 1]
    assert not list(tmp_path.rglob("*.voltbid"))


def test_an_unusable_folder_is_mentioned_once_and_costs_nothing(run, folder, caplog):
    folder.write_text("a file")
    assert run(days=2)[1] == 2
    assert caplog.text.count("Set VOLTBID_CACHE") == 1


def test_a_bad_size_is_refused(run, monkeypatch):
    monkeypatch.setenv("VOLTBID_CACHE_MB", "2GB")
    with pytest.raises(InputError, match="VOLTBID_CACHE_MB is '2GB'"):
        run()


def test_the_least_recently_used_entries_go_first_and_other_files_stay(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    store = DiskStore(tmp_path, 20_000)
    for n in range(60):
        store.write(f"k{n}", bytes(1000))
        os.utime(tmp_path / f"k{n}.voltbid", (n, n))
        assert store.read("k0")
        assert sum(path.stat().st_size for path in tmp_path.glob("*.voltbid")) <= 20_000
    assert store.read("k50")
    assert store.read("k1") is None
    assert (tmp_path / "notes.txt").exists()


def test_processes_that_share_a_full_store_never_read_a_wrong_entry(tmp_path):
    script = """
import pathlib, sys
from voltbid import DiskStore
store, hits = DiskStore(pathlib.Path(sys.argv[1]), 300_000), 0
for n in range(300):
    content = bytes([n % 9]) * 50_000
    store.write(str(n % 9), content)
    found = store.read(str(n % 9))
    assert found in (None, content)
    hits += found is not None
assert hits
"""
    command = [sys.executable, "-c", script, tmp_path]
    processes = [subprocess.Popen(command, stderr=subprocess.PIPE) for _ in range(2)]
    assert [(each.communicate()[1], each.returncode) for each in processes] == [(b"", 0)] * 2


def test_a_change_to_code_in_a_subfolder_changes_the_digest(tmp_path):
    (module := tmp_path / "models" / "lasso.py").parent.mkdir()
    module.write_text("PENALTY = 1")
    before = content_key(tmp_path)
    module.write_text("PENALTY = 2")
    assert content_key(tmp_path) != before
