"""A site's place in the database: new, resumed, or at odds with what is there."""

import sqlite3
from datetime import date
from typing import get_args

from voltbid.bidding.position import Position
from voltbid.daemon.chain import own_strategy
from voltbid.daemon.store import Store
from voltbid.daemon.timetable import Period
from voltbid.errors import InputError
from voltbid.market.base import Market
from voltbid.market.clock import ONE_DAY, Stage
from voltbid.site.model import Site


def check_resumable(site: Site, store: Store, replay: Period | None) -> bool:
    """Whether the site has run here before. It must have run in the same way."""
    known = store.row("SELECT * FROM sites WHERE name = ?", site.name)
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


def enrol(market: Market, store: Store, now: float, replay: Period | None) -> Period | None:
    """Record the site, and return the whole period of its replay."""
    site, clock = market.site, market.clock
    with store.transaction():
        known = store.row("SELECT * FROM sites WHERE name = ?", site.name)
        if known is None:
            _add(market, store, int(now), replay)
        elif replay:
            replay = replay._replace(first_day=date.fromisoformat(known["first_day"]))
            _lengthen(known, store, replay)
        store.run(
            "UPDATE sites SET path = ?, timezone = ?, currency = ?, active = 1 WHERE name = ?",
            *(str(site.path.resolve()), clock.zone.key, market.rules.currency, site.name),
        )
        position = store.position(site.name)
        for storage in site.storage:
            position.soc_mwh.setdefault(storage.name, storage.initial_soc_mwh)
        if _last_own_strategy(site, store) != own_strategy(site):
            position.memory.clear()
        store.save_position(site.name, position)
    return replay


def _last_own_strategy(site: Site, store: Store) -> str | None:
    """Whose memory the position holds."""
    latest = (
        store.row(
            "SELECT gate_at, strategy FROM cycles WHERE site = ? AND stage = ? AND cause IS NULL "
            "ORDER BY period_start DESC LIMIT 1",
            *(site.name, stage),
        )
        for stage in get_args(Stage)
    )
    found: list[tuple[int, str]] = [(row[0], row[1]) for row in latest if row]
    return max(found)[1] if found else None


def _mode(site: Site, replay: Period | None) -> str:
    return "replay" if replay else site.daemon.mode


def _add(market: Market, store: Store, now: int, replay: Period | None) -> None:
    site, clock = market.site, market.clock
    first_day = replay.first_day if replay else clock.day_of(now)
    start = clock.day_start(first_day)
    if not replay:
        start = now - (now - start) % clock.real_time_step_s
    store.add(
        "sites",
        name=site.name,
        path=str(site.path.resolve()),
        mode=_mode(site, replay),
        timezone=clock.zone.key,
        currency=market.rules.currency,
        opened_at=clock.day_ahead_gate(first_day).at if replay else now,
        first_day=first_day.isoformat(),
        last_day=replay.last_day.isoformat() if replay else None,
    )
    store.save_position(site.name, Position.opening(site, start))


def _lengthen(known: sqlite3.Row, store: Store, replay: Period) -> None:
    """Go back to the day-ahead gate of the first new day, which the shorter replay passed by.

    The cycles since then are staged again: their bids stand, and re-enter the position in turn.
    """
    site = known["name"]
    if known["last_day"] == replay.last_day.isoformat():
        return
    store.run("UPDATE sites SET last_day = ? WHERE name = ?", replay.last_day.isoformat(), site)
    if bookmark := store.row("SELECT * FROM bookmarks WHERE site = ?", site):
        store.put("positions", site=site, position=bookmark["position"])
        store.run(
            "UPDATE cycles SET status = 'staged' "
            "WHERE site = ? AND status = 'written' AND gate_at >= ?",
            *(site, bookmark["at"]),
        )
        store.run("DELETE FROM bookmarks WHERE site = ?", site)
