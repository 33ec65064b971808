"""Slips in the files of one day: awards and meter readings."""

import json
from datetime import UTC, date, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from price_files import text, write
from support import BATTERY, market_until, write_site
from voltbid import InputError, Site, follow, format_utc
from voltbid.desk import open_market
from voltbid.exchange.feasibility import check_deliverable
from voltbid.exchange.meter_files import read_meter
from voltbid.plugins.registry import Registry
from voltbid.tables.findings import findings_to

DAY = date(2024, 3, 7)
MIDNIGHT = 1_709_791_200
HEADER = "interval_start_utc,interval_end_utc,resource,product,mw"


def market_of(name="ercot", **tables):
    return open_market(
        Site(**{"market": {"name": name}, "storage": [BATTERY]} | tables), Registry()
    )


def hour(number, hours=1):
    return ",".join(format_utc(MIDNIGHT + 3600 * each) for each in (number, number + hours))


@pytest.fixture
def found():
    findings = []
    with findings_to(findings.append):
        yield findings


@pytest.fixture
def awards(tmp_path):
    def read(*lines, header=HEADER, **tables):
        return market_of(**tables).read_awards(
            write(tmp_path, text(header, lines), "awards.csv"), DAY
        )

    return read


def test_an_award_beyond_the_owners_limits_is_a_fact(awards, found):
    limits = {"max_discharge_mw": 10}
    assert awards(f"{hour(3)},BESS1,energy,50", limits=limits).mw_of("BESS1")[3] == 50
    assert [(each.check, each.place[-6:]) for each in found] == [("beyond-limits", "line 2")]
    awards(f"{hour(3)},BESS1,energy,50", limits=limits, checks={"silence": ["beyond-limits"]})
    assert len(found) == 1
    with pytest.raises(InputError, match="beyond what BESS1 can give"):
        awards(f"{hour(3)},BESS1,energy,51", limits=limits)


def test_other_resources_are_left_out_with_a_note(awards, found):
    other = f"{hour(3)},COAL1,a product of its own,900"
    assert list(awards(other, f"{hour(3)},bess1,energy,5").mw) == [("BESS1", "energy")]
    assert [(each.check, "COAL1" in each.problem) for each in found] == [("other-resources", True)]
    with pytest.raises(InputError, match=r"no resource 'COAL1', and no award here is the site's"):
        awards(other)
    assert not awards(other, checks={"silence": ["other-resources"]}).entries


@pytest.mark.parametrize("purchase", ["49.5,Buy", "49.5,b", "-49.5,BUY"])
def test_a_side_column_signs_the_energy(awards, purchase):
    lines = (f"{hour(1)},BESS1,energy,{purchase}", f"{hour(2)},BESS1,energy,50,Sell")
    read = awards(*lines, f"{hour(3)},BESS1,rrs,5,Up", header=f"{HEADER},Side")
    assert (read.mw_of("BESS1")[1:3].tolist(), read.mw_of("BESS1", "rrs")[3]) == ([-49.5, 50], 5)


@pytest.mark.parametrize("cells", ["-5,Sell", "5,Long", "5,"])
def test_an_unclear_side_is_refused(awards, cells):
    lines = (f"{hour(1)},BESS1,energy,1,Buy", f"{hour(2)},BESS1,energy,{cells}")
    with pytest.raises(InputError, match=r"line 3.*in column side"):
        awards(*lines, header=f"{HEADER},side")


def test_a_placeholder_for_an_awards_price_is_refused(awards):
    rows = f"{hour(1)},BESS1,energy,0,9999", f"{hour(2)},BESS1,energy,1,-9999"
    with pytest.raises(InputError, match=r"line 3: the price -9999 .*\[placeholder\]"):
        awards(*rows, header=f"{HEADER},price")


def test_a_column_in_another_unit_is_refused(awards):
    with pytest.raises(InputError, match="is not in MW"):
        awards(f"{hour(1)},BESS1,energy,1", header=f"{HEADER} (kW)")
    with pytest.raises(InputError, match="is not in MW"):
        awards(f"{hour(1)},BESS1,energy,1 MWh")


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (f"{hour(3)},2", r"line 5 and .*line 26: .* appears twice, with mw 1 and 2"),
        (f"{hour(3, 2)},2", r"line 26 and .*line 5: rows of 120 and 60 minutes overlap"),
        (f"{hour(3, 0)},1", "line 26 does not end after it starts"),
        (f"{hour(3)},80", "line 26: 80 MW is far outside"),
    ],
)
def test_a_meters_wrong_row_is_named(tmp_path, extra, message):
    market, lines = market_of(), [*(f"{hour(n)},1" for n in range(24)), extra]
    path = write(tmp_path, text("interval_start_utc,interval_end_utc,mw", lines))
    with pytest.raises(InputError, match=message):
        read_meter(path, market.site, market.clock.real_time_intervals(DAY))


