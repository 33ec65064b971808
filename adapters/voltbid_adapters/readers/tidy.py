"""Writing readings in Voltbid's own layout: ``interval_start_utc``, then the values."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltbid import Floats, Ints
from voltbid.data import Reading

_BATCH_ROWS = 50_000
# Enough for any published price, and few enough to hide the noise of time weighting.
_DECIMALS = 10


def priced_rows(reading: Reading) -> Reading:
    price = reading.columns["price"]
    rows = ~np.isnan(price)
    columns = {"price": price[rows]}
    return Reading(reading.starts[rows], reading.ends[rows], columns, reading.provenance)


def rounded(values: Floats) -> Floats:
    return values.round(_DECIMALS) + 0.0  # Adding zero turns -0.0 into 0.0.


def tidy_lines(starts: Ints, values: Floats) -> Iterator[str]:
    for first in range(0, len(starts), _BATCH_ROWS):
        batch = slice(first, first + _BATCH_ROWS)
        times = pa.array(starts[batch], pa.timestamp("s")).cast(pa.string())
        numbers = pa.array(rounded(values[batch])).cast(pa.string())
        lines = pc.binary_join_element_wise(times, numbers, "Z,").to_pylist()
        yield "\n".join(lines).replace(" ", "T") + "\n"
