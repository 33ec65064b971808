"""Why a site earned less than perfect foresight, as a chain of steps from the one to the other.

Each step changes one thing, so the causes add up by construction:

    foresight, as built and with no outage
    foresight with the outages                       outages
    the strategy's dispatch with no limits           forecast error
    its dispatch within the limits                   limits
    the real dispatch                                execution
    the real profit                                  positions

A dispatch counts at real-time prices. To that is added what foresight loses by holding the
dispatch's reserves, since that is the price of a position and no error.
"""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from voltbid.bidding.strategy import Strategy
from voltbid.data.outages import Notice
from voltbid.desk import Desk
from voltbid.market.awards import Award, Awards
from voltbid.market.stages import ENERGY
from voltbid.physics.headroom import Backing
from voltbid.simulation.result import Results, StrategyRun
from voltbid.simulation.stored_runs import StoredRun, stored_foresight
from voltbid.simulation.summary import physical_profits

CAUSES = {
    "outages": "What foresight loses to the outages and derates that the site declares.",
    "limits": "What the strategy's dispatch loses to [limits] and to a yearly budget.",
    "forecast_error": "What the strategy loses by not knowing the prices.",
    "positions": "What the real awards lost against trading the same dispatch in real time.",
    "execution": "What the real dispatch lost against the strategy's own.",
}
_WITH_RESERVES = "real_time_with_reserves"


def explained_days(
    result: Results,
    actual: StrategyRun,
    plugins: tuple[str | type[Strategy] | None, str | None],
    on_day: Callable[[str], None],
) -> pd.DataFrame:
    """By day: ``actual``, ``voltbid``, ``perfect_foresight`` and each of ``CAUSES``.

    ``result`` is the backtest of ``plugins``, which are a strategy and a forecaster.
    """
    desk, site, days = result.desk, result.desk.site, (result.first_day, result.last_day)
    [run], has_reserves = result.runs.values(), _WITH_RESERVES in result.perfect_foresight
    pairs = zip(site.storage_as_built, site.storage, strict=True)
    storages = tuple(built.replace(initial_soc=own.initial_soc) for built, own in pairs)
    built = desk.varied(storage=storages) if storages != site.storage else desk

    def foresight(one: Desk) -> "pd.Series[float]":
        if one is desk:
            best = result.perfect_foresight[_WITH_RESERVES if has_reserves else "real_time"]
        else:
            best = stored_foresight(one, "real_time", *days, reserves=has_reserves)
        return result.by_day(best.profit)

    def worth(one: StrategyRun, owner: Desk) -> "pd.Series[float]":
        physical = physical_profits(one.ledger, desk.market.rules.real_time_minutes / 60)
        total = result.by_day(physical.set_axis(one.ledger["interval_start_utc"]))
        if held := _held(result, one.awards(owner), built):
            holding = desk.history.with_outages((*desk.history.outages, *held))
            total += possible - foresight(built.varied(holding))
        return total

    period, history = desk.market.clock.real_time_intervals(*days), desk.history
    is_derated = any(history.availability(r, period).varies for r in built.site.storages_and_plants)
    possible = foresight(built)
    perfect = foresight(built.without_outages()) if is_derated else possible
    limited = unlimited = worth(run, desk)
    if (free := _without_limits(built)) is not desk:
        stored = StoredRun(free, free.bidder(*plugins), *days)
        unlimited = worth(stored.run(on_day), free)
    done = worth(actual, desk)
    earned, simulated = (
        result.by_day(each.ledger.set_index("interval_start_utc")["profit"])
        for each in (actual, run)
    )
    return pd.DataFrame(
        {
            "actual": earned,
            "voltbid": simulated,
            "perfect_foresight": perfect,
            "outages": perfect - possible,
            "limits": unlimited - limited,
            "forecast_error": possible - unlimited,
            "positions": done - earned,
            "execution": limited - done,
        }
    )


def _without_limits(desk: Desk) -> Desk:
    """The same desk if it has none."""
    site = desk.site
    limits = type(site.limits)(max_stress_loss=math.inf)
    if site.limits == limits and not any(storage.budget for storage in site.storage):
        return desk
    return desk.varied(limits=limits, storage=tuple(s.replace(budget=None) for s in site.storage))


def _held(result: Results, awards: list[Award], built: Desk) -> list[Notice]:
    """The power that reserves take from each storage, as derates. Those bought back take none."""
    market, clock = built.market, built.market.clock
    held = [
        each
        for each in awards
        if each.product != ENERGY and not market.reserves_are_financial(clock.day_of(each.start))
    ]
    period = clock.day_ahead_intervals(result.first_day, result.last_day)
    summed, notices = Awards.of(result.first_day, period, held), []
    for storage in built.site.storage if held else ():
        due = Backing.of_awards(storage, summed, market.products.values())
        left_mw = np.maximum(
            [storage.max_charge_mw - due.down_mw, storage.max_discharge_mw - due.up_mw], 0
        )
        for start, own_mw in zip(period.starts.tolist(), left_mw.T.tolist(), strict=True):
            notices.append(Notice(storage.name, start, start + period.step_s, 0, *own_mw))
    return notices
