"""Live days under ERCOT's co-optimised rules, and through Germany's six auctions."""

from datetime import date

import pandas as pd
import pytest

import germany_support as german
from co_optimised_support import files_until, write_co_optimised
from daemon_support import Receiver, at, awards_csv, order, put, soc_csv, written
from voltbid import format_utc
from voltbid.daemon.web.api import Api

DAY, EVE = "2026-03-06", "2026-03-05"
LIVE = {"mode": "live", "quiet_s": 0}

NOTHING = "interval_start_utc,interval_end_utc,resource,product,mw\n"
FIXED_OFFERS = """
import voltbid
class Own(voltbid.Strategy):
    def bid(self, context):
        product, mw = {{"fcr": ("fcr", {}), "afrr": ("afrr_up", 7)}}.get(context.gate.stage, (0, 0))
        return context.bids("BESS1", [mw] * len(context.periods), product) if mw else []
"""
OWN = {"name": "own", "file": "own.py"}


def test_a_co_optimised_day_from_its_bids_to_its_settlement(daemon, tmp_path):
    files, inbox = files_until(date(2026, 3, 7), days=16), daemon.path / "site/inbox"
    tables = {
        "strategy": {"name": "stacked", "model": "markov"},
        "forecast": {"name": "recent-days"},
    }
    with Receiver() as receiver:
        settings = LIVE | {"delivery": {"name": "http", "url": receiver.url}}
        daemon.start(
            at("09:31", EVE), write_co_optimised(tmp_path, files, daemon=settings, **tables)
        )
        daemon.poll(at("09:32", EVE))
        plans = sorted((daemon.path / f"site/{DAY}/plan").glob("operating-plan*.xml"))
        assert len(plans) == 7

        put(inbox / "awards/a.csv", awards_csv(("ecrs", 10, [18]), day=DAY))
        put(inbox / f"awards/no-more-energy-or-reserves-{DAY}.csv", NOTHING)
        put(inbox / "soc/a.csv", soc_csv((at("17:50", DAY), 80)))
        daemon.poll(at("17:59", DAY))
        offers = written(daemon, "real-time/20260307T0000Z", DAY)
        assert {"energy", "regulation_up"} <= {p.removeprefix("linked:") for p in offers["product"]}
        assert b"ASOffer" in receiver.file("real-time-reserves.xml", "real-time")

        order(daemon, "outage", resource="BESS1", end="2026-03-10T00:00")
        assert not written(daemon, "real-time/20260307T0000Z.2", DAY)["mw"].any()
        assert [">OUT<" in plan.read_text() for plan in plans].count(True) == 4

        starts = range(at("00:00", DAY), at("00:00", "2026-03-07"), 300)
        rows = "".join(f"{format_utc(start)},0\n" for start in starts)
        put(inbox / "meter/a.csv", "interval_start_utc,mw\n" + rows)
        daemon.poll(at("01:04", "2026-03-07"))
        assert "leaves out reserve imbalance" in daemon.alerts("settled-in-part")[0]
        rows = "".join(f"{format_utc(start)},0,0,0\n" for start in starts)
        put(inbox / "meter/a.csv", "interval_start_utc,mw,set_point_mw,ecrs\n" + rows)
        daemon.poll(at("01:05", "2026-03-07"))
    bought_back = files["now"]["ecrs"][format_utc(at("18:00", DAY)) :][:12].mean()
    assert daemon.query("SELECT profit FROM settlements") == [
        (pytest.approx(10 * (30 - bought_back)),)
    ]
    assert daemon.query("SELECT DISTINCT strategy FROM cycles WHERE bids NOT NULL") == [
        ("stacked",)
    ]
    assert not daemon.alerts("job-failed")


def berlin(hour):
    """An hour of the day before delivery."""
    return int(german.local(german.DAY - german.ONE_DAY, hour).timestamp())


def no_awards(auction, product):
    span = ",".join(f"{german.local(german.DAY, hour):%FT%TZ}" for hour in (0, 4))
    header = "interval_start_utc,interval_end_utc,auction,resource,product,mw"
    return f"{header}\n{span},{auction},BESS1,{product},0\n"


def offered_mw(daemon, folder):
    return sum(written(daemon, folder, str(german.DAY))["mw"])


@pytest.mark.parametrize("is_late", [False, True])
def test_an_auction_waits_for_the_results_before_it(daemon, tmp_path, is_late):
    prices = german.german_prices()
    prices["reserve_prices"]["fcr"] *= 20
    site = german.german_site(tmp_path, prices, daemon=LIVE, checks={"silence": ["scale"]})
    daemon.start(berlin(7.5), site)
    assert offered_mw(daemon, "fcr") > 0
    daemon.poll(berlin(8.6))
    assert daemon.query("SELECT stage FROM cycles WHERE stage != 'real-time'") == [("fcr",)]
    if is_late:
        daemon.poll(berlin(8.85))
        assert daemon.query("SELECT status FROM cycles WHERE stage = 'afrr'") == [("written",)]
    put(daemon.path / "site/inbox/awards/fcr.csv", no_awards("fcr", "fcr"))
    daemon.poll(daemon.now + 10)
    assert offered_mw(daemon, "afrr.2" if is_late else "afrr") >= 10


