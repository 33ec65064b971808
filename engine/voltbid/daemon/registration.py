"""A site's place in the database, and its settings as they are recorded there."""

from collections.abc import Iterable, Mapping
from datetime import date
from importlib.metadata import version
from pathlib import Path
from typing import Any

from voltbid.bidding.position import Position, engine_memory
from voltbid.daemon.state.codec import sha256
from voltbid.daemon.state.site_records import OrderRecords, SiteRecord
from voltbid.daemon.state.store import Store
from voltbid.daemon.timetable import Period
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.market.clock import ONE_DAY
from voltbid.plugins.site_code import SiteCode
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


def check_resumable(site: Site, store: Store, replay: Period | None) -> bool:
    """Whether the site has run here before. It must have run in the same way."""
    known = SiteRecord(store, site.name).get()
    if known is None:
        return False
    if known["mode"] != (mode := _mode(site, replay)):
        raise InputError(
            f"{site.path}: this folder holds a {known['mode']} run of {site.name}, and a {mode} "
            "run would mix their profits. Choose another --out."
        )
    if replay:
        first_day, last_day = (date.fromisoformat(known[key]) for key in Period._fields)
        if not (
            first_day <= replay.first_day <= last_day + ONE_DAY and last_day <= replay.last_day
        ):
            raise InputError(
                f"This folder holds a replay of {site.name} for {first_day}..{last_day}. "
                "Resume it, lengthen it with a later last day, or choose another --out."
            )
    return True


def has_new_intervals(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    rules = {"day_starts": "00:00:00"} | old["rules"]  # Formats 1 and 2 knew no other.
    return any(rules[key] != new["rules"][key] for key in _FIXED_RULES)


def check_edit(running: Market, edited: Market) -> None:
    """Refuse a change that the stored position or the bids already made could not survive."""
    old, new = running.site, edited.site
    fixed = {
        "name": (old.name, new.name),
        "market.name": (old.market.name, new.market.name),
        "the market's auctions": (running.clock.stages, edited.clock.stages),
        "the resources' names": (
            set(old.resource_names),
            {*new.resource_names} & {*old.resource_names},
        ),
        **{
            f"market.{key}": (getattr(running.rules, key), getattr(edited.rules, key))
            for key in _FIXED_RULES
        },
    }
    if changed := [what for what, (before, after) in fixed.items() if before != after]:
        raise InputError(
            f"{new.path}: {changed[0]} cannot change while the site runs. "
            "Change it back, or restart the daemon."
        )


def register(
    market: Market, setup: Mapping[str, Any], store: Store, now: float, replay: Period | None
) -> tuple[Period | None, Any]:
    """Record the site. Returns the whole period of its replay, and the setup that it had before."""
    site, clock, record = market.site, market.clock, SiteRecord(store, market.site.name)
    with store.transaction():
        known = record.get()
        if known is None:
            _add(market, store, int(now), replay)
        elif replay:
            replay = replay._replace(first_day=date.fromisoformat(known["first_day"]))
            if known["last_day"] != str(replay.last_day):
                # The shorter replay passed by the first gate of the first new day.
                record.update(last_day=str(replay.last_day))
                record.rewind()
        path, currency = str(site.path.resolve()), market.rules.currency
        record.update(path=path, timezone=clock.zone.key, currency=currency, active=1)
        position = store.position(site.name)
        for storage in site.storage:
            position.soc_mwh.setdefault(storage.name, storage.initial_soc_mwh)
        before = store.document(record.setup() or "") or setup
        if _strategy_of(before) != _strategy_of(setup):
            position.memory = engine_memory(position.memory)
        store.save_position(site.name, position)
        if (digest := store.add_document(setup)) != record.setup():
            record.add_setup(position.at if replay else int(now), digest)
        if not replay and (changed := edits(before, setup)):
            OrderRecords(store, site.name).add(
                kind="edit",
                body="{}",
                who=site.path.name,
                why="",
                state="done",
                at=int(now),
                outcome=f"A change of {', '.join(changed)} was taken up.",
            )
    return replay, before


def _strategy_of(setup: Mapping[str, Any]) -> str | None:
    """Whose memory the position holds."""
    return setup["site"]["strategy"] and str(setup["site"]["strategy"]["name"])


def _mode(site: Site, replay: Period | None) -> str:
    return "replay" if replay else site.daemon.mode


def _add(market: Market, store: Store, now: int, replay: Period | None) -> None:
    site, clock = market.site, market.clock
    first_day = replay.first_day if replay else clock.day_of(now)
    start = clock.day_start(first_day)
    if not replay:
        start = now - (now - start) % clock.real_time_step_s
    SiteRecord(store, site.name).add(
        path=str(site.path.resolve()),
        mode=_mode(site, replay),
        timezone=clock.zone.key,
        currency=market.rules.currency,
        opened_at=clock.first_gate(first_day).at if replay else now,
        first_day=first_day.isoformat(),
        last_day=replay.last_day.isoformat() if replay else None,
    )
    store.save_position(site.name, Position.opening(site, start))


def setup_of(market: Market, site: Site, code: Iterable[SiteCode]) -> dict[str, Any]:
    """``site`` is the market's with its outages, and ``code`` is that of its own plugins."""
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
