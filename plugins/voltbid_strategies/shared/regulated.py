"""What a storage's model needs where reserves are called on top of its schedule."""

from typing import Any

from voltbid import Storage
from voltbid.modelling import starting_mwh


def keep_schedule_deliverable(
    block: Any, storage: Storage, base_mw: list[Any], hours: float
) -> None:
    """Dispatch counts on no call in advance, so the schedule alone must fit the store."""
    parts = len(block.soc_mwh) // len(base_mw)
    for t, mw in enumerate(base_mw):
        opening_mwh = starting_mwh(block, t * parts)
        low_mwh, high_mwh = block.soc_mwh[t * parts].bounds
        block.backing.add(opening_mwh - mw * hours / storage.discharge_efficiency >= low_mwh)
        block.backing.add(opening_mwh - mw * hours * storage.charge_efficiency <= high_mwh)
