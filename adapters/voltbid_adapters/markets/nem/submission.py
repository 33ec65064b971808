"""AEMO's JSON: each unit's energy and FCAS bids for all 288 periods of a trading day."""

import hashlib
import json
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from typing import Any, TypeAlias

from voltbid import (
    ENERGY,
    Availability,
    BandedBids,
    Bid,
    Curve,
    Gate,
    InvalidBidError,
    Market,
    PriceBands,
    Renewable,
    Storage,
)
from voltbid_adapters.markets.nem.checks import Registration, breaches
from voltbid_adapters.markets.nem.prices import bid_prices
from voltbid_adapters.markets.nem.rebids import as_rebid, cleared_in_turn
from voltbid_adapters.markets.nem.rules import BAND_COUNT, NemRules, is_regulation

FILE = "bids.json"
Json: TypeAlias = dict[str, Any]
_IDLE = Curve.fixed(0)


def submission_files(
    market: Market, duids: Mapping[str, str], banded: BandedBids
) -> dict[str, bytes]:
    """None, where the market already holds these very bids for the gate's periods."""
    rules, gate = market.rules, banded.gate
    assert isinstance(rules, NemRules)
    units = [
        _Unit(market, each, duids[each.name], banded) for each in market.site.storages_and_plants
    ]
    bids = {
        "energyBids": [bid for unit in units for bid in unit.energy_bids()],
        "fcasBids": [bid for unit in units for bid in unit.fcas_bids()],
    }
    if gate.is_real_time:
        held = json.loads(banded.held[FILE]) if FILE in banded.held else None
        if not (bids := as_rebid(market, duids, banded, bids, held)):
            return {}
    digest = hashlib.sha256(json.dumps(bids).encode()).hexdigest()[:12]
    kind = "rebid" if gate.is_real_time else "daily"
    document = {
        "referenceId": f"{units[0].duid}-{kind}-{market.clock.local(gate.at):%Y%m%d%H%M}-{digest}",
        "comments": f"Voltbid {kind} for {gate.day}",
        "authorisedBy": rules.authorised_by,
        **bids,
    }
    registered = {unit.duid: unit.registration for unit in units}
    for breach in breaches(document, registered, market.limits(gate), gate.is_real_time):
        raise InvalidBidError(f"AEMO would refuse {FILE}: {breach}.")
    # A line for each period.
    text = json.dumps(document).replace('{"periodId"', '\n{"periodId"')
    return {FILE: text.replace(", \n", ",\n").encode() + b"\n"}


def bids_in(
    market: Market, duids: Mapping[str, str], held: Mapping[tuple[str, ...], Json], gate: Gate
) -> list[Bid]:
    """The gate's bids at the regional price, from AEMO's by unit, service and direction."""
    names, bids = {duid: name for name, duid in duids.items()}, []
    day, factors = (
        market.clock.real_time_intervals(gate.day),
        market.rules.loss_factors_on(gate.day),
    )
    for (duid, service, side), bid in held.items():
        product, is_load = service.lower(), side == "LOAD"
        if is_regulation(product) and is_load == product.startswith("raise"):
            continue  # This side only keeps the unit free to run there.
        buys, factor = (is_load, factors[is_load]) if product == ENERGY else (False, 1.0)
        periods = {p["periodId"]: p for p in bid.get("energyPeriods") or bid["fcasPeriods"]}
        for start, end in market.clock.periods(gate):
            bands = cleared_in_turn(bid["prices"], periods[day.position_of(start) + 1], buys)
            blocks = [(price / factor, mw) for price, mw in bands]
            curve = Curve.from_blocks(buy=blocks) if buys else Curve.from_blocks(sell=blocks)
            bids.append(Bid(names[duid], product, start, end, curve))
    return bids


