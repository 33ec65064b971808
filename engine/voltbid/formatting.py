"""Figures as people read them, on screen and in reports."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime
from itertools import takewhile
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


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


def trading_bids(bids: Iterable[Any], local: Callable[[int], datetime]) -> "pd.DataFrame":
    """The bids that buy or sell anything, on the ``local`` clock."""
    import pandas as pd  # Late, to keep `voltbid --help` quick.

    rows = [
        (
            f"{local(b.start):%R %Z}",
            b.resource,
            b.sells + ", linked" * b.is_linked,
            describe_curve(b.curve),
        )
        for b in bids
        if any(b.curve.mw)
    ]
    return pd.DataFrame(rows, columns=["From", "Resource", "Product", "MW (positive sells)"])


def grid(table: "pd.DataFrame") -> list[list[str]]:
    """The header row, then the rest. The index is shown only if it has a name."""
    if any(name is not None for name in table.index.names):
        table = table.reset_index()
    columns = [[str(name), *_cells(column)] for name, column in table.items()]
    return [list(row) for row in zip(*columns, strict=True)]


def _cells(column: "pd.Series[Any]") -> list[str]:
    if column.dtype.kind != "f":
        return [str(cell) for cell in column]
    largest = column.abs().max()
    decimals = 0 if largest >= 1000 else 2 if largest >= 1 else 3
    return ["" if math.isnan(cell) else f"{cell:z,.{decimals}f}" for cell in column]


def text_columns(rows: Sequence[Sequence[str]]) -> int:
    """How many of a grid's first columns hold words, and so are set left."""
    columns = list(zip(*rows[1:], strict=True))[1:]
    return 1 + len([*takewhile(lambda cells: all(c[:1].isupper() for c in cells), columns)])


def by_currency(totals: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """A portfolio's ``totals`` by currency and, where there is only one, beside that too."""
    first = next(iter(totals), "")
    whole = {"currency": first, **totals.get(first, {})}
    return (whole if len(totals) == 1 else dict.fromkeys(whole)) | {"by_currency": totals}
