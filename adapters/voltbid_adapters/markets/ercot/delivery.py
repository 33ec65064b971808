"""Delivery to ERCOT: its files as signed messages, their verdicts, what it holds, and awards."""

import re
import secrets
import threading
from collections.abc import Hashable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from typing import NamedTuple

from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from lxml import etree
from lxml.builder import ElementMaker

from voltbid import ENERGY, Bid, Curve, Gate, InputError, Memo, Receipt, Submission
from voltbid.delivery import Call, Results, Service, Tally
from voltbid_adapters.markets.ercot.award_sets import parse_xml
from voltbid_adapters.markets.ercot.bid_sets import (
    NAMESPACE,
    Element,
    OfferPlace,
    hour_name,
    place_of,
)
from voltbid_adapters.markets.ercot.market import Ercot
from voltbid_adapters.markets.ercot.rules import DOWN, SPELLINGS, UP
from voltbid_adapters.markets.ercot.soap import MESSAGE, ErcotOptions, Reply, exchange, timestamp

_EWS = ElementMaker(namespace=NAMESPACE, nsmap={None: NAMESPACE})
# In the order in which they are sent. A cancellation, which has no type, frees MW before an offer.
_TYPES = {"COP": "COP", "": "", "ThreePartOffer": "TPO", "ASOffer": "ASO"}
_LARGEST_SET = 2_900_000
_PASSED, _FAILED = ("ACCEPTED", "PENDING"), ("ERROR", "ERRORS", "REJECTED", "CANCELED")
_NOTHING = re.compile(
    r"\bno\b.*\b(found|available|exist|bids|data)|not found|nothing|unknown id", re.I
)
_HOUR_S, _MARGIN_S = 3600, 300
# Results are due at 13:30, but the market may run until 19:00.
_LATEST_RESULTS_S = 5.5 * _HOUR_S


class _Item(NamedTuple):
    id: str
    places: Sequence[Hashable]
    label: str = ""
    """Its externalId: the submission's key, and a mark of the attempt."""


@dataclass
class _Progress:
    """How far one submission has come.

    After a restart, or a long wait for a verdict, all of it is sent again, which only overwrites.
    """

    unsent: list[Element]
    since: float
    tally: Tally = field(default_factory=Tally)
    waiting: dict[str, _Item] = field(default_factory=dict)
    """Those that are SUBMITTED, which says only that their syntax passed."""
    received_at: list[float] = field(default_factory=list)