def test_nord_pools_numbered_and_preliminary_results(tmp_path, found):
    def read(status):
        start, end = hour(3).split(",")
        trade = {
            "DeliveryStart": start,
            "DeliveryEnd": end,
            "Volume": 5,
            "Side": 1,
            "Status": status,
        }
        orders = [{"Portfolio": name, "Trades": [trade]} for name in ("Ours", "Theirs")]
        market = market_of(market={"name": "nordpool", "portfolio": "Ours"})
        found.clear()
        awarded = market.read_awards(write(tmp_path, json.dumps(orders)), DAY)
        return awarded.mw_of("BESS1").max(), [each.check for each in found]

    assert read(2) == (5, ["other-resources"])
    assert read(1) == read("PreliminaryResults") == (5, ["preliminary", "other-resources"])
    with pytest.raises(InputError, match="status 0"):
        read(0)


def test_a_plan_says_what_cannot_be_delivered(cli, tmp_path):
    battery = BATTERY | {"power_mw": 10, "energy_mwh": 20}
    site = write_site(tmp_path, market_until(DAY, 2), storage=[battery])
    path = write(tmp_path, text(HEADER, [f"{hour(14, 6)},BESS1,energy,10"]), "awards.csv")
    code, _, err = cli(
        "plan", site, "--day", DAY, "--awards", path, "--soc", 0.2, "--out", tmp_path
    )
    assert code == 0
    assert "60 MWh are sold for BESS1, and from a charge of 4 MWh only 18 can be delivered" in err


@settings(max_examples=12)
@given(first=st.integers(0, 18), hours=st.integers(3, 5), mw=st.sampled_from([-50, 50]))
def test_awards_that_cannot_be_delivered_are_found(awards, found, first, hours, mw):
    found.clear()
    awarded = awards(f"{hour(first, hours)},BESS1,energy,{mw}")
    check_deliverable(market_of().site, awarded, "awards.csv", {"BESS1": 50})
    assert [each.check for each in found] == ["undeliverable"]


@settings(max_examples=25)
@given(
    separator=st.sampled_from(";\t|"),
    mark=st.sampled_from(".,"),
    title=st.sampled_from(["", "Export of 8 March\n\n"]),
    style=st.sampled_from(["%FT%TZ", "%d.%m.%Y %R", "%m/%d/%Y %I:%M %p", "%d %b %Y %R"]),
    case=st.sampled_from([str, str.upper, str.lower]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_however_awards_and_readings_were_saved(
    tmp_path, separator, mark, title, style, case, line_end
):
    market, mw = market_of(), [-12.5, 0.25, 9.75] * 8
    times = [datetime.fromtimestamp(MIDNIGHT + 3600 * n, UTC).strftime(style) for n in range(25)]
    rows = [HEADER.split(",")]
    rows += [
        [*times[n : n + 2], "BESS1", "energy", str(mw[n]).replace(".", mark)] for n in range(24)
    ]
    content = case(title + "".join(separator.join(row) + "\n" for row in rows))
    path = write(tmp_path, content.replace("\n", line_end))
    assert market.read_awards(path, DAY).mw_of("BESS1").tolist() == mw
    hours = market.clock.day_ahead_intervals(DAY)
    assert read_meter(path, market.site, hours)["BESS1"].tolist() == mw


@settings(max_examples=12)
@given(first=st.integers(0, 8), gap=st.integers(2, 8), soc=st.floats(0, 10))
def test_a_meters_slips_are_found(tmp_path, awards, first, gap, soc):
    market, wanted = market_of(), np.zeros(24)
    wanted[first : first + 2], wanted[first + gap : first + gap + 2] = -50, 50
    mw = follow(market.site.storage[0], soc, wanted, 1).mw
    awarded = awards(*(f"{hour(n)},BESS1,energy,{each}" for n, each in enumerate(mw)))

    def checks(readings):
        lines = (f"{hour(n)},{each}" for n, each in enumerate(readings))
        path = write(tmp_path, text("interval_start_utc,interval_end_utc,mw", lines))
        with findings_to((found := []).append):
            read_meter(path, market.site, market.clock.real_time_intervals(DAY), awarded)
            check_deliverable(market.site, awarded, "awards.csv", {"BESS1": soc})
        return [each.check for each in found]

    assert checks(mw) == checks(0.6 * mw) == []
    assert checks(-mw) == ["meter-sign"]
    assert checks(mw / 4) == checks(np.abs(mw)) == ["meter-energy"]
    assert checks(np.where(np.arange(24) > first + gap, 50, mw)) == ["meter-energy"]
