"""What a strategy is given at a gate."""

from collections.abc import Iterable, Mapping
from datetime import date
from typing import Any, Literal, NamedTuple

import numpy as np

from voltbid.bidding.forecast import Forecast
from voltbid.bidding.issuing import ForecastIssuer, IssuedForecast
from voltbid.bidding.position import Position
from voltbid.data.history import History
from voltbid.errors import InvalidBidError
from voltbid.market.awards import Awards
from voltbid.market.bids import ENERGY, Bid
from voltbid.market.clock import Gate
from voltbid.market.curve import Curve
from voltbid.site.model import Site
from voltbid.site.storage import Storage


class Note(NamedTuple):
    kind: Literal["fallback", "warning", "info"]
    text: str


class SolveReport(NamedTuple):
    status: Literal["optimal", "time limit"]
    objective: float
    gap: float
    """The distance to the solver's bound, relative to the objective."""


class Context:
    """One gate, and only what is known when it closes."""

    __slots__ = (
        "_issuer",
        "_position",
        "_site",
        "day",
        "forecasts",
        "gate",
        "history",
        "intervals",
        "notes",
        "solves",
    )

    def __init__(
        self, site: Site, gate: Gate, history: History, position: Position, issuer: ForecastIssuer
    ) -> None:
        self.gate = gate
        self.day = gate.day
        self.intervals = gate.intervals
        """The intervals to bid for."""
        self.history = history.as_of(gate.at)
        self.notes: list[Note] = []
        self.solves: list[SolveReport] = []
        """Append each solve's report, and the output shows its status and gap."""
        self.forecasts: dict[tuple[str, date], IssuedForecast] = {}
        self._site = site
        self._position = position
        self._issuer = issuer

    @property
    def memory(self) -> dict[str, Any]:
        """Lasts from cycle to cycle and across restarts. Holds only what JSON can."""
        return self._position.memory

    def forecast(self, target: str = "day_ahead", day: date | None = None) -> Forecast:
        """The latest forecast of a History series, by default for the day being bid."""
        key = (target, day or self.day)
        if key not in self.forecasts:
            issued = self.forecasts[key] = self._issuer.latest(self.history, key[1], target)
            if issued.fallback:
                self.note(issued.fallback, "fallback")
        return self.forecasts[key].forecast

    def soc_mwh(self, storage: Storage) -> float:
        """The charge expected when the first interval starts. Before then, it is an estimate."""
        return self._position.expected_soc_mwh(storage, self.intervals.start, self.history)

    def measured_soc(self, storage: Storage) -> tuple[int, float]:
        """The last reading: its instant, and the charge in MWh."""
        return self._position.at, self._position.soc_mwh[storage.name]

    def discharged_mwh(self, storage: Storage) -> float:
        """What has been measured of the bid day's discharge, for the cycle limit."""
        if self._position.at < self.history.clock.day_start(self.day):
            return 0.0
        return self._position.discharged_mwh.get(storage.name, 0.0)

    def awards(self, day: date | None = None) -> Awards:
        """A day's awards: none until its results are published."""
        day = day or self.day
        awards = self._position.awards.get(day)
        return awards or Awards(day, self.history.clock.day_ahead_intervals(day))

    def standing_curves(self, resource: str) -> Mapping[int, Curve]:
        """Real-time curves submitted and not yet dispatched, by real-time interval."""
        standing = self._position.standing
        return {start: by[resource] for start, by in standing.items() if resource in by}

    def random(self) -> np.random.Generator:
        """A generator seeded from the site and the intervals being bid."""
        return np.random.default_rng([self._site.seed, self.intervals.start, self.intervals.end])

    def note(self, text: str, kind: Literal["fallback", "warning", "info"] = "info") -> None:
        """Tell the user something about this bid."""
        self.notes.append(Note(kind, text))

    def bids(
        self, resource: str, curves: Iterable[Curve | float], product: str = ENERGY
    ) -> list[Bid]:
        """A bid for each interval. A number stands for that many MW at any price."""
        start, end, step_s = self.intervals
        bids = [
            Bid(
                resource,
                product,
                start + index * step_s,
                start + (index + 1) * step_s,
                curve if isinstance(curve, Curve) else Curve.fixed(curve),
            )
            for index, curve in enumerate(curves)
        ]
        if len(bids) * step_s != end - start:
            raise InvalidBidError(
                f"{resource}: {len(bids)} curves for the {self.intervals.size} intervals due on "
                f"{self.day}. Give one for each of context.intervals."
            )
        return bids
