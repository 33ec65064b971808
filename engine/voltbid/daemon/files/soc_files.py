"""The file of measured charge that a live site's inbox receives."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from voltbid.errors import InputError
from voltbid.exchange.day_tables import as_named, names_in
from voltbid.intervals import MINUTE_S
from voltbid.site.model import Site
from voltbid.tables.document import read_table
from voltbid.tables.table import Table

_CLOCK_SKEW_S = 2 * MINUTE_S
_MOST_FAULTS = 500


class SocReading(NamedTuple):
    at: int
    resource: str
    soc_mwh: float


def read_soc(path: Path, site: Site, now: int) -> tuple[list[SocReading], list[str]]:
    """The good rows in order, and what is wrong with each of the others.

    The columns are ``time_utc``, ``resource`` (if there are several), and ``soc`` or ``soc_mwh``.
    A file that is mostly wrong may have the wrong unit or zone throughout, and is refused.
    """
    table = read_table(path)
    readings: list[SocReading] = []
    faults: list[str] = []
    parts = [table]
    while parts:
        part = parts.pop()
        try:
            readings += _readings(part, site, now)
        except InputError as error:
            if len(part) > 1:
                is_early = np.arange(len(part)) < len(part) // 2
                parts += [part.where(~is_early), part.where(is_early)]
                continue
            faults.append(str(error))
            if len(faults) > min(len(table) / 2, _MOST_FAULTS):
                raise InputError(faults[0]) from error
    return sorted(readings), faults


def _readings(table: Table, site: Site, now: int) -> list[SocReading]:
    when = table.find("time_utc", "time", "timestamp") or "time_utc"
    instants = table.times(when)
    table.column(when).check(instants > now + _CLOCK_SKEW_S, "Check its time zone.", "is to come")
    capacity_mwh = {storage.name: storage.energy_mwh for storage in site.storage}
    if table.find("resource") or len(capacity_mwh) != 1:
        resources = [as_named(name, capacity_mwh) for name in names_in(table, "resource")]
        unknown = np.array([name not in capacity_mwh for name in resources], dtype=bool)
        table.column("resource").check(unknown, f"Use {', '.join(capacity_mwh)}.", "is no storage")
    else:
        resources = list(capacity_mwh) * len(table)
    full_mwh = np.array([capacity_mwh[name] for name in resources])
    if column := table.find("soc_mwh"):
        soc_mwh, cure = table.numbers(column), "Give MWh, from 0 to the storage's energy_mwh."
    elif (column := table.find("soc")) and column.strip().lower() == "soc":
        soc_mwh, cure = table.numbers(column) * full_mwh, "Give a fraction from 0 to 1."
    else:
        # A header such as "SoC (%)" would make 1% read as full.
        raise InputError(
            f"{table.place} needs a column named soc, a fraction from 0 to 1, or soc_mwh."
        )
    table.column(column).check(~((soc_mwh >= 0) & (soc_mwh <= full_mwh)), cure, "is out of range")
    return list(map(SocReading, instants.tolist(), resources, soc_mwh.tolist()))
