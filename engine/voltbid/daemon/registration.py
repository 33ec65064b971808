"""A site's place in the database: new, resumed, or at odds with what is there."""

from collections.abc import Mapping
from datetime import date
from typing import Any

from voltbid.bidding.position import Position
from voltbid.daemon.accounts.setups import edits
from voltbid.daemon.state.order_records import OrderRecords
from voltbid.daemon.state.site_records import SiteRecord
from voltbid.daemon.state.store import Store
from voltbid.daemon.timetable import Period
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.market.clock import ONE_DAY
from voltbid.site.model import Site

_FIXED_RULES = (
    *("timezone", "currency"),
    *("day_ahead_minutes", "real_time_minutes", "real_time_bid_minutes"),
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
    return any(old["rules"][key] != new["rules"][key] for key in _FIXED_RULES)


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
            position.memory.clear()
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
