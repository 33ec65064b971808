"""Where a site stands: its charge, its storages' lives, its awards and the bids it has made."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import lru_cache
from typing import Any, Self

from voltbid.data.history import History
from voltbid.data.outages import Notice
from voltbid.exchange.clearing import Exchange
from voltbid.intervals import HOUR_S, Intervals
from voltbid.market.awards import Awards
from voltbid.market.bids import Bid
from voltbid.market.clock import ONE_DAY, Gate, MarketClock
from voltbid.market.curve import Curve
from voltbid.market.stages import BANDS, ENERGY
from voltbid.physics.availability import Availability
from voltbid.physics.life import Life
from voltbid.physics.storage import kept_mwh, power_range_mw, soc_after_mwh
from voltbid.site.model import Site
from voltbid.site.storage import Storage

ENGINE_KEY = "voltbid:"
"""It starts the keys in a position's memory that are the engine's, whatever the strategy."""
_FOR_EVER = 2**62
# A budget with less than this many cycles left counts as spent.
_LEAST_CYCLES = 0.01


@dataclass(slots=True)
class Position:
    """All the state a cycle needs. A simulation keeps it up, or else the operator's files."""

    at: int
    """The start of the real-time interval at which ``soc_mwh`` holds."""
    soc_mwh: dict[str, float]
    discharged_mwh: dict[str, float] = field(default_factory=dict)
    """By storage, so far in the market day of ``at``."""
    awards: dict[date, Awards] = field(default_factory=dict)
    """By delivery day, on the clock's ``award_intervals``."""
    open_bids: dict[tuple[str, date], tuple[Bid, ...]] = field(default_factory=dict)
    """Bids that wait for their results, by auction and delivery day."""
    standing: dict[int, dict[str, Curve]] = field(default_factory=dict)
    """Real-time energy curves not yet dispatched, by real-time interval and resource."""
    memory: dict[str, Any] = field(default_factory=dict)
    """The strategy's own."""
    standing_offers: dict[int, dict[str, dict[str, Curve]]] = field(default_factory=dict)
    """Real-time reserve offers not yet dispatched, by real-time interval, resource and product."""
    lives: dict[str, Life] = field(default_factory=dict)
    """By storage, its ageing and what is spent of its yearly budget."""

    @classmethod
    def opening(cls, site: Site, at: int, soc_mwh: Mapping[str, float] | None = None) -> Self:
        """No commitments, and each storage at ``soc_mwh`` or else its ``initial_soc``."""
        return cls(at, {s.name: s.initial_soc_mwh for s in site.storage} | dict(soc_mwh or {}))

    def submit(self, gate: Gate, bids: tuple[Bid, ...], real_time_step_s: int) -> None:
        if gate.stage == BANDS:
            return  # They win nothing, and real-time bids replace them.
        if not gate.is_real_time:
            self.open_bids[gate.stage, gate.day] = bids
            return
        # A resource's new bids replace all of its reserve offers, so energy must come first.
        for bid in sorted(bids, key=lambda bid: bid.product != ENERGY):
            for start in range(max(bid.start, self.at), bid.end, real_time_step_s):
                if bid.product == ENERGY:
                    self.standing.setdefault(start, {})[bid.resource] = bid.curve
                    self.standing_offers.get(start, {}).pop(bid.resource, None)
                else:
                    offers = self.standing_offers.setdefault(start, {})
                    offers.setdefault(bid.resource, {})[bid.product] = bid.curve

    def awards_on(self, day: date, clock: MarketClock) -> Awards:
        return self.awards.get(day) or _no_awards(day, clock)

    def results_due(self, now: int, clock: MarketClock) -> list[tuple[str, date]]:
        """The auction and the day of each set of open bids whose results are out, oldest first."""
        due = [(clock.results_time(day, name), name, day) for name, day in self.open_bids]
        return [(name, day) for at, name, day in sorted(due) if at <= now]

    def clear(self, auction: str, day: date, exchange: Exchange) -> Awards:
        """Have ``exchange`` clear one auction's open bids, and add its awards to the day's."""
        clock = exchange.history.clock
        won = exchange.clear(clock.auctions[auction], day, self.open_bids[auction, day])
        entries = (*self.awards_on(day, clock).entries, *won)
        self.awards[day] = Awards.of(day, clock.award_intervals(day), entries)
        del self.open_bids[auction, day]
        return self.awards[day]

    def expected_soc_mwh(self, storage: Storage, instant: int, history: History) -> float:
        """The charge at a later ``instant``.

        Standing bids are taken to clear at the last known price, and awards to be delivered.
        """
        if instant <= self.at:
            return self.soc_mwh[storage.name]
        last_price = history["real_time"].values[-1:].sum().item()
        return self.charges_mwh(storage, instant, history, [last_price])[0]

    def charges_mwh(
        self, storage: Storage, instant: int, history: History, prices: Sequence[float]
    ) -> list[float]:
        """The same for each of ``prices``, if the standing bids clear at it."""
        clock, step_s = history.clock, history.clock.real_time_step_s
        if instant <= self.at:
            return [self.soc_mwh[storage.name]] * len(prices)
        ahead = Intervals(self.at, instant + (self.at - instant) % step_s, step_s)
        available = history.availability(storage, ahead).by_interval(ahead.size)
        starts, hours = range(ahead.start, ahead.end, step_s), step_s / HOUR_S
        days = [clock.day_of(start) for start in starts]
        curves = [
            self.standing.get(start, {}).get(storage.name)
            or Curve.fixed(self.awards[day].mw_at(start, storage.name) if day in self.awards else 0)
            for start, day in zip(starts, days, strict=True)
        ]
        paths_mw = [tuple(curve.mw_at(price) for curve in curves) for price in prices]
        ends_mwh = {}
        for path_mw in set(paths_mw):
            soc_mwh, day = self.soc_mwh[storage.name], days[0]
            discharged_mwh = self.discharged_mwh.get(storage.name, 0.0)
            for wanted_mw, today, there in zip(path_mw, days, available, strict=True):
                if today != day:
                    day, discharged_mwh = today, 0.0
                soc_mwh = kept_mwh(storage, soc_mwh, there)
                low_mw, high_mw = power_range_mw(storage, soc_mwh, hours, discharged_mwh, there)
                mw = min(max(wanted_mw, low_mw), high_mw)
                soc_mwh = soc_after_mwh(storage, soc_mwh, mw, hours)
                discharged_mwh += max(mw, 0.0) * hours
            ends_mwh[path_mw] = soc_mwh
        return [ends_mwh[path_mw] for path_mw in paths_mw]