class ErcotDelivery(Service):
    """ERCOT's External Web Services: signed SOAP over mutual TLS."""

    Options = ErcotOptions
    serves = Ercot
    mock = "voltbid_adapters.markets.ercot.mock:MockErcot"
    verdict_wait_s = 600
    options: ErcotOptions
    market: Ercot

    def __init__(self, options: ErcotOptions) -> None:
        super().__init__(options)
        self._progress = Memo[_Progress](64)
        self._turn = threading.Lock()

    def objection(self) -> str | None:
        identity = self.options.credentials()[1]
        if not (identity and isinstance(identity.key, RSAPrivateKey)):
            return "ERCOT takes RSA signatures alone. Give the certificate and key that it issued."
        path = self.options.reply_certificate
        if path and not (path.is_file() and b"BEGIN CERTIFICATE" in path.read_bytes()):
            return f"reply_certificate, {path}, is not a PEM certificate. Give ERCOT's own."
        return None

    def test(self, seconds: float) -> str:
        with self.call(seconds) as call:
            if not (reply := self._exchange(call, "get", "SystemStatus")).is_ok:
                raise call.failure(f"ERCOT refused the request: {reply.errors}")
        return f"ERCOT took a signed request from {self.options.user_id} of {self.options.qse}."

    def send(self, submission: Submission, seconds_left: float) -> Receipt:
        key, local = submission.key, self.market.clock.local(int(self.now()))
        if submission.day == local.date() + timedelta(1) and "06:55" <= f"{local:%R}" < "07:05":
            return Receipt("sent", "It waits until 07:05, while ERCOT validates tomorrow's bids.")
        with self.call(seconds_left) as call:
            # ERCOT works in order of receipt, so one stage's requests must not cross another's.
            with self._turn:
                progress = self._progress.get(key)
                if progress is None or self.now() > progress.since + self.verdict_wait_s:
                    progress = self._progress[key] = _Progress(_sets(submission), self.now())
                while progress.unsent:
                    self._submit(call, deepcopy(progress.unsent[0]), key, progress)
                    del progress.unsent[0]
            return self._verdict(call, submission, progress)

    def verdict(self, submission: Submission, seconds: float) -> Receipt:
        with self._turn:
            progress = self._progress.get(submission.key)
        if progress is None or progress.unsent:
            return Receipt("sent", "Not all of it was acknowledged before the gate.")
        with self.call(seconds) as call:
            return self._verdict(call, submission, progress)

    def holdings(self, gate: Gate, seconds: float) -> list[Bid]:
        site, bids = self.market.site, list[Bid]()
        stem = f"{self.options.qse}.{gate.day:%Y%m%d}"
        with self.call(seconds) as call:
            for ids in (
                [f"{stem}.TPO.{each.name}" for each in site.storages_and_plants],
                [f"{stem}.ASO.{each.name}.{kind}" for each in site.storage for kind in (UP, DOWN)],
            ):
                request = MESSAGE.Request(*map(MESSAGE.ID, ids))
                if ids and (payload := self._get(call, "BidSet", request)) is not None:
                    bids += self._bids_in(payload)
        return [bid for bid in bids if bid.resource in site.resource_names]

    def results(self, gate: Gate, seconds: float) -> Results:
        files, is_out, has_all, names = {}, False, True, self.market.site.resource_names
        with self.call(seconds) as call:
            for kind, noun in (("energy", "AwardedEnergyOffer"), ("reserves", "AwardedAS")):
                day = MESSAGE.TradingDate(str(gate.day))
                payload = self._get(call, noun, MESSAGE.Request(MESSAGE.MarketType("DAM"), day))
                awards = [] if payload is None else payload.findall(f".//{{*}}{noun}")
                is_out, has_all = is_out or bool(awards), has_all and payload is not None
                if own := [each for each in awards if _text(each, "resource") in names]:
                    stated = _text(own[0].getparent(), "tradingDate")  # type: ignore[arg-type]
                    award_set = _EWS.AwardSet(_EWS.tradingDate(stated), *own)
                    files[f"{kind}.xml"] = etree.tostring(award_set, method="c14n", exclusive=True)
        # An empty set may mean that nothing was won, or that the market is running late.
        late_s = self.now() - self.market.clock.results_time(gate.day)
        return Results(files, has_all and (is_out or late_s > _LATEST_RESULTS_S))

    def _exchange(
        self, call: Call, verb: str, noun: str, part: Element | None = None, key: str | None = None
    ) -> Reply:
        return exchange(call, self.options, self.now(), verb, noun, part, key)

    def _get(self, call: Call, noun: str, query: Element) -> Element | None:
        """None where ERCOT has found nothing, which it may report as an error."""
        if (reply := self._exchange(call, "get", noun, query)).is_ok:
            return reply.payload
        if _NOTHING.search(reply.errors) or (noun != "BidSet" and "BAD " not in reply.errors):
            return None
        raise call.failure(f"ERCOT gave no {noun}: {reply.errors}")

    def _submit(self, call: Call, document: Element, key: str, progress: _Progress) -> None:
        is_offer = bool(_type_of(document))
        items = list(self._label(document, key) if is_offer else self._cancelled(document))
        reply = self._exchange(call, "create" if is_offer else "cancel", "BidSet", document, key)
        progress.received_at.append(reply.at)
        answers = reply.payload.findall(".//{*}BidSet/*[{*}status]")
        by_id = {_text(each, "mRID"): each for each in answers}
        if len(answers) == len(items):
            by_id = {item.id: answer for item, answer in zip(items, answers, strict=True)}
        for item in items:
            answer = by_id.get(item.id)
            status = "" if answer is None else _status(answer)
            if answer is None:
                refusal = None if reply.is_ok else f"{item.id}: {reply.errors}."
            else:
                is_cancelled = status == "CANCELED" and not is_offer
                refusal = None if is_cancelled else _refusal(call, item, answer)
            if is_offer and refusal is None and status not in _PASSED:
                progress.waiting[item.id] = item
            else:
                progress.tally.note(item.places, refusal)

    def _verdict(self, call: Call, submission: Submission, progress: _Progress) -> Receipt:
        if progress.waiting:
            query = _EWS.NotificationQuery(
                _EWS.startTime(timestamp(min(progress.received_at) - _MARGIN_S)),
                _EWS.endTime(timestamp(max(progress.received_at) + _MARGIN_S)),
                *map(_EWS.mRID, progress.waiting),
            )
            payload = self._get(call, "BidSetNotifications", query)
            answers = [] if payload is None else payload.findall(".//{*}BidSet/*[{*}status]")
            for answer in sorted(answers, key=lambda each: _status(each) in _FAILED):
                item = progress.waiting.get(_text(answer, "mRID"))
                if item and _decides(answer, item, submission.key):
                    del progress.waiting[item.id]
                    progress.tally.note(item.places, _refusal(call, item, answer))
        if progress.waiting:
            return Receipt("sent", f"ERCOT has not judged {', '.join(progress.waiting)} yet.")
        return progress.tally.receipt(submission, self._place_of)

    def _place_of(self, bid: Bid) -> Hashable:
        return place_of(bid) if bid.sells in (ENERGY, *SPELLINGS) else None

    def _label(self, bid_set: Element, key: str) -> Iterator[_Item]:
        """Puts ``key`` into each item, where the schema has it."""
        day = date.fromisoformat(_text(bid_set, "tradingDate"))
        label = f"{key}-{secrets.token_hex(3)}"
        for item in bid_set.iterchildren(f"{{*}}{_type_of(bid_set)}"):
            resource, offer_type = _text(item, "resource"), _text(item, "asType")
            etree.strip_elements(item, "{*}externalId")
            before = item.iterchildren("{*}startTime", "{*}endTime", "{*}mRID")
            item.insert(len([*before]), _EWS.externalId(label))
            parts = self.options.qse, f"{day:%Y%m%d}", _TYPES[_type_of(bid_set)], resource
            name = ".".join(filter(None, (*parts, offer_type)))
            curves = item.iterchildren("{*}EnergyOfferCurve", "{*}ASPriceCurve")
            hours = [start for curve in curves for start in range(*_span(curve), _HOUR_S)]
            places: list[Hashable] = [OfferPlace(resource, offer_type, at) for at in hours]
            yield _Item(name, places or [name], label)

    def _cancelled(self, request: Element) -> Iterator[_Item]:
        """Puts the scheduling entity's name into each id."""
        clock = self.market.clock
        for element in request.iterchildren("{*}ID"):
            _, day, kind, rest = (element.text or "").split(".", 3)
            element.text = f"{self.options.qse}.{day}.{kind}.{rest}"
            resource, _, hour = rest.rpartition(".")
            resource, offer_type = resource.rsplit(".", 1) if kind == "ASO" else (resource, "")
            starts = clock.day_ahead_intervals(date.fromisoformat(day)).starts.tolist()
            own = (at for at in starts if hour_name(at, clock) == hour)
            yield _Item(element.text, [OfferPlace(resource, offer_type, at) for at in own])

    def _bids_in(self, payload: Element) -> Iterator[Bid]:
        for curve in payload.iter("{*}EnergyOfferCurve", "{*}ASPriceCurve"):
            resource, span = curve.findtext("../{*}resource", "").strip(), _span(curve)
            if points := [(float(_text(p, "y1value")), _mw(p)) for p in curve.iter("{*}CurveData")]:
                yield Bid(resource, ENERGY, *span, Curve(*zip(*sorted(points), strict=True)))
            for product in self.market.rules.reserve_products:
                tag = SPELLINGS[product.name].price_tag if product.name in SPELLINGS else "none"
                blocks = [(float(_text(b, tag)), _mw(b)) for b in curve.iterfind(f"*[{{*}}{tag}]")]
                # A token, at the proxy's price, is no bid.
                if blocks := [block for block in blocks if block[0] != product.proxy_price]:
                    yield Bid(resource, product.name, *span, Curve.from_blocks(sell=blocks))


