"""Making each day's plan once, so that a backtest can have it from a helper or an earlier run."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import voltbid
from voltbid import DiskStore, SolveReport, content_key
from voltbid_strategies.stacked.offer_plan import OfferPlan
from voltbid_strategies.stacked.reserve_pricing import Reserve, ReserveBlock, ReservePricer

_CODE = content_key(Path(voltbid.__file__).parent, Path(__file__).parents[1])


def stored_plan(store: DiskStore | None, *arguments: Any) -> OfferPlan:
    """What ``best_plan`` gives for these arguments."""
    key = content_key(_CODE, "plan", *_leaves(arguments)) if store else ""
    if store and (content := store.read(key)) is not None:
        energy_mw, blocks, report = json.loads(content)
        return OfferPlan(np.array(energy_mw), _as_blocks(blocks), SolveReport(*report))
    from voltbid_strategies.stacked.plan import best_plan  # Late: Pyomo is slow to load.

    plan = best_plan(*arguments)
    # A search that ran out of time depends on the machine.
    if store and plan.report.status == "optimal":
        store.write(key, json.dumps([plan.energy_mw.tolist(), *plan[1:]]).encode())
    return plan


def stored_blocks(
    store: DiskStore | None, reserves: Sequence[Reserve], *arguments: Any
) -> list[list[ReserveBlock]]:
    """The blocks of ``reserves`` from a ``ReservePricer`` with these arguments."""
    key = content_key(_CODE, "blocks", *_leaves((reserves, arguments))) if store else ""
    if store and (content := store.read(key)) is not None:
        return _as_blocks(json.loads(content))
    blocks = ReservePricer(*arguments).blocks(reserves)
    if store:
        store.write(key, json.dumps(blocks).encode())
    return blocks


def _as_blocks(intervals: list[list[Any]]) -> list[list[ReserveBlock]]:
    return [[ReserveBlock(*block) for block in each] for each in intervals]


def _leaves(value: object) -> Iterator[object]:
    """An array's ``repr`` is rounded, so those within tuples and lists are taken out."""
    if isinstance(value, tuple | list):
        yield len(value)
        for each in value:
            yield from _leaves(each)
    else:
        # A number that was read from the store must count like the NumPy one that was written.
        yield value.item() if isinstance(value, np.generic) else value
