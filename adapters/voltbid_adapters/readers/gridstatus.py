"""Tables saved from the gridstatus library or exported from its website."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from voltbid.data import Document, Layout, Reading, Table, TableOptions, TableReader, Wanted
from voltbid_adapters.readers.ercot import RESERVES

_PRICES = Layout(
    name="gridstatus prices",
    time=("interval_start_utc", "Interval Start"),
    end=("interval_end_utc", "Interval End"),
    price=("SPP", "LMP"),
    locations=("Location", "Location Name", "Location Short Name", "Location Id"),
    auction=("Market",),
)
_RESERVES = replace(_PRICES, name="gridstatus reserve prices", price=(), series=RESERVES)
_RESERVES_BY_ROW = replace(_RESERVES, price=("MCPC",), series_in=("AS Type",))


class GridstatusReader(TableReader):
    """gridstatus's LMP, SPP and ERCOT reserve prices, as CSV or Parquet."""

    def layout_of(self, table: Table, options: TableOptions) -> Layout | None:
        if not table.find(*_PRICES.end):
            return None
        if table.find("SCED Timestamp") and _PRICES.fits(table):
            return replace(_PRICES, time=("SCED Timestamp",), end=(), minutes=5)
        layouts = [_PRICES, _RESERVES_BY_ROW]
        layouts += [_RESERVES] * bool(table.find("Non-Spinning Reserves"))
        return next((layout for layout in layouts if layout.fits(table)), None)

    def read(self, document: Document, wanted: Wanted, options: TableOptions) -> Iterator[Reading]:
        return map(_following_on, super().read(document, wanted, options))


def _following_on(reading: Reading) -> Reading:
    """gridstatus starts each NYISO run five minutes before its end, even one off the grid."""
    ends, row_end = np.unique(reading.ends, return_inverse=True)
    off_grid = ends % 300 > 0
    if not off_grid.any():
        return reading
    previous = np.append((ends[0] - 1) // 300 * 300, ends[:-1])
    follows = (off_grid | (previous % 300 > 0)) & (ends - previous < 900)
    return replace(reading, starts=np.where(follows[row_end], previous[row_end], reading.starts))
