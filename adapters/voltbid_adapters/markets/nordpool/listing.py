"""Nord Pool's JSON, and a day's auction and contracts in its listing."""

import json
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path
from types import MappingProxyType
from typing import Annotated, Any, NamedTuple, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from voltbid import Gate, InputError, format_utc
from voltbid.data import decode_text
from voltbid_adapters.markets.nordpool.rules import DAY_AHEAD, NordPoolRules

_LARGEST_FILE_BYTES = 64 * 2**20


class ApiObject(BaseModel):
    """Keys that Voltbid does not use are ignored."""

    model_config = ConfigDict(
        alias_generator=lambda name: name.replace("_", ""),
        allow_inf_nan=False,
        str_strip_whitespace=True,
        defer_build=True,
    )


def _parse_time(text: Any) -> datetime:
    try:
        moment = datetime.fromisoformat(text)
    except (TypeError, ValueError):
        raise ValueError("write a time such as 2024-06-30T22:00:00Z") from None
    if moment.tzinfo is None:
        raise ValueError("this time could be UTC or local. End it with Z or its offset")
    return moment


class DeliveryPeriod(ApiObject):
    delivery_start: Annotated[datetime, BeforeValidator(_parse_time)]
    delivery_end: Annotated[datetime, BeforeValidator(_parse_time)]

    @property
    def span(self) -> tuple[int, int]:
        return int(self.delivery_start.timestamp()), int(self.delivery_end.timestamp())


DocumentT = TypeVar("DocumentT", bound=ApiObject)


def load_entries(path: Path) -> list[Any]:
    try:
        if path.stat().st_size > _LARGEST_FILE_BYTES:
            raise InputError(f"{path} is larger than 64 MB. Give one day's file.")
        return entries_in(path.read_bytes(), str(path))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its name.") from error


def entries_in(content: bytes, place: str) -> list[Any]:
    """The list, or the one object as a list, with every key in lower case."""
    try:
        entries = json.loads(decode_text(content, place), object_pairs_hook=_lower_keys)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{place} is not whole JSON: {error}. Download it again.") from error
    return entries if isinstance(entries, list) else [entries]


def parse(model: type[DocumentT], entry: Any, place: str, sender: str = "Nord Pool") -> DocumentT:
    try:
        return model.model_validate(entry)
    except ValidationError as error:
        problem = error.errors()[0]
    key = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in problem["loc"])
    message = problem["msg"].removeprefix("Value error, ")
    raise InputError(f"{place}{key}: {message}. Give the file as {sender} sent it.")


def _lower_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    return {key.lower(): value for key, value in pairs}


PLACEHOLDER = "PLACEHOLDER"


class NotListedError(InputError):
    """No auction of a listing has a gate's contracts."""


class ListedAuction(NamedTuple):
    id: str
    contract_ids: tuple[str, ...]
    """One for each of the gate's periods."""
    spans: Mapping[str, tuple[int, int]] = MappingProxyType({})
    """The start and end of all its contracts in the site's area, by id."""
    limits: tuple[float, float] | None = None
    """Its price floor and cap in the site's currency, if the listing states them."""
    state: str = ""

    def within_limits(self, points: list[dict[str, float]]) -> list[dict[str, float]]:
        """A curve's points, cut or carried on flat to the limits at which it must end."""
        prices, volumes = ([point[axis] for point in points] for axis in ("price", "volume"))
        if self.limits in (None, (prices[0], prices[-1])):
            return points
        floor, cap = self.limits
        return [
            {"price": price, "volume": round(float(np.interp(price, prices, volumes)), 1)}
            for price in (floor, *(each for each in prices if floor < each < cap), cap)
        ]


class _Contract(DeliveryPeriod):
    id: str


class _AreaGroup(ApiObject):
    area_code: str
    contracts: list[_Contract]


class _Currency(ApiObject):
    currency_code: str
    min_price: float
    max_price: float


