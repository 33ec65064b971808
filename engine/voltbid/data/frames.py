"""Readings from pandas objects, for notebooks."""

import numpy as np
import pandas as pd

from voltbid.data.readers.lengths import spans
from voltbid.data.readers.reading import Provenance, Reading
from voltbid.errors import InputError


def reading_of(name: str, data: "pd.Series[float] | pd.DataFrame") -> Reading:
    """``data`` is indexed by interval start."""
    table = data.to_frame("price") if isinstance(data, pd.Series) else data
    if not isinstance(table.index, pd.DatetimeIndex) or table.index.tz is None:
        raise InputError(
            f"{name}: the index must hold times with a time zone. Use .tz_localize(...) on it."
        )
    if table.index.hasnans or table.index.has_duplicates or len(table) < 2:
        raise InputError(f"{name}: the index needs two or more times, none missing or repeated.")
    table = table.sort_index()
    starts = table.index.to_numpy(dtype="datetime64[s]").astype(np.int64)
    try:
        columns = {str(key): v.to_numpy(np.float64, na_value=np.nan) for key, v in table.items()}
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: {error}. Give numbers, and NaN for what is missing.") from error
    if any(np.isinf(values).any() for values in columns.values()):
        raise InputError(f"{name} holds an infinite value. Use NaN for what is missing.")
    return Reading(*spans(starts, at_end=False), columns, Provenance(place=name))
