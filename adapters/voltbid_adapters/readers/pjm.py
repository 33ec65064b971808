"""PJM's prices from Data Miner."""

from dataclasses import replace

from voltbid.data import Layout, TableReader

_IN_UTC = Layout(
    name="PJM Data Miner prices",
    time=("datetime_beginning_utc",),
    day_first=False,
    # Settlement reports have both, and then the user chooses.
    series={name: (name,) for name in ("total_lmp_da", "total_lmp_rt")},
    locations=("pnode_name", "pnode_id"),
    keep={"row_is_current": ["true", "1", "y", ""]},
)
_IN_EASTERN_TIME = replace(_IN_UTC, time=("datetime_beginning_ept",), zone="America/New_York")


class PjmReader(TableReader):
    """PJM's day-ahead, hourly and five-minute LMP."""

    layouts = (_IN_UTC, _IN_EASTERN_TIME)
