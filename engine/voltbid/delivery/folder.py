"""Sending a folder that ``bid`` or ``plan`` wrote, without the daemon."""

import secrets
import time
from collections import defaultdict
from datetime import date
from pathlib import Path

from voltbid.delivery.channel import DeliveryChannel, NoAnswerError, Receipt, Submission
from voltbid.errors import InputError
from voltbid.exchange.day_tables import as_named
from voltbid.exchange.market import Market
from voltbid.market.bids import Bid
from voltbid.market.clock import Gate
from voltbid.market.curve import Curve
from voltbid.market.stages import LINKED, PLAN, REAL_TIME
from voltbid.output import recorded_runs
from voltbid.tables.document import read_table

BIDS_CSV = "bids.csv"
_PAUSE_S, _TRIES = 2.0, 4


def submissions_in(folder: Path, market: Market, now: float) -> list[Submission]:
    """What was last written there, after the bids of any other auction that is still open."""
    if not folder.is_dir():
        raise InputError(f"{folder} is no folder. Give the one that `voltbid bid --out` wrote.")
    runs = [
        (r.stage, date.fromisoformat(r.day), [*r.digests]) for r in recorded_runs(folder) if r.day
    ]
    stages, bids = _read_bids(folder / BIDS_CSV, market)
    if not runs and bids:
        names = sorted(path.name for path in folder.glob("[!.]*") if path.is_file())
        runs = [(stages[0], market.clock.day_of(bids[0].start), names)]
    if not runs:
        raise InputError(f"{folder} holds no bids. Write them with `voltbid bid --out {folder}`.")
    submissions = []
    for stage, day, names in runs:
        own = bids if BIDS_CSV in names else ()
        gate = _gate(market, stage, day, own, folder)
        if (stage, day, names) == runs[-1] or (stage in market.clock.auctions and now < gate.at):
            try:
                files = {name: (folder / name).read_bytes() for name in names}
            except OSError as error:
                raise InputError(f"Cannot read {error.filename}. Write the bids again.") from error
            labels = market.site.name, stage, day, gate.intervals.start, gate.at, 1
            submissions.append(Submission(secrets.token_hex(16), *labels, files, own))
    return submissions


def send_until_judged(channel: DeliveryChannel, submission: Submission, wait_s: float) -> Receipt:
    """Asks until there is a verdict. A lasting failure is raised, unless the bids may be there."""
    until, failures = time.monotonic() + wait_s, 0
    whole: Submission | None = None
    receipt: Receipt | None = None
    while True:
        try:
            whole = whole or _with_cancellations(channel, submission, wait_s)
            receipt, failures = channel.send(whole, until - time.monotonic()), 0
        except OSError as error:
            failures += 1
            if receipt or isinstance(error, NoAnswerError):
                receipt = Receipt("sent", str(error))
            elif failures == _TRIES or time.monotonic() + 2 * _PAUSE_S > until:
                raise
        is_over = failures == _TRIES or time.monotonic() + 2 * _PAUSE_S > until
        if receipt and (receipt.state != "sent" or is_over):
            return receipt
        time.sleep(_PAUSE_S)


def _with_cancellations(
    channel: DeliveryChannel, submission: Submission, wait_s: float
) -> Submission:
    """Where a market merges submissions, what an earlier one offered and this does not must go."""
    market = channel.market
    merges = type(market).cancel_files is not Market.cancel_files
    if not (merges and submission.stage in market.clock.auctions and BIDS_CSV in submission.files):
        return submission
    gate = market.clock.auction_gate(submission.stage, submission.day)
    dropped = [
        bid._replace(start=start, end=end)
        for bid in channel.holdings(gate, wait_s) or ()
        for start, end in market.clock.periods(gate)
        if bid.start <= start < bid.end and any(bid.curve.mw)
    ]
    cancelling = market.cancel_files(gate, dropped, submission.bids)
    return submission._replace(files={**submission.files, **cancelling})


def _gate(market: Market, stage: str, day: date, bids: tuple[Bid, ...], folder: Path) -> Gate:
    clock = market.clock
    if stage == PLAN or (stage == REAL_TIME and not bids):
        intervals = clock.day_ahead_intervals(day)
        return Gate(stage, intervals.end, day, intervals)
    if stage == REAL_TIME:
        return next(g for g in clock.real_time_gates(day) if g.intervals.end > bids[0].start)
    if stage not in clock.stages:
        raise InputError(f"{folder} holds {stage} bids, which are not this site's. Check both.")
    return clock.auction_gate(stage, day)


def _read_bids(path: Path, market: Market) -> tuple[list[str], tuple[Bid, ...]]:
    """The stage of each row, and the bids."""
    if not (path.exists() and len(table := read_table(path))):
        return [], ()
    names, points = market.site.resource_names, defaultdict(list)
    resources = [as_named(name, names) for name in table.texts("resource")]
    for name in {*resources} - {*names}:
        raise InputError(f"{path} bids for {name!r}, which {market.site.path} lacks. Check both.")
    links = table.texts("linked") if table.find("linked") else [""] * len(table)
    marks = (LINKED * (link.lower() == "true") for link in links)
    products = (mark + name for mark, name in zip(marks, table.texts("product"), strict=True))
    starts, ends = (table.times(f"interval_{edge}_utc").tolist() for edge in ("start", "end"))
    prices, mw = (table.numbers(column).tolist() for column in ("price", "mw"))
    for *place, price, each in zip(resources, products, starts, ends, prices, mw, strict=True):
        points[tuple(place)].append((price, each))
    bids = (Bid._make((*place, Curve(*zip(*own, strict=True)))) for place, own in points.items())
    return list(table.texts("stage")), tuple(bids)
