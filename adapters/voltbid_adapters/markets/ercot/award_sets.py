"""Reading ERCOT's ``AwardSet``, bare or in the message that carried it."""

import base64
import gzip
import io
import math
import zlib
from collections.abc import Iterator
from datetime import date, datetime
from pathlib import Path

from lxml import etree

from voltbid import ENERGY, AwardRow, InputError
from voltbid.data import report_finding
from voltbid_adapters.markets.ercot.rules import SPELLINGS
from voltbid_adapters.markets.results import added_up

Element = etree._Element
_PRODUCTS = {kind: name for name, spelling in SPELLINGS.items() for kind in spelling.award_types}
_LARGEST_PAYLOAD = 100_000_000
_BLOCK_TAGS = ("{*}OnLineReserves", "{*}RegDown", "{*}OffLineNonSpin")


def read_award_set(path: Path, day: date) -> list[AwardRow]:
    award_sets = list(_payload(path).iter("{*}AwardSet"))
    if not award_sets:
        raise InputError(f"{path} holds no AwardSet. Give ERCOT's day-ahead results.")
    rows: list[AwardRow] = []
    reserves: list[tuple[str, AwardRow]] = []
    others: dict[str, str] = {}
    for award_set in award_sets:
        if (stated := _text(path, award_set, "tradingDate")[:10]) != day.isoformat():
            raise InputError(f"{path} holds the awards for {stated}, not {day}. Give that day's.")
        for award in award_set.iterchildren("{*}*"):
            kind = etree.QName(award).localname
            if kind == "AwardedEnergyOffer":
                rows.append(_energy(path, award))
            elif kind == "AwardedAS":
                reserves += _reserves(path, award)
            elif kind not in ("tradingDate", "marketType"):
                others.setdefault(kind, _place(path, award))
    for kind, place in others.items():
        problem = f"{kind} is not a resource's award, and is left out"
        report_finding("other-resources", place, problem, "Settle it elsewhere.")
    # ERCOT awards one product under several types.
    return rows + added_up(reserves)


def _payload(path: Path) -> Element:
    """ERCOT sends a large one gzipped and in base64, and a refusal as a reply without one."""
    root = parse_xml(path, path.read_bytes())
    for reply in root.iter("{*}Reply"):
        if (code := (reply.findtext("{*}ReplyCode") or "").strip()).upper() in ("ERROR", "FATAL"):
            errors = "; ".join(" ".join((e.text or "").split()) for e in reply.iter("{*}Error"))
            raise InputError(
                f"{path} is ERCOT's refusal ({code}): {errors[:400]!r}. Ask for the awards again."
            )
    return unpacked(path, root)


def unpacked(path: Path | str, root: Element) -> Element:
    """A message's compressed payload, or else the message."""
    if (packed := root.findtext(".//{*}Payload/{*}Compressed")) is None:
        return root
    try:
        with gzip.open(io.BytesIO(base64.b64decode(packed))) as file:
            content = file.read(_LARGEST_PAYLOAD + 1)
    except (ValueError, OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: its payload is damaged ({error}). Download it again.") from error
    if len(content) > _LARGEST_PAYLOAD:
        raise InputError(
            f"{path}: its payload is beyond the limit of {_LARGEST_PAYLOAD:,} bytes once unpacked. "
            "Ask for one kind of award at a time."
        )
    return parse_xml(path, content)


def parse_xml(path: Path | str, content: bytes) -> Element:
    parser = etree.XMLParser(resolve_entities=False, no_network=True, remove_comments=True)
    try:
        root = etree.fromstring(content.lstrip(), parser)
    except etree.XMLSyntaxError as error:
        raise InputError(f"{path} is not whole XML: {error.msg}. Download it again.") from error
    if root.getroottree().docinfo.doctype:  # type: ignore[union-attr]
        raise InputError(f"{path} has a DOCTYPE, which ERCOT's files never do. Remove it.")
    return root


def _energy(path: Path, award: Element) -> AwardRow:
    start, end = _span(path, award)
    mw = _number(path, award, "awardedMWh") * (3600 / max(end - start, 1))
    return AwardRow(_place(path, award), start, end, _text(path, award, "resource"), ENERGY, mw)


def _reserves(path: Path, award: Element) -> Iterator[tuple[str, AwardRow]]:
    resource, kind = _text(path, award, "resource"), _text(path, award, "asType")
    if kind not in _PRODUCTS:
        raise InputError(
            f"{_place(path, award)}: asType {kind!r} is not one reserve product. "
            f"Use one of {', '.join(_PRODUCTS)}."
        )
    for curve in _some(path, award, "{*}awardedMW"):
        mw, prices = 0.0, set()
        for block in _some(path, curve, *_BLOCK_TAGS):
            mw += (block_mw := _number(path, block, "xvalue"))
            tags = {etree.QName(each).localname for each in block.iterchildren("{*}*")}
            if block_mw:
                prices |= {_number(path, block, tag) for tag in tags - {"xvalue", "block"}}
        # Several prices are the blocks' own rather than the one that cleared.
        price = prices.pop() if len(prices) == 1 else None
        span = _span(path, curve)
        yield kind, AwardRow(_place(path, curve), *span, resource, _PRODUCTS[kind], mw, price)


def _span(path: Path, element: Element) -> tuple[int, int]:
    return _instant(path, element, "startTime"), _instant(path, element, "endTime")


def _instant(path: Path, element: Element, tag: str) -> int:
    text = _text(path, element, tag)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo is None:
        raise InputError(
            f"{_place(path, element)}: {tag} is {text!r}. "
            "Write a time with its offset, such as 2024-06-30T14:00:00-05:00."
        )
    return int(moment.timestamp())


def _number(path: Path, element: Element, tag: str) -> float:
    text = _text(path, element, tag)
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise InputError(f"{_place(path, element)}: {tag} is {text!r}. Write a number.")


def _text(path: Path, element: Element, tag: str) -> str:
    return (_some(path, element, f"{{*}}{tag}")[0].text or "").strip()


def _some(path: Path, element: Element, *tags: str) -> list[Element]:
    if children := [child for tag in tags for child in element.iterchildren(tag)]:
        return children
    raise InputError(
        f"{_place(path, element)}: {etree.QName(element).localname} has no "
        f"{tags[0].removeprefix('{*}')}. Give the file as ERCOT sent it."
    )


def _place(path: Path, element: Element) -> str:
    return f"{path}, line {element.sourceline}"
