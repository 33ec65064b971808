"""The commands that tell a daemon what to do: pause, outages, overrides and approvals."""

import getpass
import os
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from voltbid.cli.daemon import Folder, SiteName, SiteNames, find_site, opened
from voltbid.cli.display import say
from voltbid.cli.parameters import Day
from voltbid.errors import InputError

Who = Annotated[
    str | None, typer.Option(metavar="NAME", help="For the record. By default, your login.")
]
Why = Annotated[str, typer.Option(metavar="TEXT", help="The reason, for the record.")]
Stage = Annotated[str | None, typer.Option(metavar="NAME", help="Such as day-ahead or real-time.")]
Resource = Annotated[str | None, typer.Option(metavar="NAME", help="A storage or plant.")]
Time = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="Such as 2025-06-30T14:00, on the market's clock, or now."),
]
Left = Annotated[float | None, typer.Option(help="What is left, if it is only derated.")]

ANSWER_WAIT_S = 15.0


def pause(sites: SiteNames = None, out: Folder = Path(), who: Who = None, why: Why = "") -> None:
    """Stop the daemon writing a site's bids. Those already written stand."""
    for site in _names(out, sites):
        _order(out, site, "pause", who, why)


def resume(sites: SiteNames = None, out: Folder = Path(), who: Who = None, why: Why = "") -> None:
    """Let a paused site bid again."""
    for site in _names(out, sites):
        _order(out, site, "resume", who, why)


def outage(
    site: SiteName,
    out: Folder = Path(),
    resource: Resource = None,
    start: Time = None,
    end: Time = None,
    power_mw: Left = None,
    charge_power_mw: Left = None,
    discharge_power_mw: Left = None,
    energy_mwh: Left = None,
    name: Annotated[
        str | None, typer.Option("--id", metavar="ID", help="The outage to change.")
    ] = None,
    cancel: Annotated[
        bool, typer.Option("--cancel", help="Remove it, as if it never was.")
    ] = False,
    who: Who = None,
    why: Why = "",
) -> None:
    """Declare, change or end an outage or derate. With no option, list those declared."""
    sizes = {
        "power_mw": power_mw,
        "charge_power_mw": charge_power_mw,
        "discharge_power_mw": discharge_power_mw,
        "energy_mwh": energy_mwh,
    }
    form = {"id": name, "resource": resource, "start": start, "end": end, "cancel": cancel or None}
    if any(value is not None for value in (form | sizes).values()):
        _order(out, site, "outage", who, why, **form, **sizes)
    else:
        _list(out, site, "outages")


def override(
    site: SiteName,
    out: Folder = Path(),
    start: Time = None,
    end: Time = None,
    mw: Annotated[float | None, typer.Option(help="At any price. Positive sells.")] = None,
    point: Annotated[
        list[str] | None, typer.Option(metavar="PRICE:MW", help="A point of a curve. Repeat it.")
    ] = None,
    stage: Stage = None,
    resource: Resource = None,
    product: Annotated[str | None, typer.Option(metavar="NAME", help="By default, energy.")] = None,
    withdraw: Annotated[int | None, typer.Option(metavar="ID", help="End this override.")] = None,
    who: Who = None,
    why: Why = "",
) -> None:
    """Bid by hand for chosen intervals, by default in real time. With no option, list overrides."""
    form: dict[str, Any] = {"start": start, "end": end, "mw": mw, "stage": stage}
    points = [_point(each) for each in point or ()]
    form |= {"resource": resource, "product": product, "points": points or None}
    if withdraw is not None:
        _order(out, site, "withdraw", who, why, id=withdraw, **form)
    elif any(value is not None for value in form.values()):
        _order(out, site, "override", who, why, **form)
    else:
        _list(out, site, "overrides")


def rebid(
    site: SiteName, out: Folder = Path(), stage: Stage = None, who: Who = None, why: Why = ""
) -> None:
    """Bid again, on the latest data, at every gate that is still open."""
    _order(out, site, "rebid", who, why, stage=stage)


def approve(
    site: SiteName,
    out: Folder = Path(),
    stage: Stage = None,
    revision: Annotated[int | None, typer.Option(help="Only if it is still this revision.")] = None,
    decline: Annotated[bool, typer.Option("--decline", help="Withhold the bids instead.")] = False,
    who: Who = None,
    why: Why = "",
) -> None:
    """Release the bids that are held for approval. `voltbid explain` shows them."""
    _order(out, site, "decline" if decline else "approve", who, why, stage=stage, revision=revision)


def resettle(
    site: SiteName, day: Day, out: Folder = Path(), who: Who = None, why: Why = ""
) -> None:
    """Settle a day under today's settings, where those that it had were wrong."""
    _order(out, site, "resettle", who, why, day=day.isoformat())


def _order(folder: Path, site: str, kind: str, who: str | None, why: str, **form: Any) -> None:
    from voltbid.cli.daemon_views import on_clock
    from voltbid.daemon.orders.placing import await_answer, place_order
    from voltbid.daemon.state.database import is_held

    given = {key: value for key, value in form.items() if value is not None}
    with opened(folder, to_write=True) as store:
        records, signature = find_site(store, site), {"who": who or _login(), "why": why}
        number = place_order(records, folder, kind, given | signature, time.time())
        is_running = is_held(folder)
        order = await_answer(records, number, ANSWER_WAIT_S * is_running)
        outcome = on_clock(order["outcome"], records["timezone"])
    if order["state"] == "refused":
        raise InputError(outcome)
    state = "has not answered yet" if is_running else "is not running"
    waiting = (
        f"Order {number} is stored, but the daemon {state}. `voltbid explain` will show its fate."
    )
    say(outcome or waiting)


def _list(folder: Path, site: str, what: str) -> None:
    from voltbid.cli.daemon_views import on_clock
    from voltbid.daemon.orders.in_force import in_force

    with opened(folder) as store:
        entries = in_force((records := find_site(store, site)).orders, time.time())[what]
        for entry in entries:
            say(f"{entry['id']}: {on_clock(entry['text'], records['timezone'])}")
    if not entries:
        say(f"{records.site} has no declared {what} now or to come.")


def _names(folder: Path, sites: list[str] | None) -> list[str]:
    with opened(folder, to_write=True) as store:
        named = [find_site(store, site).site for site in sites or ()]
        return named or [row["name"] for row in store.sites() if row["active"]]


def _point(text: str) -> tuple[float, float]:
    price, _, mw = text.partition(":")
    try:
        return float(price), float(mw)
    except ValueError:
        raise InputError(f"--point {text}: write PRICE:MW, as in 120:25.") from None


def _login() -> str:
    try:
        return os.environ.get("SUDO_USER") or getpass.getuser()
    except (OSError, KeyError):
        return f"user {os.getuid()}"
