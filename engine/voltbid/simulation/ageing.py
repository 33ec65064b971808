"""What a simulated charge path did to each storage: its health, its budget and its cycles."""

from collections.abc import Iterator
from datetime import date
from typing import Any

import pandas as pd

from voltbid.market.clock import ONE_DAY, MarketClock
from voltbid.physics.life import Life
from voltbid.site.model import Site
from voltbid.site.storage import Storage

_AGE_COLUMNS = ("health", "calendar_loss", "cycle_loss")


def life_table(ledger: pd.DataFrame, storage: Storage, clock: MarketClock) -> pd.DataFrame:
    """A row for the end of each market day, with the columns of the tables that the storage has.

    Ageing gives ``health``, ``calendar_loss`` and ``cycle_loss``. A budget gives ``spent``, in its
    own unit, since its year began.
    """
    return pd.DataFrame.from_dict(dict(_days(ledger, storage, clock)), orient="index")


def life_figures(ledger: pd.DataFrame, site: Site, clock: MarketClock) -> dict[str, Any]:
    """For a summary: ``life``, with each storage's last row of ``life_table``, if any has one."""
    closing = {
        storage.name: life_table(ledger, storage, clock).iloc[-1].to_dict()
        for storage in site.storage
        if storage.ageing or storage.budget
    }
    return {"life": closing} if closing else {}


def _days(
    ledger: pd.DataFrame, storage: Storage, clock: MarketClock
) -> Iterator[tuple[date, dict[str, float]]]:
    rows, step_s = ledger[ledger["resource"] == storage.name], clock.real_time_step_s
    start = int(rows["interval_start_utc"].iloc[0].timestamp())
    life, day = Life(start, storage.initial_soc_mwh).suited(storage, clock), clock.day_of(start)
    midnight = clock.day_start(day + ONE_DAY)
    discharged_mwh = rows["dispatch_mw"].clip(lower=0) * (clock.rules.real_time_minutes / 60)
    for soc_mwh, mwh in zip(rows["soc_mwh"].tolist(), discharged_mwh.tolist(), strict=True):
        before, life = life, life.moved(storage, clock, life.at + step_s, soc_mwh, mwh)
        if life.at == midnight:
            figures = {}
            if life.fade:
                figures = {key: getattr(life.fade.age, key) for key in _AGE_COLUMNS}
            # A budget that renews at this midnight has already forgotten the day.
            if before.spending and storage.budget:
                share = (before.spending.total_mwh + mwh) / storage.yearly_discharge_mwh
                figures["spent"] = share * storage.budget.amount
            yield day, figures
            day += ONE_DAY
            midnight = clock.day_start(day + ONE_DAY)
