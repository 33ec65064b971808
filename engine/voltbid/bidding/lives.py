"""The lives in a ``Position``: keeping them up, and what they leave available."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from voltbid.data.history import History
from voltbid.data.outages import Notice
from voltbid.market.clock import ONE_DAY, MarketClock
from voltbid.physics.availability import Availability
from voltbid.physics.life import Life
from voltbid.site.model import Site
from voltbid.site.storage import Storage

if TYPE_CHECKING:
    from voltbid.bidding.position import Position

_FOR_EVER = 2**62
# A budget with less than this many cycles left counts as spent.
_LEAST_CYCLES = 0.01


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
    notices = [
        notice
        for storage in site.storage
        if storage.ageing or storage.budget
        for notice in _notices(storage, life_of(position, storage, history.clock), history.clock)
    ]
    return history.with_outages((*history.outages, *notices)) if notices else history


def within_lives(
    available: Mapping[str, Availability], site: Site, position: Position, clock: MarketClock
) -> Mapping[str, Availability]:
    """What fade and budgets leave for the interval from ``position.at``. It opens any new life."""
    for storage in site.storage:
        if storage.ageing or storage.budget:
            life = position.lives[storage.name] = life_of(position, storage, clock)
            own, share = available[storage.name], life.fade.share_today if life.fade else 1.0
            most_mw = life.unspent_mwh(storage) / (clock.rules.real_time_minutes / 60)
            ceiling_mwh = storage.max_soc_mwh - (1 - share) * storage.usable_mwh
            own = own._replace(
                discharge_mw=min(own.discharge_mw, most_mw),
                ceiling_mwh=min(own.ceiling_mwh, ceiling_mwh),
            )
            available = {**available, storage.name: own}
    return available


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
