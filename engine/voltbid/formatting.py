"""Figures as people read them, on screen and in reports."""

from collections.abc import Iterable, Sequence


def money(amount: float) -> str:
    """``amount`` in whole units of its currency, with commas between thousands: ``1,234``."""
    return f"{round(amount):,}"


def percent(share: float | None) -> str:
    """The fraction ``share`` as a percentage with one decimal, or ``n/a`` for None."""
    return "n/a" if share is None else f"{share:.1%}"


def describe_curve(curve: Iterable[Sequence[float]]) -> str:
    prices, mw = curve
    if len(mw) == 1:
        return f"{mw[0]:g} at any price"
    return ", ".join(f"{each:g} at {price:g}" for price, each in zip(prices, mw, strict=True))
