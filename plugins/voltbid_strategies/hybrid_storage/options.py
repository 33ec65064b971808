"""The ``[strategy]`` table of ``hybrid-storage``."""

from pydantic import Field

from voltbid import Fraction, Settings, Storage


class Candidate(Settings):
    """A storage that ``study size`` may resize. Its power keeps its ratio to its energy."""

    annual_cost_per_mwh: float = Field(ge=0)
    """What each MWh of capacity, with its power, costs in a year."""
    max_energy_mwh: float = Field(ge=1)
    """The largest capacity that the study may choose."""


class HybridOptions(Settings):
    price_maker: bool = False
    """Plan on the prices that the bids will set. It needs the market ``stack``."""
    end_soc: Fraction | None = None
    """The least charge to end each day with. By default it is each storage's ``initial_soc``, and
    a price taker keeps more where tomorrow would pay for it."""
    time_limit_s: float = Field(default=60, gt=0)
    """The most seconds that one day's plan may take.

    A plan that is stopped by time can differ from run to run.
    """
    gap: Fraction = 0.01
    """A day's plan stops when it is within this fraction of the solver's bound."""
    sizing: dict[str, Candidate] = Field(default_factory=dict)
    """The storages that ``study size`` may resize, each as a table under its name."""
    sizing_time_limit_s: float = Field(default=30, gt=0)
    """The same as ``time_limit_s``, for each day that ``study size`` plans."""
    sizing_gap: Fraction = 0.02
    """The same as ``gap``, for each day that ``study size`` plans."""

    def end_soc_mwh(self, storage: Storage) -> float:
        mwh = storage.initial_soc_mwh if self.end_soc is None else self.end_soc * storage.energy_mwh
        return min(mwh, storage.max_soc_mwh)
