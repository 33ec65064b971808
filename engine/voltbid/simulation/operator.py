"""What a co-optimising operator asks of a site's storages in one dispatch run."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import NamedTuple

from voltbid.bidding.position import Position
from voltbid.caching import Memo
from voltbid.exchange.clearing import Exchange
from voltbid.exchange.co_optimising import RunPrices, RunStorage, award_run
from voltbid.exchange.market import Market
from voltbid.intervals import Intervals
from voltbid.market.bids import Bid
from voltbid.market.curve import Curve
from voltbid.market.offers import OfferBlock, offer_blocks
from voltbid.physics.availability import Availability
from voltbid.physics.headroom import Backing
from voltbid.physics.storage import kept_mwh, power_range_mw, reach_mwh, tapered
from voltbid.simulation.reserves import Obligation
from voltbid.site.storage import Storage


class Instruction(NamedTuple):
    """For one run."""

    mw: dict[str, float]
    """By resource."""
    reserve_mw: dict[str, Mapping[str, float]]
    """By storage and product."""
    obligations: dict[str, Obligation]


class Operator:
    """It knows each storage's charge and availability, and asks for no more than they allow."""

    def __init__(self, market: Market, exchange: Exchange, position: Position) -> None:
        self._market, self._exchange, self._position = market, exchange, position
        self._qualified: Memo[dict[str, float]] = Memo(maxsize=4 * len(market.site.storage) + 1)
        self._last_blocks: dict[str, tuple[object, Sequence[OfferBlock]]] = {}

    def instruct(
        self,
        run: Intervals,
        curves: Mapping[str, Curve],
        cleared_mw: Mapping[str, float],
        prices: RunPrices,
        measured_mw: Mapping[str, float],
        available: Mapping[str, Availability],
    ) -> Instruction:
        """``cleared_mw`` is what ``curves`` give at the energy price, before any limit."""
        site, products, hours = self._market.site, self._market.products, run.step_hours
        day = self._market.clock.day_of(run.start)
        calls = {
            (s.name, name): self._exchange.deployment(run.start, s.name, name)
            for s in site.storage
            for name in prices.reserves
        }
        units = []
        for storage in site.storage:
            hold_hours = {
                name: max(products[name].hold_hours_on(day), calls[storage.name, name] * hours)
                for name in prices.reserves
            }
            own = curves[storage.name], cleared_mw[storage.name], available[storage.name]
            units.append(self._unit(storage, *own, hold_hours, hours, day))
        net_mw = sum(unit.energy_mw for unit in units)
        net_mw += sum(min(cleared_mw[p.name], measured_mw[p.name]) for p in site.renewable)
        net_mw -= sum(measured_mw[load.name] for load in site.load)
        low_mw, high_mw = site.connection.site_range_mw
        line_mw = net_mw - low_mw, high_mw - net_mw
        awards = award_run(units, prices, products, hours, line_mw)
        asked = Instruction(dict(cleared_mw), {}, {})
        for storage, (energy_mw, reserve_mw) in zip(site.storage, awards, strict=True):
            name = storage.name
            asked.mw[name], asked.reserve_mw[name] = energy_mw, reserve_mw
            if held := [(products[p], mw, calls[name, p]) for p, mw in reserve_mw.items()]:
                backings = Backing.of(storage, day, held), Backing.of(storage, day, held, hours)
                asked.obligations[name] = Obligation(*backings, 0.0, 0.0)
        return asked

    def _unit(
        self,
        storage: Storage,
        curve: Curve,
        cleared_mw: float,
        available: Availability,
        hold_hours: Mapping[str, float],
        hours: float,
        day: date,
    ) -> RunStorage:
        market = self._market
        qualified_mw = self._qualified.obtain(
            (storage.name, day),
            lambda: {name: market.qualified_mw(storage, name, day) for name in market.products},
        )
        soc_mwh = kept_mwh(storage, self._position.soc_mwh[storage.name], available)
        available = tapered(storage, available, soc_mwh, hours)
        state = soc_mwh, hours, self._position.discharged_mwh.get(storage.name, 0.0), available
        low_mw, high_mw = power_range_mw(storage, *state)
        energy_mw = min(max(cleared_mw, low_mw), high_mw)
        grid_low_mw, grid_high_mw = storage.grid_range_mw
        there = available.on_grid(storage)
        # Reserves never push energy through a storage's own grid limit.
        range_mw = (
            max(low_mw, min(grid_low_mw, energy_mw)),
            min(high_mw, max(grid_high_mw, energy_mw)),
        )
        blocks = self._blocks(storage, day) if hold_hours else []
        reach = range_mw, (-there.charge_mw, there.discharge_mw), *reach_mwh(storage, *state)
        return RunStorage(curve, energy_mw, blocks, *reach, hold_hours, qualified_mw)

    def _blocks(self, storage: Storage, day: date) -> Sequence[OfferBlock]:
        """The standing offers, and any of the operator's. They seldom change between runs."""
        offers = self._position.standing_offers.get(self._position.at, {}).get(storage.name, {})
        last = self._last_blocks.get(storage.name)
        if last is None or last[0] != (day, offers):
            bids = [Bid(storage.name, product, 0, 0, curve) for product, curve in offers.items()]
            blocks = offer_blocks(bids, self._market.products)
            last = (day, offers), self._exchange.whole_offers(blocks, storage, day)
            self._last_blocks[storage.name] = last
        return last[1]
