import numpy as np
import pytest
from lxml import etree

from support import BATTERY, LONG_DAY, PLAIN_DAY, SHORT_DAY, hourly_awards
from voltbid import Bid, Curve, InputError, InvalidBidError, OperatingPlan


def texts(content, path):
    return [each.text for each in etree.fromstring(content).iterfind(f".//{{*}}{path}")]


def all_day(gate, curve, product="energy", resource="BESS1"):
    starts = gate.intervals.starts.tolist()
    return [Bid(resource, product, start, start + 3600, curve) for start in starts]


@pytest.mark.parametrize(
    ("day", "first_starts", "last_end"),
    [
        (SHORT_DAY, ["00:00:00-06:00", "01:00:00-06:00", "03:00:00-05:00"], "03-11T00:00:00-05:00"),
        (LONG_DAY, ["00:00:00-05:00", "01:00:00-05:00", "01:00:00-06:00"], "11-04T00:00:00-06:00"),
    ],
)
def test_times_carry_their_offsets(market_for, admit, day, first_starts, last_end):
    market = market_for("ercot")
    gate = market.clock.day_ahead_gate(day)
    files = market.bid_files(gate, admit(market, gate, all_day(gate, Curve.fixed(-5))))
    (content,) = files.values()
    starts, ends = (texts(content, f"EnergyOfferCurve/{{*}}{t}") for t in ("startTime", "endTime"))
    assert starts[:3] == [f"{day}T{start}" for start in first_starts]
    assert ends == [*starts[1:], f"2024-{last_end}"]
    assert texts(content, "expirationTime") == [f"{day}T23:59:59{last_end[-6:]}"]


def test_a_quarter_hours_bid_is_written_for_its_whole_hour(market_for, admit):
    market = market_for({"name": "ercot", "real_time_bid_minutes": 15})
    gate = list(market.clock.real_time_gates(LONG_DAY))[10]
    bid = Bid("BESS1", "energy", *gate.intervals.bounds, Curve.fixed(5))
    content = market.bid_files(gate, admit(market, gate, [bid]))["real-time-energy.xml"]
    assert texts(content, "startTime") == ["2024-11-03T01:00:00-06:00"] * 2
    assert texts(content, "endTime") == ["2024-11-03T02:00:00-06:00"] * 2


def test_an_empty_offer_is_never_written(market_for, admit):
    market = market_for("ercot")
    gate = market.clock.day_ahead_gate(PLAIN_DAY)
    assert market.bid_files(gate, admit(market, gate, all_day(gate, Curve.fixed(0), "rrs"))) == {}


def test_upward_reserves_share_five_blocks_and_keep_their_mw(market_for, admit):
    market = market_for("ercot")
    gate = market.clock.day_ahead_gate(PLAIN_DAY)
    bids = [
        all_day(gate, Curve.from_blocks(sell=blocks), product)[0]
        for product, blocks in {
            "regulation_up": [(1, 1), (3, 1), (20, 2), (50, 3)],
            "rrs": [(0, 4), (9, 5)],
        }.items()
    ]
    content = market.bid_files(gate, admit(market, gate, bids))["reserve-offers.xml"]
    assert texts(content, "xvalue") == ["2.0", "2.0", "3.0", "4.0", "5.0"]
    assert texts(content, "REGUP") == ["2.00", "20.00", "50.00"]
    assert texts(content, "RRSPF") == ["0.00", "9.00"]
    with pytest.raises(InvalidBidError, match="5 blocks"):
        market.bid_files(gate, bids)


@pytest.mark.parametrize("rule", [{"day_ahead_minutes": 15}, {"mw_decimals": 3}])
def test_rules_that_ercot_would_refuse_give_no_file_and_say_so(market_for, rule):
    market = market_for({"name": "ercot"} | rule)
    gate = market.clock.day_ahead_gate(PLAIN_DAY)
    assert market.bid_files(gate, all_day(gate, Curve.fixed(1))) == {}
    assert next(iter(rule)) in market.caveats(gate)[0]


def test_the_plan_stays_within_the_ratings(market_for):
    odd = {"power_mw": 49.99, "charge_power_mw": 33.36, "min_soc": 0.1234, "max_soc": 0.9876}
    market = market_for("ercot", storage=[BATTERY | odd])
    intervals = market.clock.day_ahead_intervals(SHORT_DAY)
    awards = hourly_awards(SHORT_DAY, intervals, {("BESS1", "ecrs"): np.arange(23.0)})
    plan = OperatingPlan(awards, {"BESS1": np.r_[12.34, 98.76, np.full(22, 50.06)]})
    content = market.plan_files(plan)["operating-plan.xml"]
    limits = {tag: set(texts(content, tag)) for tag in ("hsl", "lsl", "minSOC", "maxSOC")}
    assert limits == {"hsl": {"49.9"}, "lsl": {"-33.3"}, "minSOC": {"12.4"}, "maxSOC": {"98.7"}}
    assert texts(content, "targetBeginSOC") == ["12.4", "98.7"] + ["50.1"] * 21
    assert texts(content, "ecrs") == [f"{mw}.0" for mw in range(23)]


