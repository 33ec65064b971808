"""The validator in the daemon's own process, for bids that no worker has admitted."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from voltbid.bidding.context import Context, commitments_at
from voltbid.bidding.cycle import Bidder, cycle_of
from voltbid.bidding.forecast import Forecaster, ForecastIssuer
from voltbid.bidding.position import Position
from voltbid.bidding.strategy import Strategy
from voltbid.bidding.validator import Validator
from voltbid.daemon.files.outbox import check_file_names
from voltbid.data.history import History
from voltbid.exchange.market import Market
from voltbid.intervals import Intervals
from voltbid.market.bids import Bid
from voltbid.market.clock import Gate
from voltbid.market.stages import ENERGY
from voltbid.physics.availability import Availability
from voltbid.settings import Settings


class Admission:
    def __init__(self, market: Market) -> None:
        self.market = market
        self._validator = Validator(market)
        self.verify = self._validator.verify
        unused = Forecaster(market, Settings())
        self._issuer = ForecastIssuer("none", unused, unused, keep=0)
        self._writer = Bidder("none", Strategy(market, Settings()), self._issuer)

    def context(
        self, gate: Gate, history: History, position: Position, memory_change: Any = None
    ) -> Context:
        """A cycle's bids are judged at the prices that it expected, which it left in the memory."""
        memory = position.memory | (memory_change["set"] if memory_change else {})
        position = replace(position, memory=memory)
        return Context(self.market.site, gate, history, position, self._issuer)

    def admit(self, bids: Sequence[Bid], context: Context) -> tuple[Bid, ...]:
        return tuple(sorted(self._validator.admit(bids, context)))

    def beyond_available(
        self, gate: Gate, history: History, position: Position, bids: Sequence[Bid]
    ) -> list[Bid]:
        """The bids that an outage would now cut, in what is left of their periods."""
        site, clock, history = self.market.site, self.market.clock, history.as_of(gate.at)
        resources = {each.name: each for each in site.storages_and_plants}
        step_s, derated = clock.real_time_step_s, {}
        for bid in (each for each in bids if each.resource in resources and each.end > gate.at):
            left = Intervals(
                max(bid.start, gate.at - (gate.at - bid.end) % step_s), bid.end, step_s
            )
            if (available := history.availability(resources[bid.resource], left)).varies:
                derated[bid] = available.throughout()
        if gate.stage not in clock.auctions or not derated:
            return [bid for bid, available in derated.items() if _exceeds(bid, available)]
        commitments = commitments_at(
            self.context(gate, history, position), site, clock.award_step_s
        )
        cut = commitments.trimmed(bids, self.market.limits(gate).mw_decimals)
        return [bid for bid, left in zip(bids, cut, strict=True) if bid != left and bid in derated]

    def files(
        self, context: Context, bids: tuple[Bid, ...], held: Mapping[str, bytes] | None = None
    ) -> dict[str, bytes]:
        files = self._writer.files(cycle_of(self.market, context, bids), held)
        check_file_names(files)
        return files


def _exceeds(bid: Bid, available: Availability) -> bool:
    most_mw = available.discharge_mw + available.charge_mw * (bid.product != ENERGY)
    return bid.curve.within(-available.charge_mw, most_mw) != bid.curve
