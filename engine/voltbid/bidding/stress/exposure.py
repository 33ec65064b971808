"""A site's exposure to a spike as one figure, and what took it past the limit."""

import math
from collections.abc import Iterable

import numpy as np

from voltbid.bidding.position import Position, with_lives
from voltbid.bidding.stress.book import Book, horizon
from voltbid.bidding.stress.spike import AnsweredSpike, spike_of
from voltbid.data.history import History
from voltbid.exchange.market import Market
from voltbid.intervals import DAY_S, HOUR_S, Intervals
from voltbid.market.bids import Bid
from voltbid.market.clock import ONE_DAY
from voltbid.physics.storage import Trajectory, drawn_mwh
from voltbid.site.model import Site


def spike_exposure(
    market: Market, history: History, position: Position, now: int, bids: Iterable[Bid] = ()
) -> float:
    """The most that the spike of ``site.limits`` could cost, if it starts at any time from ``now``.

    Open bids, and ``bids`` for an auction, all clear. Until the spike the storages sell all that
    ``max_stress_loss`` lets them or, where they cannot trade in real time, follow their awards.
    """
    history = with_lives(history.as_of(now), market.site, position)
    intervals = horizon(market.clock, position, now)
    spike = spike_of(Book.at(market, history, position, intervals).with_bids(bids))
    if isinstance(spike, AnsweredSpike):
        paths = _emptiest(spike, position, market.max_stress_loss)
    else:
        paths = spike.delivering(position.at, position.soc_mwh)
    first = intervals.position_of(max(position.at, now))
    return float(spike.loss(paths)[first:].max(initial=0.0))


def describe_spike(site: Site) -> str:
    """The spike in words, such as ``a spike to 5,000 for 4 hours``."""
    return f"a spike to {site.limits.stress_price:,g} for {site.limits.stress_hours:g} hours"


def why_exposed(market: Market, history: History, at: int) -> str:
    """What lets a spike from ``at`` cost more than the limit, which no admitted bid does."""
    site, clock = market.site, market.clock
    step_s = clock.real_time_step_s
    before = Intervals(at - at % step_s - DAY_S, at - at % step_s + step_s, step_s)
    today, end = clock.day_of(at), before.end + math.ceil(site.limits.stress_hours) * HOUR_S
    # A view from now is asked about any spike that is still to come.
    end = max(end, clock.day_start(today + 2 * ONE_DAY)) if history.at <= at else end
    midnight = min(clock.day_start(today + ONE_DAY), end)
    for day, bounds in ((today, (before.start, midnight)), (today + ONE_DAY, (midnight, end))):
        planned, part = history.as_of(clock.day_ahead_gate(day).at), Intervals(*bounds, step_s)
        for resource in site.storages_and_plants if part.size else ():
            known, left = (each.availability(resource, part) for each in (planned, history))
            if any(np.any(np.less(*pair)) for pair in zip(left, known, strict=True)):
                return f"{resource.name} had an outage that was announced after its bids"
    name = "dispatch" if "dispatch" in history else "real_time"
    runs = before.with_step(history[name].step_s)
    prices = np.nan_to_num(history[name].published_on(runs))
    top_price = min(site.limits.cover_price, market.limits(clock.next_real_time_gate(at)).price_cap)
    if market.trades_in_real_time and (prices >= top_price - 1).any():
        when = clock.local(runs.start + int(prices.argmax()) * runs.step_s)
        return f"a real spike, to {prices.max():,.0f} at {when:%F %R %Z}, had kept the charge low"
    if site.load and site.limits.max_stress_loss is not None:
        return "the site's loads take more than its storages can cover"
    return "the storages had less charge than the awards were sold on"


def _emptiest(spike: AnsweredSpike, position: Position, most_loss: float) -> dict[str, Trajectory]:
    intervals, paths = spike.intervals, {}
    for cover, floor_mwh in zip(spike.covers, spike.floors_mwh(most_loss), strict=True):
        storage, path_mwh = cover.storage, np.zeros(intervals.size)
        usable_mwh = position.soc_mwh[storage.name] - storage.min_soc_mwh
        step_mwh = drawn_mwh(storage, storage.max_discharge_mw, intervals.step_hours)
        for t in range(intervals.position_of(position.at), intervals.size):
            path_mwh[t] = usable_mwh
            kept_mwh = min(floor_mwh.item(t + 1), usable_mwh + cover.gain_mwh.item(t))
            usable_mwh = max(usable_mwh - step_mwh, kept_mwh, 0.0)
        paths[storage.name] = Trajectory(0 * path_mwh, storage.min_soc_mwh + path_mwh)
    return paths
