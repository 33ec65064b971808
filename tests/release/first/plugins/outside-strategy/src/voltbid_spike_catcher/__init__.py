"""Registers the strategy by its import path, so that it loads only when it is used."""

from voltbid import hookimpl


@hookimpl
def register_strategies() -> dict[str, str]:
    return {"spike-catcher": "voltbid_spike_catcher.strategy:SpikeCatcher"}
