"""Building the deliveries and alert channels that a site file names."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from voltbid.delivery.channel import AlertChannel, DeliveryChannel, Receipt, Submission
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.market.stages import PLAN, REAL_TIME
from voltbid.plugins.registry import Kind, Registry
from voltbid.settings import parse_settings
from voltbid.site.model import PluginChoice, Site

_TABLES = {"alert_channels": "[[daemon.alerts]]", "deliveries": "[daemon.delivery]"}


def open_plugin(kind: Kind, chosen: PluginChoice, path: Path, registry: Registry) -> Any:
    """The plugin that a table of the site file at ``path`` names, built with its options."""
    place = f"{path} {_TABLES[kind]}"
    plugin = registry.load(kind, chosen.name, place)
    return plugin(parse_settings(plugin.Options, chosen.options, place, {"folder": path.parent}))


def open_channels(site: Site, registry: Registry) -> list[AlertChannel]:
    return [open_plugin("alert_channels", each, site.path, registry) for each in site.daemon.alerts]


def open_deliveries(
    market: Market, registry: Registry, now: Callable[[], float]
) -> dict[str, DeliveryChannel]:
    """For each stage and for plans, the first delivery that takes it. Empty if there is none."""
    site, channels = market.site, list[DeliveryChannel]()
    for chosen in site.daemon.delivery:
        channels.append(channel := open_plugin("deliveries", chosen, site.path, registry))
        place = f"{site.path} [daemon.delivery]"
        if not isinstance(market, channel.serves):
            raise InputError(
                f"{place}: {chosen.name} does not deliver to market {site.market.name!r}. "
                "Name that market's own delivery, or http or command."
            )
        channel.market, channel.now = market, now
        if objection := channel.objection():
            raise InputError(f"{place}: {objection}")
    stages = (*market.clock.stages, PLAN) if channels else ()
    channels.append(_Nowhere(None))
    return {stage: next(each for each in channels if each.takes(stage)) for stage in stages}


class _Nowhere(DeliveryChannel):
    """For a stage that no delivery takes. There, real time and plans are the site's own affair."""

    def send(self, submission: Submission, seconds_left: float) -> Receipt:
        stage = submission.stage
        if stage in (REAL_TIME, PLAN) or not any(any(bid.curve.mw) for bid in submission.bids):
            return Receipt("accepted", "There is nothing to send.")
        return Receipt("rejected", f"No delivery takes {stage} bids. Add a [[daemon.delivery]].")
