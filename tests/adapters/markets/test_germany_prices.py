"""Germany's price files. The workbooks are invented, in the layout of regelleistung.net's."""

import numpy as np
import pytest

from germany_support import (
    AUTUMN,
    BATTERY,
    DAY,
    ONE_DAY,
    SPRING,
    ZONE,
    german_prices,
    german_site,
    local,
    traded,
)
from price_files import workbook
from voltbid import Desk, InputError

BLOCKS = [f"{hour:02}_{hour + 4:02}" for hour in range(0, 24, 4)]
FCR_PRICE = "GERMANY_SETTLEMENTCAPACITY_PRICE_[EUR/MW]"


def fcr_rows(day):
    """Each block clears at 60 times its number, and a second tender at 999."""
    header = ["DATE_FROM", "DATE_TO", "PRODUCT_TYPE", "TENDER_NUMBER", "PRODUCTNAME"]
    header += ["CROSSBORDER_SETTLEMENTCAPACITY_PRICE_[EUR/MW]", "GERMANY_DEMAND_[MW]", FCR_PRICE]
    dates = [day, day]
    rows = [[*dates, "FCR", 1, f"NEGPOS_{b}", 7, 570, 60 * n] for n, b in enumerate(BLOCKS, 1)]
    return [header, *rows, [*dates, "FCR", 2, "NEGPOS_00_04", "-", 5, 999]]


def afrr_rows(day, unit="(EUR/MW)/h", kinds=("MIN", "AVERAGE", "MARGINAL")):
    prices = [f"{area}_{k}_CAPACITY_PRICE_[{unit}]" for area in ("TOTAL", "GERMANY") for k in kinds]
    dates = [day, day]
    rows = [
        [*dates, "aFRR", f"{side}_{block}", *[7] * len(kinds), *(1, base, 2 * base)[: len(kinds)]]
        for side, base in (("POS", 60), ("NEG", 120))
        for block in BLOCKS
    ]
    return [["DATE_FROM", "DATE_TO", "TYPE_OF_RESERVES", "PRODUCT", *prices], *rows]


def desk_with(folder, day, **rows_by_file):
    (folder / "results").mkdir()
    for name, rows in rows_by_file.items():
        (folder / "results" / f"{name}.xlsx").write_bytes(workbook(**{"001": rows}))
    prices = {"day_ahead_prices": german_prices(day)["day_ahead_prices"]}
    data = {"day_ahead_prices": "day_ahead_prices.csv", "reserve_prices": "results"}
    return Desk.open(german_site(folder, prices, data=data))


def hourly(desk, series, day):
    hours = desk.market.clock.day_ahead_intervals(day).with_step(3600)
    return desk.history[series].published_on(hours).tolist()


@pytest.mark.parametrize(("day", "first_hours"), [(DAY, 4), (SPRING, 3), (AUTUMN, 5)])
def test_workbooks_give_german_prices_per_hour(tmp_path, day, first_hours):
    desk = desk_with(tmp_path, day, fcr=fcr_rows(day), afrr=afrr_rows(day))
    later = np.repeat([30, 45, 60, 75, 90], 4).tolist()
    assert hourly(desk, "reserve:fcr", day) == [60 / first_hours] * first_hours + later
    for series, price in (("reserve:afrr_up", 120), ("average:afrr_up", 60)):
        assert hourly(desk, series, day) == [price] * (first_hours + 20)
        assert set(hourly(desk, series.replace("up", "down"), day)) == {2 * price}


def test_older_afrr_workbooks_are_priced_per_block(tmp_path):
    desk = desk_with(tmp_path, DAY, afrr=afrr_rows(DAY, unit="EUR/MW"))
    assert set(hourly(desk, "reserve:afrr_up", DAY)) == {30}


def test_a_workbook_may_mix_numbers_with_dashes_and_decimal_commas(tmp_path):
    rows = fcr_rows(DAY)
    rows[1][-1], rows[2][-1], rows[3][-1] = "50,4", "-", 10.4
    prices = hourly(desk_with(tmp_path, DAY, fcr=rows), "reserve:fcr", DAY)
    np.testing.assert_allclose(prices[::4], [12.6, np.nan, 2.6, 60, 75, 90])


