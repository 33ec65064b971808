"""A position as JSON, exactly: every float, NaN too, and every order comes back as it went in.

What is written here is part of the format of the daemon's database.
"""

import json
from collections.abc import Mapping
from dataclasses import astuple
from datetime import date
from typing import Any

import numpy as np

from voltbid.bidding.position import Position
from voltbid.intervals import Intervals
from voltbid.market.awards import Award, Awards
from voltbid.market.bids import decode_bids, decode_curve
from voltbid.physics.life import Life


def to_json(value: object) -> str:
    return json.dumps(value, separators=(",", ":"), default=_plain_number)


def encode_awards(awards: Awards) -> dict[str, Any]:
    return {
        "day": awards.day.isoformat(),
        "intervals": astuple(awards.intervals),
        "mw": [(*key, mw.tolist()) for key, mw in awards.mw.items()],
        "prices": {product: prices.tolist() for product, prices in awards.prices.items()},
        "entries": awards.entries,
    }


def decode_awards(stored: Mapping[str, Any]) -> Awards:
    """From the entries. The sums beside them are stored for those who read the record."""
    day, intervals = date.fromisoformat(stored["day"]), Intervals(*stored["intervals"])
    return Awards.of(day, intervals, (Award(*entry) for entry in stored["entries"]))


def encode_position(position: Position) -> dict[str, Any]:
    return {
        "at": position.at,
        "soc_mwh": position.soc_mwh,
        "discharged_mwh": position.discharged_mwh,
        "awards": [encode_awards(awards) for awards in position.awards.values()],
        "open_bids": [(name, str(day), bids) for (name, day), bids in position.open_bids.items()],
        "standing": list(position.standing.items()),
        "memory": position.memory,
        "standing_offers": list(position.standing_offers.items()),
        "lives": {name: life.as_json() for name, life in position.lives.items()},
    }


def decode_position(stored: Mapping[str, Any]) -> Position:
    return Position(
        at=stored["at"],
        soc_mwh=stored["soc_mwh"],
        discharged_mwh=stored["discharged_mwh"],
        awards={awards.day: awards for awards in map(decode_awards, stored["awards"])},
        open_bids={
            (auction, date.fromisoformat(day)): decode_bids(bids)
            for auction, day, bids in stored["open_bids"]
        },
        standing={
            start: {resource: decode_curve(curve) for resource, curve in curves.items()}
            for start, curves in stored["standing"]
        },
        memory=stored["memory"],
        standing_offers={
            start: {
                resource: {product: decode_curve(curve) for product, curve in curves.items()}
                for resource, curves in offers.items()
            }
            for start, offers in stored.get("standing_offers", ())
        },
        lives={name: Life.from_json(life) for name, life in stored.get("lives", {}).items()},
    )


def _plain_number(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"JSON cannot hold a {type(value).__name__}")