def test_a_german_day_is_delivered_shown_and_settled_live(daemon, tmp_path, cli):
    """The awards are those that a replay of the same day cleared."""
    site, day = german.german_site(tmp_path, daemon=LIVE), german.DAY
    cli("daemon", site, "--out", tmp_path / "replay", "--replay", f"{day}..{day}")
    replayed = tmp_path / f"replay/site/{day}"
    awards, ledger = (pd.read_csv(replayed / name) for name in ("plan/awards.csv", "ledger.csv"))
    inbox = daemon.path / "site/inbox"
    daemon.start(berlin(7), site)
    clock = daemon.fleet.runner_of("site").market.clock
    for auction in clock.auctions:
        daemon.poll(clock.auction_gate(auction, day).at - 300)
        own = awards[awards["auction"] == auction]
        text = own.to_csv(index=False) if len(own) else no_awards(auction, "energy")
        put(inbox / f"awards/{auction}.csv", text)
        daemon.poll(clock.results_time(day, auction) + 60)
    meter = ledger[["interval_start_utc", "dispatch_mw"]].rename(columns={"dispatch_mw": "mw"})
    put(inbox / "meter/a.csv", meter.to_csv(index=False))
    daemon.poll(berlin(49))

    outcomes = daemon.query("SELECT stage, status, cause FROM cycles WHERE day = ?", str(day))
    outcomes = [each for each in outcomes if each[0] != "real-time"]
    assert sorted(outcomes) == sorted((name, "written", None) for name in clock.auctions)
    settled = pd.read_csv(daemon.path / f"site/{day}/ledger.csv")
    for column in ("day_ahead_mw", "day_ahead_revenue"):
        assert settled[column].tolist() == pytest.approx(ledger[column].tolist())
    assert settled["reserve_revenue"].sum() > 0
    assert not daemon.alerts("job-failed") + daemon.alerts("award-mismatch")
    api = Api(daemon.fleet, lambda: daemon.now)
    for gate in api.site({"site": "site", "day": str(day)})["gates"]:
        query = {"site": "site", "stage": gate["stage"], "start": str(gate["period_start"])}
        assert all(bid["reasons"] for bid in api.bids(query)["bids"])


def test_the_safe_bid_holds_no_charge_for_reserves_that_are_only_money(daemon, tmp_path):
    code = "import voltbid\nclass Own(voltbid.Strategy):\n    def real_time(self, context): 1 / 0"
    inbox, files = daemon.path / "site/inbox", files_until(date(2026, 3, 7), days=10)
    put(tmp_path / "own.py", code)
    put(inbox / "awards/a.csv", awards_csv(("energy", 40, [18]), ("non_spin", 50, [22]), day=DAY))
    put(inbox / "soc/a.csv", soc_csv((at("17:50", DAY), 90)))
    daemon.start(at("17:59", DAY), write_co_optimised(tmp_path, files, daemon=LIVE, strategy=OWN))
    bids = written(daemon, "real-time/20260307T0000Z", DAY)
    assert daemon.query("SELECT strategy FROM cycles") == [("safe-bid",)]
    assert bids.loc[bids["product"] == "energy", "mw"].max() == 40


@pytest.mark.parametrize(
    ("fcr_mw", "arrivals", "left_open"),
    [
        (2, {8.6: "fcr", 9.6: "afrr"}, []),
        (2, {8.6: "first", 9.6: "second"}, []),
        (2, {8.6: "results", 9.6: "results"}, ["afrr"]),
        (2, {8.6: "results", 8.7: "copy"}, ["afrr"]),
        (0, {8.6: None, 9.6: "results"}, ["fcr"]),
    ],
)
def test_results_without_awards_close_the_right_auction(
    daemon, tmp_path, fcr_mw, arrivals, left_open
):
    put(tmp_path / "own.py", FIXED_OFFERS.format(fcr_mw))
    prices = german.german_prices(days=10)
    daemon.start(berlin(7.6), german.german_site(tmp_path, prices, daemon=LIVE, strategy=OWN))
    for hour, name in arrivals.items():
        if name:
            put(daemon.path / f"site/inbox/awards/{name}-{german.DAY}.csv", NOTHING)
        daemon.poll(berlin(hour))
    assert [name for name, day in daemon.position().open_bids if day == german.DAY] == left_open


def test_a_correction_on_paper_keeps_the_cost_of_restoring_trades(daemon, tmp_path):
    prices, settings = german.german_prices(days=10), {"daemon": {"quiet_s": 0}, "strategy": OWN}
    del prices["intraday_prices"]
    put(tmp_path / "own.py", FIXED_OFFERS.format(0))
    daemon.start(berlin(7.6), german.german_site(tmp_path, prices, **settings))
    for hour in (8.6, 9.6, 11.6, 13, 48.1):
        daemon.poll(berlin(hour))
    before = pd.read_csv(ledger := daemon.path / f"site/{german.DAY}/ledger.csv")
    prices["day_ahead_prices"].loc[german.local(german.DAY, 1)] += 0.01
    german.german_site(tmp_path, prices, **settings)
    daemon.poll(berlin(48.2))
    assert before["restoring_mw"].any()
    assert daemon.alerts("resettled")
    assert pd.read_csv(ledger)["profit"].sum() == pytest.approx(before["profit"].sum(), abs=0.1)


def test_a_live_site_is_told_of_the_trade_that_restores_its_charge(daemon, tmp_path):
    put(tmp_path / "own.py", FIXED_OFFERS.format(0))
    span = ",".join(f"{german.local(german.DAY, hour):%FT%TZ}" for hour in (16, 20))
    awards = f"{NOTHING.rstrip()},price\n{span},BESS1,afrr_up,7,9\n"
    put(daemon.path / "site/inbox/awards/a.csv", awards)
    put(daemon.path / "site/inbox/soc/a.csv", soc_csv((berlin(38), 2)))
    prices = german.german_prices(days=10)
    daemon.start(berlin(38), german.german_site(tmp_path, prices, daemon=LIVE, strategy=OWN))
    assert "buy" in daemon.alerts("restoring-trade")[0]
    put(daemon.path / "site/inbox/soc/b.csv", soc_csv((berlin(39.9), 18)))
    daemon.poll(berlin(39.9))
    assert "restoring-trade" not in dict(daemon.open_alerts())