def _sets(submission: Submission) -> list[Element]:
    """The documents in the order that ERCOT needs, each within its limit on size."""
    documents = []
    for name in (each for each in submission.files if each.endswith(".xml")):
        document = parse_xml(name, submission.files[name])
        if etree.QName(document).localname != "Request" and not _type_of(document):
            raise InputError(f"{name} holds no bids of a kind that Voltbid writes. Remove it.")
        documents += _within_limit(document)
    return sorted(documents, key=lambda document: list(_TYPES).index(_type_of(document)))


def _within_limit(bid_set: Element) -> list[Element]:
    if len(bid_set) <= 2 or len(etree.tostring(bid_set)) <= _LARGEST_SET:
        return [bid_set]
    rest = _EWS.BidSet(deepcopy(bid_set[0]), *list(bid_set)[(len(bid_set) + 1) // 2 :])
    return [*_within_limit(bid_set), *_within_limit(rest)]


def _type_of(document: Element) -> str:
    return next((tag for tag in _TYPES if tag and document.find(f"{{*}}{tag}") is not None), "")


def _decides(answer: Element, item: _Item, key: str) -> bool:
    """An id is the same for every revision, so only the key ties a verdict to this one.

    Any attempt that passed has left the offer standing, and only the last one can fail it.
    """
    label = _text(answer, "externalId") or answer.findtext("../../../*/{*}MessageID", "")
    if _status(answer) in _FAILED:
        return label in (item.label, key)
    return _status(answer) in _PASSED and label.startswith(key)


def _status(answer: Element) -> str:
    return _text(answer, "status").upper()


def _refusal(call: Call, item: _Item, answer: Element) -> str | None:
    """An accepted item has error elements too, so only its status counts."""
    if (status := _status(answer)) not in _FAILED:
        return None
    texts = (_text(error, "text").rstrip(".") for error in answer.iterchildren("{*}error"))
    return call.quote(f"{item.id}: {'; '.join(texts) or status}.")


def _span(element: Element) -> tuple[int, int]:
    start, end = (datetime.fromisoformat(_text(element, tag)) for tag in ("startTime", "endTime"))
    return int(start.timestamp()), int(end.timestamp())


def _mw(element: Element) -> float:
    return float(_text(element, "xvalue"))


def _text(element: Element, tag: str) -> str:
    return (element.findtext(f"{{*}}{tag}") or "").strip()
