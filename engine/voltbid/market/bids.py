"""Bids, and the ``bids.csv`` that every market gets."""

import csv
import io
from collections.abc import Iterable
from typing import NamedTuple

from voltbid.intervals import format_utc
from voltbid.market.clock import Stage
from voltbid.market.curve import Curve
from voltbid.output import safe_csv_text

ENERGY = "energy"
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


def bids_csv(stage: Stage, bids: Iterable[Bid]) -> bytes:
    """A row for each point of each curve."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(BID_COLUMNS)
    for bid in bids:
        names = safe_csv_text(bid.resource), safe_csv_text(bid.product)
        label = (format_utc(bid.start), format_utc(bid.end), stage, *names)
        writer.writerows((*label, mw, price) for price, mw in zip(*bid.curve, strict=True))
    return text.getvalue().encode()
