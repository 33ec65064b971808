"""The simulated market as a plugin."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

from voltbid import Entry, Exchange, History, InputError, Market, Series
from voltbid_adapters.stack_market.exchange import StackExchange
from voltbid_adapters.stack_market.rules import DOWN, UP, StackRules
from voltbid_adapters.stack_market.series import stack_series


class StackMarket(Market):
    """A simulation that clears the site's bids against other participants', so prices move."""

    Options = StackRules
    rules: StackRules
    defaults: ClassVar[Mapping[str, Any]] = {
        "real_time_minutes": 60,
        "real_time_delay_minutes": 0,
        "price_floor": -100,
        "price_cap": 1000,
        "reserve_products": [
            {"name": name, "direction": name, "hold_hours": 0} for name in (UP, DOWN)
        ],
    }

    def own_data(self) -> Iterator[Entry]:
        rules = self.rules
        yield Entry("stack:demand", rules.demand, "gate", rules.demand_scale)
        if rules.wind and rules.wind_forecast:
            yield Entry("stack:wind_forecast", rules.wind_forecast, "gate", rules.wind_scale)
            yield Entry("stack:wind", rules.wind, "interval end", rules.wind_scale)
        for name, source in ((UP, rules.up_requirement), (DOWN, rules.down_requirement)):
            if source:
                yield Entry(f"stack:{name}_requirement", source, "gate")

    @property
    def has_real_time_prices(self) -> bool:
        return True

    def own_series(self, read: Mapping[str, Series]) -> Mapping[str, Series]:
        site = self.site
        given = {f"data.{key}": value for key, value in site.data if not key.endswith("features")}
        given |= {"reserves.deployment": site.reserves.deployment, "[impact]": site.impact}
        if superfluous := [key for key, value in given.items() if value]:
            raise InputError(
                f"{site.path}: market 'stack' works out its own prices and deployment. "
                f"Remove {', '.join(superfluous)}."
            )
        return stack_series(self.rules, self.clock, read, f"{site.path} [market]")

    def exchange(self, history: History) -> Exchange:
        return StackExchange(self.site, self.rules, history)
