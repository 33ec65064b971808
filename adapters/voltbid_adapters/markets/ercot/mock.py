"""A mock of ERCOT's External Web Services, from its developer pages, schemas and Protocols.

It shares no code with the delivery. It checks no credit and no registration, and clears each
day-ahead offer alone, at given prices.
"""

import base64
import gzip
import math
import uuid
from collections.abc import Iterator, Mapping
from copy import deepcopy
from datetime import date, datetime, time, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import trustme
from cryptography import x509
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from lxml import etree
from lxml.builder import ElementMaker
from signxml.algorithms import DigestAlgorithm, SignatureConstructionMethod, SignatureMethod
from signxml.exceptions import SignXMLException
from signxml.signer import XMLSigner
from signxml.verifier import SignatureConfiguration, XMLVerifier

from voltbid.delivery import MockRequest, MockService

_NAMESPACE, _ZONE = "http://www.ercot.com/schema/2007-06/nodal/ews", ZoneInfo("America/Chicago")
_SOAP = ElementMaker(namespace="http://schemas.xmlsoap.org/soap/envelope/")
_MESSAGE, _EWS = ElementMaker(namespace=f"{_NAMESPACE}/message"), ElementMaker(namespace=_NAMESPACE)
_ANY_HASH = SignatureConfiguration(
    signature_methods=frozenset(each for each in SignatureMethod if each.name.startswith("RSA")),
    digest_algorithms=frozenset(DigestAlgorithm),
)
_EXCLUSIVE = "http://www.w3.org/2001/10/xml-exc-c14n#"
_ACTION = "/BusinessService/NodalService.serviceagent/HttpEndPoint/"
_TYPES = {"COP": "COP", "ThreePartOffer": "TPO", "ASOffer": "ASO"}
_CURVES = "{*}EnergyOfferCurve", "{*}ASPriceCurve", "{*}Limits"
# Each price of a block: its product, and the type of its award.
_RESERVES = {
    "REGUP": ("regulation_up", "Reg-Up"),
    "REGDN": ("regulation_down", "Reg-Down"),
    "RRSPF": ("rrs", "RRSPF"),
    "ECRS": ("ecrs", "ECRSS"),
    "ONNS": ("non_spin", "Non-Spin"),
}
_MB, _HOUR_S, _MOST_SKEW_S = 1_000_000, 3600, 300


class _RequestError(Exception):
    """A reply code and its error, for a whole request."""


