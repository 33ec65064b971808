"""Registers the daemon's commands and its built-in alert channel and deliveries."""

from voltbid.plugins.hooks import hookimpl


@hookimpl
def register_commands() -> dict[str, str]:
    modules = {
        "daemon": ("daemon", "demo-daemon", "status", "explain", "backup"),
        "submit": ("submit",),
        "orders": ("pause", "resume", "outage", "override", "rebid", "approve", "resettle"),
    }
    return {
        name: f"voltbid.cli.{module}:{name.replace('-', '_')}"
        for module, names in modules.items()
        for name in names
    }


@hookimpl
def register_alert_channels() -> dict[str, str]:
    return {"webhook": "voltbid.delivery.http:Webhook"}


@hookimpl
def register_deliveries() -> dict[str, str]:
    return {
        "command": "voltbid.delivery.command:CommandDelivery",
        "http": "voltbid.delivery.http:HttpDelivery",
    }
