"""What may share a site with its storage: ``[[renewable]]``, ``[[load]]`` and ``[connection]``."""

import math
from functools import cached_property

from voltbid.data.source import DataSource
from voltbid.settings import Settings
from voltbid.site.fields import Efficiency, Name, NonNegative, Positive


class Metered(Settings):
    """A resource whose power is measured rather than chosen."""

    name: Name
    output: DataSource
    """Measured MW, positive for a plant and for a load."""
    forecast: DataSource | None = None
    """MW as forecast at the day-ahead gate."""
    scale: Positive = 1.0
    """Multiplies ``output``."""
    forecast_scale: Positive | None = None
    """Multiplies ``forecast``. Defaults to ``scale``."""


class Renewable(Metered):
    """A wind or solar plant. It can be curtailed."""

    power_mw: Positive


class Load(Metered):
    """The owner's own demand. It is always served."""


class Connection(Settings):
    """The line between the site and the market's meter. Limits apply at the meter."""

    export_limit_mw: NonNegative | None = None
    import_limit_mw: NonNegative | None = None
    line_efficiency: Efficiency = 1.0
    """Applies to the site's net export or import."""
    sell_only: bool = False
    """The site never imports."""

    @cached_property
    def max_export_mw(self) -> float:
        return math.inf if self.export_limit_mw is None else self.export_limit_mw

    @cached_property
    def max_import_mw(self) -> float:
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
