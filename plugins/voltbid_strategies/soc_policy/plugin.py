"""Registers ``soc-policy`` and the ``value`` command."""

from voltbid import hookimpl


@hookimpl
def register_strategies() -> dict[str, str]:
    return {"soc-policy": "voltbid_strategies.soc_policy.strategy:SocPolicy"}


@hookimpl
def register_commands() -> dict[str, str]:
    return {"value": "voltbid_strategies.soc_policy.command:value"}
