"""A site's place in the database, and its settings as they are recorded there."""

from collections.abc import Mapping
from datetime import date
from importlib.metadata import version
from pathlib import Path
from typing import Any

from voltbid.bidding.position import Position, engine_memory
from voltbid.daemon.site_files import Version
from voltbid.daemon.state.codec import sha256
from voltbid.daemon.state.site_records import SiteRecords
from voltbid.daemon.timetable import Period
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.market.clock import ONE_DAY
from voltbid.settings import parse_settings
from voltbid.site.model import Site

_CODE_DIGESTS = {"strategy_file": "the strategy's file", "forecast_file": "the forecaster's file"}
_FIXED_RULES = (
    *("timezone", "day_starts", "currency"),
    *("day_ahead_minutes", "real_time_minutes", "real_time_bid_minutes"),
)
# What a day's money depends on. Data files and outages are facts, and so are always today's.
_SETTLING = (
    *("market", "limits", "storage", "renewable", "load", "connection"),
    *("fee", "tax_credit", "impact", "reserves"),
)


def whole_replay(site: Site, records: SiteRecords, replay: Period | None) -> Period | None:
    """With the days of any earlier run here, which must have been a run of the same kind."""
    if (known := records.get()) is None:
        return replay
    if known["mode"] != (mode := "replay" if replay else site.daemon.mode):
        raise InputError(
            f"{site.path}: this folder holds a {known['mode']} run of {site.name}, and a {mode} "
            "run would mix their profits. Choose another --out."
        )
    if replay is None:
        return None
    first_day, last_day = (date.fromisoformat(known[key]) for key in Period._fields)
    if not (first_day <= replay.first_day <= last_day + ONE_DAY and last_day <= replay.last_day):
        raise InputError(
            f"This folder holds a replay of {site.name} for {first_day}..{last_day}. "
            "Resume it, lengthen it with a later last day, or choose another --out."
        )
    return Period(first_day, replay.last_day)


def has_new_intervals(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    rules = {"day_starts": "00:00:00"} | old["rules"]  # Formats 1 and 2 knew no other.
    return any(rules[key] != new["rules"][key] for key in _FIXED_RULES)


def check_edit(running: Market, edited: Market) -> None:
    """Refuse a change that the stored position or the bids already made could not survive."""
    old, new = running.site, edited.site
    names = {*old.resource_names}
    fixed = {
        "name": (old.name, new.name),
        "market.name": (old.market.name, new.market.name),
        "the market's auctions": (running.clock.stages, edited.clock.stages),
        "the resources' names": (names, names & {*new.resource_names}),
    }
    for key in _FIXED_RULES:
        fixed[f"market.{key}"] = getattr(running.rules, key), getattr(edited.rules, key)
    if changed := [what for what, (before, after) in fixed.items() if before != after]:
        raise InputError(
            f"{new.path}: {changed[0]} cannot change while the site runs. "
            "Change it back, or restart the daemon."
        )


def register(
    market: Market, setup: Mapping[str, Any], records: SiteRecords, now: int, replay: Period | None
) -> Any:
    """Record the site, within a transaction. Returns the setup that it had before."""
    site, clock, store = market.site, market.clock, records.store
    path, currency = str(site.path.resolve()), market.rules.currency
    columns: dict[str, object] = {"path": path, "timezone": clock.zone.key, "currency": currency}
    columns |= {"last_day": replay and str(replay.last_day), "active": True}
    if (known := records.get()) is None:
        first_day = replay.first_day if replay else clock.day_of(now)
        mode, start, opened_at = (
            "replay",
            clock.day_start(first_day),
            clock.first_gate(first_day).at,
        )
        if not replay:
            mode, start, opened_at = (
                site.daemon.mode,
                now - (now - start) % clock.real_time_step_s,
                now,
            )
        first = {
            "name": site.name,
            "mode": mode,
            "opened_at": opened_at,
            "first_day": str(first_day),
        }
        store.insert("sites", columns | first)
        records.save(Position.opening(site, start))
    elif known["last_day"] != columns["last_day"]:
        records.rewind()  # The shorter replay passed by the first gate of the first new day.
    records.update(**columns)
    position, before = records.position(), store.document(records.setup()) or setup
    for storage in site.storage:
        position.soc_mwh.setdefault(storage.name, storage.initial_soc_mwh)
    if _strategy_of(before) != _strategy_of(setup):
        position.memory = engine_memory(position.memory)
    records.save(position)
    if (digest := store.add_document(setup)) != records.setup():
        records.put("setups", since=position.at if replay else now, setup=digest)
    if not replay and (changed := edits(before, setup)):
        outcome = f"A change of {', '.join(changed)} was taken up."
        records.orders.add("edit", {}, site.path.name, "", now, outcome)
    return before


def _strategy_of(setup: Mapping[str, Any]) -> str | None:
    """Whose memory the position holds."""
    return setup["site"]["strategy"] and str(setup["site"]["strategy"]["name"])


def setup_of(market: Market, written: Version) -> dict[str, Any]:
    """Unlike the market's own site, the one that is ``written`` has its outages."""
    site, code = written
    # Alert channels and deliveries hold secrets.
    tables = site.model_dump(mode="json", exclude={"daemon": {"alerts", "delivery"}})
    tables["storage"] = [storage.model_dump(mode="json") for storage in site.storage_as_built]
    return {
        "voltbid": version("voltbid"),
        "site": tables,
        **dict.fromkeys(_CODE_DIGESTS),
        **{f"{each.table}_file": sha256(each.source) for each in code},
        "rules": market.rules.model_dump(mode="json"),
    }


def edits(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """The names of what differs between two setups."""
    before, after = _stated(old["site"]), _stated(new["site"])
    changed = [key for key in new["site"] if before.get(key) != after.get(key)]
    return changed + [
        words for key, words in _CODE_DIGESTS.items() if key in old and old[key] != new.get(key)
    ]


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
