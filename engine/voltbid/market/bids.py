"""Bids, and Voltbid's own files for them: ``bids.csv`` and ``bids.json``."""

import csv
import io
import json
from collections.abc import Iterable
from typing import NamedTuple

from voltbid.intervals import format_utc
from voltbid.market.clock import Gate
from voltbid.market.curve import Curve
from voltbid.output import safe_csv_text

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
    """

    resource: str
    product: str
    start: int
    end: int
    curve: Curve


def bids_csv(stage: str, bids: Iterable[Bid]) -> bytes:
    """A row for each point of each curve."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(BID_COLUMNS)
    for bid in bids:
        names = safe_csv_text(bid.resource), safe_csv_text(bid.product)
        label = (format_utc(bid.start), format_utc(bid.end), stage, *names)
        writer.writerows((*label, mw, price) for price, mw in zip(*bid.curve, strict=True))
    return text.getvalue().encode()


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
                "product": bid.product,
                "points": [{"mw": mw, "price": p} for p, mw in zip(*bid.curve, strict=True)],
            }
            for bid in bids
        ],
    }
    return f"{json.dumps(document, indent=2, ensure_ascii=False)}\n".encode()
