"""Figures as people read them, on screen and in reports."""


def money(amount: float) -> str:
    return f"{round(amount):,}"


def percent(share: float | None) -> str:
    return "n/a" if share is None else f"{share:.1%}"
