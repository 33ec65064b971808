"""Registers the daemon's commands and its built-in alert channel."""

from voltbid.plugins.hooks import hookimpl


@hookimpl
def register_commands() -> dict[str, str]:
    names = ("daemon", "status", "explain", "pause", "resume")
    return {name: f"voltbid.cli.operations.commands:{name}" for name in names}


@hookimpl
def register_alert_channels() -> dict[str, str]:
    return {"webhook": "voltbid.daemon.monitoring.webhook:Webhook"}
