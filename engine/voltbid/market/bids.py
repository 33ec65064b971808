"""Bids, and Voltbid's own files for them: ``bids.csv`` and ``bids.json``."""

import json
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

from voltbid.intervals import format_utc
from voltbid.market.clock import Gate
from voltbid.market.curve import Curve
from voltbid.market.stages import LINKED
from voltbid.output import csv_bytes

if TYPE_CHECKING:
    import pandas as pd

BID_COLUMNS = (
    "interval_start_utc",
    "interval_end_utc",
    "stage",
    "resource",
    "product",
    "mw",
    "price",
)


class Bid(NamedTuple):
    """One curve for one resource, product and interval.

    A real-time energy curve gives the resource's whole output, not its change from the award.
    Reserve offers add up, unless their ``product`` is written like ``linked:rrs``. The linked
    offers of one resource, period and direction price the same MW, and each MW is sold once.
    """

    resource: str
    """The name of the storage, plant or load."""
    product: str
    """``energy``, or the name of a reserve product."""
    start: int
    """When the period starts, in UTC seconds."""
    end: int
    """When it ends, in UTC seconds."""
    curve: Curve
    """The MW that are offered at each price."""

    @property
    def sells(self) -> str:
        """The product, without any mark of being linked."""
        return self.product.removeprefix(LINKED)

    @property
    def is_linked(self) -> bool:
        """Whether it shares its MW with the other linked offers in its direction."""
        return self.product.startswith(LINKED)


def decode_curve(axes: Iterable[Iterable[float]]) -> Curve:
    """A curve that was stored as JSON."""
    return Curve(*map(tuple, axes))


def decode_bids(rows: Iterable[Any]) -> tuple[Bid, ...]:
    """Bids that were stored as JSON."""
    return tuple(
        Bid(resource, product, start, end, decode_curve(axes))
        for resource, product, start, end, axes in rows
    )


def bids_table(stage: str, bids: Iterable[Bid]) -> "pd.DataFrame":
    """A row for each point of each curve. A linked offer's product has the mark ``LINKED``."""
    import pandas as pd

    rows = [
        (bid.start, bid.end, stage, bid.resource, bid.product, mw, price)
        for bid in bids
        for price, mw in zip(*bid.curve, strict=True)
    ]
    table = pd.DataFrame(rows, columns=list(BID_COLUMNS))
    for column in BID_COLUMNS[:2]:
        table[column] = pd.to_datetime(table[column], unit="s", utc=True)
    return table


def bids_csv(stage: str, bids: Iterable[Bid]) -> bytes:
    """A row for each point of each curve. If any offer is linked, a last column says which."""
    import pandas as pd

    rows = []
    for bid in bids:
        label = format_utc(bid.start), format_utc(bid.end), stage, bid.resource, bid.sells
        link = str(bid.is_linked).lower()
        rows += [(*label, mw, price, link) for price, mw in zip(*bid.curve, strict=True)]
    table = pd.DataFrame(rows, columns=[*BID_COLUMNS, "linked"])
    return csv_bytes(table if table["linked"].eq("true").any() else table.drop(columns="linked"))


def bids_json(gate: Gate, bids: Iterable[Bid]) -> bytes:
    """An entry for each curve."""
    document = {
        "day": gate.day.isoformat(),
        "stage": gate.stage,
        "bids": [
            {
                "interval_start_utc": format_utc(bid.start),
                "interval_end_utc": format_utc(bid.end),
                "resource": bid.resource,
                "product": bid.sells,
                **({"linked": True} if bid.is_linked else {}),
                "points": [{"mw": mw, "price": p} for p, mw in zip(*bid.curve, strict=True)],
            }
            for bid in bids
        ],
    }
    return f"{json.dumps(document, indent=2, ensure_ascii=False)}\n".encode()
