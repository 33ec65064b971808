"""What goes into a day's plan and what comes out, apart from the solver and its slow imports."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from voltbid import Bid, Context, Curve, Floats, SolveReport, Storage
from voltbid_strategies.stacked.reserve_pricing import ReserveBlock


class Gains(NamedTuple):
    """What the plan counts for each MWh that it sells or buys in each interval."""

    sale: Floats
    purchase: Floats
    wear_weight: float


class SalesCap(NamedTuple):
    """The most that may be sold in any run of ``size`` intervals."""

    size: int
    mwh: float


class OfferPlan(NamedTuple):
    energy_mw: Floats
    """Before any deployment."""
    blocks: list[list[ReserveBlock]]
    report: SolveReport

    def reserve_bids(self, context: Context, storage: Storage) -> Iterator[Bid]:
        step_s = context.intervals.step_s
        for start, blocks in zip(context.intervals.starts.tolist(), self.blocks, strict=True):
            steps = defaultdict(list)
            for block in blocks:
                steps[block.product].append((block.price, block.mw))
            for product, sell in steps.items():
                curve = Curve.from_blocks(sell=sell)
                yield Bid(storage.name, product, start, start + step_s, curve)
