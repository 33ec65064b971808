"""Australia's dispatch against nempy, and its settlement against one written apart.

    python -m venv nempy && nempy/bin/pip install nempy==3.0.3
    python nem_oracles.py nempy/bin/python

The site has loss factors and all ten services, on real prices. Half of the intervals are bid by its
own strategy, and half at random, which reaches corners that no strategy would. nempy is given only
the period of the bid file, and the prices.
"""

import json
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

import voltbid
from measure import site_file
from voltbid.bidding.position import Position
from voltbid.simulation.ledger import ledger_frame
from voltbid.simulation.simulator import Simulator

DAYS = date(2024, 8, 1), date(2024, 8, 2)
FACTORS = 0.9691, 0.975
SAMPLES = 200
FCAS = site_file("nem-nsw").parent / "../data/nem/nem-nsw-fcas.csv.gz"


class AtRandom(voltbid.Strategy):
    def real_time(self, context: voltbid.Context) -> Iterator[voltbid.Bid]:
        random, last = context.random(), context.history["real_time"].values[-1]
        prices, mw = np.sort(
            [last + random.normal(0, 30, 4), random.uniform(-70, 70, 4).clip(-50, 50)]
        )
        yield from context.bids("BESS1", [voltbid.Curve(tuple(prices), tuple(mw))])
        for name in self.market.products:
            blocks = zip(random.exponential(2, 2), random.uniform(0, 20, 2), strict=True)
            yield from context.bids("BESS1", [voltbid.Curve.from_blocks(sell=blocks)], name)


def run(
    desk: voltbid.Desk, strategy: type[voltbid.Strategy] | None, sampled: set[int]
) -> tuple[pd.DataFrame, dict[int, list]]:
    """The ledger, and for each sampled interval its period of every bid in AEMO's file."""
    clock, bidder = desk.market.clock, desk.bidder(strategy)
    position = Position.opening(desk.site, first := clock.day_start(DAYS[0]))
    simulator, rows, bids = Simulator(desk.market, desk.history, position), [], {}
    for gate in clock.gates(*DAYS):
        rows += simulator.advance(gate.at)
        simulator.submit(cycle := bidder.cycle(gate, desk.history, position))
        if gate.is_real_time and (number := (gate.intervals.start - first) // 300) in sampled:
            document = json.loads(bidder.files(cycle)["bids.json"])
            every = document["energyBids"] + document["fcasBids"]
            bids[number] = [_in_period(bid, number % 288) for bid in every]
    rows += simulator.advance(clock.day_start(DAYS[1] + timedelta(1)))
    return ledger_frame(rows).set_index("interval_start_utc"), bids


def _in_period(bid: dict, period: int) -> dict:
    periods = bid.pop("energyPeriods", None) or bid.pop("fcasPeriods")
    return bid | {"period": periods[period]}


def awarded(ledger: pd.DataFrame, services: list[str]) -> pd.DataFrame:
    """The energy target is the output without regulation's calls."""
    mw = ledger[[f"real_time_mw:{name}" for name in services]].set_axis(services, axis=1)
    return mw.assign(energy=ledger["dispatch_mw"] - ledger["deployed_mw"])


def settled_apart(mw: pd.DataFrame, prices: pd.DataFrame) -> pd.Series:
    """AEMO's payments less wear, from the awards and the price file alone."""
    raised, lowered = 0.1 * mw["raisereg"], 0.1 * mw["lowerreg"]
    output = mw["energy"] + raised - lowered
    energy = output * prices["energy"] * np.where(output > 0, *FACTORS)
    fcas = (mw * prices).drop(columns="energy").sum(axis=1)
    # What is called both ways within an interval wears the cells, and its losses are bought.
    cycling = np.minimum(raised, lowered) * (10 + (1 / 0.92**2 - 1) * prices["energy"])
    return (energy + fcas - 10 * output.clip(lower=0) - cycling) * 5 / 60


def surplus(case: dict, mw: dict[str, float]) -> float:
    """What these awards gain over their bids, per hour. Equal gains mean a tie."""
    gain = 0.0
    for product, price in case["prices"].items():
        left, sign = abs(mw[product]), np.sign(mw[product])
        factor = FACTORS[int(sign < 0)] if product == "energy" else 1
        side = ("LOAD" if sign < 0 else "GEN") if product == "energy" else None
        bands = [
            (sign * (price - asked / factor), volume)
            for bid in case["bids"]
            if bid.get("service", "energy").lower() == product
            and side in (None, bid.get("direction"))
            for asked, volume in zip(bid["prices"], bid["period"]["bandAvail"], strict=True)
        ]
        for margin, volume in sorted(bands, reverse=True):
            gain, left = gain + margin * min(volume, left), max(left - volume, 0)
    return gain


def main(nempy_python: str) -> None:
    keys = {"market.export_loss_factor": FACTORS[0], "market.import_loss_factor": FACTORS[1]}
    desk = voltbid.Desk.open(
        site_file("nem-nsw"), keys | {"data.real_time_reserve_prices": str(FCAS)}
    )
    prices = pd.read_csv(FCAS, index_col=0, parse_dates=True).rename(columns={"price": "energy"})
    prices["energy"] = pd.read_csv(FCAS.with_name("nem-nsw.csv.gz"), index_col=0, parse_dates=True)[
        "price"
    ]
    cases, ours, random = [], [], np.random.default_rng(0)
    for strategy in (None, AtRandom):
        sampled = random.choice(2 * 288, SAMPLES // 2, replace=False).tolist()
        ledger, bids = run(desk, strategy, {*sampled})
        mw, paid = awarded(ledger, list(desk.market.products)), prices.loc[ledger.index]
        apart = settled_apart(mw, paid)
        print(
            f"{desk.bidder(strategy).name}: {len(ledger)} intervals earn "
            f"{ledger['profit'].sum():,.2f}, and {apart.sum():,.2f} settled apart. "
            "The largest difference in one is "
            f"{(apart - ledger['profit']).abs().max():.6f}."
        )
        for n in sampled:
            cases.append(
                {"bids": bids[n], "prices": paid.iloc[n].to_dict(), "loss_factors": FACTORS}
            )
            ours.append(mw.iloc[n].to_dict())
    with tempfile.TemporaryDirectory() as folder:
        script, out = Path(__file__).with_name("nempy_dispatch.py"), Path(folder, "mw.json")
        subprocess.run(
            [nempy_python, "-I", "-W", "ignore", script, out],
            input=json.dumps(cases).encode(),
            stdout=subprocess.DEVNULL,
            check=True,
        )
        theirs = json.loads(out.read_text())
    with_fcas = sum(any(mw for product, mw in own.items() if product != "energy") for own in ours)
    print(f"{with_fcas} of the {len(cases)} intervals have FCAS.")
    for run_number, label in enumerate(("nempy as it is", "With its one sign turned")):
        others = (runs[run_number] for runs in theirs)
        outcomes = Counter(map(compared, cases, ours, others))
        print(f"{label}: {dict(outcomes)}")
    sys.exit(outcomes["different"] > 0)


def compared(case: dict, own: dict[str, float], other: dict[str, float]) -> str:
    """A service that is offered at 0 and priced at 0 may be enabled or not, and is paid nothing."""
    if all(abs(own[name] - other[name]) < 1e-3 for name in own if case["prices"][name]):
        return "the same MW"
    return "a tie" if abs(surplus(case, own) - surplus(case, other)) < 0.01 else "different"


if __name__ == "__main__":
    main(sys.argv[1])