class MockErcot(MockService):
    needs_certificate = True
    verdict_delay_s = 0.0
    results_delay_s = 0.0

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.held: dict[str, dict[int, Any]] = {}
        """By id, and then by the start of each hour, the element that stands."""
        self.at_gate: dict[date, dict[str, dict[int, Any]]] = {}
        """What it held for each day when the day-ahead market closed."""
        self._nonces: set[str] = set()
        self._notices: dict[str, list[tuple[float, Any]]] = {}
        own = self.authority.issue_cert("ercot.invalid", key_type=trustme.KeyType.RSA)
        own.cert_chain_pems[0].write_to_path(self.folder / "ercot.pem")
        self._key: Any = load_pem_private_key(own.private_key_pem.bytes(), None)

    def settings(self) -> dict[str, Any]:
        names = {"qse": self.participant, "user_id": self.user}
        return super().settings() | names | {"reply_certificate": str(self.folder / "ercot.pem")}

    def answer(self, request: MockRequest) -> tuple[int, Any, Mapping[str, str]]:
        try:
            message = _verified(request)
        except (SignXMLException, etree.XMLSyntaxError, ValueError) as error:
            code, text = etree.Element("faultcode"), etree.Element("faultstring")
            code.text, text.text = "wsse:FailedCheck", f"The signature is invalid: {error}"
            return 500, etree.tostring(_SOAP.Envelope(_SOAP.Body(_SOAP.Fault(code, text)))), {}
        try:
            reply = self._response(message, "reply", self._carry_out(message, request), "OK")
        except _RequestError as error:
            reply = self._response(message, "reply", None, *error.args)
        envelope = _SOAP.Envelope(_SOAP.Header(), _SOAP.Body(reply, Id="body"))
        signer = XMLSigner(SignatureConstructionMethod.detached, c14n_algorithm=_EXCLUSIVE)
        certificate = (self.folder / "ercot.pem").read_text()
        envelope[0].append(
            signer.sign(envelope, key=self._key, cert=certificate, reference_uri="#body")
        )
        return 200, etree.tostring(envelope), {}

    def awards(self, day: date) -> Iterator[tuple[str, str, int, float, float]]:
        """The resource, ``energy`` or the reserve's tag, the hour, the MW and the price of each."""
        for name, hours in self._closed(day).items():
            kind, resource = name.split(".")[2:4]
            for start, curve in hours.items():
                if kind == "TPO":
                    price = self.price("day-ahead", "energy", start)
                    prices, mw = zip(*_points(curve), strict=True)
                    won_mw = round(float(np.interp(price - 1e-6, prices, mw)), 1)
                    yield from [(resource, "energy", start, won_mw, price)] * bool(won_mw)
                elif kind == "ASO":
                    yield from ((resource, *won) for won in self._reserves_won(curve, start))

    def _carry_out(self, message: Any, request: MockRequest) -> Any:
        verb, noun = _text(message, "Verb"), _text(message, "Noun")
        self._check_header(message, request.headers.get("SOAPAction", "").strip('"'))
        ids = [each.text for each in message.iterfind("{*}Request/{*}ID")]
        if (verb, noun) in (("create", "BidSet"), ("change", "BidSet")):
            return self._take(message, request.is_spoilt)
        if (verb, noun) == ("cancel", "BidSet"):
            return self._cancel(ids)
        if (verb, noun) == ("get", "BidSet"):
            return self._listing(ids)
        if (verb, noun) == ("get", "BidSetNotifications"):
            return self._notifications(message.find("{*}Payload/{*}NotificationQuery"))
        if verb == "get" and noun in ("AwardedEnergyOffer", "AwardedAS"):
            return self._award_set(date.fromisoformat(_text(message, "TradingDate")), noun)
        if (verb, noun) != ("get", "SystemStatus"):
            raise _RequestError("ERROR", f"INVALID REQUEST: there is no {verb} {noun}")
        return None

    def _check_header(self, message: Any, action: str) -> None:
        if (_text(message, "Source"), _text(message, "UserID")) != (self.participant, self.user):
            raise _RequestError(
                "ERROR", "NOT AUTHORIZED: Source or UserID is not the certificate's"
            )
        operation = "MarketTransactions" if _text(message, "Noun") == "BidSet" else "MarketInfo"
        nonce, created = _text(message, "Nonce"), _instant(message, "Created")
        for is_wrong, fault in (
            (action != _ACTION + operation, f"SOAPAction must end in {operation}"),
            (nonce in self._nonces, "the nonce has been used"),
            (abs(created - self.now()) > _MOST_SKEW_S, "Created is not the present time"),
        ):
            if is_wrong:
                raise _RequestError("ERROR", f"INVALID REQUEST: {fault}")
        self._nonces.add(nonce)

    def _take(self, message: Any, is_spoilt: bool) -> Any:
        bid_set = message.find("{*}Payload/*")
        if packed := message.findtext("{*}Payload/{*}Compressed"):
            bid_set = etree.fromstring(gzip.decompress(base64.b64decode(packed)))
        if len(etree.tostring(bid_set)) >= (3 * _MB if packed else _MB):
            raise _RequestError("ERROR", "BAD PAYLOAD: compress it from 1 MB, and keep it under 3")
        day, items = date.fromisoformat(_text(bid_set, "tradingDate")), bid_set[1:]
        tags = {etree.QName(item).localname for item in items}
        if len(tags) != 1 or (tag := tags.pop()) not in _TYPES:
            raise _RequestError("FATAL", "BAD BIDSET: it must hold one type of product")
        self._closed(day)
        reply = _EWS.BidSet(_EWS.tradingDate(str(day)))
        for item in items:
            parts = f"{day:%Y%m%d}", _TYPES[tag], _text(item, "resource"), _text(item, "asType")
            name = ".".join(filter(None, (self.participant, *parts)))
            hours = {_instant(c, "startTime"): deepcopy(c) for c in item.iterchildren(*_CURVES)}
            faults = [fault for each in hours.items() for fault in self._faults(day, tag, *each)]
            faults += ["The mock was told to refuse it"] * (is_spoilt and item is items[-1])
            if not faults:
                self.held.setdefault(name, {}).update(hours)
            label = _EWS.mRID(name), _EWS.externalId(_text(item, "externalId"))
            reply.append(_EWS(tag, *deepcopy(label), _EWS.status("SUBMITTED")))
            remark = ("ERROR", faults[0]) if faults else ("INFORMATIVE", "Processed.")
            error = _EWS.error(_EWS.severity(remark[0]), _EWS.text(remark[1]))
            verdict = _EWS(tag, *label, _EWS.status("ERRORS" if faults else "ACCEPTED"), error)
            judged = _EWS.BidSet(_EWS.tradingDate(str(day)), verdict)
            notice = self.now(), self._response(message, "changed", judged, "OK")
            self._notices[name] = [*self._notices.get(name, [])[-50:], notice]
        return reply

    def _faults(self, day: date, tag: str, start: int, curve: Any) -> Iterator[str]:
        """One in any hour voids the whole offer."""
        if not _local(day) <= start < _local(day + timedelta(1)):
            yield "An hour is outside the trading day"
        if tag == "COP":
            return
        if start + _HOUR_S <= self.now():
            yield "An hour has ended"
        if _local(day, -14) <= self.now() < _local(day, -10.5):
            yield "The day-ahead market has closed"
        if tag == "ASOffer":
            blocks = curve.findall("*[{*}xvalue]")
            if not 1 <= len(blocks) <= 5 or min(float(_text(b, "xvalue")) for b in blocks) < 0.1:
                yield "An hour takes one to five blocks, each of 0.1 MW or more"
            return
        prices, mw = map(list, zip(*_points(curve), strict=True))
        if len(mw) > 10 or (prices, mw) != (sorted(prices), sorted(mw)):
            yield "A curve takes up to ten points, and must not fall"
        if not -250 <= min(prices) <= max(prices) <= 5000:
            yield "A price is beyond the floor or the cap"

    def _cancel(self, ids: list[str]) -> Any:
        day = date.fromisoformat(ids[0].split(".")[1])
        reply, closed = _EWS.BidSet(_EWS.tradingDate(str(day))), self._closed(day)
        for given in ids:
            name, _, hour = (given, "", "") if given in self.held else given.rpartition(".")
            is_late = bool(closed) and self.now() < _local(day, -10.5)
            is_refused = is_late or ".COP." in name or not name.startswith(f"{self.participant}.")
            for start in () if is_refused else list(self.held.get(name, ())):
                local = datetime.fromtimestamp(start, _ZONE)
                if hour in ("", "2R" if local.fold else f"{local.hour + 1:02}"):
                    del self.held[name][start]
            status = _EWS.status("ERRORS" if is_refused else "CANCELED")
            tag = "ASOffer" if ".ASO." in name else "ThreePartOffer"
            reply.append(_EWS(tag, _EWS.mRID(given), status))
        return reply

    def _listing(self, ids: list[str]) -> Any:
        reply = _EWS.BidSet(_EWS.tradingDate(str(date.fromisoformat(ids[0].split(".")[1]))))
        for name, hours in self.held.items():
            if hours and any(f"{name}.".startswith(f"{given}.") for given in ids):
                _, _, kind, resource, *offer_type = name.split(".")
                tag = next(tag for tag, short in _TYPES.items() if short == kind)
                fields = _EWS.mRID(name), _EWS.resource(resource), *map(_EWS.asType, offer_type)
                reply.append(_EWS(tag, *fields, *(deepcopy(hours[at]) for at in sorted(hours))))
        return reply

    def _notifications(self, query: Any) -> Any:
        start, end = _instant(query, "startTime"), _instant(query, "endTime")
        if end - start > 24 * _HOUR_S or start < self.now() - 96 * _HOUR_S:
            raise _RequestError("ERROR", "BAD PAYLOAD: ask for a day at most, of the last four")
        judged = min(end, self.now() - self.verdict_delay_s)
        notices = (n for each in query.iter("{*}mRID") for n in self._notices.get(each.text, ()))
        return _EWS.NotificationMessages(
            *(deepcopy(n) for at, n in notices if start <= at <= judged)
        )

    def _closed(self, day: date) -> dict[str, dict[int, Any]]:
        if self.now() >= _local(day, -14) and day not in self.at_gate:
            own = (name for name in self.held if f".{day:%Y%m%d}." in name)
            self.at_gate[day] = {name: dict(self.held[name]) for name in own}
        return self.at_gate.get(day, {})

    def _award_set(self, day: date, noun: str) -> Any:
        if self.now() < _local(day, -10.5) + self.results_delay_s:
            raise _RequestError("ERROR", "No awards found")
        award_set = _EWS.AwardSet(_EWS.tradingDate(str(day)), _EWS.marketType("DAM"))
        for resource, tag, start, mw, price in self.awards(day):
            span = _EWS.startTime(_time(start)), _EWS.endTime(_time(start + _HOUR_S))
            head = _EWS.qse(self.participant), *deepcopy(span), _EWS.tradingDate(str(day))
            award = _EWS(noun, *head, _EWS.resource(resource))
            if tag == "energy":
                award.append(_EWS.awardedMWh(f"{mw:.1f}"))
            else:
                terms = _EWS.xvalue(f"{mw:.1f}"), _EWS(tag, f"{price:.2f}"), _EWS.block("VARIABLE")
                block = _EWS("RegDown" if tag == "REGDN" else "OnLineReserves", *terms)
                award.extend((_EWS.asType(_RESERVES[tag][1]), _EWS.awardedMW(*span, block)))
            if (tag == "energy") == (noun == "AwardedEnergyOffer"):
                award_set.append(award)
        return award_set

    def _reserves_won(self, curve: Any, start: int) -> Iterator[tuple[str, int, float, float]]:
        """Each block goes to the product that pays furthest above its offer."""
        prices = {tag: self.price("day-ahead", own[0], start) for tag, own in _RESERVES.items()}
        won_mw = dict.fromkeys(prices, 0.0)
        for block in curve.iterfind("*[{*}xvalue]"):
            priced = (t for t in prices if _text(block, t) and not math.isnan(prices[t]))
            gain, tag = max(
                ((prices[t] - float(_text(block, t)), t) for t in priced), default=(-1, "")
            )
            if gain >= 0:
                won_mw[tag] += float(_text(block, "xvalue"))
        return ((tag, start, round(mw, 1), prices[tag]) for tag, mw in won_mw.items() if mw)

    def _response(self, request: Any, verb: str, payload: Any, code: str, *errors: str) -> Any:
        now = _time(self.now())
        header = _MESSAGE.Header(
            _MESSAGE.Verb(verb),
            _MESSAGE.Noun(_text(request, "Noun")),
            _MESSAGE.ReplayDetection(_MESSAGE.Nonce(uuid.uuid4().hex), _MESSAGE.Created(now)),
            _MESSAGE.Revision("1"),
            _MESSAGE.Source("ERCOT"),
            _MESSAGE.MessageID(_text(request, "MessageID")),
        )
        reply = _MESSAGE.ReplyCode(code), *map(_MESSAGE.Error, errors), _MESSAGE.Timestamp(now)
        if payload is not None and len(plain := etree.tostring(payload)) >= _MB:
            payload = _MESSAGE.Compressed(base64.b64encode(gzip.compress(plain)).decode())
        carried = [] if payload is None else [_MESSAGE.Payload(payload)]
        return _MESSAGE.ResponseMessage(header, _MESSAGE.Reply(*reply), *carried)


