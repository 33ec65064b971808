"""What the market holds, against markets that keep whatever is not replaced."""

import json
import sqlite3
from datetime import date
from email.utils import formatdate
from time import time

import pytest
from lxml import etree

import germany_support as german
from co_optimised_support import files_until, write_co_optimised
from daemon_support import Receiver, at, awards_csv, order, put
from mock_markets import MockErcot, MockGermany
from support import BATTERY
from voltbid import Bid, Curve, Desk, VoltbidError
from voltbid.daemon.state.database import open_for_daemon, sqlite_warning
from voltbid.daemon.state.standing import StandingRecords

DAY, EVE = date(2026, 1, 15), "2026-01-14"
DUE, GATE = at("09:31", EVE), at("10:00", EVE)
# Like most strategies, it leaves out the hours in which the battery is out.
OFFERING = """
import voltbid
class Own(voltbid.Strategy):
    def bid(self, context):
        offers = {"day-ahead": [("energy", 8), ("rrs", 5)], "fcr": [("fcr", 2)]}
        left = context.availability(self.site.storage[0])
        return [
            bid
            for product, mw in offers.get(context.gate.stage, ())
            for bid in context.bids(
                "BESS1", [voltbid.Curve.from_blocks(sell=[(1, mw)])] * len(context.periods), product
            )
            if left.at(context.intervals.position_of(bid.start)).discharge_mw
        ]
"""
OWN = {"name": "own", "file": "own.py"}
HELD = {"approval": True, "if_unanswered": "withhold"}
WHOLE_DAY = {"resource": "BESS1", "start": "2026-01-15T00:00", "end": "2026-01-16T00:00"}
GERMAN_DAY = {"resource": "BESS1", "start": "2025-10-15T00:00", "end": "2025-10-16T00:00"}


def live(server, daemon=(), **delivery):
    delivery = {"name": "http", "url": server.url, **delivery}
    return {"mode": "live", "quiet_s": 0, "delivery": delivery, **dict(daemon)}


@pytest.fixture
def texan(tmp_path):
    def make(*settings, tables=(), **delivery):
        put(tmp_path / "own.py", OFFERING)
        tables = {"market": {"name": "ercot"}, "strategy": OWN, **dict(tables)}
        files = files_until(date(2026, 1, 17), days=8)
        return write_co_optimised(tmp_path, files, daemon=live(*settings, **delivery), **tables)

    return make


@pytest.fixture
def in_germany(tmp_path):
    def make(*settings):
        put(tmp_path / "own.py", OFFERING)
        prices = german.german_prices(days=8)
        return german.german_site(tmp_path, prices, daemon=live(*settings), strategy=OWN)

    return make


@pytest.fixture
def ercot():
    with MockErcot() as market:
        yield market


@pytest.fixture
def germany():
    with MockGermany() as market:
        yield market


@pytest.fixture
def receiver():
    with Receiver() as server:
        yield server


def berlin(hour):
    return int(german.local(german.DAY - german.ONE_DAY, hour).timestamp())


def offered_hours(market, product, stage="day-ahead"):
    held = (place for place, points in market.held.items() if any(mw for _, mw in points))
    starts = (start for day, *kind, start in held if kind == [stage, product])
    return sorted(round((start - min(p[3] for p in market.held)) / 3600) for start in starts)


def standing(daemon):
    return StandingRecords(daemon.fleet.services.store, "site").of("day-ahead", at("00:00", DAY))


def products(daemon):
    return {
        bid.product for bid in daemon.position().open_bids["day-ahead", DAY] if bid.curve.mw[-1]
    }


def states(daemon, stage="day-ahead"):
    return [s for (s,) in daemon.query("SELECT state FROM deliveries WHERE stage = ?", stage)]


@pytest.mark.parametrize(("first", "end"), [(12, 20), (0, 24)])
def test_a_revision_replaces_or_cancels_every_earlier_offer(daemon, texan, ercot, first, end):
    daemon.start(DUE, texan(ercot))
    assert offered_hours(ercot, "energy") == offered_hours(ercot, "rrs") == [*range(24)]
    span = {"start": f"{DAY}T{first:02}:00", "end": f"2026-01-{15 + end // 24}T{end % 24:02}:00"}
    order(daemon, "outage", **WHOLE_DAY | span)
    left = [*range(first), *range(end, 24)]
    assert offered_hours(ercot, "energy") == offered_hours(ercot, "rrs") == left
    assert (len(standing(daemon).trading), standing(daemon).is_certain) == (2 * len(left), True)
    assert ercot.plans[DAY].count("OUT") == end - first
    assert "stranded-bids" not in dict(daemon.open_alerts())


