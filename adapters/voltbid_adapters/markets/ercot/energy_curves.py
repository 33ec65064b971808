"""The shape ERCOT asks of an energy curve, beyond its limits."""

from voltbid import Curve, CurveLimits, fit_curve

LEAST_PLANT_MW = 1.0
"""What a generator's curve must reach. One hour that does not voids the resource's whole offer."""


def fit_energy(curve: Curve, limits: CurveLimits) -> Curve:
    fitted = fit_curve(curve, limits)
    if _lacks_gap(fitted):
        return fit_curve(_with_gap(fitted, limits), limits)
    if _lacks_anchor(fitted, limits):
        return _anchored(fitted, limits)
    return fitted


def energy_objection(curve: Curve, limits: CurveLimits) -> str | None:
    if _lacks_gap(curve):
        return "ERCOT needs a price gap across 0 MW"
    if _lacks_anchor(curve, limits):
        return "ERCOT needs MW that are certain to be priced at the floor or the cap"
    for axis in curve:
        for index in range(2, len(axis)):
            if axis[index] == axis[index - 2]:
                return "ERCOT takes no three points in a row at one price or one MW"
    return None


def reaching_least_mw(curve: Curve, limits: CurveLimits) -> Curve:
    """A plant's curve, with the MW that it lacks offered at the cap."""
    if curve.mw[-1] >= LEAST_PLANT_MW:
        return curve
    prices, mw = fit_energy(curve, limits._replace(points=limits.points - 2))
    cap = limits.price_cap
    return fit_energy(Curve((*prices, cap, cap), (*mw, mw[-1], LEAST_PLANT_MW)), limits)


def _lacks_gap(curve: Curve) -> bool:
    prices, mw = curve
    if not mw[0] < 0 < mw[-1]:
        return False
    if (zeros := mw.count(0.0)) < 2:
        return True
    first = mw.index(0.0)
    return prices[first] == prices[first + zeros - 1]


def _with_gap(curve: Curve, limits: CurveLimits) -> Curve:
    """Part the dearest charge from the cheapest discharge by one tick."""
    prices, mw = curve
    after = next(index for index, each in enumerate(mw) if each >= 0)
    share = mw[after] / (mw[after] - mw[after - 1])
    crossing = prices[after] - share * (prices[after] - prices[after - 1])
    tick = 10.0**-limits.price_decimals
    sell_from = min(round(crossing, limits.price_decimals) + tick, limits.price_cap)
    buy_until = max(sell_from - tick, limits.price_floor)
    points = list(zip(prices, mw, strict=True))
    parted = [
        *((min(price, buy_until), each) for price, each in points if each < 0),
        (buy_until, 0.0),
        (sell_from, 0.0),
        *((max(price, sell_from), each) for price, each in points if each > 0),
    ]
    return Curve(*zip(*parted, strict=True))


def _lacks_anchor(curve: Curve, limits: CurveLimits) -> bool:
    """Our curves are flat beyond their ends, but an offer clears nothing below its first price."""
    prices, mw = curve
    if mw[0] > 0:
        return prices[0] > limits.price_floor
    return mw[-1] < 0 and prices[-1] < limits.price_cap


def _anchored(curve: Curve, limits: CurveLimits) -> Curve:
    if len(curve.mw) == limits.points:
        curve = fit_curve(curve, limits._replace(points=limits.points - 1))
        if not _lacks_anchor(curve, limits):
            return curve
    prices, mw = curve
    if mw[0] > 0:
        return Curve((limits.price_floor, *prices), (mw[0], *mw))
    return Curve((*prices, limits.price_cap), (*mw, mw[-1]))
