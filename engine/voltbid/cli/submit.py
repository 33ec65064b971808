"""``voltbid submit``: bids to the market, for those who run no daemon."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from voltbid.cli.display import say, warn
from voltbid.cli.parameters import Overrides, SiteFile, open_site_market
from voltbid.errors import InputError, VoltbidError

if TYPE_CHECKING:
    from voltbid.delivery.channel import DeliveryChannel, Submission


def submit(
    site: SiteFile,
    folder: Annotated[
        Path | None, typer.Argument(metavar="FOLDER", help="What `voltbid bid` or `plan` wrote.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would be sent, and call nobody.")
    ] = False,
    test: Annotated[
        bool, typer.Option("--test", help="Only try the connection and the credentials.")
    ] = False,
    wait_s: Annotated[int, typer.Option(min=1, help="How long to wait for a verdict.")] = 120,
    overrides: Overrides = None,
) -> None:
    """Send a folder of bids by the site's delivery. Exits with 0 only if all were accepted."""
    from voltbid.delivery.folder import submissions_in
    from voltbid.delivery.opening import open_deliveries
    from voltbid.plugins.registry import Registry

    if test == (folder is not None) or (test and dry_run):
        raise InputError("Give either a FOLDER to send, or --test alone.")
    market = open_site_market(site, overrides)
    if not (deliveries := open_deliveries(market, Registry(), time.time)):
        raise InputError(f"{site} names no way to reach the market. Add a [daemon.delivery] table.")
    channels = [each for each in dict.fromkeys(deliveries.values()) if each.options is not None]
    try:
        for channel in channels if test else ():
            if (shown := channel.test(wait_s)) is None:
                raise InputError("This kind of delivery has no test that is sure to be harmless.")
            say(shown)
        submissions = submissions_in(folder, market, time.time()) if folder else []
        verdicts = [_send(deliveries[s.stage], s, dry_run, wait_s) for s in submissions]
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(f"{folder}: a file is not as Voltbid wrote it ({error!r}).") from None
    except OSError as error:
        raise VoltbidError(
            f"Nothing {'was tested' if test else 'more was sent'}. {error}"
        ) from None
    finally:
        for caution in dict.fromkeys(text for each in channels for text in each.cautions()):
            warn(caution)
    if failures := " ".join(filter(None, verdicts)):
        raise VoltbidError(failures)


def _send(
    channel: "DeliveryChannel", submission: "Submission", dry_run: bool, wait_s: int
) -> str | None:
    """What went wrong, unless the market accepted all of it."""
    from voltbid.delivery.folder import send_until_judged

    name = f"{submission.stage} files for {submission.day}"
    address = getattr(channel.options, "url", None)
    verb = "Would send" if dry_run else "Sending"
    say(f"{verb} the {name}{f' to {address}' * bool(address)}: {', '.join(submission.files)}")
    if time.time() > submission.gate_at:
        warn(f"Their gate closed at {channel.market.clock.local(submission.gate_at):%F %R %Z}.")
    if dry_run:
        return None
    receipt = send_until_judged(channel, submission, wait_s)
    if receipt.state == "accepted" and not (receipt.left_out or receipt.unclear):
        say(f"Accepted. {receipt.detail}".strip())
        return None
    fate = {
        "accepted": "were accepted only in part",
        "rejected": "were rejected",
        "sent": "have no verdict, and may stand. It is safe to send them again",
    }
    return f"The {name} {fate[receipt.state]}. {receipt.detail}".strip()
