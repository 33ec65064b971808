"""Registers ``hybrid-storage`` and its sizing study."""

from voltbid import hookimpl


@hookimpl
def register_strategies() -> dict[str, str]:
    return {"hybrid-storage": "voltbid_strategies.hybrid_storage.strategy:HybridStorage"}


@hookimpl
def register_commands() -> dict[str, str]:
    return {"study size": "voltbid_strategies.hybrid_storage.sizing.command:size"}
