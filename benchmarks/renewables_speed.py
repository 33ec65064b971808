"""The time of a ``joint-renewable`` day and a ``reference-points`` fortnight, on real data."""

import time
from collections.abc import Callable
from datetime import date
from functools import partial

from measure import data_folder
from renewables_year import EXAMPLES, on_real_data
from voltbid import Desk
from voltbid.bidding.one_off import auction_cycle
from voltbid_strategies.reference_points.planning import plan

DAY = date(2024, 8, 1)
CVAR = {"strategy.risk": "cvar"}
RESERVES = {"data.reserve_prices": str(data_folder() / "prices" / "ercot-reserves.csv.gz")}
JOINT_CASES = [
    ("expected profit", {}, (100, 700)),
    ("CVaR", CVAR, (100, 700)),
    ("CVaR, two prices", CVAR | {"market.imbalance": "two-price"}, (100, 700)),
    ("expected profit, impact", {"impact.slope": 0.02}, (100,)),
    ("expected profit, regulation", RESERVES, (40, 100)),
]
CREDIT = {"tax_credit": {"per_mwh": 27.5, "policy": 1}, "connection.line_efficiency": 0.98}
FORTNIGHT_CASES = [
    ("wind", {}),
    ("wind, credit, loss, impact", CREDIT | {"impact.proportional": 0.001}),
]


def timed(work: Callable[[], object]) -> str:
    wall_s, cpu_s = time.perf_counter(), time.process_time()
    work()
    return f"{time.perf_counter() - wall_s:.2f} s ({time.process_time() - cpu_s:.2f} s of CPU)"


def wind_desk(overrides: dict[str, object]) -> Desk:
    return Desk.open(EXAMPLES / "wind.toml", on_real_data("wind") | overrides)


def fortnight_profit(desk: Desk) -> float:
    intervals = desk.market.clock.day_ahead_intervals(DAY, DAY.replace(day=14))
    output_mw = {"Wind": desk.history["output:Wind"].on(intervals)}
    return plan(desk.site, desk.history["day_ahead"].on(intervals), output_mw).profit


if __name__ == "__main__":
    for name, overrides in FORTNIGHT_CASES:
        taken = timed(partial(fortnight_profit, wind_desk(overrides)))
        print(f"reference-points, 336 periods, {name}: {taken}", flush=True)
    for name, overrides, counts in JOINT_CASES:
        for count in counts:
            desk = wind_desk(overrides | {"strategy.scenarios": count})
            bidder = desk.bidder()
            # The price forecast is made first, since every strategy shares it.
            view = desk.history.as_of(desk.market.clock.day_ahead_gate(DAY).at)
            for target in ("day_ahead", *view.names("reserve:regulation")):
                bidder.issuer.latest(view, DAY, target)
            taken = timed(partial(auction_cycle, bidder, desk.history, DAY))
            print(f"joint-renewable, {count} scenarios, {name}: {taken}", flush=True)
