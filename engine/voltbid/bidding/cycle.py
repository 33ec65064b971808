"""The one bid cycle, which ``bid``, ``backtest`` and the daemon all run."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from voltbid.bidding.banding import bands_at, bands_csv, complete_bands, record_bands
from voltbid.bidding.budget import Budgeting
from voltbid.bidding.context import Context, Note, position_at
from voltbid.bidding.forecast import ForecastIssuer, IssuedForecast
from voltbid.bidding.plan.intent import record_intent
from voltbid.bidding.plan.standing import standing_bids
from voltbid.bidding.planning import operating_plans
from voltbid.bidding.position import Position, engine_memory
from voltbid.bidding.shaping import carried_on
from voltbid.bidding.strategy import Strategy
from voltbid.bidding.validator import Validator
from voltbid.data.features import FEATURE
from voltbid.data.history import History
from voltbid.errors import InvalidBidError, SolveReport
from voltbid.exchange.market import BandedBids, Market
from voltbid.intervals import DAY_S
from voltbid.market.bids import Bid, bids_csv
from voltbid.market.clock import Gate
from voltbid.market.stages import BANDS, DAY_AHEAD, ENERGY
from voltbid.plugins.blame import is_built_in

_DEAR_PERCENTILE = 90


class Cycle(NamedTuple):
    """The validated bids for one gate, and how they came about."""

    gate: Gate
    bids: tuple[Bid, ...]
    notes: list[Note]
    solves: list[SolveReport]
    forecasts: list[IssuedForecast]
    position: Position | None = None
    """For a cycle on its own: where the site would stand with these bids."""
    context: Context | None = None
    """Where the bids are in price bands, whose files need more than the bids."""


class Bidder:
    """A strategy with its forecaster, bidding for one site."""

    def __init__(self, name: str, strategy: Strategy, issuer: ForecastIssuer) -> None:
        self.name = name
        self.strategy = strategy
        self.issuer = issuer
        self.market = strategy.market
        self._validator = Validator(self.market)
        self._budgeting = Budgeting(strategy)

    def cycle(self, gate: Gate, history: History, position: Position) -> Cycle:
        """Ask the strategy, and admit its bids."""
        context = Context(self.market.site, gate, history, position, self.issuer)
        try:
            if gate.is_real_time:
                # Without real-time prices, deviations settle at day-ahead ones, known by now.
                bids = self._ask(context) if self.market.has_real_time_prices else []
                return cycle_of(self.market, context, self._validator.admit(bids, context))
            return self._daily_cycle(context)
        except InvalidBidError as error:
            raise self._blamed(error) from error

    def fix_bands(self, gate: Gate, history: History, position: Position) -> Cycle:
        """The daily gate without its bids, for a simulation, where real time replaces them."""
        context = Context(self.market.site, gate, history, position, self.issuer)
        try:
            self._fix_bands(context)
        except InvalidBidError as error:
            raise self._blamed(error) from error
        return cycle_of(self.market, context, ())

    def context(self, gate: Gate, history: History) -> Context:
        """What the strategy would be given at a gate, by a site that has no commitments."""
        site = self.market.site
        position = Position.opening(site, gate.intervals.start)
        return Context(site, gate, history, position, self.issuer)

    def verify(self, gate: Gate, history: History, position: Position, bids: Sequence[Bid]) -> None:
        """Raise ``InvalidBidError`` unless a cycle at this gate could have given these bids."""
        self._validator.verify(
            bids, Context(self.market.site, gate, history, position, self.issuer)
        )

    def files(self, cycle: Cycle, held: Mapping[str, bytes] | None = None) -> dict[str, bytes]:
        """The market's own files and ``bids.csv``, by name. ``held`` is as in ``BandedBids``."""
        market, gate, bids = self.market, cycle.gate, cycle.bids
        files = {"bids.csv": bids_csv(gate.stage, bids)}
        if not (context := cycle.context):
            return {**market.bid_files(gate, bids), **files}
        banded = BandedBids(
            gate,
            bids,
            list(carried_on(market, bids, context)),
            bands_at(market, context),
            {storage.name: context.soc_mwh(storage) for storage in market.site.storage},
            context.history,
            [note.text for note in cycle.notes],
            held or {},
        )
        if gate.stage == BANDS:
            files = {"bands.csv": bands_csv(gate.intervals.start, banded.bands), **files}
        return {**market.band_files(banded), **files}

    def issuer_of(self, target: str) -> ForecastIssuer:
        """What issues the forecasts of ``target`` that the bids rest on."""
        return self.issuer.serving(target, self.strategy.forecaster_of(target))

    def intend(self, context: Context) -> None:
        """At a day-ahead gate, keep what the strategy expects of the day, for its plan."""
        strategy, size = self.strategy, context.intervals.size
        given = strategy.expected_dispatch(context)
        mw = {name: np.asarray(each, dtype=float) for name, each in given.items()}
        for name, each in mw.items():
            is_storage = name in (storage.name for storage in self.market.site.storage)
            if not (is_storage and each.shape == (size,) and np.isfinite(each).all()):
                raise InvalidBidError(
                    f"expected_dispatch for {name!r} needs a storage's name, and {size} numbers."
                )
        stated = {
            "mw": {name: each.tolist() for name, each in mw.items()},
            "trades": strategy.trades_in_real_time and self.market.trades_in_real_time,
        }
        if issued := context.forecasts.get(("day_ahead", context.day)):
            stated["prices"] = issued.forecast.mean.tolist()
            stated["dear_prices"] = issued.forecast.quantiles[_DEAR_PERCENTILE - 1].tolist()
        record_intent(position_at(context), context.day, stated)

    def _say_if_features_are_idle(self, context: Context) -> None:
        """A plugin from outside may read them in any way, so nothing is said of it."""
        strategy, forecaster = self.strategy, self.issuer.forecaster
        if not (context.forecasts or strategy.trades_in_real_time):
            reason = "it asks for no forecast. Choose another strategy"
        elif is_built_in(forecaster) and not forecaster.reads_features:
            reason = f"the forecaster {self.issuer.name} ignores them. Choose lear or ensemble"
        else:
            return
        if is_built_in(strategy) and "no-effect" not in self.market.site.checks.silence:
            context.note(f"The site's features do nothing for {self.name}: {reason}", "warning")

    def _blamed(self, error: InvalidBidError) -> InvalidBidError:
        return InvalidBidError(f"Strategy {self.name} made an invalid bid. {error}")

    def _daily_cycle(self, context: Context) -> Cycle:
        _warn_if_stale(context)
        stage = context.gate.stage
        bids = self._standing_bids(context) if stage == BANDS else self._ask(context)
        if stage == DAY_AHEAD:
            self.intend(context)
        admitted = self._validator.admit(bids, context)
        if stage != BANDS:
            _say_what_is_left_out(self.market, context, admitted)
        if context.history.names(FEATURE):
            self._say_if_features_are_idle(context)
        return cycle_of(self.market, context, admitted)

    def _fix_bands(self, context: Context) -> None:
        proposed = self._budgeting.strategy_for(context).price_bands(context)
        bands = complete_bands(self.market, context, proposed)
        record_bands(position_at(context), context.day, bands)

    def _standing_bids(self, context: Context) -> list[Bid]:
        """The daily gate fixes the bands, and offers the day's plan in them."""
        self._fix_bands(context)
        if DAY_AHEAD not in self.market.clock.stages:
            self.intend(context)
        market, history = self.market, context.history
        [plan] = operating_plans(market, position_at(context), history, context.day, 1)
        return standing_bids(market, plan, history, context.intervals.start)

    def _ask(self, context: Context) -> list[Bid]:
        strategy = self._budgeting.strategy_for(context)
        # The memory is the strategy's own while it bids.
        for key in (kept := engine_memory(context.memory)):
            del context.memory[key]
        try:
            bids = strategy.bid(context)
            if not hasattr(bids, "__iter__") and bids:
                raise InvalidBidError(
                    f"It returned a {type(bids).__name__}. Return a list of bids."
                )
            return list(bids or ())
        finally:
            context.memory.update(kept)


