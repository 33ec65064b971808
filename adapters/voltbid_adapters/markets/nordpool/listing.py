"""Finding a day's auction and its contracts in the exchange's listing."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from voltbid import Gate, InputError, format_utc
from voltbid_adapters.markets.nordpool.documents import (
    ApiObject,
    DeliveryPeriod,
    load_entries,
    parse,
)
from voltbid_adapters.markets.nordpool.rules import NordPoolRules

PLACEHOLDER = "PLACEHOLDER"


class ListedAuction(NamedTuple):
    id: str
    contract_ids: tuple[str, ...]
    """One for each of the day's intervals."""


class _Contract(DeliveryPeriod):
    id: str


class _AreaGroup(ApiObject):
    area_code: str
    contracts: list[_Contract]


class _ListedAuction(ApiObject):
    id: str
    name: str | None = None
    contracts: list[dict[str, Any]]
    """Contracts, or groups of them by area."""


def auction_for(gate: Gate, rules: NordPoolRules) -> ListedAuction:
    """The auction that has a contract for each interval. Without a listing, placeholders."""
    first, end, step_s = gate.intervals
    spans = [(start, start + step_s) for start in range(first, end, step_s)]
    if rules.auction_listing is None:
        ids = tuple(f"{PLACEHOLDER}-{format_utc(start)}" for start, _ in spans)
        return ListedAuction(f"{PLACEHOLDER}-{gate.day}", ids)
    found, lengths_s = set(), set()
    for place, listed in _listed(rules.auction_listing, rules.auction):
        if (rules.auction or "").casefold() in f"{listed.id}\n{listed.name or ''}".casefold():
            contracts = {each.span: each.id for each in _contracts(place, listed, rules.area)}
            lengths_s |= {until - start for start, until in contracts if first <= start < end}
            if all(span in contracts for span in spans):
                found.add(ListedAuction(listed.id, tuple(contracts[span] for span in spans)))
    if len(found) == 1:
        return found.pop()
    if found:
        raise InputError(
            f"{rules.auction_listing} has several auctions for {gate.day}: "
            f"{', '.join(sorted(each.id for each in found))}. "
            "Set auction under [market] to part of the right one's id or name."
        )
    cure = "Add that day's listing, or check auction and area_code under [market]."
    if lengths_s and step_s not in lengths_s:
        cure = f"Set day_ahead_minutes = {min(lengths_s) // 60} under [market], as it has those."
    raise InputError(
        f"{rules.auction_listing} has no auction with all {len(spans)} {step_s // 60}-minute "
        f"contracts of {gate.day}. {cure}"
    )


def _listed(listing: Path, auction_id: str | None) -> Iterator[tuple[str, _ListedAuction]]:
    for path in sorted(listing.glob("[!.]*.[jJ][sS][oO][nN]")) if listing.is_dir() else [listing]:
        entries = load_entries(path)
        if entries and all(isinstance(e, dict) and "contracts" not in e for e in entries):
            if not auction_id:
                raise InputError(
                    f"{path} names no auction with contracts. If it is a bare list of contracts, "
                    "set auction under [market] to their auction's id."
                )
            entries = [{"id": auction_id, "contracts": entries}]
        for number, entry in enumerate(entries, 1):
            place = f"{path}, auction[{number}]"
            yield place, parse(_ListedAuction, entry, place)


def _contracts(place: str, listed: _ListedAuction, area: str | None) -> Iterator[_Contract]:
    for number, entry in enumerate(listed.contracts, 1):
        within = f"{place}.contracts[{number}]"
        if "contracts" not in entry:
            yield parse(_Contract, entry, within)
        elif area is None:
            raise InputError(f"{place} lists its contracts by area. Set area_code under [market].")
        elif (group := parse(_AreaGroup, entry, within)).area_code.casefold() == area.casefold():
            yield from group.contracts
