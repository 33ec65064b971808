"""ERCOT's documents: energy curves, reserve offers, the operating plan and cancellations."""

from collections import defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from datetime import date
from functools import cache
from typing import NamedTuple

from lxml import etree

from voltbid import ENERGY, Bid, Intervals, InvalidBidError, MarketClock, format_utc, offer_blocks
from voltbid_adapters.markets.ercot.plans import PlannedHour
from voltbid_adapters.markets.ercot.rules import SPELLINGS, UP
from voltbid_adapters.markets.ercot.shapes import MOST_BLOCKS, offers_of, with_token

NAMESPACE = "http://www.ercot.com/schema/2007-06/nodal/ews"
_HOUR_S = 3600
_PRICE_TAGS = ("REGUP", "RRSPF", "ONNS", "ECRS", "REGDN")
_SOC_TAGS = ("maxSOC", "minSOC", "targetBeginSOC")
_CAPACITY_TAGS = ("regUp", "regDown", "rrsPF", "rrsFF", "rrsUF", "nonSpin", "ecrs")

Element = etree._Element


class OfferPlace(NamedTuple):
    """ERCOT holds one offer in each. An energy curve has no ``offer_type``."""

    resource: str
    offer_type: str
    hour_start: int


def place_of(bid: Bid) -> OfferPlace:
    offer_type = "" if bid.product == ENERGY else SPELLINGS[bid.sells].offer_type
    return OfferPlace(bid.resource, offer_type, bid.start - bid.start % _HOUR_S)


def hour_name(start: int, clock: MarketClock) -> str:
    """Hours are numbered by their end, and the second 01:00 of autumn is 2R."""
    return "2R" if (local := clock.local(start)).fold else f"{local.hour + 1:02}"


def cancellation(places: Iterable[OfferPlace], day: date, clock: MarketClock) -> bytes:
    """The ``Request`` of a ``cancel`` message. The sender puts its own short name for ``QSE``."""
    namespace = f"{NAMESPACE}/message"
    request = etree.Element(f"{{{namespace}}}Request", nsmap={None: namespace})  # type: ignore[dict-item]
    for resource, offer_type, start in sorted(places):
        item = f"ASO.{resource}.{offer_type}" if offer_type else f"TPO.{resource}"
        name = f"QSE.{day:%Y%m%d}.{item}.{hour_name(start, clock)}"
        etree.SubElement(request, f"{{{namespace}}}ID").text = name
    return _document(request)


