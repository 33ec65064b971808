"""``voltbid submit`` and the three deliveries, against the shipped mocks."""

import base64
import gzip
import json
import re
from contextlib import ExitStack
from copy import deepcopy
from datetime import UTC, date, datetime, timedelta

import pytest
import trustme
import xmlsec
from lxml import etree

from service_support import DAY, OFFERS, TEXAN, in_turn, is_change, staged, write_strategy
from voltbid import Desk
from voltbid.delivery import NoAnswerError
from voltbid.delivery.folder import submissions_in
from voltbid_adapters.markets.ercot import soap

STAGES = {"ercot": "day-ahead", "germany": "afrr", "nordpool": "day-ahead"}


@pytest.fixture
def desk(tmp_path, cli, monkeypatch):
    """Opens a market, with its bids written. The command keeps the mocks' time."""
    monkeypatch.setattr("voltbid.delivery.folder._PAUSE_S", 0.01)
    with ExitStack() as stack:

        def open_market(market, day=DAY):
            stage = stack.enter_context(staged(market, tmp_path, day))
            monkeypatch.setattr(
                "voltbid.cli.submit.time", type("", (), {"time": lambda: stage.now})
            )
            stage.bids, own = tmp_path / "bids", ("--day", day, "--stage", STAGES[market])
            stage.bid = lambda: cli("bid", stage.site, *own, "--out", stage.bids)
            stage.submit = lambda *more: cli("submit", stage.site, stage.bids, *more)
            stage.test = lambda *more: cli("submit", stage.site, "--test", *more)
            code, _, err = stage.bid()
            assert (code, "placeholder" in err) == (0, False)
            return stage

        yield open_market


def held(stage):
    """The hours, or blocks, in which the market's mock holds any MW."""
    gate = stage.market.clock.auction_gate(STAGES[stage.market.site.market.name], stage.day)
    bids = stage.deliveries()[gate.stage].holdings(gate, 5)
    return sorted(
        (bid.product, stage.market.clock.local(bid.start).hour, max(map(abs, bid.curve.mw)))
        for bid in bids
        if any(bid.curve.mw) and bid.start % 3600 == 0
    )


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


@pytest.mark.parametrize("market", STAGES)
def test_a_repeat_doubles_nothing_and_a_revision_leaves_nothing_behind(desk, market):
    stage = desk(market)
    assert (stage.submit("--dry-run")[0], stage.requests) == (0, [])
    assert stage.test()[0] == 0
    assert not any(map(is_change, stage.requests))
    offers = (TEXAN if market == "ercot" else OFFERS)[STAGES[market]]
    stage.mock.mishap = in_turn("lost", "lost")
    for _ in range(2):
        assert stage.submit()[::2] == (0, "")
        assert held(stage) == sorted((p, h, abs(mw)) for p, hours, _, mw in offers for h in hours)
    product, hours, _, mw = offers[0]
    write_strategy(stage.site, {STAGES[market]: offers[:1]}, scale=2)
    assert (stage.bid()[0], stage.submit()[0]) == (0, 0)
    assert held(stage) == [(product, hours[0], 2 * abs(mw))]
    write_strategy(stage.site, {"none": ()})
    assert (stage.bid()[0], stage.submit()[0], held(stage)) == (0, 0, [])


@pytest.mark.parametrize("market", STAGES)
def test_only_a_whole_acceptance_is_a_success(desk, market):
    stage = desk(market)
    stage.mock.mishap = lambda request: "down"
    code, _, err = stage.submit()
    assert (code, "HTTP 503" in err) == (1, True)
    stage.mock.mishap = lambda request: "spoilt" if b"COP" not in request.body else None
    code, _, err = stage.submit()
    assert (code, "told to refuse" in err) == (1, True)
    stage.mock.mishap = lambda request: None
    stage.now += 2 * 3600 + 1200
    code, _, err = stage.submit()
    assert (code, "gate closed at" in err, "closed" in err.rpartition("Error")[2]) == (
        1,
        True,
        True,
    )


def test_submitted_is_not_accepted_and_an_earlier_verdict_does_not_count(desk):
    stage = desk("ercot")
    assert stage.submit()[0] == 0
    stage.now, stage.mock.verdict_delay_s = stage.now + 100, 60
    stage.requests.clear()
    code, _, err = stage.submit("--wait-s", 1)
    assert (code, "no verdict" in err) == (1, True)
    # The plans of seven days, energy and reserves each went once, in that order.
    sent = [
        re.search(rb"</tradingDate>\s*<(\w+)", r.body)[1] for r in filter(is_change, stage.requests)
    ]
    assert sent == [b"COP"] * 7 + [b"ThreePartOffer", b"ASOffer"]


