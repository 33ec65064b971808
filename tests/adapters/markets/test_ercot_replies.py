"""Awards in the reply that carried them."""

import base64
import gzip

import pytest

from support import LONG_DAY
from voltbid import InputError
from voltbid_adapters.markets.ercot import award_sets

AWARDS = b"""<AwardSet xmlns="http://www.ercot.com/schema/2007-06/nodal/ews">
<tradingDate>2024-11-03</tradingDate><AwardedEnergyOffer><resource>BESS1</resource>
<startTime>2024-11-03T00:00:00-05:00</startTime><endTime>2024-11-03T01:00:00-05:00</endTime>
<awardedMWh>12.5</awardedMWh></AwardedEnergyOffer></AwardSet>"""


def compressed(content):
    return f"<Payload><Compressed>{base64.encodebytes(content).decode()}</Compressed></Payload>"


@pytest.fixture
def read(tmp_path, market_for):
    def read(payload="", code="OK", errors=()):
        (tmp_path / "awards.xml").write_text(
            '<ResponseMessage xmlns="http://www.ercot.com/schema/2007-06/nodal/ews/message">'
            f"<Reply><ReplyCode>{code}</ReplyCode>"
            + "".join(f"<Error>{error}</Error>" for error in errors)
            + f"</Reply>{payload}</ResponseMessage>"
        )
        return market_for("ercot").read_awards(tmp_path / "awards.xml", LONG_DAY)

    return read


def test_a_compressed_payload_is_unpacked(read):
    assert read(compressed(gzip.compress(AWARDS))).mw_of("BESS1").tolist() == [12.5] + [0] * 24


@pytest.mark.parametrize("code", ["ERROR", "FATAL"])
def test_a_refusal_is_quoted(read, code):
    with pytest.raises(InputError, match=rf"refusal \({code}\): 'NOT AUTHORIZED; No role'"):
        read(code=code, errors=["NOT AUTHORIZED", "No\n role"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (AWARDS, "payload is damaged"),
        (gzip.compress(AWARDS)[:-30], "payload is damaged"),
        (gzip.compress(b"<!DOCTYPE a>" + AWARDS), "DOCTYPE"),
        (gzip.compress(AWARDS + b" " * 1000), "beyond the limit of 1,000 bytes"),
    ],
    ids=["not gzipped", "cut short", "a doctype", "too large"],
)
def test_a_bad_payload_is_refused(read, monkeypatch, content, message):
    monkeypatch.setattr(award_sets, "_LARGEST_PAYLOAD", 1000)
    with pytest.raises(InputError, match=message):
        read(compressed(content))