def test_a_cancellation_names_ercots_hours_and_fits_its_message(texan, ercot, real_data):
    market, day = Desk.open(texan(ercot)).market, date(2026, 11, 1)
    gate = market.clock.day_ahead_gate(day)
    dropped = [Bid("BESS1", "rrs", *p, Curve.fixed(1)) for p in market.clock.periods(gate)[:4]]
    kept = [dropped[0]._replace(product="ecrs")]
    request = market.cancel_files(gate, dropped, kept)["cancel-reserves.xml"]
    ids = [each.text for each in etree.fromstring(request)]
    assert ids == [f"QSE.20261101.ASO.BESS1.REGUP-RRS-ONNS.{hour}" for hour in ("02", "2R", "03")]
    message = etree.fromstring(
        '<RequestMessage xmlns="http://www.ercot.com/schema/2007-06/nodal/ews/message"><Header>'
        "<Verb>cancel</Verb><Noun>BidSet</Noun><ReplayDetection><Nonce>a</Nonce><Created>b"
        "</Created></ReplayDetection><Revision>1</Revision><Source>QSE</Source></Header>"
        "</RequestMessage>"
    )
    message.append(etree.fromstring(request))
    etree.XMLSchema(file=real_data / "ercot-schema/Message.xsd").assertValid(message)


def test_a_plants_dropped_hour_is_cancelled(tmp_path):
    files = files_until(date(2026, 1, 17), days=3)
    files["sun"] = files["day-ahead"].clip(0, 20)
    plant = {"name": "SUN", "power_mw": 20, "output": "sun.csv"}
    market = Desk.open(write_co_optimised(tmp_path, files, renewable=[plant])).market
    gate = market.clock.day_ahead_gate(DAY)
    bid = Bid("SUN", "energy", *market.clock.periods(gate)[12], Curve.fixed(10))
    files = market.cancel_files(gate, [bid], [bid._replace(curve=Curve.fixed(0))])
    assert [each.text for each in etree.fromstring(files["cancel-energy.xml"])] == [
        "QSE.20260115.TPO.SUN.13"
    ]


def test_the_plan_goes_before_the_bids_and_standing_offers_follow_the_awards(daemon, texan, ercot):
    daemon.start(DUE, texan(ercot))
    assert ercot.log[:3] == [
        ("plan", "operating-plan.xml"),
        ("day-ahead", "day-ahead-energy.xml"),
        ("day-ahead", "reserve-offers.xml"),
    ]
    assert len(ercot.plans) == 7
    awards = awards_csv(("energy", 8, [18]), ("rrs", 5, [10, 11]), day=str(DAY))
    put(daemon.path / "site/inbox/awards/a.csv", awards)
    ercot.log.clear()
    daemon.poll(at("13:40", EVE))
    assert [name for _, name in ercot.log[:3]] == [
        "operating-plan.xml",
        "standing-energy.xml",
        "standing-reserves.xml",
    ]
    assert offered_hours(ercot, "rrs", "dispatch") == [10, 11]
    ercot.log.clear()
    daemon.start(at("13:41", EVE), texan(ercot))
    assert not ercot.log


def test_a_late_plan_does_not_overwrite_a_real_time_bid(daemon, texan, ercot):
    daemon.start(DUE, texan(ercot))
    put(daemon.path / "site/inbox/awards/a.csv", awards_csv(("energy", 8, [18]), day=str(DAY)))
    ercot.mishaps += ["down"] * 99
    daemon.poll(at("17:30", DAY))
    order(daemon, "override", start=f"{DAY}T18:00", end=f"{DAY}T19:00", mw=3)
    ercot.mishaps.clear()
    for moment in ("17:59", "17:59:10"):
        daemon.poll(at(moment, DAY))
    assert ("plan", "standing-energy.xml") in ercot.log
    assert [mw for _, mw in ercot.held[DAY, "dispatch", "energy", at("18:00", DAY)]] == [3]


def test_the_energy_bids_that_an_afrr_award_obliges_are_sent(daemon, in_germany, germany):
    daemon.start(berlin(9.6), in_germany(germany))
    span = ",".join(f"{german.local(german.DAY, hour):%FT%TZ}" for hour in (4, 8))
    header = "interval_start_utc,interval_end_utc,resource,product,mw,price"
    put(daemon.path / "site/inbox/awards/afrr.csv", f"{header}\n{span},BESS1,afrr_up,3,9\n")
    daemon.poll(berlin(9.7))
    assert [bid["productName"] for bid in germany.plans[german.DAY]] == [
        f"POS_{number:03}" for number in range(17, 33)
    ]


