"""Figures as people read them, on screen and in reports."""


def money(amount: float) -> str:
    """``amount`` in whole units of its currency, with commas between thousands: ``1,234``."""
    return f"{round(amount):,}"


def percent(share: float | None) -> str:
    """The fraction ``share`` as a percentage with one decimal, or ``n/a`` for None."""
    return "n/a" if share is None else f"{share:.1%}"
