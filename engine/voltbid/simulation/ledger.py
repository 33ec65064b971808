"""Ledger rows as a table and as ``ledger.csv``."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from voltbid.output import safe_csv_text
from voltbid.simulation.settlement import LedgerRow


def ledger_frame(rows: Sequence[LedgerRow]) -> pd.DataFrame:
    ledger = pd.DataFrame(rows, columns=list(LedgerRow._fields))
    ledger["interval_start_utc"] = pd.to_datetime(ledger["interval_start_utc"], unit="s", utc=True)
    return ledger


def ledger_csv(ledger: pd.DataFrame) -> bytes:
    seconds = ledger["interval_start_utc"].to_numpy(dtype="datetime64[s]")
    labels = {
        "interval_start_utc": np.datetime_as_string(seconds, timezone="UTC"),
        "resource": ledger["resource"].map(safe_csv_text),
    }
    # Adding zero turns -0.0 into 0.0.
    numbers = ledger.drop(columns=list(labels)).round(8) + 0.0
    table = pd.concat([pd.DataFrame(labels), numbers], axis="columns")
    return table.to_csv(index=False, lineterminator="\n").encode()