TIMES = (
    "<startTime>2024-11-03T01:00:00.000-06:00</startTime>"
    "<endTime>2024-11-03T02:00:00-06:00</endTime>"
)
AWARD = f"<qse>Q</qse>{TIMES}<tradingDate>2024-11-03</tradingDate><resource>BESS1 </resource>"
ENERGY = f"<AwardedEnergyOffer>{AWARD}<awardedMWh>-12.5</awardedMWh></AwardedEnergyOffer>"


def reserve(kind, block_tag, price_tag, *blocks):
    body = "".join(
        f"<{block_tag}><xvalue>{mw}</xvalue><{price_tag}>{price}</{price_tag}>"
        f"<block>{number}</block></{block_tag}>"
        for number, (mw, price) in enumerate(blocks, 1)
    )
    curve = f"<awardedMW>{TIMES}{body}</awardedMW>"
    return f"<AwardedAS>{AWARD}<asType>{kind}</asType>{curve}</AwardedAS>"


def award_set(*awards):
    return (
        '<AwardSet xmlns="http://www.ercot.com/schema/2007-06/nodal/ews">\n'
        "<tradingDate>2024-11-03</tradingDate>\n" + "\n".join(awards) + "</AwardSet>"
    )


RESERVES = (
    reserve("Reg-Up", "OnLineReserves", "REGUP", (1.5, 7), (2, 7), (0, 0)),
    reserve("Reg-Down", "RegDown", "REGDN", (4, 1), (1, 2)),
    reserve("ECRSM", "OnLineReserves", "ECRS", (0, 0)),
    reserve("ECRSS", "OnLineReserves", "ECRS", (6, 3)),
    reserve("RRSPF", "OnLineReserves", "RRSPF", (3, 2.5)),
    reserve("RRSFF", "OnLineReserves", "RRSFF", (4, 2.5)),
    reserve("On-Non-Spin", "OnLineReserves", "ONNS", (8, 0.5)),
)


def test_the_invented_award_set_is_one_that_ercot_could_send(ercot_schemas):
    assert ercot_schemas["awards"].validate(etree.fromstring(award_set(ENERGY, *RESERVES)))


def test_a_folder_of_award_sets_is_one_days_awards(tmp_path, market_for):
    (folder := tmp_path / "awards").mkdir()
    (folder / "energy.xml").write_text(award_set(ENERGY), "utf-16")
    (folder / "reply").write_text(f"<Reply><Payload>{award_set(*RESERVES)}</Payload></Reply>")
    awards = market_for("ercot").read_awards(folder, LONG_DAY)
    assert all(np.flatnonzero(mw).tolist() == [2] for mw in awards.mw.values())
    assert {product: mw[2] for (_, product), mw in awards.mw.items()} == {
        "energy": -12.5,
        "regulation_up": 3.5,
        "regulation_down": 5,
        "ecrs": 6,
        "rrs": 7,
        "non_spin": 8,
    }
    prices = {product: each[2] for product, each in awards.prices.items()}
    assert prices == {"regulation_up": 7, "ecrs": 3, "rrs": 2.5, "non_spin": 0.5}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (award_set().replace("11-03", "11-02"), "for 2024-11-02, not 2024-11-03"),
        (award_set(ENERGY, ENERGY), "line 4: BESS1 already has.*line 3"),
        (award_set(RESERVES[0], RESERVES[0]), "already has an award of regulation_up"),
        (award_set(ENERGY.replace("BESS1", "OTHER")), "line 3.*no resource 'OTHER'"),
        (award_set(ENERGY.replace("-12.5", "-125")), "beyond what BESS1 can give"),
        (award_set(ENERGY.replace("-12.5", "NaN")), "awardedMWh is 'NaN'"),
        (award_set(ENERGY.replace(".000-06:00", "")), "with its offset"),
        (award_set(ENERGY.replace("T02:00", "T01:30")), "off the market's 60-minute"),
        (award_set(ENERGY.replace("awardedMWh", "mw")), "has no awardedMWh"),
        (award_set(RESERVES[0].replace("Reg-Up", "REGUP-RRS-ONNS")), "not one reserve product"),
        (award_set(ENERGY)[:-20], "not whole XML"),
        ("<BidSet/>", "holds no AwardSet"),
        (f'<!DOCTYPE a [<!ENTITY n "1">]>{award_set(ENERGY.replace("12.5", "&n;"))}', "DOCTYPE"),
    ],
    ids=lambda value: value[:25],
)
def test_a_wrong_award_set_is_refused(tmp_path, market_for, text, message):
    (tmp_path / "awards.xml").write_text(text)
    with pytest.raises(InputError, match=message):
        market_for("ercot").read_awards(tmp_path / "awards.xml", LONG_DAY)


@pytest.mark.parametrize(
    ("more", "note"),
    [("<AwardedCRR/>", "AwardedCRR is not"), (ENERGY.replace("BESS1", "OTHER"), "OTHER")],
    ids=["another kind", "another resource"],
)
def test_the_participants_other_awards_are_left_out_with_a_note(tmp_path, market_for, more, note):
    (tmp_path / "awards.xml").write_text(award_set(ENERGY, more))
    with pytest.warns(UserWarning, match=note):
        awards = market_for("ercot").read_awards(tmp_path / "awards.xml", LONG_DAY)
    assert {key: mw.sum() for key, mw in awards.mw.items()} == {("BESS1", "energy"): -12.5}
