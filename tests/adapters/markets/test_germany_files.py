"""The files that a German site submits and gets back, through the commands and the daemon."""

import json

import pandas as pd
import pytest

from germany_support import (
    AUTUMN,
    DAY,
    FIRST_QUARTERED,
    ONE_DAY,
    SPRING,
    german_prices,
    german_site,
    local,
    traded,
)
from voltbid import Bid, Curve, InputError
from voltbid.exchange.award_rows import AwardRow

ZONE_CODE = "10YDE-VE-------2"


def listed(name, mw, price, day=DAY, **changes):
    """One bid, as regelleistung.net lists it after the results."""
    return {
        "market": "CAPACITY",
        "productType": "FCR" if name.startswith("NEGPOS") else "aFRR",
        "deliveryDate": str(day),
        "productName": name,
        "status": "ACCEPTED" if mw else "REJECTED",
        "acceptedQuantity": {"quantity": mw, "measureUnit": "MAW"},
        "prices": [{"amount": price, "measureUnit": "MAW"}],
        "tag": "BESS1",
    } | changes


@pytest.mark.parametrize(("day", "hours"), [(DAY, 4), (SPRING, 3), (AUTUMN, 5)])
@pytest.mark.parametrize(("stage", "product"), [("fcr", "fcr"), ("afrr", "afrr_down")])
def test_each_step_is_a_bid_in_whole_mw(market_for, admit, day, hours, stage, product):
    market = market_for({"name": "germany", "connecting_zone": ZONE_CODE})
    gate = market.clock.auction_gate(stage, day)
    first, curve = market.clock.periods(gate)[0], Curve.from_blocks(sell=[(5, 2), (12.5, 3.9)])
    assert first[1] - first[0] == 3600 * hours
    files = market.bid_files(gate, admit(market, gate, [Bid("BESS1", product, *first, curve)]))
    bids, per = json.loads(files["capacity-bids.json"]), hours if stage == "fcr" else 1
    steps = [(bid["offeredQuantity"]["quantity"], bid["prices"][0]["amount"]) for bid in bids]
    assert steps == [(2, 5 * per), (3, 12.5 * per)]
    names = ("FCR", "NEGPOS_00_04") if stage == "fcr" else ("aFRR", "NEG_00_04")
    for bid in bids:
        assert (bid["productType"], bid["productName"], bid["deliveryDate"]) == (*names, str(day))
        assert bid["connectingZone"]["zone"] == ZONE_CODE
        assert bid["offeredQuantity"]["measureUnit"] == bid["prices"][0]["measureUnit"] == "MAW"
        energy = [(p["amount"], p["measureUnit"], p["paymentDirection"]) for p in bid["prices"][1:]]
        assert energy == [(50, "MWH", "GRID_TO_PROVIDER")] * (stage == "afrr")
    assert not market.caveats(gate)


def test_fcr_is_cut_to_the_energy_that_could_be_prequalified(market_for, admit):
    battery = {"power_mw": 10, "energy_mwh": 5, "charge_efficiency": 1, "discharge_efficiency": 1}
    market = market_for("germany", storage=[battery | {"name": "B"}])
    gate = market.clock.auction_gate("fcr", DAY)
    [bid] = admit(market, gate, [Bid("B", "fcr", *market.clock.periods(gate)[0], Curve.fixed(8))])
    assert bid.curve.mw[-1] == 5


def test_listed_bids_are_read_with_their_own_prices(market_for, tmp_path):
    bids = [listed("POS_04_08", 2, 7.5), listed("POS_04_08", 0, 30), listed("NEGPOS_00_04", 3, 40)]
    (path := tmp_path / "bids.json").write_text(json.dumps(bids))
    market = market_for("germany")
    midnight = market.clock.day_start(DAY)
    four, eight = midnight + 4 * 3600, midnight + 8 * 3600
    assert [AwardRow("", *row[1:]) for row in market.award_rows(path, DAY) if row.mw] == [
        AwardRow("", four, eight, "BESS1", "afrr_up", 2, 7.5),
        AwardRow("", midnight, four, "BESS1", "fcr", 3, None),
    ]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"status": "OFFERED"}, "no result"),
        ({"acceptedQuantity": None}, "no acceptedQuantity"),
        ({"prices": []}, "paid as bid"),
        ({"tag": "other"}, "its tag is 'other'"),
        ({"productName": "POS_03_07"}, "not a four-hour block"),
        ({"market": "ENERGY"}, "energy bids alone"),
    ],
)
def test_a_listing_that_is_no_result_is_refused(market_for, tmp_path, changes, message):
    (path := tmp_path / "bids.json").write_text(json.dumps([listed("POS_04_08", 2, 7, **changes)]))
    with pytest.raises(InputError, match=message):
        list(market_for("germany").award_rows(path, DAY))


def test_a_list_that_fills_a_page_is_not_taken_for_the_whole(market_for, tmp_path):
    market, path = market_for("germany"), tmp_path / "bids.json"
    prices = [{"amount": 7, "measureUnit": "MAW"}, {"amount": 300, "measureUnit": "MWH"}]
    won = listed("POS_04_08", 2, 7, prices=prices)
    energy = listed("POS_017", 0, 0, market="ENERGY", status="OFFERED")
    path.write_text(json.dumps([won] + [energy] * 192))
    assert [(each.mw, each.price) for each in market.read_awards(path, DAY).entries] == [(2, 7)]
    path.write_text(json.dumps([won] + [energy] * 99))
    with pytest.raises(InputError, match=r"exactly 100 bids.*market=CAPACITY.*limit=2000"):
        market.read_awards(path, DAY)
    path.write_text(json.dumps([won] + [listed("NEG_04_08", 0, 9)] * 99))
    with pytest.warns(UserWarning, match="exactly 100 bids"):
        market.read_awards(path, DAY)


