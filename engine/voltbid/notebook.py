"""``voltbid.bid``: one gate's bids as a DataFrame."""

import warnings
from collections.abc import Mapping
from datetime import date, datetime
from pathlib import Path

import pandas as pd

from voltbid.bidding.forecast import Forecaster
from voltbid.bidding.one_off import auction_cycle, real_time_cycle, soc_mwh_of
from voltbid.bidding.strategy import Strategy
from voltbid.desk import Desk
from voltbid.errors import InputError
from voltbid.market.bids import bids_table
from voltbid.market.clock import as_day


def bid(
    desk: Desk,
    day: date | str | None = None,
    *,
    at: datetime | str | None = None,
    soc: float | Mapping[str, float] | None = None,
    awards: Path | str | None = None,
    strategy: str | type[Strategy] | None = None,
    forecaster: str | type[Forecaster] | None = None,
    stage: str | None = None,
) -> pd.DataFrame:
    """The bids for one gate, as a table with the columns of ``bids.csv``.

    Fallbacks and the like are raised as Python warnings.

    Args:
        desk: The site and its data.
        day: The local market day to bid for in an auction. Give either this or ``at``.
        at: A time with its zone. The bids are for the first real-time gate that is open then.
        soc: The charge when the bids take effect, as a fraction, for all storages or by name.
        awards: A file or folder with the day's awards so far.
        strategy: A name or a class. By default, the site's.
        forecaster: A name or a class. By default, the site's, or else the strategy's choice.
        stage: The auction that ``day`` is bid in. By default the day-ahead one, or else the first.
    """
    bidder = desk.bidder(strategy, forecaster)
    soc_mwh = soc_mwh_of(desk.site, soc)
    awards_file = Path(awards) if awards else None
    if day is not None and at is None:
        cycle = auction_cycle(bidder, desk.history, as_day(day), soc_mwh, stage, awards_file)
    elif day is None and at is not None and pd.Timestamp(at).tzinfo is not None:
        now = int(pd.Timestamp(at).timestamp())
        cycle = real_time_cycle(bidder, desk.history, now, soc_mwh, awards_file)
    else:
        raise InputError("Give either day, or at (a time with its zone) and perhaps awards.")
    for note in cycle.notes:
        if note.kind != "info":
            warnings.warn(note.text, stacklevel=2)
    return bids_table(cycle.gate.stage, cycle.bids)
