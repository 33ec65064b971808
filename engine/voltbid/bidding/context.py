"""What a strategy is given at a gate."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from voltbid.bidding.commitments import Commitments, auction_products, tradable
from voltbid.bidding.forecast import Forecast, ForecastIssuer, IssuedForecast, View
from voltbid.bidding.position import Position, life_of, with_lives
from voltbid.data.fees import Fees
from voltbid.data.history import History
from voltbid.errors import InvalidBidError, SolveReport
from voltbid.market.awards import Awards
from voltbid.market.bids import Bid
from voltbid.market.clock import Gate
from voltbid.market.curve import Curve, mean_curve
from voltbid.market.stages import ENERGY
from voltbid.physics.availability import Availability
from voltbid.physics.headroom import Headroom
from voltbid.physics.life import Life
from voltbid.physics.storage import discharge_left_mwh
from voltbid.site.model import Site
from voltbid.site.plant import Renewable
from voltbid.site.storage import Storage

ValueT = TypeVar("ValueT")


class Note(NamedTuple):
    kind: Literal["fallback", "warning", "info"]
    text: str


class Context:
    """What a strategy is given at one gate: only what is known when that gate closes.

    The engine makes a new one for each gate. Instants are whole UTC seconds, and positive MW goes
    to the grid.
    """

    __slots__ = (
        "_issuer",
        "_kept",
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
        """The deadline that is being met. Its ``stage`` names the auction, or is ``real-time``."""
        self.day = gate.day
        """The local market day of delivery."""
        self.intervals = gate.intervals
        """The intervals to bid for."""
        self.history = with_lives(history.as_of(gate.at), site, position)
        """Each series, cut off at what had been published by the gate."""
        self.notes: list[Note] = []
        """What ``note`` has recorded at this gate."""
        self.solves: list[SolveReport] = []
        """Append each solve's report, and the output shows its status and gap."""
        self.forecasts: dict[tuple[str, date], IssuedForecast] = {}
        """The forecasts that were asked for at this gate, by target and day."""
        self._site = site
        self._position = position
        self._issuer = issuer
        self._kept: dict[object, Any] = {}

    @property
    def memory(self) -> dict[str, Any]:
        """Lasts from cycle to cycle and across restarts. Holds only what JSON can."""
        return self._position.memory

    def forecast(self, target: str = "day_ahead", day: date | None = None) -> Forecast:
        """The latest forecast of a series.

        Args:
            target: ``day_ahead``, ``real_time``, ``spread``, or any other name in ``history``.
            day: The market day to forecast. By default, the day that is being bid.
        """
        key = (target, day or self.day)
        if key not in self.forecasts:
            issued = self.forecasts[key] = self._issuer.latest(self.history, key[1], target)
            if issued.fallback:
                self.note(issued.fallback, "fallback")
        return self.forecasts[key].forecast

    def view(self, target: str, day: date | None = None, at: int | None = None) -> View | None:
        """The user's own forecast of a series, if the site's forecaster has one.

        Args:
            target: The name of the series.
            day: The market day. By default, the day that is being bid.
            at: An earlier instant to see it from, in UTC seconds. By default, the gate.
        """
        history = self.history if at is None else self.history.as_of(at)
        return self._issuer.view(history, day or self.day, target) if target in history else None

    @property
    def view_edition(self) -> int:
        """It changes when earlier views may have, as when a file of them is corrected."""
        return self._issuer.forecaster.edition

    def soc_mwh(self, storage: Storage) -> float:
        """The charge expected when the first interval starts. Before then, it is an estimate."""
        return self._position.expected_soc_mwh(storage, self.intervals.start, self.history)

    def charges_mwh(self, storage: Storage, prices: Sequence[float]) -> list[float]:
        """The charge when the first interval starts, if the standing bids clear at each price.

        Args:
            storage: One of the site's storages.
            prices: Infinite ones give the least and the most charge that there can be.
        """
        return self._position.charges_mwh(storage, self.intervals.start, self.history, prices)

    def measured_soc(self, storage: Storage) -> tuple[int, float]:
        """The last reading: its instant, and the charge in MWh."""
        return self._position.at, self._position.soc_mwh[storage.name]

    def discharged_mwh(self, storage: Storage) -> float:
        """What has been measured of the bid day's discharge, for the cycle limit."""
        if self._position.at < self.history.clock.day_start(self.day):
            return 0.0
        return self._position.discharged_mwh.get(storage.name, 0.0)

    def discharge_left_mwh(self, storage: Storage) -> float:
        """What the cycle limit still allows on the bid day, at the grid. It may be infinite."""
        return discharge_left_mwh(storage, self.discharged_mwh(storage))

    def awards(self, day: date | None = None, step_s: int | None = None) -> Awards:
        """A day's position from every auction whose results are out.

        It has a value for each day-ahead interval, or for intervals of ``step_s`` seconds.

        Args:
            day: The market day. By default, the day that is being bid.
            step_s: The length of the result's intervals, in seconds.
        """
        clock = self.history.clock
        awards = self._position.awards_on(day or self.day, clock)
        return awards.with_step(step_s or clock.day_ahead_step_s)

    def open_bids(self) -> list[Bid]:
        """The bids for this day in earlier auctions whose results are not out yet."""
        waiting = self._position.open_bids.items()
        return [
            b
            for (name, day), bids in waiting
            if day == self.day and name != self.gate.stage
            for b in bids
        ]

    def availability(self, resource: Storage | Renewable) -> Availability:
        """What the outages known at this gate leave of a resource, in each of ``intervals``."""
        return self.history.availability(resource, self.intervals)

    def fees(self) -> Fees:
        """The site's fees on import and export, in each of ``intervals``."""
        return Fees.of(self._site, self.history, self.intervals)

    def headroom(self, storage: Storage) -> Headroom:
        """What outages, awards and open bids leave of a storage, in each of ``intervals``."""
        return commitments_at(self, self._site, self.intervals.step_s).headroom(storage.name)

    @property
    def periods(self) -> list[tuple[int, int]]:
        """The start and end of each curve due: the auction's blocks, or else ``intervals``."""
        return self.history.clock.periods(self.gate)

    def standing_curves(self, resource: str) -> Mapping[int, Curve]:
        """Real-time curves submitted and not yet dispatched, by real-time interval."""
        standing = self._position.standing
        return {start: by[resource] for start, by in standing.items() if resource in by}

    def random(self) -> np.random.Generator:
        """A generator seeded from the site and the intervals being bid."""
        return np.random.default_rng([self._site.seed, self.intervals.start, self.intervals.end])

    def note(self, text: str, kind: Literal["fallback", "warning", "info"] = "info") -> None:
        """Tell the user something about this bid.

        Args:
            text: The message, as a sentence without its full stop.
            kind: ``info`` only informs. A ``warning`` or a ``fallback`` is shown as a warning.
        """
        self.notes.append(Note(kind, text))

    def bids(
        self, resource: str, curves: Iterable[Curve | float], product: str = ENERGY
    ) -> list[Bid]:
        """A bid for each of ``periods``. A number stands for that many MW at any price.

        Where a contract spans several of ``intervals``, it may take their curves' mean.

        Args:
            resource: The name of a storage, plant or load.
            curves: A ``Curve``, or a number of MW, for each period in order.
            product: ``energy``, or the name of a reserve product.
        """
        if not isinstance(resource, str):
            raise InvalidBidError("context.bids takes a resource's name, such as storage.name.")
        periods, curves = self.periods, list(curves)
        auction = self.history.clock.auctions.get(self.gate.stage)
        if auction and not auction.blocks and len(curves) == self.intervals.size != len(periods):
            curves = [mean_curve(curves[self.intervals.span(*period)]) for period in periods]
        if len(curves) != len(periods):
            kind = "intervals" if len(periods) == self.intervals.size else "periods"
            raise InvalidBidError(
                f"{resource}: {len(curves)} curves for the {len(periods)} {kind} due on "
                f"{self.day}. Give one for each of context.{kind}."
            )
        return [
            Bid(
                resource,
                product,
                *period,
                curve if isinstance(curve, Curve) else Curve.fixed(curve),
            )
            for period, curve in zip(periods, curves, strict=True)
        ]


def life_at(context: Context, storage: Storage) -> Life:
    """A storage's ageing, and what is spent of its yearly budget, as a gate knows them."""
    return life_of(context._position, storage, context.history.clock)


def commitments_at(context: Context, site: Site, step_s: int) -> Commitments:
    """The awards and open bids that a gate's bids must fit beside."""
    products = auction_products(site, context.history.clock.rules, context.day)
    intervals = context.intervals.with_step(step_s)
    blank = Commitments(
        site, products, context.day, intervals, tradable(site, intervals, context.history)
    )
    return blank.with_awards(context.awards(step_s=step_s)).with_bids(context.open_bids())


def once_at(context: Context, key: object, make: Callable[[Context], ValueT]) -> ValueT:
    """What several of the engine's checks need at one gate is made by the first of them."""
    if key not in context._kept:
        context._kept[key] = make(context)
    made: ValueT = context._kept[key]
    return made


def position_at(context: Context) -> Position:
    """For the engine's own checks. A strategy must not change it, and so is not given it."""
    return context._position
