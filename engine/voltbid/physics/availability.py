"""What a resource can do at a given time, as opposed to what its nameplate says."""

from typing import Any, NamedTuple, Self, cast

import numpy as np

from voltbid.site.plant import Renewable
from voltbid.site.storage import Storage


class Availability(NamedTuple):
    """What a resource can do at a given time.

    Each field is one number, or an array with a value for each interval. A plant has only
    ``discharge_mw``, which is the most that it can make.
    """

    charge_mw: Any
    """The most power that it can take, as a positive number."""
    discharge_mw: Any
    """The most power that it can give."""
    floor_mwh: Any
    """The least charge that it may be run down to."""
    ceiling_mwh: Any
    """The most charge that it can hold. When a derate lowers it, the charge above it is lost."""

    @classmethod
    def nameplate(cls, resource: Storage | Renewable) -> Self:
        """The resource at its ratings, with nothing out of service."""
        if type(resource) is Renewable:
            return cls(0.0, resource.power_mw, 0.0, 0.0)
        own = cast("Storage", resource)
        return cls(own.max_charge_mw, own.max_discharge_mw, own.min_soc_mwh, own.max_soc_mwh)

    @property
    def varies(self) -> bool:
        """Whether it has arrays. What ``History`` gives has them only where there is an outage."""
        return np.ndarray in map(type, self)

    def at(self, index: Any) -> Self:
        """The availability in the interval at a position, or in a slice of the intervals."""
        return type(self)(*[each[index] if isinstance(each, np.ndarray) else each for each in self])

    def by_interval(self, size: int) -> list[Self]:
        """Plain numbers for each of ``size`` intervals."""
        if not self.varies:
            return [self] * size
        columns = (np.broadcast_to(each, size).tolist() for each in self)
        return [type(self)(*row) for row in zip(*columns, strict=True)]

    def throughout(self) -> Self:
        """What is available in every one of the intervals, as plain numbers."""
        if not self.varies:
            return self
        picks = (np.min, np.min, np.max, np.min)
        return type(self)(*(float(pick(each)) for pick, each in zip(picks, self, strict=True)))

    def within(self, charge_mw: Any, discharge_mw: Any) -> Self:
        """The same, with no more than this power."""
        return self._replace(
            charge_mw=np.minimum(self.charge_mw, charge_mw),
            discharge_mw=np.minimum(self.discharge_mw, discharge_mw),
        )

    def on_grid(self, storage: Storage) -> Self:
        """The same, within the storage's own limits on import and export."""
        low_mw, high_mw = storage.grid_range_mw
        return self.within(-low_mw, high_mw) if storage.has_grid_limit else self