@pytest.mark.parametrize("fates", [("spoilt", None), (None, "spoilt")])
def test_an_offer_stands_if_either_of_two_attempts_passed(desk, fates):
    stage = desk("ercot")
    [submission] = submissions_in(stage.bids, stage.market, stage.now)
    stage.mock.verdict_delay_s = 20
    for fate in fates:
        channel, stage.mock.mishap = stage.deliveries()["day-ahead"], lambda _, fate=fate: fate
        assert channel.send(submission, 5).state == "sent"
        stage.now += 10
    receipts = []
    for _ in range(2):
        receipts.append(channel.verdict(submission, 5))
        stage.now += 10
    assert (receipts[0].state, receipts[1]) == (
        "sent" if fates[0] else "accepted",
        ("accepted", "", [], []),
    )


@pytest.mark.parametrize("day", [date(2026, 3, 8), date(2026, 11, 1)])
def test_every_ercot_request_fits_the_schemas_and_verifies_with_xmlsec(
    desk, real_data, monkeypatch, day
):
    stage = desk("ercot", day)
    write_strategy(stage.site, {"day-ahead": [("rrs", range(4), 0.1, 1), *TEXAN["day-ahead"][:2]]})
    assert (stage.bid()[0], stage.test()[0], stage.submit()[0]) == (0, 0, 0)
    assert len(held(stage)) == {8: 3, 1: 5}[day.day] + 3
    write_strategy(stage.site, {"day-ahead": TEXAN["day-ahead"][:1]})
    monkeypatch.setattr(soap, "_COMPRESSED_FROM", 5000)
    digest = 'name = "ercot"\nurl'
    edit(stage.site, digest, digest.replace("url", 'digest = "sha256"\nurl'))
    assert (stage.bid()[0], stage.submit()[0], held(stage)) == (0, 0, [("energy", 3, 4)])
    stage.deliveries()["day-ahead"].results(stage.market.clock.day_ahead_gate(day), 5)

    names = {"RequestMessage": "Message", "BidSet": "ErcotTransactions"}
    names["NotificationQuery"] = "ErcotGetNotifications"
    schemas = {
        n: etree.XMLSchema(file=real_data / f"ercot-schema/{f}.xsd") for n, f in names.items()
    }
    kinds, nonces = set(), set()
    for request in stage.requests:
        envelope = etree.fromstring(request.body)
        verify_with_xmlsec(envelope)
        parts = [envelope.find("{*}Body/*"), *envelope.iterfind(".//{*}BidSet")]
        parts += envelope.iterfind(".//{*}NotificationQuery")
        for packed in envelope.iterfind(".//{*}Compressed"):
            parts.append(etree.fromstring(gzip.decompress(base64.b64decode(packed.text))))
            kinds.add("compressed")
        for part in parts:
            schemas[etree.QName(part).localname].assertValid(deepcopy(part))
        kinds.add(f"{envelope.findtext('.//{*}Verb')} {envelope.findtext('.//{*}Noun')}")
        nonces.add(envelope.findtext(".//{*}Nonce"))
    nouns = "SystemStatus", "BidSet", "BidSetNotifications", "AwardedAS", "AwardedEnergyOffer"
    assert kinds == {"create BidSet", "cancel BidSet", "compressed", *(f"get {n}" for n in nouns)}
    assert len(nonces) == len(stage.requests)
    envelope.find(".//{*}Source").text = "QOTHER"
    with pytest.raises(xmlsec.VerificationError):
        verify_with_xmlsec(envelope)


def verify_with_xmlsec(envelope):
    xmlsec.tree.add_ids(envelope, ["Id"])
    context, token = xmlsec.SignatureContext(), envelope.findtext(".//{*}BinarySecurityToken")
    context.key = xmlsec.Key.from_memory(base64.b64decode(token), xmlsec.KeyFormat.CERT_DER)
    context.verify(envelope.find(".//{*}Signature"))


def test_the_ercot_mock_refuses_what_ercot_would(desk, monkeypatch):
    stage = desk("ercot")
    assert stage.test()[0] == 0
    request = stage.requests[-1]
    assert b"nonce has been used" in stage.mock.attempt(request)[1]
    forged = request._replace(body=request.body.replace(b">SystemStatus<", b">BidSet<"))
    assert stage.mock.attempt(forged)[0] == 500
    energy, reserves = (stage.bids / n for n in ("day-ahead-energy.xml", "reserve-offers.xml"))
    whole = energy.read_text()
    offers = re.search(r"(?s)<ASOffer>.*</ASOffer>", reserves.read_text())[0]
    edit(energy, "</BidSet>", f"{offers}</BidSet>")
    assert "one type of product" in stage.submit("--wait-s", 1)[2]
    energy.write_text(whole.replace("500.00", "9000.00"))
    code, _, err = stage.submit()
    assert (code, "TPO.BESS1: A price is beyond" in err) == (1, True)
    assert {product for product, *_ in held(stage)} == {"rrs", "regulation_down"}


