"""Every strategy on four sites: rewrites that table in docs/results.md."""

import argparse

import numpy as np

from cases import FORESIGHT, outcome, rewrite_table, run_all
from voltbid import Floats
from voltbid.plugins.registry import Registry
from voltbid.simulation.result import BASELINE

SITES = ("ercot-houston", "ercot-west", "ercot-houston-reserves", "nyiso-nyc")
# The risk setting is shown where a short position can meet the largest spikes.
RISK_VARIANTS = dict.fromkeys(
    ("ercot-houston", "ercot-west"), ("stacked risk=0.1", "stacked risk=1")
)
RESAMPLES, BLOCK_DAYS = 10_000, 7
HEADER = (
    "Site",
    "Strategy",
    "Profit",
    "Of day-ahead foresight",
    "Of real-time foresight",
    "Of TB2",
    f"Against {BASELINE}",
    "95% interval",
    "Worst day",
    "Mean of worst 5% of days",
)


def bootstrap_interval(daily: Floats) -> Floats:
    """Of the total, from resampled blocks of days, since spikes come in runs."""
    starts = np.random.default_rng(0).integers(
        len(daily), size=(RESAMPLES, len(daily) // BLOCK_DAYS + 1, 1)
    )
    days = (starts + np.arange(BLOCK_DAYS)).reshape(RESAMPLES, -1)[:, : len(daily)] % len(daily)
    return np.percentile(daily[days].sum(axis=1), [2.5, 97.5])


def row(site: str, label: str) -> tuple[str, ...]:
    if "refused" in outcome(site, label):
        return (site, f"`{label}`", "does not suit the site", *[""] * (len(HEADER) - 3))
    daily, best = np.array(outcome(site, label)["daily"]), outcome(site, FORESIGHT)
    gain = daily - outcome(site, BASELINE)["daily"]
    low, high = bootstrap_interval(gain) / 1000
    against = (f"{gain.sum() / 1000:+,.0f}", f"{low:+,.0f} to {high:+,.0f}")
    return (
        site,
        f"`{label}`",
        f"{daily.sum() / 1000:,.0f}",
        *(f"{daily.sum() / best[series]:.1%}" for series in ("day_ahead", "real_time")),
        f"{outcome(site, label)['of_tbx']:.0%}",
        *(("", "") if label == BASELINE else against),
        f"{daily.min() / 1000:z,.1f}",
        f"{np.sort(daily)[: len(daily) // 20].mean() / 1000:z,.1f}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--only", nargs="+", help="run just these strategies, and write no table")
    arguments = parser.parse_args()
    names = sorted(Registry().registrations("strategies"), key=lambda name: name != BASELINE)
    cases = [(site, label) for site in SITES for label in (*names, *RISK_VARIANTS.get(site, ()))]
    wanted = [case for case in cases if not arguments.only or case[1].split()[0] in arguments.only]
    run_all([*wanted, *((site, FORESIGHT) for site in SITES)], arguments.workers)
    if not arguments.only:
        rewrite_table(HEADER, [row(*case) for case in cases], text_columns=2)


if __name__ == "__main__":
    main()
