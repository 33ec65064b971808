"""What months without an operator need: sites apart, stored alerts and fits, backups, retention."""

import json
import shutil
import sqlite3
from contextlib import closing
from datetime import date

import pytest

from daemon_support import DAY, DAY_AHEAD_DUE, at, awards_csv, order, put, soc_csv, wait_for
from support import market_until
from voltbid import InputError
from voltbid.daemon.monitoring import alerting


@pytest.mark.parametrize(
    "spoil",
    [
        lambda text: text.replace("power_mw", "power_wm"),
        lambda text: text + "[unclosed",
        lambda text: text.replace("day-ahead.csv", "gone.csv"),
    ],
)
def test_a_bad_site_alerts_while_the_good_one_bids(daemon, live_site, webhook, spoil):
    hooked = {"alerts": [{"name": "webhook", "url": webhook.url}]}
    good, bad = (live_site(folder=name, name=name, daemon=hooked) for name in ("good", "bad"))
    put(daemon.path / "bad/inbox/soc/a.csv", soc_csv((DAY_AHEAD_DUE, 50)))
    bad.write_text(spoil(whole := bad.read_text()))
    daemon.watch(DAY_AHEAD_DUE, bad, good)
    assert daemon.day_ahead("good") == [("written", "own", None)]
    [alert] = wait_for(lambda: [each for each in webhook.received if each["kind"] == "site-down"])
    assert "The site is not bidding." in alert["text"]
    assert not daemon.status()["is_healthy"]
    bad.write_text(whole)
    daemon.tend(DAY_AHEAD_DUE + 10)
    assert daemon.day_ahead("bad") == [("written", "own", None)]
    assert "site-down" not in dict(daemon.open_alerts())


def test_an_alert_outlasts_a_long_outage_and_a_restart(daemon, live_site, webhook, monkeypatch):
    monkeypatch.setattr(alerting, "RETRY_PAUSES_S", (0.01,))
    site = live_site(daemon={"alerts": [{"name": "webhook", "url": webhook.url}]})
    webhook.codes += [503] * 100_000
    daemon.start(at("03:05"), site)
    wait_for(lambda: len(webhook.codes) < 99_980)
    daemon.start(at("03:12"), site)
    assert any("have not reached Webhook 1" in each for each in daemon.status()["problems"])
    webhook.codes.clear()
    wait_for(lambda: not daemon.status()["sites"][0]["queued"])
    raised = daemon.query("SELECT kind, subject FROM alerts")
    assert sorted((each["kind"], each["subject"]) for each in webhook.received) == sorted(raised)
    assert ("old-soc", "BESS1") in raised


def test_a_strategy_fits_before_its_first_gate_and_not_at_every_poll(daemon, live_site):
    code = """
    fits = 0
    def fit_ahead(self, history):
        self.fits += 1
        self.known_until = history["real_time"].end
    def real_time(self, context):
        context.memory["seen"] = [self.fits, self.known_until]
    """
    daemon.start(at("03:05"), live_site(code))
    daemon.poll(at("03:06"))
    daemon.poll(at("03:14"))
    assert daemon.memory() == {"seen": [1, at("03:00")]}


def test_status_counts_fallbacks_apart_and_shows_spike_exposure(daemon, live_site, cli):
    put(daemon.path / "site/inbox/awards/a.csv", awards_csv(("energy", 20, [18])))
    put(daemon.path / "site/inbox/soc/a.csv", soc_csv((at("17:58"), 0)))
    code = "def real_time(self, context):\n    1 / 0"
    daemon.start(at("17:59"), live_site(code, limits={"max_stress_loss": 1000}))
    [site] = json.loads(cli("status", "--json", "--out", daemon.path)[1])["sites"]
    counts = site["stages"]["real-time"]["cycles"]
    assert (counts["written"], counts["fallback"]) == (0, 1)
    # An empty battery buys all of its sale back, at 5,000 less the 30 that it got.
    loss = site["figures"]["stress_loss"]
    assert loss == pytest.approx(20 * 4970, rel=0.01)
    assert f"{loss:,.0f} of 1,000 USD" in cli("status", "--out", daemon.path)[1]
    assert ("over-exposed", "") in daemon.open_alerts()


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_backup_from_before_a_pause_starts_paused(daemon, live_site, cli, tmp_path, by_hand):
    daemon.start(DAY_AHEAD_DUE, site := live_site())
    files, copy = daemon.files(), tmp_path / "copy"
    if by_hand:
        with (
            closing(sqlite3.connect(daemon.path / "voltbid.db")) as source,
            closing(sqlite3.connect(copy)) as target,
        ):
            source.backup(target)
    else:
        assert cli("backup", copy, "--out", daemon.path)[0] == 0
        assert "exists already" in cli("backup", copy, "--out", daemon.path)[2]
    order(daemon, "pause")
    daemon.stop()
    if not by_hand:
        shutil.rmtree(daemon.path)
    copy.rename(daemon.path / "voltbid.db" if by_hand else daemon.path)

    daemon.start(DAY_AHEAD_DUE + 840, site)
    bid_files = [
        {n: c for n, c in each.items() if "/plan/" not in n} for each in (files, daemon.files())
    ]
    assert bid_files[0] == bid_files[1]
    assert ("restored", "") in daemon.open_alerts()
    order(daemon, "resume")
    daemon.start(DAY_AHEAD_DUE + 850, site)
    assert sum("/plan/" not in name for name in daemon.files()) > len(bid_files[0])
    assert "restored" not in dict(daemon.open_alerts())


@pytest.mark.parametrize("keep_days", [None, 8])
def test_old_days_go_only_if_asked_and_their_profit_stays(daemon, make_site, keep_days):
    settings = {"keep_days": keep_days} if keep_days else {}
    site = make_site(market_until(date(2024, 3, 20), days=30), daemon=settings)
    daemon.start(DAY_AHEAD_DUE, site)
    daemon.poll(at("01:30", "2024-03-08"))
    [(profit,)] = daemon.query("SELECT profit FROM settlements WHERE day = ?", DAY)
    daemon.start(at("09:30", "2024-03-16"), site)
    for sql in ("cycles WHERE day = ?", "awards WHERE day = ?"):
        assert bool(daemon.query(f"SELECT 1 FROM {sql}", DAY)) == (not keep_days)
    assert (daemon.path / "site" / DAY).exists() == (not keep_days)
    assert (daemon.path / "site/2024-03-08").exists()
    daemon.start(daemon.now + 3600, site)
    assert daemon.query("SELECT profit FROM settlements WHERE day = ?", DAY) == [(profit,)]
    assert profit != 0
    assert not daemon.alerts("job-failed") + daemon.alerts("resettled")


def test_two_sites_cannot_share_an_inbox_by_another_path(daemon, live_site):
    one = live_site(folder="one", name="one", daemon={"inbox": "in"})
    two = live_site(folder="two", name="two", daemon={"inbox": "../one/in"})
    with pytest.raises(InputError, match="both have the inbox"):
        daemon.start(DAY_AHEAD_DUE, one, two)
