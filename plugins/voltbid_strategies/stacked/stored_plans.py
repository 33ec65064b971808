"""Solving each day's plan once, so that a backtest that is run again does not wait for them."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import voltbid
from voltbid import DiskStore, SolveReport, content_key
from voltbid_strategies.stacked.plan import OfferPlan, best_plan
from voltbid_strategies.stacked.reserve_pricing import ReserveBlock

_CODE = content_key(Path(voltbid.__file__).parent, Path(__file__).parents[1])


def stored_plan(store: DiskStore | None, *arguments: Any) -> OfferPlan:
    """What ``best_plan`` gives for these arguments."""
    if store is None:
        return best_plan(*arguments)
    key = content_key(_CODE, *_leaves(arguments))
    if (content := store.read(key)) is not None:
        energy_mw, blocks, report = json.loads(content)
        blocks = [[ReserveBlock(*block) for block in each] for each in blocks]
        return OfferPlan(np.array(energy_mw), blocks, SolveReport(*report))
    plan = best_plan(*arguments)
    # A search that ran out of time depends on the machine.
    if plan.report.status == "optimal":
        store.write(key, json.dumps([plan.energy_mw.tolist(), *plan[1:]]).encode())
    return plan


def _leaves(value: object) -> Iterator[object]:
    """An array's ``repr`` is rounded, so those within tuples and lists are taken out."""
    if isinstance(value, tuple | list):
        yield len(value)
        for each in value:
            yield from _leaves(each)
    else:
        yield value
