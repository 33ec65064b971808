"""The outages and overrides that apply now or later, in words."""

from typing import Any

from voltbid.daemon.monitoring.reasons import describe_curve
from voltbid.daemon.orders.outages import describe_outage
from voltbid.daemon.orders.overrides import stored_bid
from voltbid.daemon.state.order_records import OrderRecords
from voltbid.daemon.state.store import Store
from voltbid.intervals import format_utc


def in_force(store: Store, site: str, now: float) -> dict[str, list[dict[str, Any]]]:
    records = OrderRecords(store, site)
    outages = [
        {"id": name, "text": describe_outage(notice), "start": notice.start, "end": notice.end}
        for name, notice in records.outages().items()
        if notice.end > now
    ]
    overrides = []
    for row in records.overrides(after=now):
        bid = stored_bid(row)
        text = (
            f"{bid.resource} bids {row['stage']} {bid.product} ({describe_curve(bid.curve)}) from "
            f"{format_utc(bid.start)} to {format_utc(bid.end)}. {row['who']}: {row['why']}"
        )
        overrides.append({"id": row["id"], "text": text, "start": bid.start, "end": bid.end})
    return {"outages": outages, "overrides": overrides}
