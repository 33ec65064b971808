"""Whether a storage could deliver its awards, and could have given what its meter shows."""

from collections.abc import Mapping

import numpy as np

from voltbid.arrays import Floats
from voltbid.intervals import Intervals, format_utc
from voltbid.market.awards import Awards
from voltbid.physics.storage import drawn_mwh, follow
from voltbid.site.model import Site
from voltbid.site.storage import Storage
from voltbid.tables.findings import report_finding, silencing

# Efficiencies are only estimates, and their error adds up over a day's throughput.
_SLACK_OF_CAPACITY, _SLACK_OF_THROUGHPUT = 0.05, 0.08
_UNDELIVERED_SHARE = 0.02


def check_deliverable(
    site: Site,
    awards: Awards,
    place: object,
    soc_mwh: Mapping[str, float],
    planned_mw: Mapping[str, Floats] | None = None,
) -> None:
    """Report each storage that cannot follow its energy awards from its charge in ``soc_mwh``.

    ``planned_mw`` is the output of a plan that also trades. Without it, nothing else is traded.
    """
    hours = awards.intervals.step_hours
    for storage in site.storage:
        wanted_mw = awards.mw_of(storage.name)
        opening_mwh = soc_mwh.get(storage.name, storage.initial_soc_mwh)
        done_mw = (planned_mw or {}).get(storage.name)
        if done_mw is None:
            done_mw = follow(storage, opening_mwh, wanted_mw, hours).mw
        done_mw = done_mw.clip(wanted_mw.clip(max=0), wanted_mw.clip(0))
        for sign, traded, done in ((1, "sold", "delivered"), (-1, "bought", "stored")):
            wanted, possible = (np.maximum(sign * mw, 0) * hours for mw in (wanted_mw, done_mw))
            if (wanted - possible).sum() > _UNDELIVERED_SHARE * wanted.sum() + 1e-6:
                first = int(awards.intervals.starts[np.argmax(wanted - possible > 1e-6)])
                with silencing(site.checks.silence):
                    report_finding(
                        "undeliverable",
                        str(place),
                        f"{wanted.sum():,.4g} MWh are {traded} for {storage.name}, and from a "
                        f"charge of {opening_mwh:,.4g} MWh only {possible.sum():,.4g} can be "
                        f"{done} (short from {format_utc(first)})",
                        "The rest settles in real time. Check --soc, and that sales are positive.",
                    )


def check_meter(
    storage: Storage, mw: Floats, intervals: Intervals, places: list[str], awards: Awards | None
) -> None:
    """Report readings of the wrong sign or size. ``places`` has each interval's file and line."""
    hours = intervals.step_hours
    overflow = _overflow(storage, mw, hours)
    awarded_mw = np.zeros(len(mw))
    if awards is not None:
        awarded_mw = np.array([awards.mw_at(t, storage.name) for t in intervals.starts.tolist()])
    # The share of the awards that was delivered, by least squares.
    followed = float(mw @ awarded_mw / (awarded_mw @ awarded_mw)) if awarded_mw.any() else 0.0
    is_lossless = overflow is not None and _overflow(storage, -mw, hours) is None
    if followed < -0.5 or is_lossless:
        row = int(np.argmin(mw * awarded_mw)) if followed < -0.5 else overflow or 0
        why = "run against its awards" if followed < -0.5 else "fit the store only when reversed"
        problem = f"the readings of {storage.name} {why}, as if their sign were wrong"
        cure = "Write MW to the grid as positive, and charging as negative."
        report_finding("meter-sign", places[row], problem, cure)
    elif overflow is not None:
        given, taken = (np.maximum(sign * mw, 0).sum() * hours for sign in (1, -1))
        problem = (
            f"the readings cannot fit the {storage.energy_mwh:,g} MWh store of {storage.name} "
            f"from here on: in all it gives {given:,.4g} MWh and takes {taken:,.4g}"
        )
        report_finding("meter-energy", places[overflow], problem, "Check their unit and sign.")
    elif hours < 1 and followed and np.allclose(mw, hours * awarded_mw, rtol=0.03, atol=1e-3):
        problem = f"the readings of {storage.name} are {hours:.3g} of its awards throughout"
        cure = "If they are MWh for each interval, give mean MW instead."
        report_finding("meter-energy", places[int(np.abs(mw).argmax())], problem, cure)


def _overflow(storage: Storage, mw: Floats, hours: float) -> int | None:
    """The first interval that no opening charge can explain."""
    drawn = drawn_mwh(storage, mw, hours)
    level_mwh = np.append(0, np.cumsum(drawn))
    swing_mwh = (np.maximum.accumulate(level_mwh) - np.minimum.accumulate(level_mwh))[1:]
    slack_mwh = _SLACK_OF_THROUGHPUT * np.cumsum(np.abs(drawn))
    beyond = swing_mwh > storage.energy_mwh * (1 + _SLACK_OF_CAPACITY) + slack_mwh
    return int(beyond.argmax()) if beyond.any() else None