def cycle_of(market: Market, context: Context, bids: Iterable[Bid]) -> Cycle:
    """Admitted bids, with all that their gate's context gathered."""
    gathered = context.notes, context.solves, list(context.forecasts.values())
    banded = context if bands_at(market, context) else None
    return Cycle(context.gate, tuple(sorted(bids)), *gathered, context=banded)


def _say_what_is_left_out(market: Market, context: Context, bids: Sequence[Bid]) -> None:
    """Where real time awards reserves, and the site has no prices to simulate that with."""
    site, real_time = market.site, market.rules.real_time_on(context.day)
    if not real_time.reserves or market.reserves_are_financial(context.day):
        return
    if any(bid.product != ENERGY and any(bid.curve.mw) for bid in bids):
        context.note(
            "The site has no data.real_time_reserve_prices, so reserves are planned and settled "
            "as held all day. Real-time reserve awards and the buy-back are left out",
            "warning",
        )
    elif site.storage and market.products:
        context.note(
            "The site has no data.real_time_reserve_prices, so real-time reserve awards are left "
            "out",
            "warning" if site.data.reserve_prices else "info",
        )


def _warn_if_stale(context: Context) -> None:
    for name in context.history.names("fee:"):
        series = context.history[name]
        if np.isnan(series.published_on(context.intervals)).any():
            context.note(f"{series.origin}: a fee is missing; the nearest stands in", "warning")
    for name in dict.fromkeys((context.history.first_prices, "real_time")):
        series = context.history[name]
        if len(series.values) and series.end < context.gate.at - DAY_S:
            ended = context.history.clock.day_of(series.end - 1)
            context.note(f"{series.origin}: prices are stale; they end on {ended}", "warning")
