"""A live site's charge readings, and what its bids make of them."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from daemon_support import QUARTERS, at, awards_csv, prices, put, real_time_bids, soc_csv
from support import BATTERY
from voltbid import format_utc
from voltbid.daemon.accounts.charge import total_fall

ECRS = {"name": "ecrs", "direction": "up", "hold_hours": 1}
ONE_HOUR_ECRS = QUARTERS | {"reserve_products": [ECRS]}


def with_ecrs_prices():
    files = prices()
    return files | {"reserves": files["day-ahead"].rename(columns={"price": "ecrs"}).abs()}


def known(daemon):
    [(text,)] = daemon.query("SELECT known FROM cycles ORDER BY gate_at DESC LIMIT 1")
    return json.loads(text)


def test_a_fresh_reading_is_projected_only_to_the_end_of_its_interval(live_site, daemon):
    files, inbox = with_ecrs_prices(), daemon.path / "site/inbox"
    files["real-time"].loc[format_utc(at("17:00")) : format_utc(at("19:00")), "price"] = 1000
    strategy = {"name": "stacked", "model": "markov"}
    site = live_site(None, files, market=ONE_HOUR_ECRS, strategy=strategy)
    put(inbox / "awards/a.csv", awards_csv(("ecrs", 25, [18, 19])))
    put(inbox / "soc/a.csv", soc_csv((at("18:13"), 35.5)))
    daemon.start(at("18:14"), site)
    assert real_time_bids(daemon, "18:15")["mw"].max() == 25

    put(inbox / "soc/b.csv", soc_csv((at("18:28:50"), 28.6)))
    daemon.poll(at("18:29"))
    assert known(daemon)["soc_at"] == at("18:30")
    assert known(daemon)["soc_mwh"]["BESS1"] == pytest.approx(28.6 - 25 * 70 / 3600 / 0.9)
    bids = real_time_bids(daemon, "18:30")
    assert daemon.query("SELECT DISTINCT strategy FROM cycles") == [("stacked",)]
    assert (bids.loc[bids["price"].fillna(np.inf) >= 1000, "mw"] >= 0).all()


def test_noise_is_no_discharge_and_an_impossible_reading_is_set_aside(live_site, daemon):
    inbox, minutes = daemon.path / "site/inbox", range(at("08:00"), at("17:59"), 60)
    readings = [(t, 90 + 0.2 * (n % 2)) for n, t in enumerate(minutes)]
    readings[-30] = (readings[-30][0], 0)
    put(inbox / "awards/a.csv", awards_csv(("energy", 50, [18])))
    put(inbox / "soc/a.csv", soc_csv(*readings))
    daemon.start(at("17:59"), live_site(limits={"max_daily_cycles": 1}))
    assert known(daemon)["discharged_mwh"] == {"BESS1": 0}
    assert real_time_bids(daemon, "18:00")["mw"].tolist() == [50]
    [alert] = daemon.alerts("bad-reading")
    assert f"to 0 MWh at {format_utc(readings[-30][0])}" in alert


@pytest.mark.parametrize(("first", "then", "believed"), [(0, 90, 90), (90, 40, 40), (90, 0, 90)])
def test_a_jump_that_lasts_is_believed_unless_to_zero(live_site, daemon, first, then, believed):
    inbox = daemon.path / "site/inbox"
    put(inbox / "soc/a.csv", soc_csv((at("17:50"), first)))
    daemon.start(at("17:50"), live_site())
    for minute in range(51, 59):
        put(inbox / f"soc/{minute}.csv", soc_csv((at(f"17:{minute}"), then)))
        daemon.poll(at(f"17:{minute}"))
    daemon.poll(at("17:59"))
    assert known(daemon)["soc_mwh"] == {"BESS1": believed}
    assert known(daemon)["discharged_mwh"] == {"BESS1": 0}
    assert daemon.alerts("bad-reading")


@given(st.lists(st.integers(0, 100), min_size=1, max_size=8), st.integers(0, 2**16))
def test_noise_changes_the_measured_fall_by_little_however_often_it_is_read(turns, seed):
    path = np.interp(np.arange(0, len(turns), 0.01), range(len(turns)), np.array(turns) // 5 * 5)
    true_fall = np.maximum(-np.diff(path), 0).sum()
    noisy = path + np.random.default_rng(seed).uniform(-0.4, 0.4, len(path))
    assert total_fall(noisy.tolist(), 1) == pytest.approx(true_fall, abs=0.8 * len(turns))


@pytest.mark.parametrize("bad", ["1.001", "-0.1", "n/a", ""])
def test_the_good_rows_of_a_file_of_readings_are_taken(live_site, daemon, bad):
    rows = zip(("17:50", "17:52", "17:54"), ("0.99", bad, "0.98"), strict=True)
    text = "time_utc,soc\n" + "".join(f"{format_utc(at(t))},{soc}\n" for t, soc in rows)
    put(daemon.path / "site/inbox/soc/a.csv", text)
    daemon.start(at("17:55"), live_site())
    assert daemon.query("SELECT soc_mwh FROM soc_readings") == [(99,), (98,)]
    assert "line 3" in daemon.alerts("bad-reading")[0]
    assert not daemon.alerts("bad-file")


def test_each_storage_is_projected_from_its_own_reading(live_site, daemon):
    inbox, storages = daemon.path / "site/inbox", [BATTERY, BATTERY | {"name": "BESS2"}]
    sales = awards_csv(("energy", 18, [18]))
    put(inbox / "awards/a.csv", sales)
    put(inbox / "awards/b.csv", sales.replace("BESS1", "BESS2"))
    daemon.start(at("17:59"), live_site(storage=storages))
    rows = f"{format_utc(at('18:03'))},BESS1,80\n{format_utc(at('18:27'))},BESS2,60\n"
    daemon.poll(at("18:14"))
    put(inbox / "soc/a.csv", "time_utc,resource,soc_mwh\n" + rows)
    daemon.poll(at("18:29"))
    assert known(daemon)["soc_mwh"] == pytest.approx({"BESS1": 80 - 9, "BESS2": 60 - 1})


@pytest.mark.parametrize("fallback", [{}, {"fallback_strategy": "top-bottom"}])
def test_a_fallback_sells_only_what_the_reserves_leave(live_site, daemon, fallback):
    code, inbox = "def real_time(self, context):\n    1 / 0", daemon.path / "site/inbox"
    put(inbox / "awards/a.csv", awards_csv(("ecrs", 25, [18]), ("energy", 20, [18])))
    put(inbox / "soc/a.csv", soc_csv((at("17:58"), 30)))
    daemon.start(at("17:59"), live_site(code, with_ecrs_prices(), fallback, market=ONE_HOUR_ECRS))
    spare_mw = (30 - 25 / 0.9) * 0.9 * 4
    assert real_time_bids(daemon, "18:00")["mw"].tolist() == pytest.approx([spare_mw], abs=0.11)


def test_the_default_fallback_opens_no_position(live_site, daemon):
    daemon.start(at("09:30", "2024-03-06"), live_site("def day_ahead(self, context):\n    1 / 0"))
    assert daemon.day_ahead()[0][:2] == ("written", "safe-bid")
    assert daemon.query("SELECT bids FROM cycles WHERE stage = 'day-ahead'") == [("[]",)]
