"""The one bid cycle, which ``bid``, ``backtest`` and the daemon all run."""

from typing import NamedTuple

from voltbid.bidding.context import Context, Note, SolveReport
from voltbid.bidding.issuing import ForecastIssuer, IssuedForecast
from voltbid.bidding.position import Position
from voltbid.bidding.strategy import Strategy
from voltbid.bidding.validator import Validator
from voltbid.data.history import History
from voltbid.errors import InvalidBidError
from voltbid.intervals import DAY_S
from voltbid.market.bids import ENERGY, Bid, bids_csv
from voltbid.market.clock import Gate
from voltbid.market.curve import Curve


class Cycle(NamedTuple):
    """The validated bids for one gate, and how they came about."""

    gate: Gate
    bids: tuple[Bid, ...]
    notes: list[Note]
    solves: list[SolveReport]
    forecasts: list[IssuedForecast]


class Bidder:
    """A strategy with its forecaster, bidding for one site."""

    def __init__(self, name: str, strategy: Strategy, issuer: ForecastIssuer) -> None:
        self.name = name
        self.strategy = strategy
        self.issuer = issuer
        self.market = strategy.market
        self._validator = Validator(self.market)

    def cycle(self, gate: Gate, history: History, position: Position) -> Cycle:
        """Ask the strategy, fit its bids to the market, and validate them."""
        context = Context(self.market.site, gate, history, position, self.issuer)
        try:
            if gate.stage == "day-ahead":
                _warn_if_stale(context)
                bids = list(self.strategy.day_ahead(context) or ())
            elif self.market.has_real_time_prices:
                bids = list(self.strategy.real_time(context) or ())
            else:
                # Deviations would settle at day-ahead prices, which the strategy has now seen.
                bids = []
            for bid in bids:
                self._validator.check_form(bid, gate)
            if gate.stage == "real-time":
                bids += self._default_bids(context, bids)
            fitted = self._validator.admit(bids, context)
        except InvalidBidError as error:
            raise InvalidBidError(f"Strategy {self.name} made an invalid bid. {error}") from error
        forecasts = list(context.forecasts.values())
        return Cycle(gate, tuple(sorted(fitted)), context.notes, context.solves, forecasts)

    def files(self, cycle: Cycle) -> dict[str, bytes]:
        """The market's own files and ``bids.csv``, by name."""
        own = self.market.bid_files(cycle.gate, cycle.bids)
        return {**own, "bids.csv": bids_csv(cycle.gate.stage, cycle.bids)}

    def _default_bids(self, context: Context, bids: list[Bid]) -> list[Bid]:
        site, (first, end, step_s) = self.market.site, context.intervals
        covered = {(bid.resource, bid.start) for bid in bids}
        defaults = []
        for start in range(first, end, step_s):
            for storage in site.storage:
                if (storage.name, start) not in covered:
                    curve = Curve.fixed(context.awards().mw_at(start, storage.name))
                    defaults.append(Bid(storage.name, ENERGY, start, start + step_s, curve))
            for plant in site.renewable:
                if (plant.name, start) not in covered:
                    curve = Curve.fixed(plant.power_mw)
                    defaults.append(Bid(plant.name, ENERGY, start, start + step_s, curve))
        return defaults


def _warn_if_stale(context: Context) -> None:
    for name in ("day_ahead", "real_time"):
        series = context.history[name]
        if len(series.values) and series.end < context.gate.at - DAY_S:
            ended = context.history.clock.day_of(series.end - 1)
            context.note(f"{series.origin}: prices are stale; they end on {ended}", "warning")
