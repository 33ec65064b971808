"""Why a bid was priced as it was, in sentences, from what its cycle recorded."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from voltbid.daemon.monitoring.day_record import forecast_for
from voltbid.market.stages import ENERGY, REAL_TIME


def describe_curve(curve: Iterable[Sequence[float]]) -> str:
    prices, mw = curve
    if len(mw) == 1:
        return f"{mw[0]:g} at any price"
    return ", ".join(f"{each:g} at {price:g}" for price, each in zip(prices, mw, strict=True))


def reasons(record: dict[str, Any], cycle: dict[str, Any], bid: Sequence[Any]) -> Iterator[str]:
    """``bid`` is as the record stores it. A strategy's own words are in the cycle's notes."""
    resource, product, start, _, (prices, mw) = bid
    known, setup = cycle["known"], record["documents"][cycle["setup"]]
    by_hand = [
        text
        for *names, first, end, text in known.get("overrides", ())
        if names == [resource, product] and first <= start < end
    ]
    if by_hand:
        yield f"It was set by hand. {by_hand[-1]}"
    elif cycle["cause"]:
        yield f"The fallback {cycle['strategy']} made it. {cycle['cause']}"
    else:
        yield f"The strategy {cycle['strategy']} made it."
    storage = next((s for s in setup["site"]["storage"] if s["name"] == resource), None)
    if product == ENERGY:
        yield from _thresholds(prices, mw, None if by_hand else storage)
    if product == ENERGY and (forecast := forecast_for(record, cycle)):
        first, _, step_s = forecast["intervals"]
        mean, low, high = (
            forecast[key][(start - first) // step_s] for key in ("mean", "q05", "q95")
        )
        yield f"The price was forecast at {mean:.2f}, with a 90% range of {low:.2f} to {high:.2f}."
    if cycle["stage"] == REAL_TIME:
        if known.get("last_price") is not None:
            yield f"The last real-time price known was {known['last_price']:.2f}."
        held: dict[str, float] = {}
        for _, name, sold, first, end, amount, _ in (record["awards"] or {}).get("entries", ()):
            if known["has_awards"] and name == resource and first <= start < end and amount:
                held[sold] = held.get(sold, 0.0) + amount
        if held:
            yield f"Its awards: {', '.join(f'{n:g} MW of {sold}' for sold, n in held.items())}."
    if storage:
        soc_mwh = known["soc_mwh"][resource]
        yield f"The charge stood at {soc_mwh:.1f} of {storage['energy_mwh']:g} MWh."


def _thresholds(
    prices: Sequence[float], mw: Sequence[float], storage: dict[str, Any] | None
) -> Iterator[str]:
    """Where the curve starts to trade, and what a stored MWh is worth if it breaks even there."""
    if mw[0] == mw[-1]:
        verb = "sells" if mw[0] > 0 else "buys"
        yield (
            f"It {verb} {abs(mw[0]):g} MW at any price." if mw[0] else "It stays idle at any price."
        )
        return
    if mw[-1] > 0 >= mw[0]:
        price = max(p for p, each in zip(prices, mw, strict=True) if each <= 0)
        yield f"It sells above {price:g}, up to {mw[-1]:g} MW."
        if storage:
            worth = (price - storage["wear_cost"]) * storage["discharge_efficiency"]
            yield f"After wear and losses, that breaks even if a stored MWh is worth {worth:.2f}."
    if mw[0] < 0 <= mw[-1]:
        price = min(p for p, each in zip(prices, mw, strict=True) if each >= 0)
        yield f"It buys below {price:g}, up to {-mw[0]:g} MW."
        if storage:
            worth = (price + storage["charge_cost"]) / storage["charge_efficiency"]
            yield f"After costs and losses, that pays up to {worth:.2f} for a stored MWh."
    if mw[0] > 0 or mw[-1] < 0:
        verb, certain = ("sells", mw[0]) if mw[0] > 0 else ("buys", -mw[-1])
        yield f"It {verb} {certain:g} MW at any price, and more if the price suits."
