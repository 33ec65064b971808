"""A site's settings as they are recorded, and the site as it was under earlier ones."""

from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from voltbid.daemon.state.codec import sha256
from voltbid.exchange.market import Market
from voltbid.settings import parse_settings
from voltbid.site.model import Site

# What a day's money depends on. Data files and outages are facts, and so are always today's.
_SETTLING = (
    *("market", "limits", "storage", "renewable", "load", "connection"),
    *("fee", "tax_credit", "impact", "reserves"),
)


def setup_of(market: Market, site: Site, code: bytes | None) -> dict[str, Any]:
    """``site`` is the market's with its outages, and ``code`` is its strategy file."""
    # Alert channels and deliveries hold secrets.
    tables = site.model_dump(mode="json", exclude={"daemon": {"alerts", "delivery"}})
    tables["storage"] = [storage.model_dump(mode="json") for storage in site.storage_as_built]
    return {
        "voltbid": version("voltbid"),
        "site": tables,
        "strategy_file": code and sha256(code),
        "rules": market.rules.model_dump(mode="json"),
    }


def edits(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """The names of what differs between two setups."""
    before, after = _stated(old["site"]), _stated(new["site"])
    changed = [key for key in new["site"] if before.get(key) != after.get(key)]
    code = new["strategy_file"]
    return changed + ["the strategy's file"] * (old.get("strategy_file", code) != code)


def site_as_it_was(old: Mapping[str, Any], new: Mapping[str, Any], path: Path) -> Site | None:
    """None if the setups settle alike. It has the data entries that it had, as they now read."""
    before, after = _stated(old["site"]), _stated(new["site"])
    if before["data"].keys() == after["data"].keys() and not {*edits(old, new)} & {*_SETTLING}:
        return None
    names = {each["name"] for key in ("storage", "renewable") for each in before[key]}
    tables = {key: before[key] for key in _SETTLING if key in before} | {
        "name": after["name"],
        "checks": after["checks"],
        "data": {key: after["data"].get(key, entry) for key, entry in before["data"].items()},
        "availability": [each for each in after["availability"] if each["resource"] in names],
        "daemon": {"quiet_s": after["daemon"]["quiet_s"]},
    }
    return parse_settings(Site, tables, "The day's own settings", {"path": path})


def _stated(value: Any) -> Any:
    """Without the keys that have no value, which come and go with releases."""
    if isinstance(value, dict):
        return {key: _stated(each) for key, each in value.items() if each is not None}
    return list(map(_stated, value)) if isinstance(value, list) else value
