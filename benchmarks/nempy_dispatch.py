"""Dispatch by nempy, for ``nem_oracles.py``. It runs in an environment without Voltbid.

It reads cases as JSON from its input, and writes each one's MW by product. A case has one period of
a unit's bids as AEMO's file holds them. One very large unit sets every price.

Each case is run twice. nempy 3.0.3 adds a LOAD bid's lower regulation to the room for contingency
services, where AEMO's formula subtracts it, and so can enable a unit beyond its rating. The second
run turns that one sign round.
"""

import json
import sys
from pathlib import Path

import pandas as pd
from nempy import markets

BANDS = [str(number) for number in range(1, 11)]
TRAPEZIUM = {
    "maxAvail": "max_availability",
    "enablementMin": "enablement_min",
    "lowBreakPoint": "low_break_point",
    "highBreakPoint": "high_break_point",
    "enablementMax": "enablement_max",
}
LARGE_MW = 10_000.0


def service_of(product: str) -> str:
    return product if product == "energy" else f"{product[:5]}_{product[5:].replace('sec', 's')}"


def dispatch(case: dict, mends_sign: bool) -> dict[str, float]:
    volumes, prices, capacities, trapezia = [], [], [], []
    for bid in case["bids"]:
        period, product = bid["period"], bid.get("service", "energy").lower()
        side = "load" if bid.get("direction") == "LOAD" else "generator"
        key = {"unit": "battery", "dispatch_type": side, "service": service_of(product)}
        if product == "energy":
            capacities.append({**key, "capacity": float(period["maxAvail"])})
        elif period["maxAvail"]:
            trapezia.append(key | {name: float(period[own]) for own, name in TRAPEZIUM.items()})
        else:
            continue
        volumes.append(key | dict(zip(BANDS, map(float, period["bandAvail"]), strict=True)))
        prices.append(key | dict(zip(BANDS, map(float, bid["prices"]), strict=True)))
    for product, price in case["prices"].items():
        key = {"unit": "rest", "dispatch_type": "generator", "service": service_of(product)}
        volumes.append(key | dict.fromkeys(BANDS, LARGE_MW))
        prices.append(key | dict.fromkeys(BANDS, float(price)))
    units = {
        "unit": ["battery", "battery", "rest"],
        "dispatch_type": ["generator", "load", "generator"],
        "region": "NSW",
        "loss_factor": [*case["loss_factors"], 1.0],
    }
    market = markets.SpotMarket(market_regions=["NSW"], unit_info=pd.DataFrame(units))
    market.set_unit_volume_bids(pd.DataFrame(volumes))
    market.set_unit_price_bids(pd.DataFrame(prices))
    market.set_unit_bid_capacity_constraints(pd.DataFrame(capacities).drop(columns="service"))
    market.set_demand_constraints(pd.DataFrame({"region": ["NSW"], "demand": [LARGE_MW / 2]}))
    if trapezia:
        shapes = pd.DataFrame(trapezia)
        market.set_fcas_max_availability(shapes[[*key, "max_availability"]])
        is_regulation = shapes["service"].str.endswith("reg")
        if is_regulation.any():
            market.set_energy_and_regulation_capacity_constraints(shapes[is_regulation].copy())
        if not is_regulation.all():
            market.set_joint_capacity_constraints(shapes[~is_regulation].copy())
            terms = market._constraint_to_variable_map["unit_level"]["joint_capacity"]
            is_load_side = (terms["service"] == "lower_reg") & (terms["dispatch_type"] == "load")
            terms.loc[is_load_side.to_numpy(), "coefficient"] *= -1 if mends_sign else 1
        services = [service_of(product) for product in case["prices"] if product != "energy"]
        needs = {"set": services, "service": services, "region": "NSW", "volume": LARGE_MW / 2}
        market.set_fcas_requirements_constraints(pd.DataFrame(needs | {"type": "="}))
    market.dispatch()
    own = market.get_unit_dispatch().query("unit == 'battery'")
    own.loc[(own["service"] == "energy") & (own["dispatch_type"] == "load"), "dispatch"] *= -1
    mw = own.groupby("service")["dispatch"].sum()
    return {product: float(mw.get(service_of(product), 0.0)) for product in case["prices"]}


if __name__ == "__main__":
    cases = json.load(sys.stdin)
    Path(sys.argv[1]).write_text(
        json.dumps([[dispatch(case, mends) for mends in (False, True)] for case in cases])
    )