def test_a_file_that_is_not_posted_does_not_stand(daemon, texan, receiver):
    daemon.start(DUE, texan(receiver, file="*energy.xml"))
    assert (states(daemon), products(daemon)) == (["partial"], {"energy"})
    assert any("leaves out reserve-offers.xml" in each for each in daemon.alerts("rejected-bid"))
    assert ("rejected-bid", f"plan {DAY}") in daemon.open_alerts()


def test_bids_csv_alone_carries_every_bid_but_no_plan(daemon, texan, receiver):
    daemon.start(DUE, texan(receiver, file="bids.csv"))
    assert (states(daemon), products(daemon)) == (["accepted"], {"energy", "rrs"})
    assert set(states(daemon, "plan")) == {"partial"}
    assert "leaves out operating-plan.xml" in daemon.alerts("rejected-bid")[0]


def test_files_are_posted_one_by_one_and_each_has_its_verdict(daemon, texan, receiver):
    receiver.codes += [422, 503, 422, 200]
    daemon.start(DUE, texan(receiver, file="*.xml"))
    assert (states(daemon), products(daemon)) == (["sent"], {"energy", "rrs"})
    daemon.poll(DUE + 10)
    assert (states(daemon), products(daemon)) == (["partial"], {"rrs"})
    sent = [(each["Voltbid-File"], each["Idempotency-Key"]) for each, _ in receiver.posts()]
    assert sent[:2] == sent[2:]
    assert len({key for _, key in sent}) == 2


def test_where_a_revision_is_rejected_in_part_the_earlier_offers_stand(daemon, texan, ercot):
    daemon.start(DUE, texan(ercot))
    ercot.mishaps += ["part"] * 99
    order(daemon, "outage", **WHOLE_DAY)
    ercot.mishaps.clear()
    assert (states(daemon), products(daemon)) == (["accepted", "partial"], {"rrs"})
    assert "Revision 1 stands, with up to 5 MW of rrs." in "".join(daemon.alerts("rejected-bid"))
    assert ("stranded-bids", "BESS1") in daemon.open_alerts()
    order(daemon, "rebid")
    assert offered_hours(ercot, "rrs") == []
    assert not {("stranded-bids", "BESS1"), ("rejected-bid", "day-ahead")} & daemon.open_alerts()
    order(daemon, "rebid", stage="plan")
    assert ercot.plans[DAY] == ["OUT"] * 24
    assert "rejected-bid" not in dict(daemon.open_alerts())


def test_doubt_about_one_revision_outlasts_the_failure_of_the_next(daemon, texan, receiver):
    receiver.usual = None
    daemon.start(DUE, texan(receiver))
    receiver.usual = 503
    order(daemon, "override", stage="day-ahead", start=f"{DAY}T18:00", end=f"{DAY}T19:00", mw=20)
    daemon.poll(GATE + 5)
    assert states(daemon) == ["sent", "undelivered"]
    assert ("unconfirmed-bid", "day-ahead") in daemon.open_alerts()
    assert standing(daemon).describe().startswith("Revision 1 may stand, with up to 8 MW of energy")


@pytest.mark.parametrize(
    ("codes", "state"),
    [((207, 303, 409, 500, 502, 504), "sent"), ((413, 415), "rejected"), ((503,), "undelivered")],
)
def test_each_reply_counts_for_what_it_says(daemon, live_site, receiver, codes, state):
    site = live_site(daemon=live(receiver), market={"name": "ercot"})
    daemon.start(at("09:00", "2024-03-05"), site)
    for day, receiver.usual in enumerate(codes, 5):
        daemon.poll(at("09:31", f"2024-03-{day:02}"))
        daemon.poll(at("10:01", f"2024-03-{day:02}"))
    assert states(daemon) == [state] * len(codes)


@pytest.mark.parametrize("as_date", [False, True])
@pytest.mark.parametrize(("wait_s", "tried_at"), [(115, [0, 120, 240]), (9999, [0, 290])])
def test_a_wait_is_kept_but_for_a_last_try(daemon, texan, receiver, as_date, wait_s, tried_at):
    receiver.usual, tries, site = 429, [], texan(receiver)
    for second in range(0, 300, 10):
        later = formatdate(time() + wait_s, usegmt=True) if as_date else str(wait_s)
        receiver.reply_headers = {"Retry-After": later}
        (daemon.poll if second else lambda now: daemon.start(now, site))(GATE - 300 + second)
        tries += [second] * (len(receiver.posts()) - len(tries))
    assert tries == tried_at + [290] * (290 not in tried_at)


