"""The validator in the daemon's own process, for bids that no worker has admitted."""

from collections.abc import Sequence

from voltbid.bidding.context import Context
from voltbid.bidding.cycle import Bidder, Cycle
from voltbid.bidding.forecast import Forecaster
from voltbid.bidding.issuing import ForecastIssuer
from voltbid.bidding.position import Position
from voltbid.bidding.strategy import Strategy
from voltbid.bidding.validator import Validator
from voltbid.daemon.files.outbox import check_file_names
from voltbid.data.history import History
from voltbid.exchange.market import Market
from voltbid.market.bids import Bid
from voltbid.market.clock import Gate
from voltbid.settings import Settings


class Admission:
    def __init__(self, market: Market) -> None:
        self.market = market
        self._validator = Validator(market)
        unused = Forecaster(market, Settings())
        self._issuer = ForecastIssuer("none", unused, unused, keep=0)
        self._writer = Bidder("none", Strategy(market, Settings()), self._issuer)

    def context(self, gate: Gate, history: History, position: Position) -> Context:
        return Context(self.market.site, gate, history, position, self._issuer)

    def admit(self, bids: Sequence[Bid], context: Context) -> tuple[Bid, ...]:
        return tuple(sorted(self._validator.admit(bids, context)))

    def verify(self, bids: Sequence[Bid], context: Context) -> None:
        self._validator.verify(bids, context)

    def files(self, gate: Gate, bids: tuple[Bid, ...]) -> dict[str, bytes]:
        files = self._writer.files(Cycle(gate, bids, [], [], []))
        check_file_names(files)
        return files
