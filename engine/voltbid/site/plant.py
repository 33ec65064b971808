"""What may share a site with its storage: plants, loads, their connection and the tax credit."""

import math
from functools import cached_property
from typing import Literal, Self

from pydantic import model_validator

from voltbid.settings import Settings
from voltbid.site.data_source import DataSource
from voltbid.site.fields import Efficiency, Name, NonNegative, Positive


class Metered(Settings):
    """A resource whose power is measured rather than chosen."""

    name: Name
    """The resource's name in bid files and in the ledger."""
    output: DataSource
    """The MW that the plant could have made, or that the load took. Both are positive."""
    forecast: DataSource | None = None
    """The same MW, as they were forecast by the day-ahead gate."""
    scale: Positive = 1.0
    """A factor on ``output``."""
    forecast_scale: Positive | None = None
    """A factor on ``forecast``. By default, ``scale``."""
    bad_readings: Literal["refuse", "estimate"] = "refuse"
    """What to do with a reading that is missing or impossible.

    ``refuse`` makes it an error. ``estimate`` warns, and uses the forecast or else the last good
    reading.
    """


class Renewable(Metered):
    """A wind or solar plant. It can be curtailed."""

    power_mw: Positive
    """The plant's rating. Readings down to -2% of it are the plant's own use, and count as 0."""
    operating_cost: NonNegative = 0.0
    """The cost of each MWh that it generates."""


class Load(Metered):
    """The owner's own demand. It is always served."""


class Connection(Settings):
    """The line between the site and the market's meter. Limits apply at the meter."""

    export_limit_mw: NonNegative | None = None
    """The most that the site may give to the grid."""
    import_limit_mw: NonNegative | None = None
    """The most that the site may take from the grid."""
    line_efficiency: Efficiency = 1.0
    """The share of the site's net export or import that gets through the line."""
    sell_only: bool = False
    """If it is true, the site never imports, except to serve its load."""

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.sell_only and self.import_limit_mw:
            raise ValueError("a sell_only site has no import_limit_mw. Remove one of the two.")
        return self

    @cached_property
    def max_export_mw(self) -> float:
        """The export limit, which is infinite if there is none."""
        return math.inf if self.export_limit_mw is None else self.export_limit_mw

    @cached_property
    def max_import_mw(self) -> float:
        """The import limit: infinite if there is none, and 0 for a site that only sells."""
        if self.sell_only:
            return 0.0
        return math.inf if self.import_limit_mw is None else self.import_limit_mw

    @cached_property
    def site_range_mw(self) -> tuple[float, float]:
        """The lowest and highest net output of the site, before line loss."""
        return (
            -self.max_import_mw * self.line_efficiency,
            self.max_export_mw / self.line_efficiency,
        )

    def metered_mw(self, net_mw: float) -> float:
        """What the market's meter reads when the site's resources sum to ``net_mw``."""
        return net_mw * self.line_efficiency if net_mw > 0 else net_mw / self.line_efficiency


class TaxCredit(Settings):
    """A production tax credit on what the plants sell (Liu 2022, eqs. 6.1 and 6.22)."""

    per_mwh: NonNegative
    """The credit for each MWh, measured on the site's side of the line."""
    policy: Literal[1, 2]
    """With 1, storage may charge from the grid, and only output that is sold at once earns the
    credit.

    With 2, which needs ``connection.sell_only``, stored output earns it too when it is sold.
    """

    def credited_mw(self, plant_mw: float, net_mw: float) -> float:
        """The MW that earn the credit when the plants make ``plant_mw`` and the site exports
        ``net_mw``.
        """
        export_mw = max(net_mw, 0.0)
        return min(plant_mw, export_mw) if self.policy == 1 else export_mw

    def check(self, connection: Connection, has_plant: bool) -> None:
        """Raise ``ValueError`` unless a site with this connection can earn the credit."""
        if not has_plant:
            raise ValueError("[tax_credit] needs a plant. Add a [[renewable]] table, or remove it.")
        if connection.max_export_mw == 0:
            raise ValueError(
                "[tax_credit] is paid on what is sold, but connection.export_limit_mw is 0. "
                "Raise the limit, or remove the credit."
            )
        if self.policy == 2 and connection.max_import_mw > 0:
            raise ValueError(
                "tax_credit.policy = 2 forbids charging from the grid, but the connection can "
                "import. Set sell_only = true under [connection], or choose policy 1."
            )
        if self.policy == 1 and connection.max_import_mw == 0:
            raise ValueError(
                "tax_credit.policy = 1 is for storage that charges from the grid, but the "
                "connection cannot import. Choose policy 2, or let [connection] import."
            )
