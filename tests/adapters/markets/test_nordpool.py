import json
from datetime import date
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from support import BATTERY, table, write_site
from voltbid import Bid, Curve, Desk, InputError, backtest

SPRING, AUTUMN = date(2024, 3, 31), date(2024, 10, 27)
TRADER = {
    "name": "nordpool",
    "location": "AMP",
    "portfolio": "Ours",
    "auction_listing": "list.json",
}
TWO = [BATTERY, BATTERY | {"name": "BESS2"}]


def contracts(minutes=15, prefix="C"):
    edges = pd.date_range("2024-10-26T22:00Z", "2024-10-27T23:00Z", freq=f"{minutes}min")
    return [
        {"Id": f"{prefix}{n}", "DeliveryStart": a.isoformat(), "DeliveryEnd": b.isoformat()}
        for n, (a, b) in enumerate(pairwise(edges), 1)
    ]


@pytest.fixture
def order_from(tmp_path, market_for, admit):
    def order_from(listing, **rules):
        (tmp_path / "list.json").write_text(json.dumps(listing), "utf-8-sig")
        market = market_for(TRADER | rules)
        gate = market.clock.day_ahead_gate(AUTUMN)
        start, step_s = gate.intervals.start, gate.intervals.step_s
        curve = Curve.from_blocks(buy=[(20, 50)], sell=[(80, 30)])
        bids = admit(market, gate, [Bid("BESS1", "energy", start, start + step_s, curve)])
        assert not market.caveats(gate)
        return json.loads(market.bid_files(gate, bids)["curve-order-BESS1.json"])

    return order_from


@pytest.mark.parametrize(("minutes", "count"), [(15, 100), (30, 50), (60, 25)])
def test_an_order_takes_its_ids_from_the_listing(order_from, minutes, count):
    listed = contracts(15, "C15-") + contracts(30, "C30-") + contracts(60, "C60-")
    order = order_from([{"id": "DA", "contracts": listed[::-1]}], day_ahead_minutes=minutes)
    assert [order[key] for key in ("auctionId", "portfolio", "areaCode")] == ["DA", "Ours", "AMP"]
    ids = [curve["contractId"] for curve in order["curves"]]
    assert ids == [f"C{minutes}-{n + 1}" for n in range(count)]
    first, idle = ([tuple(p.values()) for p in c["curvePoints"]] for c in order["curves"][:2])
    assert first == [(-500, 50), (19.99, 50), (20, 0), (80, 0), (80.01, -30), (4000, -30)]
    assert idle == [(-500, 0), (4000, 0)]


def test_the_site_chooses_among_auctions_and_areas(order_from):
    groups = [{"areaCode": area, "contracts": contracts(15, area)} for area in ("NO1", "AMP")]
    listing = [{"id": "IDA1-27", "contracts": contracts()}, {"id": "DA-27", "contracts": groups}]
    assert order_from(listing, auction="da-")["curves"][0]["contractId"] == "AMP1"
    with pytest.raises(InputError, match=r"several auctions.*DA-27, IDA1-27. Set auction"):
        order_from(listing)


def test_an_order_ends_at_the_listed_limits(order_from):
    limits = [{"currencyCode": "EUR", "minPrice": -700, "maxPrice": 5000}]
    order = order_from({"id": "DA", "contracts": contracts(), "currencies": limits})
    points = [tuple(point.values()) for point in order["curves"][0]["curvePoints"]]
    assert (points[0], points[-1]) == ((-700, 50), (5000, -30))


def test_a_bare_list_of_contracts_needs_the_auctions_id(order_from):
    assert order_from(contracts(), auction="DA-27")["auctionId"] == "DA-27"
    with pytest.raises(InputError, match="set auction under"):
        order_from(contracts())


@pytest.mark.parametrize(
    ("listed", "message"),
    [
        (contracts()[:-1], "no auction with all 100 15-minute contracts of 2024-10-27"),
        (contracts(60), "Set day_ahead_minutes = 60"),
        ([contracts()[0] | {"DeliveryEnd": "2024-10-27T00:15"}], r"contracts\[1\].*UTC or local"),
    ],
    ids=["incomplete", "hourly", "no offset"],
)
def test_a_listing_that_does_not_fit_is_refused(order_from, listed, message):
    with pytest.raises(InputError, match=message):
        order_from({"id": "DA", "contracts": listed})


@pytest.mark.parametrize(
    ("rules", "floors"),
    [
        ({}, [-500, -600]),
        ({"price_floor": -150}, [-150, -150]),
        ({"price_floor": -700, "price_floor_before": {"2026-05-29": -50}}, [-50, -700]),
    ],
)
def test_the_floor_depends_on_the_delivery_day(market_for, rules, floors):
    market = market_for({"name": "nordpool"} | rules)
    gates = [market.clock.day_ahead_gate(date(2026, 5, day)) for day in (28, 29)]
    assert [market.fit(Curve.fixed(1), gate).prices[0] for gate in gates] == floors


def trade(index, volume, side, **more):
    contract = contracts()[index]
    return {"ContractId": contract.pop("Id"), "Volume": volume, "Side": side} | contract | more


