"""A day is complete or it is unsettled, and it keeps the settings that it had."""

import pandas as pd
import pytest

import germany_support as german
from daemon_support import DAY, DAY_AHEAD_DUE, at, awards_csv, meter_csv, order, prices, put
from support import BATTERY
from voltbid import format_utc
from voltbid.daemon.state.upkeep import back_up
from voltbid.output import csv_bytes

RESULTS, AFTER = at("14:00", "2024-03-06"), at("03:00", "2024-03-08")
ENERGY = ("energy", -10, [0]), ("energy", 20, [18])
METERED = meter_csv(DAY, {0: -10, 18: 20})
# Every award is paid 30, and the wear is 10.
PROFIT = 10 * 30 - 20 * 10
WITH_RESERVES = """
def day_ahead(self, context):
    yield from context.bids("BESS1", [-10] + [0] * 17 + [20] + [0] * 5)
    yield from context.bids("BESS1", [0] * 10 + [5] + [0] * 13, "rrs")
    yield from context.bids("BESS1", [voltbid.Curve.from_blocks(sell=[(999, 5)])] * 24, "ecrs")
"""
NO_AWARDS = f"<AwardSet><tradingDate>{DAY}</tradingDate></AwardSet>"
IN_GERMANY = """
import voltbid
class Own(voltbid.Strategy):
    def bid(self, context):
        offers = {"fcr": ("fcr", 2), "day-ahead": ("energy", 0.1)}
        product, mw = offers.get(context.gate.stage, (0, 0))
        return context.bids("BESS1", [mw] * len(context.periods), product) if mw else []
"""


def send(daemon, name, text, now=None):
    put(daemon.path / "site/inbox" / name, text)
    daemon.poll(now or daemon.now + 10)


def profit(daemon, day=DAY):
    return dict(daemon.query("SELECT day, profit FROM settlements")).get(day)


def with_reserves():
    files = prices()
    reserves = files["day-ahead"].abs().assign(ecrs=1.0).rename(columns={"price": "rrs"})
    return files | {"reserves": reserves}


@pytest.fixture
def settled(daemon, live_site):
    def make(**tables):
        daemon.watch(DAY_AHEAD_DUE, site := live_site(**tables))
        send(daemon, "awards/a.csv", awards_csv(*ENERGY), RESULTS)
        send(daemon, "meter/m.csv", METERED, AFTER)
        assert profit(daemon) == PROFIT
        return site

    return make


@pytest.mark.parametrize("first", ["energy", "reserves", "an empty set"])
def test_half_of_the_results_settle_nothing(daemon, live_site, first):
    halves = {"energy": awards_csv(*ENERGY), "reserves": awards_csv(("rrs", 5, [10]))}
    daemon.start(DAY_AHEAD_DUE, live_site(WITH_RESERVES, with_reserves()))
    name = f"awards/{first}.csv" if first in halves else "awards/set.xml"
    send(daemon, name, halves.pop(first, NO_AWARDS), RESULTS)
    send(daemon, "meter/m.csv", METERED, AFTER)
    assert profit(daemon) is None
    assert ("unsettled", DAY) in daemon.open_alerts()
    for kind, text in halves.items():
        send(daemon, f"awards/{kind}.csv", text)
    assert profit(daemon) == PROFIT + 5 * 30
    assert "unsettled" not in dict(daemon.open_alerts())


def test_an_empty_set_of_reserves_does_not_answer_for_energy(daemon, live_site):
    daemon.start(DAY_AHEAD_DUE, live_site())
    send(daemon, "awards/1.xml", NO_AWARDS, RESULTS)
    send(daemon, "meter/m.csv", meter_csv(DAY, {}), AFTER)
    assert profit(daemon) is None
    send(daemon, "awards/2.xml", NO_AWARDS)
    assert profit(daemon) == 0


def test_a_day_whose_meter_never_comes_is_an_alert(daemon, live_site):
    daemon.start(DAY_AHEAD_DUE, live_site())
    send(daemon, "awards/a.csv", awards_csv(*ENERGY), AFTER)
    assert ("unsettled", DAY) not in daemon.open_alerts()
    daemon.poll(at("03:00", "2024-03-15"))
    assert any(f"{DAY} cannot be settled. Its meter" in each for each in daemon.alerts("unsettled"))