class _Unit:
    def __init__(
        self, market: Market, resource: Storage | Renewable, duid: str, banded: BandedBids
    ) -> None:
        self._market, self._resource, self._banded, self.duid = market, resource, banded, duid
        site, self._day = market.site, banded.gate.day
        periods = market.clock.real_time_intervals(self._day)
        self._curves: dict[str, list[Curve]] = defaultdict(lambda: [_IDLE] * periods.size)
        for bid in (b for b in (*banded.bids, *banded.later) if b.resource == resource.name):
            span = periods.span(bid.start, bid.end)
            self._curves[bid.sells][span] = [bid.curve] * (span.stop - span.start)
        self._available = banded.history.availability(resource, periods).by_interval(periods.size)
        built = next((s for s in site.storage_as_built if s.name == resource.name), resource)
        whole = Availability.nameplate(built)
        self.registration = Registration(
            {"GEN": math.ceil(whole.discharge_mw), "LOAD": math.ceil(whole.charge_mw)},
            built.energy_mwh if isinstance(built, Storage) else 0.0,
            dict(zip(("GEN", "LOAD"), market.rules.loss_factors_on(self._day), strict=True)),
        )

    def energy_bids(self) -> Iterator[Json]:
        bands = self._banded.bands[self._resource.name, ENERGY]
        limits = self._market.limits(self._banded.gate)
        for direction in ("GEN", "LOAD") if isinstance(self._resource, Storage) else ("GEN",):
            sells, factor = direction == "GEN", self.registration.loss_factors[direction]
            prices = bid_prices(bands.sell if sells else bands.buy, factor, sells, limits)
            periods = self._periods(ENERGY, partial(self._energy_period, bands, direction))
            yield self._heading(direction=direction, prices=prices, energyPeriods=periods)

    def fcas_bids(self) -> Iterator[Json]:
        market, storage, banded = self._market, self._resource, self._banded
        for service in market.rules.real_time_on(self._day).reserves:
            if not (
                isinstance(storage, Storage)
                and f"real_time_reserve:{service}" in banded.history
                and (most_mw := int(market.qualified_mw(storage, service, self._day)))
            ):
                continue
            bands = banded.bands[storage.name, service]
            for side in ("GEN", "LOAD") if is_regulation(service) else (None,):
                period = partial(self._fcas_period, bands, service, side, most_mw)
                yield self._heading(
                    service=service.upper(),
                    **({"direction": side} if side else {}),
                    prices=list(bands.sell),
                    fcasPeriods=self._periods(service, period),
                )

    def _heading(self, **fields: Any) -> Json:
        return {"tradingDate": str(self._day), "duid": self.duid, **fields}

    def _periods(self, product: str, fields: Callable[[Curve, Availability], Json]) -> list[Json]:
        fields, rows = cache(fields), zip(self._curves[product], self._available, strict=True)
        return [{"periodId": number, **fields(*row)} for number, row in enumerate(rows, 1)]

    def _energy_period(
        self, bands: PriceBands, direction: str, curve: Curve, there: Availability
    ) -> Json:
        rules, ratings_mw = self._market.rules, self.registration.ratings_mw
        assert isinstance(rules, NemRules)
        sells = direction == "GEN"
        volumes = [round(mw) for mw in bands.volumes(curve)[sells]]
        offered_mw = sum(volumes)
        # The rest of the rating must be in some band. In the last to clear, maxAvail keeps it out.
        volumes[-1 if sells else 0] += ratings_mw[direction] - offered_mw
        ramp = rules.ramp_mw_per_minute or sum(ratings_mw.values())
        period = {
            "maxAvail": offered_mw,
            "rampUpRate": ramp,
            "rampDownRate": ramp,
            "pasaAvail": max(int(there.discharge_mw if sells else there.charge_mw), offered_mw),
            "recallPeriod": 0,
            "bandAvail": volumes,
        }
        if not isinstance(self._resource, Storage):
            return period
        most_mwh = int(there.ceiling_mwh)
        return period | {
            "energyLimit": min(math.ceil(there.floor_mwh), most_mwh) if sells else most_mwh
        }

    def _fcas_period(
        self,
        bands: PriceBands,
        service: str,
        side: str | None,
        most_mw: int,
        curve: Curve,
        there: Availability,
    ) -> Json:
        """The trapezium's slope is 1, so each MW that is enabled keeps one MW of output free."""
        low_mw, high_mw = self._range_mw(there)
        volumes = [round(mw) for mw in bands.volumes(curve)[1]]
        mw, is_raise = sum(volumes), service.startswith("raise")
        if side:
            low_mw, high_mw = (0, high_mw) if side == "GEN" else (low_mw, 0)
            if (side == "GEN") != is_raise:
                # A side with nothing on offer could shut the unit out of that side of zero. One MW
                # at the cap keeps it open, and takes no charge if it is ever enabled.
                mw, volumes = min(mw, 1), [0] * BAND_COUNT
        mw = min(mw, high_mw - low_mw)
        volumes[-1] += most_mw - sum(volumes)
        return {
            "maxAvail": mw,
            "bandAvail": volumes,
            "enablementMin": low_mw,
            "lowBreakPoint": low_mw + mw * (not is_raise),
            "highBreakPoint": high_mw - mw * is_raise,
            "enablementMax": high_mw,
        }

    def _range_mw(self, there: Availability) -> tuple[int, int]:
        """A trapezium bounds energy too, so it takes in the connection only where that is the
        unit's own.
        """
        site, storage = self._market.site, self._resource
        assert isinstance(storage, Storage)
        if len(site.resource_names) == 1:
            for range_mw in (site.connection.site_range_mw, storage.grid_range_mw):
                there = there.within(*map(abs, range_mw))
        return -int(there.charge_mw), int(there.discharge_mw)
