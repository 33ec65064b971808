"""The ``[daemon]`` table: how the daemon runs this site."""

from typing import Literal

from pydantic import Field

from voltbid.settings import Settings
from voltbid.site.fields import NonNegative, Positive, SitePath
from voltbid.site.plugin_choice import PluginChoice


class DaemonSettings(Settings):
    mode: Literal["paper", "live"] = "paper"
    """Clear the bids against published prices, or take awards and charge from the inbox."""
    day_ahead_margin_s: int = Field(default=1800, ge=1, le=43200, strict=True)
    """How long before an auction's gate its cycle starts."""
    real_time_margin_s: int = Field(default=60, ge=1, le=3600, strict=True)
    """How long before a real-time gate its cycle starts."""
    deadline_s: Positive | None = None
    """The longest a strategy may take. It never gets more than half the time left to the gate."""
    fallback_strategy: str = "top-bottom"
    """Bids, with its default options, when the site's strategy fails."""
    inbox: SitePath | None = None
    """Where awards, charge and meter readings arrive. Defaults to ``DIR/SITE/inbox``."""
    fetch_minutes: Positive | None = None
    """Run ``voltbid fetch`` for the site this often."""
    quiet_s: NonNegative = 5.0
    """A file is read once it has not changed for this long."""
    late_prices_minutes: Positive = 120.0
    """Prices are stale this long after they should have been published."""
    late_awards_minutes: Positive = 60.0
    """Awards are missing this long after the results."""
    old_soc_minutes: Positive = 30.0
    """A charge reading is old at this age."""
    alerts: tuple[PluginChoice, ...] = ()
    """Alert channels, each a name and then its options."""
