"""How long `voltbid prices` takes on synthetic files, start-up and printing included."""

import gzip
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from measure import VOLTBID, measure

SIZES = (250_000, 1_000_000)


def series(rows: int, minutes: int, zone: str) -> tuple[pd.DatetimeIndex, list[float]]:
    starts = pd.date_range("1995-01-01", periods=rows, freq=f"{minutes}min", tz=zone)
    return starts, np.random.default_rng(0).normal(40, 300, rows).round(2).tolist()


def wall_clock(times: pd.DatetimeIndex) -> list[str]:
    return np.datetime_as_string(times.tz_localize(None).to_numpy("datetime64[s]")).tolist()


def tidy(rows: int) -> bytes:
    starts, prices = series(rows, 5, "UTC")
    lines = (f"{t}Z,{price}\n" for t, price in zip(wall_clock(starts), prices, strict=True))
    return gzip.compress(("interval_start_utc,price\n" + "".join(lines)).encode(), 1)


def german_spreadsheet(rows: int) -> bytes:
    """Every slow way at once: UTF-16, local time, decimal commas, currency signs, uneven rows."""
    starts, prices = series(rows, 5, "Europe/Berlin")
    marks = str.maketrans(",.", ".,")
    lines = (
        f"{t[8:10]}.{t[5:7]}.{t[:4]} {t[11:16]};{f'{price:,.2f}'.translate(marks)} €\r\n"
        for t, price in zip(wall_clock(starts), prices, strict=True)
    )
    return ("Preise\r\n\r\nZeit;Preis\r\n" + "".join(lines) + "Quelle: erfunden").encode("utf-16")


def nyiso(rows: int) -> bytes:
    ends, prices = series(rows, 5, "America/New_York")
    lines = (
        f'"{t[5:7]}/{t[8:10]}/{t[:4]} {t[11:]}","N.Y.C.",61761,{price},0.1,0.0\n'
        for t, price in zip(wall_clock(ends), prices, strict=True)
    )
    return ("Time Stamp,Name,PTID,LBMP ($/MWHr),Losses,Congestion\n" + "".join(lines)).encode()


def entsoe(rows: int) -> bytes:
    edges, prices = series(rows + 1, 15, "Europe/Brussels")
    stamps = [f"{t[8:10]}/{t[5:7]}/{t[:4]} {t[11:]}" for t in wall_clock(edges)]
    lines = (f'"{stamps[i]} - {stamps[i + 1]}","BZN|NL","{prices[i]}"\n' for i in range(rows))
    return ("MTU (CET/CEST),Area,Day-ahead Price (EUR/MWh)\n" + "".join(lines)).encode()


def main() -> None:
    writers: list[Callable[[int], bytes]] = [tidy, nyiso, entsoe, german_spreadsheet]
    with tempfile.TemporaryDirectory() as folder:
        for writer in writers:
            for rows in SIZES:
                path = Path(folder, "prices")
                path.write_bytes(writer(rows))
                zone = ("--timezone", "Europe/Berlin") * (writer is german_spreadsheet)
                measured = measure(VOLTBID, "prices", path, *zone)
                printed = measured.output.count("\n") - 1
                print(f"{writer.__name__}: {printed:,} of {rows:,} rows in {measured}")


if __name__ == "__main__":
    main()
