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
    studies = {f"study {name}": f"voltbid.cli.lifetime:{name}" for name in ("lifetime", "wear")}
    return {name.replace("_", "-"): f"voltbid.cli.{name}:{name}" for name in names} | studies
