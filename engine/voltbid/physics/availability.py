"""What a storage can do at a given time, as opposed to what its nameplate says."""

from typing import Any, NamedTuple, Self

import numpy as np

from voltbid.site.storage import Storage


class Availability(NamedTuple):
    """Each field is one number, or an array with a value for each interval."""

    charge_mw: Any
    discharge_mw: Any
    floor_mwh: Any
    """The least charge that it may be run down to."""
    ceiling_mwh: Any
    """The most charge that it can hold."""

    @classmethod
    def nameplate(cls, storage: Storage) -> Self:
        """The storage at its ratings, with nothing out of service."""
        return cls(
            storage.max_charge_mw,
            storage.max_discharge_mw,
            storage.min_soc_mwh,
            storage.max_soc_mwh,
        )

    def at(self, index: Any) -> Self:
        """The availability in the interval at a position, or in a slice of the intervals."""
        return type(self)(*[each[index] if isinstance(each, np.ndarray) else each for each in self])
