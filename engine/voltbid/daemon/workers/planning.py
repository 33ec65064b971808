"""Making plans in a worker, since a solver must neither run in the daemon's threads nor hang it."""

from dataclasses import replace
from datetime import date
from typing import Any, NamedTuple

from voltbid.bidding.planning import operating_plans, plan_files
from voltbid.bidding.position import Position
from voltbid.daemon.state.codec import encode_files
from voltbid.data.history import History
from voltbid.exchange.market import Market


class Planning(NamedTuple):
    day: date
    now: int
    days_to_send: int
    first_open: int
    """A standing offer that starts before this would overwrite a real-time bid, or be late."""


def make_plans(
    market: Market, position: Position, history: History, asked: Planning
) -> dict[str, Any]:
    """The files for the day's folder, and each day that is to be sent with its files and offers."""
    history, days = history.as_of(asked.now), []
    files = plan_files(market, position, history, asked.day)
    if files and asked.days_to_send:
        for plan in operating_plans(market, position, history, asked.day, asked.days_to_send):
            bids = [bid for bid in plan.standing if bid.start >= asked.first_open]
            own = market.plan_files(replace(plan, standing=bids))
            days.append((str(plan.awards.day), encode_files(own), bids))
    return {"files": encode_files(files), "days": days}