class BidSet:
    """One trading day's items of one product type. The schema fixes the order of the elements."""

    def __init__(self, day: date, clock: MarketClock) -> None:
        self.places: set[OfferPlace] = set()
        """Those that its offers fill."""
        self._clock, self._time = clock, cache(lambda instant: clock.local(instant).isoformat())
        self._root = etree.Element(f"{{{NAMESPACE}}}BidSet", nsmap={None: NAMESPACE})  # type: ignore[dict-item]
        _fill(self._root, tradingDate=day.isoformat())

    @property
    def is_empty(self) -> bool:
        return len(self._root) == 1

    def to_bytes(self) -> bytes:
        return _document(self._root)

    def add_energy(
        self, bids: Iterable[Bid], reason: str | None = None, fuelled: Container[str] = ()
    ) -> None:
        """A bid for part of an hour is written for all of it, until the next replaces it.

        ERCOT asks for a ``reason`` in words once an hour's Adjustment Period has ended. Until
        then a generator, which ``fuelled`` names, must state its shares of gas and oil.
        """
        by_resource = defaultdict(list)
        for bid in sorted(bids):
            self.places.add(place := place_of(bid))
            by_resource[bid.resource].append((place.hour_start, bid.curve))
        for resource, hours in by_resource.items():
            offer = self._offer("ThreePartOffer", resource, [start for start, _ in hours])
            for start, _ in hours if resource in fuelled else ():
                _fill(self._timed(offer, "EocFipFop", start), fipPercent="0", fopPercent="0")
            for start, curve in hours:
                element = self._timed(offer, "EnergyOfferCurve", start)
                for price, mw in zip(*curve, strict=True):
                    _fill(_child(element, "CurveData"), xvalue=f"{mw:.1f}", y1value=f"{price:.2f}")
                # Inclusive: reserves and energy were validated to fit together, so both may clear.
                _fill(element, incExcFlag="INC", reason="OTHR")
                if reason:
                    _fill(element, reasonText=reason)

    def add_reserves(
        self, bids: Sequence[Bid], tokens: Mapping[tuple[str, str, int], Mapping[str, float]]
    ) -> None:
        """``tokens`` gives, by resource, offer type and start, prices for what has no bid."""
        products = {product.name: product for product in self._clock.rules.reserve_products}
        offers, places = defaultdict(list), offers_of(bids)
        for key in sorted({*places, *tokens}):
            resource, offer_type, start = key
            blocks = offer_blocks((bids[index] for index in places.get(key, ())), products)
            blocks = with_token(blocks, tokens.get(key, {}))
            if len(blocks) > MOST_BLOCKS:
                raise InvalidBidError(
                    f"{resource} at {format_utc(start)}: ERCOT takes {MOST_BLOCKS} blocks of "
                    f"{offer_type} in an hour, not {len(blocks)}."
                )
            if blocks:
                self.places.add(place := OfferPlace(resource, offer_type, start - start % _HOUR_S))
                offers[resource, offer_type].append((place.hour_start, blocks))
        for (resource, offer_type), hours in offers.items():
            offer = self._offer("ASOffer", resource, [start for start, _ in hours])
            _fill(offer, asType=offer_type)
            for start, blocks in hours:
                curve = self._timed(offer, "ASPriceCurve", start)
                for mw, prices in blocks:
                    tags = {SPELLINGS[name].price_tag: price for name, price in prices.items()}
                    texts = {tag: f"{tags[tag]:.2f}" for tag in _PRICE_TAGS if tag in tags}
                    block = _child(curve, "OnLineReserves" if offer_type == UP else "RegDown")
                    _fill(block, xvalue=f"{mw:.1f}", **texts, block="VARIABLE")

    def add_plan(self, resource: str, intervals: Intervals, hours: Sequence[PlannedHour]) -> None:
        item = self._timed(self._root, "COP", intervals.start, intervals.end)
        _fill(item, resource=resource)
        by_start = list(zip(intervals.starts.tolist(), hours, strict=True))
        for start, hour in by_start:
            _fill(self._timed(item, "ResourceStatus", start), operatingMode=hour.status)
        for start, hour in by_start:
            high_mw, low_mw = f"{hour.high_mw:z.1f}", f"{hour.low_mw:z.1f}"
            limits = self._timed(item, "Limits", start)
            _fill(limits, hsl=high_mw, lsl=low_mw, hel=high_mw, lel=low_mw)
            _fill(limits, **{t: f"{x:.1f}" for t, x in zip(_SOC_TAGS, hour.soc_mwh, strict=False)})
        for start, hour in by_start:
            capacity = dict.fromkeys(_CAPACITY_TAGS, "0.0")
            capacity |= {SPELLINGS[p].plan_tag: f"{mw:.1f}" for p, mw in hour.reserve_mw.items()}
            _fill(self._timed(item, "ASCapacity", start), **capacity)

    def _offer(self, tag: str, resource: str, starts: Sequence[int]) -> Element:
        end = max(starts) + _HOUR_S
        offer = self._timed(self._root, tag, min(starts), end)
        # A second early, so that the last hour's offer expires within the trading day.
        _fill(offer, expirationTime=self._time(end - 1), resource=resource)
        return offer

    def _timed(self, parent: Element, tag: str, start: int, end: int | None = None) -> Element:
        element = _child(parent, tag)
        _fill(element, startTime=self._time(start), endTime=self._time(end or start + _HOUR_S))
        return element


def _document(root: Element) -> bytes:
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8", pretty_print=True)


def _child(parent: Element, tag: str) -> Element:
    return etree.SubElement(parent, f"{{{NAMESPACE}}}{tag}")


def _fill(parent: Element, **texts: str) -> None:
    for tag, text in texts.items():
        _child(parent, tag).text = text
