"""What a backtest found."""

from dataclasses import dataclass, field
from datetime import date
from itertools import chain

import pandas as pd

from voltbid.bidding.context import Note
from voltbid.bidding.cycle import Cycle
from voltbid.desk import Desk
from voltbid.errors import SolveReport
from voltbid.market.awards import Award
from voltbid.market.bids import Bid
from voltbid.market.stages import DAY_AHEAD
from voltbid.simulation.exposure import exposures
from voltbid.simulation.foresight import Foresight
from voltbid.simulation.takings import priced, takings

BASELINE = "top-bottom"


@dataclass
class StrategyRun:
    """What one strategy did."""

    forecaster: str
    ledger: pd.DataFrame
    auction_cycles: list[Cycle] = field(default_factory=list)
    real_time_samples: list[Bid] = field(default_factory=list)
    """The real-time bids that start together with a day-ahead interval."""
    notes: dict[Note, list[date]] = field(default_factory=dict)
    """The days on which each note was made."""
    solves: list[SolveReport] = field(default_factory=list)
    won: list[Award] | None = field(default=None, repr=False)
    """The awards with their prices, once they are known."""
    _exposures: "pd.Series[float] | None" = field(default=None, init=False, repr=False)

    def keep(self, note: Note, day: date) -> None:
        days = self.notes.setdefault(note, [])
        if day not in days[-2:]:
            days.append(day)

    def awards(self, desk: Desk) -> list[Award]:
        """What the auctions awarded, with the prices."""
        if self.won is None:
            exchange, auctions = desk.market.exchange(desk.history), desk.market.clock.auctions
            cycles = (each for each in self.auction_cycles if each.bids)
            cleared = (
                exchange.clear(auctions[gate.stage], gate.day, bids) for gate, bids, *_ in cycles
            )
            self.won = priced(exchange, chain.from_iterable(cleared))
        return self.won

    def exposures(self, desk: Desk) -> "pd.Series[float]":
        """By its start in UTC seconds, the most that a price spike would have cost."""
        if self._exposures is None:
            self._exposures = exposures(desk, self.awards(desk), self.ledger)
        return self._exposures

    def takings(self, desk: Desk) -> pd.DataFrame:
        """The profit by ``day``, ``resource``, ``market`` and ``product``."""
        return takings(desk.market, self.ledger, self.awards(desk))

    @property
    def day_ahead_cycles(self) -> list[Cycle]:
        return [cycle for cycle in self.auction_cycles if cycle.gate.stage == DAY_AHEAD]


@dataclass
class Results:
    """What the strategies did in one period, and what perfect foresight would have."""

    desk: Desk
    """The site and its data."""
    first_day: date
    """The first local market day."""
    last_day: date
    """The last local market day, inclusive."""
    perfect_foresight: dict[str, Foresight]
    """For ``day_ahead`` and ``real_time``, and ``real_time_with_reserves`` where it applies."""
    runs: dict[str, StrategyRun]
    """What each strategy did, by name. A run's ``ledger`` is its ``ledger.csv`` as a DataFrame."""
    baseline: StrategyRun | None = field(default=None, repr=False)
    """The report's baseline, if another process has run it meanwhile."""

    def daily(self, column: str = "profit") -> pd.DataFrame:
        """A money column of the ledger by local market day, with a column for each strategy."""
        return pd.DataFrame(
            {
                name: self.by_day(run.ledger.set_index("interval_start_utc")[column])
                for name, run in self.runs.items()
            }
        )

    def by_day(self, amounts: "pd.Series[float]") -> "pd.Series[float]":
        """Amounts indexed by UTC interval start, summed over each local market day."""
        return amounts.groupby(self.desk.market.clock.days_of(amounts.index)).sum()
