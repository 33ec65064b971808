"""Bids as regelleistung.net's API (version 3.0) takes them, and as it lists them afterwards."""

import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date, datetime, time, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal

from voltbid import AwardRow, Awards, Bid, Curve, InputError, MarketClock
from voltbid.data import report_finding
from voltbid_adapters.markets.germany.rules import AFRR_DOWN, AFRR_UP, BLOCK_HOURS, FCR, GermanRules
from voltbid_adapters.markets.nordpool.listing import PLACEHOLDER, ApiObject, parse

DIRECTIONS = {FCR: "NEGPOS", AFRR_UP: "POS", AFRR_DOWN: "NEG"}
_QUARTER_S = 900
_TAG_LENGTH = 36
# A list is cut off at the default or the largest limit, and its body does not say so.
_PAGE_SIZES = (100, 2000)
_WHOLE_LIST = "List the bids with market=CAPACITY, the delivery-date and limit=2000."


def whole_steps(curve: Curve, tick_mw: float) -> Curve:
    """An offer as a staircase. On a slope, each tick costs the price at which it is reached."""
    blocks = [(curve.prices[0], curve.mw[0])] if curve.mw[0] else []
    for (low_price, low_mw), (high_price, high_mw) in pairwise(zip(*curve, strict=True)):
        ticks = round((high_mw - low_mw) / tick_mw)
        blocks += [
            (low_price + (high_price - low_price) * tick / ticks, tick_mw)
            for tick in range(1, ticks + 1)
        ]
    return Curve.from_blocks(sell=blocks)


def tag_of(resource: str) -> str:
    """The label that ties a bid to its storage, in the letters that the platform allows."""
    plain = re.sub(r"[^a-zA-Z0-9_-]", "_", resource)
    if plain == resource and len(plain) <= _TAG_LENGTH:
        return plain
    return f"{plain[: _TAG_LENGTH - 9]}-{hashlib.sha256(resource.encode()).hexdigest()[:8]}"


def product_name(bid: Bid, clock: MarketClock) -> str:
    """Such as ``POS_04_08``."""
    hours = clock.local(bid.start).hour, clock.local(bid.end).hour or 24
    return f"{DIRECTIONS.get(bid.product)}_{hours[0]:02}_{hours[1]:02}"


def capacity_bids(day: date, bids: Iterable[Bid], clock: MarketClock, rules: GermanRules) -> bytes:
    """A bid for each step of each offer. FCR is priced for its whole block.

    An aFRR bid has its energy price too, so that an award's energy bids exist even if none is sent.
    """
    entries, energy_prices = [], _energy_prices(rules)
    for bid in bids:
        hours = (bid.end - bid.start) / 3600 if bid.product == FCR else 1
        for price, (low_mw, high_mw) in zip(
            bid.curve.prices, pairwise((0.0, *bid.curve.mw)), strict=True
        ):
            if high_mw > low_mw:
                entry = _entry(
                    "CAPACITY", day, bid.resource, product_name(bid, clock), high_mw - low_mw, rules
                )
                prices = [_price(price * hours, "MAW"), *energy_prices.get(bid.product, ())]
                entries.append(entry | {"prices": prices})
    return _as_json(entries)


def energy_bids(awards: Awards, resources: Iterable[str], rules: GermanRules) -> bytes:
    """For each quarter-hour, a bid for all the aFRR that was awarded."""
    entries, quarters = [], awards.with_step(_QUARTER_S)
    for resource in resources:
        for product, prices in _energy_prices(rules).items():
            entries += [
                _entry("ENERGY", awards.day, resource, f"{DIRECTIONS[product]}_{n:03}", mw, rules)
                | {"prices": prices}
                for n, mw in enumerate(quarters.mw_of(resource, product).tolist(), 1)
                if mw
            ]
    return _as_json(entries)


def _energy_prices(rules: GermanRules) -> dict[str, list[dict[str, Any]]]:
    asked = {AFRR_UP: rules.afrr_up_energy_price, AFRR_DOWN: rules.afrr_down_energy_price}
    payers = {True: "GRID_TO_PROVIDER", False: "PROVIDER_TO_GRID"}
    return {
        product: [_price(abs(price), "MWH") | {"paymentDirection": payers[price >= 0]}]
        for product, price in asked.items()
    }


def _entry(
    market: str, day: date, resource: str, name: str, mw: float, rules: GermanRules
) -> dict[str, Any]:
    direction = name.partition("_")[0]
    return {
        "market": market,
        "productType": "FCR" if direction == DIRECTIONS[FCR] else "aFRR",
        "bidType": "SIMPLE",
        "deliveryDate": day.isoformat(),
        "productName": name,
        "direction": direction,
        "connectingZone": {"zoneType": "LFC_AREA", "zone": rules.connecting_zone or PLACEHOLDER},
        "offeredQuantity": {"quantity": int(mw) if mw.is_integer() else mw, "measureUnit": "MAW"},
        "tag": tag_of(resource),
    }


