"""A site's exposure to a spike, as one figure."""

from collections.abc import Iterable

import numpy as np

from voltbid.bidding.lives import with_lives
from voltbid.bidding.position import Position
from voltbid.bidding.stress.book import Book
from voltbid.bidding.stress.spike import Spike
from voltbid.data.history import History
from voltbid.exchange.market import Market
from voltbid.market.bids import Bid
from voltbid.physics.storage import drawn_mwh
from voltbid.site.model import Site


def spike_exposure(
    market: Market, history: History, position: Position, now: int, bids: Iterable[Bid] = ()
) -> float:
    """The most that the spike of ``site.limits`` could cost, if it starts at any time from ``now``.

    Open bids, and ``bids`` for an auction, all clear. Until the spike the storages sell all that
    they can, or all that ``max_stress_loss`` lets them.
    """
    site = market.site
    history = with_lives(history.as_of(now), site, position)
    spike = Spike(site, history, Book.at(history, position, now).with_bids(bids))
    intervals, most_loss = spike.intervals, market.max_stress_loss
    floors_mwh = spike.floors_mwh(spike.needs_mwh(most_loss))
    first, soc_mwh = intervals.position_of(position.at), {}
    for cover, floor_mwh in zip(spike.covers, floors_mwh, strict=True):
        storage = cover.storage
        usable_mwh, path_mwh = (
            position.soc_mwh[storage.name] - storage.min_soc_mwh,
            np.zeros(intervals.size),
        )
        step_mwh = drawn_mwh(storage, storage.max_discharge_mw, intervals.step_hours)
        for t in range(first, intervals.size):
            path_mwh[t] = usable_mwh
            kept_mwh = min(floor_mwh.item(t + 1), usable_mwh + cover.gain_mwh.item(t))
            usable_mwh = max(usable_mwh - step_mwh, kept_mwh, 0.0)
        soc_mwh[storage.name] = storage.min_soc_mwh + path_mwh
    return float(spike.loss(soc_mwh)[max(first, intervals.position_of(now)) :].max(initial=0.0))


def describe_spike(site: Site) -> str:
    """The spike in words, such as ``a spike to 5,000 for 4 hours``."""
    return f"a spike to {site.limits.stress_price:,g} for {site.limits.stress_hours:g} hours"