class _ListedAuction(ApiObject):
    id: str
    name: str | None = None
    state: str | int | None = None
    close_for_bidding: datetime | None = None
    currencies: list[_Currency] | None = None
    portfolios: list[dict[str, Any]] | None = None
    contracts: list[dict[str, Any]]
    """Contracts, or groups of them by area."""


def auction_for(gate: Gate, spans: list[tuple[int, int]], rules: NordPoolRules) -> ListedAuction:
    """The auction that has a contract for each of ``spans``. Without a listing, placeholders."""
    if (listing := rules.auction_listing) is None:
        ids = tuple(f"{PLACEHOLDER}-{format_utc(start)}" for start, _ in spans)
        stage = "" if gate.stage == DAY_AHEAD else f"{gate.stage}-"
        return ListedAuction(f"{PLACEHOLDER}-{stage}{gate.day}", ids)
    paths = sorted(listing.glob("[!.]*.[jJ][sS][oO][nN]")) if listing.is_dir() else [listing]
    listed = {str(path): load_entries(path) for path in paths}
    return auction_among(listed, str(listing), gate, spans, rules)


def auction_among(
    listings: Mapping[str, list[Any]],
    origin: str,
    gate: Gate,
    spans: list[tuple[int, int]],
    rules: NordPoolRules,
) -> ListedAuction:
    """``listings`` has the entries of each file or answer, by its name."""
    first, end, step_s = *gate.intervals.bounds, spans[0][1] - spans[0][0]
    is_day_ahead = gate.stage == DAY_AHEAD
    found, on_time, lengths_s, wanted = {}, set(), set(), (rules.auction or "").casefold()
    for place, listed in _listed(listings, rules.auction):
        labels = listed.id, listed.name or ""
        is_chosen = not is_day_ahead or any(wanted in each.casefold() for each in labels)
        stage = next((s for s in map(rules.stage_named, labels) if s != DAY_AHEAD), DAY_AHEAD)
        if is_chosen and stage == gate.stage and _is_open_to(listed, rules.area):
            contracts = {each.span: each.id for each in _contracts(place, listed, rules.area)}
            lengths_s |= {until - start for start, until in contracts if first <= start < end}
            if all(span in contracts for span in spans):
                own = (c for c in listed.currencies or () if c.currency_code == rules.currency)
                ids = tuple(contracts[span] for span in spans)
                found[listed.id, ids] = ListedAuction(
                    listed.id,
                    ids,
                    {name: span for span, name in contracts.items()},
                    next(((each.min_price, each.max_price) for each in own), None),
                    str(listed.state).lower(),
                )
                if listed.close_for_bidding == datetime.fromtimestamp(gate.at, UTC):
                    on_time.add(listed.id)
    # The intraday auctions have the same contracts, whether or not the site knows of them.
    found = {key: each for key, each in found.items() if each.id in on_time} or found
    key = "auction" if is_day_ahead else f"intraday_names.{gate.stage}"
    if len(found) == 1:
        return found.popitem()[1]
    if found:
        raise InputError(
            f"{origin} has several auctions for {gate.day}: "
            f"{', '.join(sorted(name for name, _ in found))}. "
            f"Set {key} under [market] to part of the right one's id or name."
        )
    cure = f"Add that day's listing, or check {key} and area_code under [market]."
    if is_day_ahead and lengths_s and step_s not in lengths_s:
        cure = f"Set day_ahead_minutes = {min(lengths_s) // 60} under [market], as it has those."
    raise NotListedError(
        f"{origin} has no auction with all {len(spans)} {step_s // 60}-minute "
        f"contracts of {gate.day}. {cure}"
    )


def _is_open_to(listed: _ListedAuction, area: str | None) -> bool:
    """Each region has a day-ahead auction of its own, with contracts for the same periods."""
    areas = (each for own in listed.portfolios or () for each in own.get("areas") or ())
    codes = {str(each.get("code")).casefold() for each in areas}
    return not (area and codes) or area.casefold() in codes


def _listed(
    listings: Mapping[str, list[Any]], auction_id: str | None
) -> Iterator[tuple[str, _ListedAuction]]:
    for path, entries in listings.items():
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