def _price(amount: float, unit: str) -> dict[str, Any]:
    return {"amount": round(amount, 2), "currency": "EUR", "measureUnit": unit, "type": "OFFER"}


def _as_json(entries: list[dict[str, Any]]) -> bytes:
    return f"{json.dumps(entries, indent=2)}\n".encode()


class _Quantity(ApiObject):
    quantity: float


class _Price(ApiObject):
    amount: float
    measure_unit: str
    type: str | None = None


class _ListedBid(ApiObject):
    market: Literal["CAPACITY", "ENERGY"] = "CAPACITY"
    product_type: Literal["FCR", "aFRR"]
    delivery_date: date
    product_name: str
    status: Literal["OFFERED", "ACCEPTED", "REJECTED"] = "OFFERED"
    accepted_quantity: _Quantity | None = None
    prices: tuple[_Price, ...] = ()
    tag: str | None = None


def lists_bids(entries: list[Any]) -> bool:
    return any(isinstance(entry, dict) and "producttype" in entry for entry in entries)


def capacity_rows(
    path: Path, entries: list[Any], storages: Sequence[str], clock: MarketClock
) -> Iterator[AwardRow]:
    """The accepted MW of each block and price. FCR is paid its published price."""
    won_mw: dict[tuple[int, int, str, str, float | None], float] = defaultdict(float)
    places, by_tag = {}, {tag_of(name): name for name in storages}
    has_energy_bids = False
    for number, entry in enumerate(entries, 1):
        place = f"{path}, bid[{number}]"
        bid = parse(_ListedBid, entry, place, "regelleistung.net")
        has_energy_bids |= bid.market == "ENERGY"
        if bid.market == "CAPACITY":
            product, start, end = _block_of(place, bid, clock)
            mw = _accepted_mw(place, bid)
            price = _own_price(place, bid) if mw and product != FCR else None
            key = (start, end, _storage_of(place, bid, by_tag), product, price)
            won_mw[key] += mw
            places[key] = place
    if not places:
        raise InputError(f"{path} lists energy bids alone. {_WHOLE_LIST}")
    if len(entries) in _PAGE_SIZES:
        problem = f"it has exactly {len(entries)} bids, so awards may be on a further page"
        if has_energy_bids:
            raise InputError(f"{path}: {problem}. {_WHOLE_LIST}")
        report_finding("preliminary", str(path), problem, _WHOLE_LIST)
    return (AwardRow(places[key], *key[:4], mw, key[4]) for key, mw in won_mw.items())


def block_named(name: str, day: date, clock_zone: Any) -> tuple[str, int, int] | None:
    """The product, start and end of a block such as ``POS_04_08``, if ``name`` is one."""
    found = re.fullmatch(r"(NEGPOS|POS|NEG)_(\d\d)_(\d\d)", name.strip().upper())
    if not (found and int(found[2]) + BLOCK_HOURS == int(found[3]) in range(0, 25, BLOCK_HOURS)):
        return None
    midnight = datetime.combine(day, time(), clock_zone)
    start, end = (int((midnight + timedelta(hours=int(found[n]))).timestamp()) for n in (2, 3))
    return next(p for p, word in DIRECTIONS.items() if word == found[1]), start, end


def _block_of(place: str, bid: _ListedBid, clock: MarketClock) -> tuple[str, int, int]:
    block = block_named(bid.product_name, bid.delivery_date, clock.zone)
    if block is None or (block[0] == FCR) != (bid.product_type == "FCR"):
        raise InputError(
            f"{place}: {bid.product_name!r} is not a four-hour block of {bid.product_type}. "
            "Give the file as regelleistung.net sent it."
        )
    return block


def _accepted_mw(place: str, bid: _ListedBid) -> float:
    if bid.status == "OFFERED":
        raise InputError(f"{place} is a bid with no result. List the bids again after the results.")
    if bid.status == "REJECTED":
        return 0.0
    if bid.accepted_quantity is None:
        raise InputError(f"{place} has no acceptedQuantity, and may have won only in part. Add it.")
    return bid.accepted_quantity.quantity


def _own_price(place: str, bid: _ListedBid) -> float:
    amounts = {
        p.amount for p in bid.prices if p.measure_unit == "MAW" and p.type in (None, "OFFER")
    }
    if len(amounts) != 1:
        raise InputError(f"{place} needs one offer price per MAW, since aFRR is paid as bid.")
    return amounts.pop()


def _storage_of(place: str, bid: _ListedBid, by_tag: Mapping[str, str]) -> str:
    if bid.tag is None and len(by_tag) == 1:
        return next(iter(by_tag.values()))
    if bid.tag is None or bid.tag not in by_tag:
        raise InputError(
            f"{place}: its tag is {bid.tag!r}, and the site's storages have "
            f"{', '.join(by_tag) or 'none'}. List the bids with those tags alone."
        )
    return by_tag[bid.tag]