def test_daily_workbooks_are_joined_and_an_empty_one_is_passed_over(tmp_path):
    files = {"a": fcr_rows(DAY - ONE_DAY), "b": fcr_rows(DAY), "c": fcr_rows(DAY)[:1]}
    desk = desk_with(tmp_path, DAY, **files, d=afrr_rows(DAY - ONE_DAY), e=afrr_rows(DAY))
    for series in ("reserve:fcr", "reserve:afrr_down"):
        assert hourly(desk, series, DAY - ONE_DAY) == hourly(desk, series, DAY)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (afrr_rows(DAY, kinds=("MIN", "AVERAGE")), "no German marginal price"),
        ([row[:-1] for row in fcr_rows(DAY)], "no German capacity price"),
        (
            [["mFRR" if c == "aFRR" else c for c in row] for row in afrr_rows(DAY)],
            "another reserve",
        ),
        ([["POS_001" if c == "POS_00_04" else c for c in r] for r in afrr_rows(DAY)], "four-hour"),
    ],
)
def test_the_wrong_download_is_named(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        desk_with(tmp_path, DAY, wrong=rows)


@pytest.mark.parametrize(
    ("stage", "series", "known_at"),
    [
        ("fcr", "reserve:fcr", -15.5),
        ("afrr", "reserve:afrr_up", -14.5),
        ("afrr", "average:afrr_down", -14.5),
        ("day-ahead", "day_ahead", -11 - 5 / 60),
        ("ida1", "intraday:ida1", -9 + 1 / 3),
        ("ida2", "intraday:ida2", -2 + 1 / 3),
        ("ida3", "intraday:ida3", 10 + 1 / 3),
    ],
)
def test_each_result_is_known_from_its_own_time(tmp_path, stage, series, known_at):
    desk, at = Desk.open(german_site(tmp_path)), round(local(DAY, known_at).timestamp())
    intervals = desk.market.clock.auction_gate(stage, DAY).intervals
    assert np.isnan(desk.history.as_of(at - 1)[series].published_on(intervals)).all()
    assert not np.isnan(desk.history.as_of(at)[series].published_on(intervals)).any()


def test_fcr_prices_per_block_are_refused_until_the_column_says_so(tmp_path):
    prices = german_prices()
    right = hourly(Desk.open(german_site(tmp_path, prices)), "reserve:fcr", DAY)
    prices["reserve_prices"]["fcr"] *= 4
    with pytest.raises(InputError, match=r"4-hour block.*fcr_per_block"):
        Desk.open(german_site(tmp_path, prices))
    insisting = Desk.open(german_site(tmp_path, prices, checks={"silence": ["scale"]}))
    assert hourly(insisting, "reserve:fcr", DAY) == [4 * price for price in right]
    prices["reserve_prices"] = prices["reserve_prices"].rename(columns={"fcr": "fcr_per_block"})
    assert hourly(Desk.open(german_site(tmp_path, prices)), "reserve:fcr", DAY) == right


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({"afrr_up_marginal": None}, "needs its marginal price"),
        ({"afrr_up_marginal": "afrr_up"}, "needs its marginal price"),
        ({"afrr_up_marginal": "afrr_up_average", "afrr_up_average": "afrr_up_marginal"}, "swapped"),
    ],
)
def test_afrr_prices_need_their_marginal_column(tmp_path, names, message):
    prices = german_prices()
    renamed = prices["reserve_prices"].rename(columns=names)
    prices["reserve_prices"] = renamed[[name for name in renamed if name]]
    with pytest.raises(InputError, match=message):
        Desk.open(german_site(tmp_path, prices))


def test_a_battery_below_the_minimum_is_told_and_trades_energy(tmp_path):
    site = german_site(tmp_path, storage=[BATTERY | {"power_mw": 0.8, "energy_mwh": 1.6}])
    assert any("below the 1 MW minimum" in text for text in Desk.open(site).warnings)
    ledger = traded(site, DAY).ledger
    assert ledger["dispatch_mw"].any()
    assert not ledger["reserve_revenue"].any()


def test_an_intraday_auction_that_lacks_one_price_counts_as_cancelled(tmp_path):
    prices = german_prices()
    prices["intraday_prices"].loc[local(DAY, 17), "ida1"] = np.nan
    site = german_site(tmp_path, prices)
    assert np.isnan(hourly(Desk.open(site), "intraday:ida1", DAY)).all()
    run = traded(site, DAY)
    assert any(any(bid.curve.mw) for bid in run.cycles[DAY, "ida1"].bids)
    assert not run.ledger["cash:ida1 energy"].any()


def test_day_ahead_prices_may_turn_from_hours_to_quarter_hours_in_one_file(tmp_path):
    prices = german_prices()
    whole = traded(german_site(tmp_path, prices), DAY).ledger
    starts = prices["day_ahead_prices"].index.tz_convert(ZONE)
    prices["day_ahead_prices"] = prices["day_ahead_prices"][
        (starts.month > 9) | (starts.minute == 0)
    ]
    assert traded(german_site(tmp_path, prices), DAY).ledger.equals(whole)
