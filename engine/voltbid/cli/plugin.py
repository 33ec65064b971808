"""Registers the engine's own commands."""

from voltbid.plugins.hooks import hookimpl


@hookimpl
def register_commands() -> dict[str, str]:
    names = (
        "demo",
        "init",
        "check",
        "bid",
        "plan",
        "settle",
        "backtest",
        "sweep",
        "new_strategy",
        "plugins",
    )
    return {name.replace("_", "-"): f"voltbid.cli.{name}:{name}" for name in names}
