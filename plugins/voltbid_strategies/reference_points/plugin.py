"""Registers ``reference-points`` and its commands."""

from voltbid import hookimpl

_HERE = "voltbid_strategies.reference_points"


@hookimpl
def register_strategies() -> dict[str, str]:
    return {"reference-points": f"{_HERE}.strategy:ReferencePoints"}


@hookimpl
def register_commands() -> dict[str, str]:
    return {
        "reference-points": f"{_HERE}.commands:reference_points",
        "study impact": f"{_HERE}.commands:impact",
        "study welfare": f"{_HERE}.commands:welfare",
    }
