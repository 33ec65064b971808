"""The ``[daemon]`` table: how the daemon runs this site."""

from typing import Literal, Self

from pydantic import Field, model_validator

from voltbid.settings import Settings
from voltbid.site.fields import Fraction, NonNegative, Positive, SitePath
from voltbid.site.plugin_choice import PluginChoice


class DaemonSettings(Settings):
    """How the daemon runs this site."""

    mode: Literal["paper", "live"] = "paper"
    """With ``paper``, the bids are cleared against published prices.

    With ``live``, awards and charge come from the inbox.
    """
    day_ahead_margin_s: int = Field(default=1800, ge=1, le=43200, strict=True)
    """How long before an auction's gate its cycle starts."""
    real_time_margin_s: int = Field(default=60, ge=1, le=3600, strict=True)
    """How long before a real-time gate its cycle starts."""
    deadline_s: Positive | None = None
    """The longest a strategy may take. It never gets more than half the time left to the gate."""
    fallback_strategy: str = "safe-bid"
    """The strategy that bids, with its default options, when the site's own fails."""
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
    soc_noise: Fraction = 0.01
    """Charge readings that move by less than this share of the capacity may be noise."""
    delivery: PluginChoice | None = None
    """How a live site's bids reach the market: a name, and then its options."""
    approval: bool = Field(default=False, strict=True)
    """Hold the bids for each auction until someone approves them."""
    if_unanswered: Literal["send", "withhold"] | None = None
    """What becomes of held bids that nobody has approved or declined."""
    approval_margin_s: int = Field(default=300, ge=20, le=43200, strict=True)
    """How long before the gate ``if_unanswered`` applies."""
    keep_days: int | None = Field(default=None, ge=8, strict=True)
    """Remove the files and detailed records of settled days that are older than this."""

    @model_validator(mode="after")
    def _say_what_silence_means(self) -> Self:
        if self.approval and self.if_unanswered is None:
            raise ValueError('approval needs if_unanswered = "send" or "withhold". Add it.')
        if self.approval and self.approval_margin_s >= self.day_ahead_margin_s:
            raise ValueError(
                "there would be no time to approve. Make approval_margin_s less than "
                "day_ahead_margin_s."
            )
        return self