@pytest.mark.parametrize("left_mw", [0, 1.5])
def test_what_an_outage_forbids_is_withdrawn_without_approval(daemon, in_germany, germany, left_mw):
    daemon.start(berlin(7.52), in_germany(germany, HELD))
    order(daemon, "approve")
    assert [points[-1][1] for points in germany.held.values()] == [2] * 6
    order(daemon, "outage", **GERMAN_DAY, power_mw=left_mw)
    assert [points[-1][1] for points in germany.held.values()] == [1] * 6 * bool(left_mw)
    assert daemon.status()["sites"][0]["held"] == []


@pytest.mark.parametrize("is_declined", [False, True])
def test_withholding_a_revision_says_what_still_stands(daemon, in_germany, germany, is_declined):
    daemon.start(berlin(7.52), in_germany(germany, HELD))
    order(daemon, "approve")
    order(daemon, "override", **GERMAN_DAY, stage="fcr", product="fcr", mw=4)
    if is_declined:
        assert "Revision 2" in order(daemon, "decline", revision=1)["outcome"]
        assert daemon.status()["sites"][0]["held"]
        said = order(daemon, "decline", revision=2)["outcome"]
    else:
        daemon.poll(berlin(7.95))
        [said] = daemon.alerts("unanswered")
    assert "withheld" in said
    assert said.endswith("Revision 1 stands, with up to 2 MW of fcr.")


@pytest.mark.parametrize("obstacle", ["pause", "503", "pause and 503"])
def test_approved_bids_are_checked_again_before_they_go(daemon, texan, ercot, obstacle):
    daemon.start(DUE, texan(ercot, HELD))
    ercot.mishaps += ["down"] * 99 * ("503" in obstacle)
    steps = ["pause", "approve"] if obstacle == "pause" else ["approve", "pause"]
    for kind in steps[: 1 if obstacle == "503" else 2]:
        order(daemon, kind)
    order(daemon, "outage", **WHOLE_DAY, power_mw=3)
    assert not ercot.held
    ercot.mishaps.clear()
    order(daemon, "resume")
    daemon.poll(DUE + 10)
    assert max(mw for points in ercot.held.values() for _, mw in points) == 3
    assert [stage for stage, name in ercot.log if "energy" in name] == ["day-ahead"]
    assert bool(list(daemon.path.glob("site/*/day-ahead"))) == (obstacle != "pause")


def test_an_outage_after_the_gate_is_an_alert_until_standing_offers_go(daemon, texan, ercot):
    daemon.start(DUE, texan(ercot))
    daemon.poll(GATE + 60)
    order(daemon, "outage", **WHOLE_DAY)
    assert "of up to 8 MW" in daemon.alerts("stranded-bids")[0]
    ercot.mishaps += ["down"]
    awards = awards_csv(("energy", 0, [0]), ("rrs", 0, [0]), day=str(DAY))
    put(daemon.path / "site/inbox/awards/a.csv", awards)
    daemon.poll(at("13:40", EVE))
    assert ("stranded-bids", "BESS1") in daemon.open_alerts()
    daemon.poll(at("13:41", EVE))
    assert (
        offered_hours(ercot, "energy", "dispatch") == offered_hours(ercot, "rrs", "dispatch") == []
    )
    assert "stranded-bids" not in dict(daemon.open_alerts())


def test_exposure_counts_the_larger_of_two_revisions_that_may_stand(daemon, texan, receiver):
    def exposure():
        daemon.poll(daemon.now + 60)
        return daemon.status()["sites"][0]["figures"]["stress_loss"]

    daemon.start(DUE, texan(receiver, tables={"storage": [BATTERY | {"initial_soc": 0}]}))
    before, receiver.usual = exposure(), 502
    order(daemon, "override", **WHOLE_DAY, stage="day-ahead", mw=0)
    assert exposure() == before
    receiver.usual = 200
    daemon.poll(daemon.now + 10)
    assert exposure() < before
    assert json.loads(receiver.posts()[-1][1])["revision"] == 2


@pytest.mark.parametrize(
    ("version", "is_mended"),
    [((3, 40, 1), 0), ((3, 44, 6), 1), ((3, 45, 9), 0), ((3, 51, 2), 0), ((3, 52, 0), 1)],
)
def test_sqlites_version_is_checked(monkeypatch, tmp_path, version, is_mended):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", version)
    assert (sqlite_warning() is None) == is_mended
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 9))
    with pytest.raises(VoltbidError, match=r"needs 3\.35"):
        open_for_daemon(tmp_path)
