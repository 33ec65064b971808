"""What the charge that is left at midnight is worth."""

from typing import Any, NamedTuple, Self

import numpy as np

from voltbid import Connection, Fees, Floats, Site, Storage
from voltbid_strategies.shared.colocated.rewards import Payoff, Periods
from voltbid_strategies.shared.colocated.values import DynamicProgram

_SOC_STEPS = 20
# Tomorrow is only a guess, so where waiting earns the same as trading today, today wins.
_DISCOUNT = 0.02


class ClosingValue(NamedTuple):
    """A concave function of the charge: the lowest of some lines."""

    intercepts: Floats
    slopes: Floats

    @classmethod
    def of(cls, site: Site, storage: Storage, prices: Floats, hours: float, fees: Fees) -> Self:
        """What the charge would add to another day with these ``prices`` and ``fees``."""
        alone = {"renewable": (), "load": (), "tax_credit": None, "connection": Connection()}
        program = DynamicProgram(Payoff(site.model_copy(update=alone)), storage, _SOC_STEPS)
        grid_mwh = program.grid_mwh
        values = program.values(Periods(prices[None]).with_fees(fees), hours, 0 * grid_mwh)[0]
        slopes = np.minimum.accumulate(np.diff(values) / np.diff(grid_mwh)).round(6)
        slopes -= _DISCOUNT * np.abs(slopes)
        at_edges = np.append(0, slopes * np.diff(grid_mwh)).cumsum()
        _, distinct = np.unique(slopes, return_index=True)
        return cls((at_edges[:-1] - slopes * grid_mwh[:-1])[distinct], slopes[distinct])

    def add_to(self, block: Any) -> Any:
        """The worth of a storage block's last charge, for an objective to add."""
        import pyomo.core as pyo  # Late: a stored plan needs no Pyomo.

        block.closing_value, block.closing_lines = pyo.Var(), pyo.ConstraintList()
        soc_mwh = block.soc_mwh[len(block.soc_mwh) - 1]
        for intercept, slope in np.column_stack(self).tolist():
            block.closing_lines.add(block.closing_value <= intercept + slope * soc_mwh)
        return block.closing_value