def _verified(request: MockRequest) -> Any:
    """The message in the signed body. The signer must be whoever opened the connection."""
    parser = etree.XMLParser(resolve_entities=False, huge_tree=True)
    envelope = etree.fromstring(request.body, parser)
    if base64.b64decode(_text(envelope, "BinarySecurityToken")) != request.peer or not request.peer:
        raise ValueError("the token is not the connection's certificate")
    certificate = x509.load_der_x509_certificate(request.peer)
    result: Any = XMLVerifier().verify(envelope, x509_cert=certificate, expect_config=_ANY_HASH)
    if etree.QName(result.signed_xml).localname != "Body":
        raise ValueError("it does not cover the body")
    return result.signed_xml.find(f"{{{_NAMESPACE}/message}}RequestMessage")


def _points(curve: Any) -> list[tuple[float, float]]:
    data = curve.iter("{*}CurveData")
    return [(float(_text(each, "y1value")), float(_text(each, "xvalue"))) for each in data]


def _local(day: date, hours: float = 0) -> int:
    return int((datetime.combine(day, time(), _ZONE) + timedelta(hours=hours)).timestamp())


def _time(instant: float) -> str:
    return datetime.fromtimestamp(instant, _ZONE).isoformat(timespec="seconds")


def _instant(element: Any, tag: str) -> int:
    return int(datetime.fromisoformat(_text(element, tag)).timestamp())


def _text(element: Any, tag: str) -> str:
    return str(element.findtext(f".//{{*}}{tag}") or "").strip()