@pytest.fixture
def read_trades(tmp_path, market_for):
    def read_trades(content, portfolio="Ours", **tables):
        (tmp_path / "trades.json").write_text(json.dumps(content))
        market = market_for({"name": "nordpool", "portfolio": portfolio}, **tables)
        return market.read_awards(tmp_path / "trades.json", AUTUMN)

    return read_trades


def test_trades_become_awards_with_selling_positive(read_trades):
    trades = [
        trade(0, 10, "Buy", Price=-3.5, Status="Final"),
        trade(1, 20, "Sell", Status="Cancelled"),
        {key[0].lower() + key[1:]: value for key, value in trade(98, -30, "sell").items()},
        trade(99, 40, 1),
    ]
    awards = read_trades({"Trades": trades})
    assert awards.mw_of("BESS1").tolist() == [-10] + [0] * 97 + [30, 40]
    np.testing.assert_equal(awards.prices["energy"][:2], [-3.5, np.nan])
    np.testing.assert_equal(read_trades(trades).mw, awards.mw)


def test_two_orders_that_trade_one_contract_add_up(read_trades):
    orders = [{"orderId": str(mw), "trades": [trade(0, mw, "Buy")]} for mw in (1, 2)]
    assert read_trades(orders).mw_of("BESS1")[0] == -3
    with pytest.raises(InputError, match="already has"):
        read_trades([orders[0]] * 2)


def test_each_portfolio_is_a_resource(read_trades):
    orders = [{"portfolio": p, "trades": [trade(0, mw, "Buy")]} for p, mw in (("A", 1), ("B", 2))]
    awards = read_trades(orders, {"BESS1": "B", "BESS2": "A"}, storage=TWO)
    assert [awards.mw_of(name)[0] for name in ("BESS1", "BESS2")] == [-2, -1]
    with pytest.raises(InputError, match="share a portfolio"):
        read_trades(orders, "A", storage=TWO)


@pytest.mark.parametrize(
    ("order", "message"),
    [
        ({"Portfolio": "Theirs", "Trades": []}, "portfolio 'Theirs'"),
        ({"CurrencyCode": "NOK", "Trades": []}, "is in NOK"),
        ({"Trades": [trade(0, -1, "Buy")]}, r"trades\[1\].*contradicts"),
        ({"Trades": [trade(0, 1, "Both")]}, "Write Buy or Sell"),
        ({"Trades": [trade(0, 1, "Buy", Status="NotAvailable")]}, "status 'NotAvailable'"),
        ({"Trades": [trade(0, "lots", "Buy")]}, r"trades\[1\].volume"),
        ({"Trades": [trade(0, 51, "Buy")]}, "beyond what BESS1 can give"),
        ({"Trades": [trade(0, 1, "Buy")] * 2}, r"trades\[2\]: BESS1 already has"),
    ],
)
def test_wrong_trades_are_refused(read_trades, order, message):
    with pytest.raises(InputError, match=message):
        read_trades([order])


@pytest.mark.parametrize(("day", "count"), [(SPRING, 92), (AUTUMN, 100)])
def test_without_a_listing_bid_writes_placeholders_and_says_so(cli, tmp_path, day, count):
    prices = 50 + 40 * np.sin(np.arange(24 * 12) * np.pi / 12)
    files = {"day-ahead": table(str(day - pd.Timedelta(days=10)), 60, price=prices)}
    site = write_site(tmp_path, files, market={"name": "nordpool"})
    code, _, err = cli("bid", site, "--day", day, "--strategy", "top-bottom", "--out", tmp_path)
    order = json.loads((tmp_path / "curve-order-BESS1.json").read_text())
    ids = {curve["contractId"] for curve in order["curves"]}
    assert (code, len(ids)) == (0, count)
    assert all(each.startswith("PLACEHOLDER") for each in ids)
    assert "cannot be submitted yet" in err
    assert "auction_listing, portfolio, area_code" in err


def test_a_german_clock_change_settles_at_the_published_prices(tmp_path, real_data):
    paths = [real_data / "prices" / f"germany-{name}.csv.gz" for name in ("da", "imbalance")]
    data = {"day_ahead_prices": str(paths[0]), "real_time_prices": str(paths[1])}
    desk = Desk.open(write_site(tmp_path, {}, market={"name": "nordpool"}, data=data))
    run = backtest(desk, AUTUMN, AUTUMN, ["top-bottom"], "recent-days").runs["top-bottom"]
    ledger = run.ledger.set_index("interval_start_utc")
    day_ahead, imbalance = (
        pd.read_csv(path, index_col=0, parse_dates=True).iloc[:, 0].reindex(ledger.index).ffill()
        for path in paths
    )
    mw, awarded = ledger["dispatch_mw"], ledger["day_ahead_mw"]
    expected = (day_ahead * awarded + imbalance * (mw - awarded) - 10 * mw.clip(lower=0)) / 4
    assert (len(ledger), awarded.any()) == (100, True)
    assert ledger["profit"].to_numpy() == pytest.approx(expected.to_numpy())
