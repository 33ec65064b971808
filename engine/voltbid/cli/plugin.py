"""Registers the engine's own commands."""

from voltbid.plugins.hooks import hookimpl


@hookimpl
def register_commands() -> dict[str, str]:
    commands = {
        "setting_up": ("demo", "init", "check", "plugins"),
        "scaffolding": ("new_strategy", "new_forecaster"),
        "day": ("bid", "plan", "settle"),
        "trading": ("outlook", "review"),
        "backtest": ("backtest", "sweep"),
    }
    return {
        name.replace("_", "-"): f"voltbid.cli.{module}:{name}"
        for module, names in commands.items()
        for name in names
    } | {f"study {name}": f"voltbid.cli.backtest:{name}" for name in ("lifetime", "wear")}
