import numpy as np
import pandas as pd

from voltbid import csv_bytes


def test_text_stays_text_and_numbers_stay_numbers():
    starts = pd.date_range("2024-06-01 02:00", periods=3, freq="h", tz="Europe/Berlin", name="at")
    columns = {"=name": ["=1+1", 'a,"b"', None], "mw": [-1e-9, np.nan, -1.256], "n": [-1, 0, 2]}
    assert csv_bytes(pd.DataFrame(columns, starts), decimals=2).decode().splitlines() == [
        "at,'=name,mw,n",
        "2024-06-01T00:00:00Z,'=1+1,0.0,-1",
        '2024-06-01T01:00:00Z,"a,""b""",,0',
        "2024-06-01T02:00:00Z,,-1.26,2",
    ]


def test_a_long_table_is_written_as_pandas_writes_it():
    table = pd.DataFrame({"price": np.random.default_rng(0).normal(size=50_001)})
    assert csv_bytes(table).decode() == table.to_csv(index=False, lineterminator="\n")
    assert csv_bytes(table[:0]) == b"price\n"
