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
from voltbid_adapters.markets.nordpool.rules import DAY_AHEAD, NordPoolRules

PLACEHOLDER = "PLACEHOLDER"


class ListedAuction(NamedTuple):
    id: str
    contract_ids: tuple[str, ...]
    """One for each of the gate's periods."""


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


def auction_for(gate: Gate, spans: list[tuple[int, int]], rules: NordPoolRules) -> ListedAuction:
    """The auction that has a contract for each of ``spans``. Without a listing, placeholders."""
    first, end, step_s = *gate.intervals.bounds, spans[0][1] - spans[0][0]
    is_day_ahead = gate.stage == DAY_AHEAD
    if rules.auction_listing is None:
        ids = tuple(f"{PLACEHOLDER}-{format_utc(start)}" for start, _ in spans)
        return ListedAuction(
            f"{PLACEHOLDER}-{'' if is_day_ahead else f'{gate.stage}-'}{gate.day}", ids
        )
    found, lengths_s, wanted = set(), set(), (rules.auction or "").casefold()
    for place, listed in _listed(rules.auction_listing, rules.auction):
        labels = listed.id, listed.name or ""
        is_chosen = not is_day_ahead or any(wanted in each.casefold() for each in labels)
        stage = next((s for s in map(rules.stage_named, labels) if s != DAY_AHEAD), DAY_AHEAD)
        if is_chosen and stage == gate.stage:
            contracts = {each.span: each.id for each in _contracts(place, listed, rules.area)}
            lengths_s |= {until - start for start, until in contracts if first <= start < end}
            if all(span in contracts for span in spans):
                found.add(ListedAuction(listed.id, tuple(contracts[span] for span in spans)))
    key = "auction" if is_day_ahead else f"intraday_names.{gate.stage}"
    if len(found) == 1:
        return found.pop()
    if found:
        raise InputError(
            f"{rules.auction_listing} has several auctions for {gate.day}: "
            f"{', '.join(sorted(each.id for each in found))}. "
            f"Set {key} under [market] to part of the right one's id or name."
        )
    cure = f"Add that day's listing, or check {key} and area_code under [market]."
    if is_day_ahead and lengths_s and step_s not in lengths_s:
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
