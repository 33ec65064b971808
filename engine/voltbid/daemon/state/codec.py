"""State as JSON, exactly: every float, NaN too, and every order comes back as it went in.

What is written here is part of the database's format.
"""

import base64
import hashlib
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

from voltbid.bidding.forecast import IssuedForecast
from voltbid.bidding.position_json import to_json as to_json

_STORED_PERCENTILES = (5, 25, 50, 75, 95)


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def digest(*values: object) -> str:
    """A short mark that changes when they do."""
    return sha256(to_json(values).encode())[:16]


def encode_files(files: Mapping[str, bytes]) -> dict[str, str]:
    return {name: base64.b64encode(content).decode() for name, content in files.items()}


def decode_files(stored: Mapping[str, str]) -> dict[str, bytes]:
    return {name: base64.b64decode(text) for name, text in stored.items()}


def encode_forecast(issued: IssuedForecast) -> dict[str, Any]:
    forecast = issued.forecast
    return {
        "target": issued.target,
        "day": issued.day.isoformat(),
        "issued_at": issued.issued_at,
        "intervals": astuple(forecast.intervals),
        "mean": forecast.mean.tolist(),
        **{f"q{level:02}": forecast.quantiles[level - 1].tolist() for level in _STORED_PERCENTILES},
        "scenarios": forecast.scenarios.tolist(),
        "probabilities": forecast.probabilities.tolist(),
    }


def memory_change(before: Mapping[str, str], after: Mapping[str, Any]) -> dict[str, Any]:
    """What a cycle did to the memory, whose values were ``before`` as JSON.

    A site's stages can overlap in time, so each hands back only its own keys.
    """
    return {
        "set": {key: value for key, value in after.items() if to_json(value) != before.get(key)},
        "removed": [key for key in before if key not in after],
    }


def apply_memory_change(memory: dict[str, Any], change: Mapping[str, Any] | None) -> dict[str, Any]:
    """Returns the change that undoes it."""
    change = change or {"set": {}, "removed": []}
    undo = {
        "set": {key: memory[key] for key in (*change["set"], *change["removed"]) if key in memory},
        "removed": [key for key in change["set"] if key not in memory],
    }
    for key in change["removed"]:
        memory.pop(key, None)
    memory.update(change["set"])
    return undo