@pytest.mark.parametrize("lacking", ["day-ahead", "a block"])
def test_a_german_day_waits_for_every_auction_and_block(daemon, tmp_path, lacking):
    def moment(hour):
        return int(german.local(german.DAY, hour).timestamp())

    def rows(product, mw, blocks, price):
        spans = (f"{format_utc(moment(4 * n))},{format_utc(moment(4 * n + 4))}" for n in blocks)
        lines = "".join(f"{span},BESS1,{product},{mw},{price}\n" for span in spans)
        return f"interval_start_utc,interval_end_utc,resource,product,mw,price\n{lines}"

    put(tmp_path / "own.py", IN_GERMANY)
    tables = {
        "daemon": {"mode": "live", "quiet_s": 0},
        "strategy": {"name": "own", "file": "own.py"},
    }
    daemon.start(
        moment(-16.4), german.german_site(tmp_path, german.german_prices(days=8), **tables)
    )
    daemon.poll(moment(-12.1))
    files = {"day-ahead": rows("energy", 0.1, range(6), 50), "a block": rows("fcr", 2, [5], 10)}
    late = files.pop(lacking)
    for name, text in (files | {"first page": rows("fcr", 2, range(5), 10)}).items():
        send(daemon, f"awards/{name}.csv", text, moment(-10))
    span = f"{format_utc(moment(0))},{format_utc(moment(24))}"
    send(daemon, "meter/m.csv", f"interval_start_utc,interval_end_utc,mw\n{span},0.1\n", moment(27))
    send(daemon, "soc/a.csv", f"time_utc,soc\n{format_utc(moment(240))},0.5\n", moment(240))
    daemon.poll(moment(241))
    assert profit(daemon, str(german.DAY)) is None
    assert ("unsettled", str(german.DAY)) in daemon.open_alerts()
    send(daemon, "awards/late.csv", late)
    assert profit(daemon, str(german.DAY)) == pytest.approx(24 * (2 * 10 + 0.1 * (50 - 10)))


def test_a_restored_backup_cannot_know_that_nothing_was_bid(daemon, live_site, tmp_path):
    daemon.start(DAY_AHEAD_DUE - 600, site := live_site())
    back_up(daemon.path, tmp_path / "copy", daemon.now)
    daemon.poll(DAY_AHEAD_DUE)
    daemon.path = tmp_path / "copy"
    daemon.start(DAY_AHEAD_DUE + 3600, site)
    order(daemon, "resume")
    send(daemon, "meter/m.csv", METERED, AFTER)
    assert profit(daemon) is None
    assert "Bids of which there is no record may stand" in daemon.alerts("unsettled")[0]
    send(daemon, "awards/a.csv", awards_csv(*ENERGY))
    assert profit(daemon) == PROFIT


def test_a_removed_days_files_are_refused_and_its_profit_stays(daemon, settled):
    settled(daemon={"keep_days": 8}, files=prices(days_on=9))
    daemon.poll(at("12:00", "2024-03-20"))
    assert not (daemon.path / "site" / DAY).exists()
    send(daemon, "meter/m.csv", METERED)
    send(daemon, "awards/a.csv", awards_csv(ENERGY[0]))
    assert ["removed under keep_days" in each for each in daemon.alerts("bad-file")] == [True] * 2
    month = METERED + meter_csv("2024-03-08", {}).partition("\n")[2]
    send(daemon, "meter/m.csv", month)
    assert (daemon.path / "site/2024-03-08/meter/m.csv").exists()
    assert (profit(daemon), (daemon.path / "site" / DAY).exists()) == (PROFIT, False)


@pytest.mark.parametrize(
    "edit",
    [
        {
            "storage": [BATTERY | {"wear_cost": 25}],
            "fee": [{"name": "a", "direction": "import", "per_mwh": 12}],
        },
        {"storage": [BATTERY, BATTERY | {"name": "BESS2"}]},
        {"storage": [BATTERY | {"power_mw": 5}]},
        {"market": {"name": "ercot", "real_time_minutes": 5}},
    ],
)
def test_a_correction_settles_a_day_under_the_settings_that_it_had(
    daemon, live_site, settled, edit
):
    site = settled()
    send(daemon, "meter/m.csv", meter_csv(DAY, {0: -10, 18: 20, 12: -4}))
    before = profit(daemon)
    daemon.watch(at("12:00", "2024-03-10"), live_site(**edit))
    assert profit(daemon) == before
    corrected = prices()["real-time"].copy()
    corrected.loc[format_utc(at("12:00"))] += 0.01
    put(site.with_name("real-time.csv"), csv_bytes(corrected))
    daemon.poll(daemon.now + 10)
    assert profit(daemon) == pytest.approx(before - 0.01)
    assert daemon.query("SELECT cause FROM settlement_revisions WHERE day = ?", DAY) == [
        ("",),
        ("the readings in m.csv",),
        ("a change of real_time",),
    ]


def test_an_order_settles_a_day_under_todays_settings(daemon, live_site, settled, cli):
    settled()
    live_site(storage=[BATTERY | {"wear_cost": 25}])
    daemon.tend(AFTER + 60)
    assert order(daemon, "resettle", day="2024-03-08")["state"] == "refused"
    number = order(daemon, "resettle", day=DAY)["id"]
    live_site()
    daemon.tend(AFTER + 120)
    send(daemon, "meter/again.csv", METERED)
    assert profit(daemon) == PROFIT - 20 * 15
    assert pd.read_csv(daemon.path / f"site/{DAY}/ledger.1.csv")["profit"].sum() == PROFIT
    shown = cli("explain", "site", "--day", DAY, "--out", daemon.path)[1]
    assert f"Revision 2 has a profit of -200, after order {number} by Ann." in shown


def test_a_day_that_is_settled_again_in_longer_intervals_keeps_no_shorter_rows(
    daemon, live_site, settled
):
    settled(market={"name": "ercot", "real_time_minutes": 5})
    daemon.watch(AFTER + 60, live_site(market={"name": "ercot", "real_time_minutes": 15}))
    order(daemon, "resettle", day=DAY)
    assert daemon.query("SELECT count(*), total(json_extract(row, '$.profit')) FROM ledger") == [
        (96, pytest.approx(PROFIT))
    ]
