"""ERCOT under the rules that began on 2025-12-05, on real prices.

    python benchmarks/ercot_2026.py [reserves] [strategies] [replay]

``reserves`` gives what they add to ``stacked``, and settles its ledger again from the raw price
files, by ERCOT's formulas and without the engine. ``replay`` compares a week with the daemon's.
"""

import sys
import tempfile
from pathlib import Path

import pandas as pd

from measure import VOLTBID, data_folder, measure, site_file

SITE, ZONE = site_file("ercot-2026"), "America/Chicago"
PERIOD, STORM, WEEK = (
    ("2025-12-05", "2026-01-31"),
    ("2026-01-24", "2026-01-28"),
    ("2026-01-22", "2026-01-28"),
)
WEAR_COST = 10


def prices(name: str) -> pd.DataFrame:
    return pd.read_csv(data_folder() / "prices" / f"{name}.csv.gz", index_col=0, parse_dates=True)


def ledger_of(
    folder: Path, strategy: str, *settings: str, period: tuple[str, str] = PERIOD
) -> pd.DataFrame:
    more = [word for each in (f"strategy.name={strategy}", *settings) for word in ("--set", each)]
    measure(
        VOLTBID, "backtest", SITE, "--from", period[0], "--to", period[1], *more, "--out", folder
    )
    return pd.read_csv(folder / strategy / "ledger.csv", index_col=0, parse_dates=True)


def profits(ledger: pd.DataFrame) -> tuple[float, float]:
    """Over the whole period, and without the storm."""
    profit = ledger["profit"].tz_convert(ZONE)
    return profit.sum(), profit.sum() - profit[STORM[0] : STORM[1]].sum()


def settled_apart(ledger: pd.DataFrame) -> "pd.Series[float]":
    """Each quarter of an hour's profit, from the ledger's MW alone (Nodal Protocols 6.7.2)."""

    def quarterly(values: "pd.Series[float]") -> "pd.Series[float]":
        return values.reindex(ledger.index, method="ffill").resample("15min").mean()

    day_ahead, by_run = (prices(f"ercot-hubavg-{name}").iloc[:, 0] for name in ("da", "sced"))
    sold_mw, given_mw = quarterly(ledger["day_ahead_mw"]), quarterly(ledger["dispatch_mw"])
    per_hour = sold_mw * quarterly(day_ahead) + (given_mw - sold_mw) * quarterly(by_run)
    per_hour -= WEAR_COST * quarterly(ledger["dispatch_mw"].clip(lower=0))
    ahead = prices("ercot-reserves-da")
    for product, price in prices("ercot-reserves-rt").items():
        sold_mw, won_mw = (ledger[f"{stage}_mw:{product}"] for stage in ("day_ahead", "real_time"))
        weighted_price = (quarterly(won_mw * price) / quarterly(won_mw)).fillna(0)
        per_hour += quarterly(sold_mw) * (quarterly(ahead[product]) - quarterly(price))
        per_hour += quarterly(won_mw) * weighted_price
    # Voltbid's own charge for calls up and down that overlap, which is no part of ERCOT's bill.
    return per_hour / 4 - ledger["reserve_cycling_cost"].resample("15min").sum()


def reserves(folder: Path) -> None:
    without = profits(ledger_of(folder, "stacked", "strategy.reserves=false"))
    print(f"energy only: {without[0]:,.0f}; without the storm {without[1]:,.0f}")
    for share in (1, 0.5, 0.35):
        ahead = prices("ercot-reserves-da")
        ahead.loc[f"{PERIOD[0]} 06:00Z" :] *= share
        ahead.to_csv(path := folder / "day-ahead-reserves.csv")
        ledger = ledger_of(folder, "stacked", f"data.reserve_prices={path}")
        whole, calm = (
            f"{a:,.0f} ({a / b - 1:+.0%})" for a, b in zip(profits(ledger), without, strict=True)
        )
        print(f"day-ahead reserve prices x {share}: {whole}; without the storm {calm}")
        if share == 1:
            errors = settled_apart(ledger) - ledger["profit"].resample("15min").sum()
            print(f"  settled apart: off by {errors.sum():.6f}, at most {errors.abs().max():.6f}")


def strategies(folder: Path) -> None:
    for name in ("top-bottom", "schedule", "soc-policy", "hybrid-storage", "joint-renewable"):
        ledger = ledger_of(folder, name)
        whole, calm = profits(ledger)
        paid, short_mwh = ledger["reserve_revenue"].sum(), ledger["shortfall_mw"].sum() / 12
        print(
            f"{name}: {whole:,.0f}; without the storm {calm:,.0f}; reserves {paid:,.0f}; "
            f"shortfall {short_mwh:.1f} MWh"
        )


def replay(folder: Path) -> None:
    ledger = ledger_of(folder, "stacked", period=WEEK)
    text = SITE.read_text().replace("../data", str(data_folder()))
    (site := folder / "site.toml").write_text(f'{text}\n[strategy]\nname = "stacked"\n')
    measure(VOLTBID, "daemon", site, "--replay", "..".join(WEEK), "--out", folder / "state")
    files = sorted(folder.glob("state/site/*/ledger.csv"))
    replayed = pd.concat(pd.read_csv(file, index_col=0, parse_dates=True) for file in files)
    pd.testing.assert_frame_equal(replayed, ledger, check_exact=True)
    print(f"The replay's {len(replayed):,} rows equal the backtest's.")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (reserves, strategies, replay)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as temporary:
            parts[name](Path(temporary))
