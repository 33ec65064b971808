"""Where a site stands now, as ``status``, the metrics and the page show it."""

import math
from typing import Any

from voltbid.bidding.position import Position
from voltbid.bidding.stress.exposure import spike_exposure
from voltbid.daemon.accounts.base import Books
from voltbid.daemon.monitoring.staleness import price_series
from voltbid.data.history import History
from voltbid.market.stages import ENERGY


def site_figures(books: Books, position: Position, history: History) -> dict[str, Any]:
    """``history`` ends now. On paper, a charge counts as measured where the prices end."""
    site, clock, now = books.site, books.market.clock, history.at
    awards = books.awards_of(today := clock.day_of(now)) or position.awards_on(today, clock)
    storages = []
    for storage in site.storage:
        reading = books.records.last_soc_reading(storage.name)
        on_paper = position.at if site.daemon.mode == "paper" else None
        measured_at, soc_mwh = reading or (on_paper, position.soc_mwh[storage.name])
        storages.append(
            {
                "name": storage.name,
                "soc_mwh": soc_mwh,
                "energy_mwh": storage.energy_mwh,
                "measured_at": measured_at,
            }
        )
    awarded_mw = {key: awards.mw_at(now, *key) for key in awards.mw}
    return {
        "storages": storages,
        "position_mw": sum(mw for key, mw in awarded_mw.items() if key[1] == ENERGY),
        "reserves_mw": sum(mw for key, mw in awarded_mw.items() if key[1] != ENERGY),
        "stress_loss": round(spike_exposure(books.market, history, position, now), 2),
        "max_stress_loss": limit if (limit := books.market.max_stress_loss) < math.inf else None,
        "prices_until": {name: history[name].end for name in price_series(books.market)},
    }
