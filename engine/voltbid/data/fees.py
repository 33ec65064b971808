"""What the site pays beside the price: fees on its meter, and its storages' auxiliary load."""

from datetime import datetime, time
from functools import lru_cache
from typing import Any, NamedTuple, Self
from zoneinfo import ZoneInfo

import numpy as np

from voltbid.arrays import Floats
from voltbid.data.history import History
from voltbid.intervals import MINUTE_S, Intervals
from voltbid.market.clock import days_between
from voltbid.site.model import Site
from voltbid.site.storage import Storage
from voltbid.site.terms import Fee


class Fees(NamedTuple):
    """Money per MWh at the meter. Each is one number, or has a value for each interval."""

    on_import: Any = 0.0
    """The fee for each MWh that is taken from the grid."""
    on_export: Any = 0.0
    """The fee for each MWh that is given to the grid."""

    @classmethod
    def of(cls, site: Site, history: History, intervals: Intervals) -> Self:
        """The sum of the site's fees. Where a series has no value, its nearest one stands in."""
        on_import = on_export = 0.0
        for fee in site.fee:
            own = cls.charged(fee, history, intervals, is_final=False)
            on_import, on_export = on_import + own.on_import, on_export + own.on_export
        return cls(on_import, on_export)

    @classmethod
    def charged(cls, fee: Fee, history: History, intervals: Intervals, is_final: bool) -> Self:
        """One fee. If it ``is_final``, money depends on it, and a gap is an ``InputError``."""
        rates: Any = fee.per_mwh
        if fee.by_time:
            table = tuple(sorted(fee.by_time.items()))
            rates = _by_time(table, intervals, history.clock.zone)
        elif fee.series:
            series = history[f"fee:{fee.name}"]
            rates = series.for_settlement(intervals) if is_final else series.on(intervals)
            if (unknown := np.isnan(rates)).any():
                known = np.flatnonzero(~np.isnan(series.values))
                places = (intervals.starts[unknown] - series.start) // series.step_s
                rates[unknown] = np.interp(places, known, series.values[known])
        return cls(rates * (fee.direction != "export"), rates * (fee.direction != "import"))

    @property
    def apply(self) -> bool:
        """Whether any fee is above zero."""
        return bool(np.any(self.on_import) or np.any(self.on_export))

    def at(self, index: Any) -> Self:
        """The fees in the interval at a position, or in a slice of the intervals."""
        return type(self)(*[each[index] if isinstance(each, np.ndarray) else each for each in self])

    def cost(self, metered_mw: Any) -> Any:
        """Money per hour for this flow, which is positive to the grid."""
        return np.maximum(self.on_export * metered_mw, -self.on_import * metered_mw)


def prices_paid(
    site: Site, history: History, series: str, intervals: Intervals
) -> tuple[Floats, Fees]:
    """What an export is paid after its loss factor, and the fees, with what an import pays more."""
    prices, fees = history[series].for_settlement(intervals), Fees.of(site, history, intervals)
    clock = history.clock
    if not clock.rules.has_loss_factors:
        return prices, fees
    factors = np.empty((intervals.size, 2))
    for day in days_between(clock.day_of(intervals.start), clock.day_of(intervals.end - 1)):
        first = max(intervals.position_of(clock.day_start(day)), 0)
        factors[first:] = clock.rules.loss_factors_on(day)
    on_export, on_import = prices * factors.T
    return on_export, fees._replace(on_import=fees.on_import + on_import - on_export)


def auxiliary_mw(storage: Storage, history: History, intervals: Intervals) -> Floats:
    """A storage's auxiliary load, for settlement. A gap in its series is an ``InputError``."""
    mw = np.full(intervals.size, storage.auxiliary_mw)
    if storage.auxiliary_series:
        mw += history[f"auxiliary:{storage.name}"].for_settlement(intervals)
    return mw


@lru_cache(maxsize=256)
def _by_time(table: tuple[tuple[time, float], ...], intervals: Intervals, zone: ZoneInfo) -> Floats:
    """The mean over each interval's minutes. No interval holds a change of the clock."""
    local = (datetime.fromtimestamp(start, zone) for start in intervals.starts.tolist())
    first_minutes = np.array([each.hour * 60 + each.minute for each in local], dtype=np.int64)
    minutes = first_minutes[:, None] + np.arange(intervals.step_s // MINUTE_S)
    edges = [at.hour * 60 + at.minute for at, _ in table]
    rates = np.array([rate for _, rate in table])
    means: Floats = rates[np.searchsorted(edges, minutes % (24 * 60), "right") - 1].mean(axis=1)
    return means