@pytest.mark.parametrize("fault", ["changed", "unsigned", "replayed", "a stranger's"])
def test_a_reply_counts_only_with_ercots_signature(desk, fault):
    stage = desk("ercot")
    answer, replies = stage.mock.answer, []

    def spoilt(request):
        replies.append(answer(request)[1])
        if fault == "changed":
            return 200, replies[-1].replace(b">ERCOT<", b">OTHER<"), {}
        if fault == "unsigned":
            return 200, re.sub(rb"(?s)<ds:Signature .*</ds:Signature>", b"", replies[-1]), {}
        return 200, replies[0 if fault == "replayed" else -1], {}

    assert stage.test()[0] == 0
    stage.mock.answer = spoilt
    if fault == "a stranger's":
        edit(stage.site, "ercot.pem", "certificate.pem")
    assert stage.test()[0] == (fault != "replayed")
    stage.market = Desk.open(stage.site).market
    [submission] = submissions_in(stage.bids, stage.market, stage.now)
    with pytest.raises(NoAnswerError, match=r"not signed by|covers no answer"):
        stage.deliveries()["day-ahead"].send(submission, 5)


def test_a_large_set_is_split_and_compressed(desk):
    stage = desk("ercot")
    [submission] = submissions_in(stage.bids, stage.market, stage.now)
    plan = submission.files["operating-plan.xml"].decode()
    item = re.search(r"(?s)<COP>.*</COP>", plan)[0]
    items = "".join(item.replace("BESS1", f"B{n}") for n in range(3_100_000 // len(item) + 1))
    large = submission._replace(files={"a.xml": plan.replace(item, items).encode()}, bids=())
    assert stage.deliveries()["plan"].send(large, 30) == ("accepted", "", [], [])
    assert [b"Compressed" in r.body for r in filter(is_change, stage.requests)] == [True, True]
    assert len(stage.mock.held) == items.count("<COP>")


def test_each_cause_is_named(desk, tmp_path):
    stage, now = desk("ercot"), datetime.now(UTC)
    folder, other = stage.mock.folder, trustme.CA()

    def outcome(authority=stage.mock.authority, own_key=True, **validity):
        names = {"common_name": "trader", "organization_name": "QDEMO"}
        own = authority.issue_cert("a.invalid", key_type=trustme.KeyType.RSA, **names, **validity)
        own.cert_chain_pems[0].write_to_path(folder / "certificate.pem")
        (own if own_key else other).private_key_pem.write_to_path(folder / "key.pem")
        code, _, err = stage.test()
        return f"{code} {' '.join(err.split())}"

    assert re.match("1 .*expired on", outcome(not_after=now - timedelta(1)))
    assert re.match("2 .*does not match", outcome(own_key=False))
    assert re.match("1 .*refus(ed|ing) the certificate", outcome(other))
    assert re.match("0 .*expires on", outcome(not_after=now + timedelta(9)))
    assert "NOT AUTHORIZED" in stage.test("--set", "daemon.delivery.qse=QOTHER")[2]
    stage.mock.now = lambda: stage.now - 900
    assert "clock is 900 s ahead" in stage.test()[2].rpartition("Error")[2]
    other.cert_pem.write_to_path(folder / "authority.pem")
    assert "server's certificate is not trusted" in stage.test()[2]
    edit(stage.site, f'url = "{stage.mock.url}"\n', "")
    assert stage.test()[0] == 2


def test_regelleistung_is_read_page_by_page_and_others_bids_are_left_alone(desk):
    stage = desk("germany")
    mock, path = stage.mock, stage.bids / "capacity-bids.json"
    bid = json.loads(path.read_text())[0]
    steps = [bid | {"prices": [bid["prices"][0] | {"amount": n}]} for n in range(230)]
    mock.bids = {"a" * 20: bid | {"id": "a" * 20, "tag": "OTHER"}}
    mock.largest_page, channel = 100, stage.deliveries()["afrr"]
    [submission] = submissions_in(stage.bids, stage.market, stage.now)
    for wanted in (steps, steps, steps[100:]):
        files = {path.name: json.dumps(wanted).encode()}
        assert channel.send(submission._replace(files=files, bids=()), 30).state == "accepted"
        own = sorted(b["prices"][0]["amount"] for b in mock.bids.values() if b["tag"] == "BESS1")
        assert own == [each["prices"][0]["amount"] for each in wanted]
        mock.tokens.clear()
    assert "a" * 20 in mock.bids
    assert [len(json.loads(r.body)["ops"]) for r in filter(is_change, stage.requests)] == [
        *(100, 100, 30, 100)
    ]


def test_energy_bids_that_the_grid_operator_made_are_not_made_again(desk):
    stage = desk("germany")
    [capacity] = submissions_in(stage.bids, stage.market, stage.now)
    bid = json.loads(capacity.files["capacity-bids.json"])[0]
    price = next(each for each in bid["prices"] if each["measureUnit"] != "MAW")

    def energy(number, mw):
        quantity = bid["offeredQuantity"] | {"quantity": mw}
        own = {"market": "ENERGY", "productName": f"POS_{number:03}", "prices": [price]}
        return bid | own | {"offeredQuantity": quantity}

    for name, made in (("a" * 20, energy(65, 3)), ("b" * 20, energy(66, 1))):
        del made["tag"]
        stage.mock.bids[name] = made | {"id": name}
    files = {"afrr-energy-bids.json": json.dumps([energy(n, 3) for n in (65, 66, 67)]).encode()}
    plan = capacity._replace(stage="plan", files=files, bids=())
    stage.now += 3 * 3600
    for _ in range(2):
        assert stage.deliveries()["plan"].send(plan, 30)[:2] == ("accepted", "")
        bids = stage.mock.bids.values()
        assert [(b["productName"], b["offeredQuantity"]["quantity"]) for b in bids] == [
            *(("POS_065", 3), ("POS_066", 1), ("POS_066", 2), ("POS_067", 3))
        ]


def test_nothing_for_tomorrow_goes_to_ercot_while_it_validates(desk):
    stage = desk("ercot")
    [submission] = submissions_in(stage.bids, stage.market, stage.now)
    send, stage.now = stage.deliveries()["day-ahead"].send, submission.gate_at - 3 * 3600
    assert (send(submission, 5).state, stage.requests) == ("sent", [])
    stage.now += 300
    assert send(submission, 5).state == "accepted"


def test_nord_pool_takes_its_limits_from_the_listing_and_one_order_alone(desk):
    stage = desk("nordpool")
    stage.mock.day_ahead_limits = -700, 400
    assert stage.submit()[0] == 0
    [order] = stage.mock.orders.values()
    curve = [tuple(point.values()) for point in order["curves"][12]["curvePoints"]]
    assert (curve[0], curve[-1]) == ((-700, 4), (400, 4))
    status, problem, _ = stage.mock.attempt(next(filter(is_change, stage.requests)))
    assert (status, "has a curve order" in problem["detail"]) == (400, True)


def test_each_portfolio_has_its_own_order_and_its_own_verdict(desk):
    stage = desk("nordpool")
    second = "name = 'B2'", "power_mw = 5", "energy_mwh = 9"
    second += "charge_efficiency = 1", "discharge_efficiency = 1"
    edit(stage.site, '"Demo"', '{ BESS1 = "Demo", B2 = "Demo 2" }')
    with stage.site.open("a") as site:
        site.write("\n".join(("[[storage]]", *second)))
    order = (stage.bids / "curve-order-BESS1.json").read_text()
    [submission] = submissions_in(stage.bids, stage.market, stage.now)
    stage.market = Desk.open(stage.site).market
    both = submission._replace(
        files=submission.files
        | {"curve-order-B2.json": order.replace('"Demo"', '"Demo 2"').encode()},
        bids=[bid._replace(resource=name) for name in ("BESS1", "B2") for bid in submission.bids],
    )
    stage.mock.mishap = in_turn(None, "spoilt")
    receipt = stage.deliveries()["day-ahead"].send(both, 5)
    assert (receipt.state, {bid.resource for bid in receipt.left_out}) == ("accepted", {"B2"})
    assert stage.deliveries()["day-ahead"].send(both, 5)[::2] == ("accepted", [])
    assert [each["portfolio"] for each in stage.mock.orders.values()] == ["Demo", "Demo 2"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('portfolio = "Demo"', "", "Set area_code and portfolio"),
        ("token_url = ", 'key = "-----BEGIN PRIVATE KEY-----hunter2"\ntoken_url = ', "in a file"),
        ("token_url = ", "# ", "token_url is missing"),
        ("NORDPOOL_PASSWORD", "UNSET_2", "variable UNSET_2"),
        ('password_env = "NORDPOOL_PASSWORD"', 'password = "hunter2"', "'password_env'"),
    ],
)
def test_a_site_that_cannot_trade_is_refused(cli, tmp_path, old, new, message):
    with staged("nordpool", tmp_path) as stage:
        edit(stage.site, old, new)
        code, _, err = cli("submit", stage.site, "--test")
    assert (code, message in err, "hunter2" in err, stage.requests) == (2, True, False, [])