def test_an_afrr_award_obliges_an_energy_bid_for_each_quarter_hour(cli, tmp_path):
    site = german_site(tmp_path, german_prices(AUTUMN), market={"afrr_down_energy_price": -20})
    bids = [listed("POS_00_04", 2, 5, AUTUMN), listed("POS_00_04", 1, 9, AUTUMN)]
    bids.append(listed("NEG_20_24", 4, 3, AUTUMN))
    (awards := tmp_path / "afrr.json").write_text(json.dumps(bids))
    assert cli("plan", site, "--day", AUTUMN, "--awards", awards, "--out", tmp_path / "out")[0] == 0
    written = json.loads((tmp_path / "out/afrr-energy-bids.json").read_text())
    assert {bid["productName"]: bid["offeredQuantity"]["quantity"] for bid in written} == {
        f"POS_{n:03}": 3 for n in range(1, 21)
    } | {f"NEG_{n:03}": 4 for n in range(85, 101)}
    prices = [written[n]["prices"][0] for n in (0, -1)]
    assert [(each["amount"], each["paymentDirection"]) for each in prices] == [
        (300, "GRID_TO_PROVIDER"),
        (20, "PROVIDER_TO_GRID"),
    ]


def test_real_awards_bind_the_next_auctions_bids(cli, tmp_path):
    site, folder = german_site(tmp_path), tmp_path / "awards"
    folder.mkdir()
    (folder / "fcr.json").write_text(json.dumps([listed("NEGPOS_16_20", 0, 5)]))
    (folder / "afrr.json").write_text(json.dumps([listed("POS_16_20", 7, 5)]))
    arguments = ("--day", DAY, "--awards", folder, "--soc", 0.5, "--out", tmp_path / "out")
    assert cli("bid", site, *arguments)[0] == 0
    bids = pd.read_csv(tmp_path / "out/bids.csv", index_col=0, parse_dates=True)
    assert bids["mw"].between_time("14:00", "17:45").max() == 3


def test_init_gives_a_site_that_bids_at_every_gate(cli, tmp_path):
    assert cli("init", tmp_path, "--market", "germany", "--synthetic")[0] == 0
    for stage, name in (("afrr", "capacity-bids.json"), ("ida3", "curve-order-BESS1.json")):
        arguments = (
            "--stage",
            stage,
            "--set",
            "forecast.name=recent-days",
            "--out",
            tmp_path / stage,
        )
        assert cli("bid", tmp_path / "site.toml", "--day", DAY, *arguments)[0] == 0
        assert json.loads((tmp_path / stage / name).read_text())


@pytest.mark.parametrize("change", [SPRING, FIRST_QUARTERED, AUTUMN])
def test_a_replay_equals_the_backtest(cli, tmp_path, change):
    site, out = german_site(tmp_path, german_prices(change + ONE_DAY)), tmp_path / "out"
    period = change - ONE_DAY, change
    assert cli("daemon", site, "--out", out, "--replay", "{}..{}".format(*period))[0] == 0
    run = traded(site, *period)
    for (day, stage), files in run.files.items():
        for name, content in files.items():
            assert (out / f"site/{day}/{stage}/{name}").read_bytes() == content
    replayed = pd.concat(pd.read_csv(out / f"site/{day}/ledger.csv") for day in period)
    for column in ("profit", "soc_mwh", "reserve_revenue"):
        assert replayed[column].tolist() == pytest.approx(run.ledger[column].tolist(), abs=1e-7)
    obliged = json.loads((out / f"site/{change}/plan/afrr-energy-bids.json").read_text())
    assert obliged


def trades(auction, hour, minutes, side, mw, price):
    start = local(DAY, hour)
    period = {"deliveryStart": start, "deliveryEnd": start + pd.Timedelta(minutes=minutes)}
    trade = {key: at.isoformat() for key, at in period.items()}
    trade |= {"side": side, "volume": mw, "price": price}
    return json.dumps([{"auctionId": auction, "trades": [trade]}])


def test_a_real_day_is_settled_from_a_file_for_each_auction(cli, tmp_path):
    site, folder = german_site(tmp_path), tmp_path / "awards"
    folder.mkdir()
    (folder / "a.json").write_text(json.dumps([listed("POS_16_20", 2, 5)]))
    (folder / "b.json").write_text(trades("CWE_QH_DA_1", 8, 15, "Sell", 8, 100))
    (folder / "c.json").write_text(trades("SIDC_IDA2", 8, 15, "Buy", 4, 70))
    arguments = ("--day", DAY, "--awards", folder, "--soc", 0.5, "--out", tmp_path / "out")
    assert cli("settle", site, *arguments)[0] == 0
    totals = pd.read_csv(tmp_path / "out/ledger.csv").sum(numeric_only=True)
    flows = ["cash:afrr reserves", "cash:day-ahead energy", "cash:ida2 energy"]
    assert totals[flows].tolist() == pytest.approx([2 * 5 * 4, 8 * 100 / 4, -4 * 70 / 4])


def test_trades_that_name_no_auction_are_refused(market_for, tmp_path):
    (path := tmp_path / "trades.json").write_text(trades(None, 8, 15, "Sell", 8, 100))
    with pytest.raises(InputError, match="does not name one auction"):
        market_for("germany").award_rows(path, DAY)