def engine_memory(memory: Mapping[str, Any]) -> dict[str, Any]:
    return {key: memory[key] for key in memory if str(key).startswith(ENGINE_KEY)}


@lru_cache(maxsize=16)
def _no_awards(day: date, clock: MarketClock) -> Awards:
    return Awards(day, clock.award_intervals(day))


def life_of(position: Position, storage: Storage, clock: MarketClock) -> Life:
    """As of ``position.at`` or later. With no record, it starts from what the site file says."""
    life = position.lives.get(storage.name) or Life(position.at, position.soc_mwh[storage.name])
    life = life.suited(storage, clock)
    return life.moved(storage, clock, position.at, life.soc_mwh) if life.at < position.at else life


def record_charge(
    position: Position,
    storage: Storage,
    clock: MarketClock,
    at: int,
    soc_mwh: float,
    discharged_mwh: float | None = None,
) -> None:
    """Count the move to a charge that was measured or simulated, as ``Life.moved`` does."""
    if storage.ageing or storage.budget:
        life = (position.lives.get(storage.name) or Life(at, soc_mwh)).suited(storage, clock)
        position.lives[storage.name] = life.moved(storage, clock, at, soc_mwh, discharged_mwh)


def with_lives(history: History, site: Site, position: Position) -> History:
    """``history``, with lost capacity and any spent budget as derates beside its outages."""
    notices: list[Notice] = []
    for storage in site.storage:
        if storage.ageing or storage.budget:
            notices += _notices(storage, life_of(position, storage, history.clock), history.clock)
    return history.with_outages((*history.outages, *notices)) if notices else history


def within_life(
    available: Availability, storage: Storage, position: Position, clock: MarketClock
) -> Availability:
    """What fade and a budget leave for the interval from ``position.at``. It opens a new life."""
    life = position.lives[storage.name] = life_of(position, storage, clock)
    most_mw = life.unspent_mwh(storage) / (clock.rules.real_time_minutes / 60)
    lost_mwh = (1 - life.fade.share_today) * storage.usable_mwh if life.fade else 0.0
    return available._replace(
        discharge_mw=min(available.discharge_mw, most_mw),
        ceiling_mwh=min(available.ceiling_mwh, storage.max_soc_mwh - lost_mwh),
    )


def _notices(storage: Storage, life: Life, clock: MarketClock) -> Iterator[Notice]:
    today = clock.day_of(life.at)
    if fade := life.fade:
        midnight = clock.day_start(today + ONE_DAY)
        for start, share in ((0, fade.share_today), (midnight, fade.share_tomorrow)):
            left_mwh = share * storage.energy_mwh
            if share < 1:
                yield Notice(storage.name, start, _FOR_EVER, 0, math.inf, math.inf, left_mwh)
    if storage.budget and life.unspent_mwh(storage) < _LEAST_CYCLES * storage.usable_mwh:
        renewal = clock.day_start(storage.budget.year_of(today)[1])
        yield Notice(storage.name, 0, renewal, 0, math.inf, 0.0)
