"""The rules by which AEMO refuses a submission. Every file passes them before it is written."""

import math
import re
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

from voltbid import CurveLimits
from voltbid_adapters.markets.nem.rules import BAND_COUNT, DUID, SERVICES, is_regulation

Json: TypeAlias = Mapping[str, Any]
PERIOD_COUNT = 288
LONGEST_REASON = 500
_LONGEST = {"referenceId": 100, "comments": 100, "authorisedBy": 20}
_TIME = re.compile(r"([01]\d|2[0-3]):[0-5]\d:[0-5]\d")
_ENERGY_MW = ("maxAvail", "rampUpRate", "rampDownRate", "pasaAvail")
_TRAPEZIUM = ("enablementMin", "lowBreakPoint", "highBreakPoint", "enablementMax")
_TOLERANCE = 1e-6


class Registration(NamedTuple):
    """What AEMO knows of a unit. Each mapping is by direction."""

    ratings_mw: Mapping[str, int]
    storage_mwh: float
    loss_factors: Mapping[str, float]


def breaches(
    document: Json, units: Mapping[str, Registration], limits: CurveLimits, is_rebid: bool
) -> Iterator[str]:
    for key, longest in _LONGEST.items():
        if len(document[key]) > longest:
            yield f"{key} is longer than {longest} characters"
    energy = {(bid["duid"], bid["direction"]): bid for bid in document["energyBids"]}
    for bid in (*document["energyBids"], *document["fcasBids"]):
        label = " ".join(bid[key] for key in ("duid", "service", "direction") if key in bid)
        if not DUID.fullmatch(bid["duid"]) or bid["duid"] not in units:
            yield f"{label}: there is no such unit"
            return
        unit = units[bid["duid"]]
        found = _of_fcas(bid, limits) if "service" in bid else _of_energy(bid, unit, limits)
        yield from (f"{label}: {each}" for each in (*found, *_of_explanation(bid, is_rebid)))
    for duid, unit in units.items():
        if (duid, "LOAD") in energy and (duid, "GEN") in energy:
            found = _of_both(energy[duid, "GEN"], energy[duid, "LOAD"], unit)
            yield from (f"{duid}: {each}" for each in found)


def _of_energy(bid: Json, unit: Registration, limits: CurveLimits) -> Iterator[str]:
    factor, rating_mw = unit.loss_factors[bid["direction"]], unit.ratings_mw[bid["direction"]]
    yield from _of_prices(bid["prices"], limits.price_floor * factor, limits.price_cap * factor)
    yield from _of_periods(bid["energyPeriods"], _ENERGY_MW)
    for period in bid["energyPeriods"]:
        if not period["maxAvail"] <= rating_mw <= sum(period["bandAvail"]):
            yield f"period {period['periodId']} must hold all {rating_mw} MW, and offer no more"
        if not 0 <= period.get("energyLimit", 0) <= unit.storage_mwh:
            yield f"period {period['periodId']} has an energyLimit outside the registered storage"


def _of_fcas(bid: Json, limits: CurveLimits) -> Iterator[str]:
    if bid["service"].lower() not in SERVICES or ("direction" in bid) != is_regulation(
        bid["service"]
    ):
        yield "it must be a contingency service, or regulation with a direction"
    yield from _of_prices(bid["prices"], 0, limits.price_cap)
    yield from _of_periods(bid["fcasPeriods"], ("maxAvail",))
    for period in bid["fcasPeriods"]:
        points = [period[key] for key in _TRAPEZIUM]
        if points != sorted(points) or any(type(point) is not int for point in points):
            yield f"period {period['periodId']} needs a trapezium of whole MW, in order"
        if period["maxAvail"] > sum(period["bandAvail"]):
            yield f"period {period['periodId']} offers more than its bands hold"


def _of_prices(prices: list[float], floor: float, cap: float) -> Iterator[str]:
    if len(prices) != BAND_COUNT or any(low >= high for low, high in pairwise(prices)):
        yield f"it needs {BAND_COUNT} rising prices"
    if any(abs(math.remainder(100 * price, 1)) > _TOLERANCE for price in prices):
        yield "prices must be whole cents"
    if not all(floor - _TOLERANCE <= price <= cap + _TOLERANCE for price in prices):
        yield f"prices must lie from {floor:,.2f} to {cap:,.2f}"


def _of_periods(periods: list[Json], keys: tuple[str, ...]) -> Iterator[str]:
    if [period["periodId"] for period in periods] != [*range(1, PERIOD_COUNT + 1)]:
        yield f"it needs periods 1 to {PERIOD_COUNT}"
    for period in periods:
        amounts = [*period["bandAvail"], *(period[key] for key in keys)]
        if (
            len(period["bandAvail"]) != BAND_COUNT
            or {*map(type, amounts)} != {int}
            or min(amounts) < 0
        ):
            yield f"period {period['periodId']} needs {BAND_COUNT} bands, and whole MW from 0 up"


def _of_explanation(bid: Json, is_rebid: bool) -> Iterator[str]:
    if (given := bid.get("rebidExplanation")) is None:
        yield from ["a rebid needs its explanation"] * is_rebid
        return
    if not 0 < len(given["reason"].strip()) <= LONGEST_REASON:
        yield f"the reason needs 1 to {LONGEST_REASON} characters"
    if not all(_TIME.fullmatch(given[f"{kind}Time"]) for kind in ("event", "aware", "decision")):
        yield "the explanation's times must be HH:MM:SS"
    if not re.fullmatch("[A-Z]", given["category"]):
        yield "the category must be one letter"


def _of_both(gen: Json, load: Json, unit: Registration) -> Iterator[str]:
    for selling, buying in zip(gen["energyPeriods"], load["energyPeriods"], strict=False):
        if selling.get("energyLimit", 0) > buying.get("energyLimit", math.inf):
            yield f"period {selling['periodId']} has its least stored energy above its most"
        # The first band to clear on each side is effective, if anything is.
        if selling["maxAvail"] and buying["maxAvail"]:
            cheapest = min(_filled(gen["prices"], selling), default=math.inf)
            dearest = max(_filled(load["prices"], buying), default=-math.inf)
            if dearest / unit.loss_factors["LOAD"] >= cheapest / unit.loss_factors["GEN"]:
                yield f"period {selling['periodId']} buys at no less than it sells"


def _filled(prices: list[float], period: Json) -> Iterator[float]:
    return (price for price, mw in zip(prices, period["bandAvail"], strict=False) if mw)
