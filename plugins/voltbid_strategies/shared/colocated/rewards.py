"""What a site earns in one period (Liu 2022, eqs. 3.2, 4.2, 5.2, 6.1 and 6.22, as one)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from voltbid import Availability, Fees, Floats, Impact, Site

TOLERANCE_MW = 1e-7


class Periods(NamedTuple):
    """What is known of some periods. Each field is a number or an array, and they broadcast."""

    prices: Any
    plant_mw: Any = 0.0
    """What all the plants could make."""
    load_mw: Any = 0.0
    awarded_mw: Any = 0.0
    """Already sold, so that only the rest trades at ``prices``."""
    award_prices: Any = 0.0
    """They matter under two-price settlement."""
    down_mw: Any = 0.0
    """Held for reserves, as is ``up_mw``."""
    up_mw: Any = 0.0
    called_mw: Any = 0.0
    """What those reserves are expected to deliver. It is part of the storage's output."""
    charge_mw: Any = math.inf
    """What outages leave of the storage, as are the next two."""
    discharge_mw: Any = math.inf
    ceiling_mwh: Any = math.inf
    import_fee: Any = 0.0
    export_fee: Any = 0.0
    line_part: Any = 1.0
    """A factor on the connection's limits."""

    def at(self, *index: Any) -> Self:
        """Every array indexed alike, as in ``periods.at(..., t)``."""
        return type(self)(*[each[index] if isinstance(each, np.ndarray) else each for each in self])

    @property
    def fees(self) -> Fees:
        return Fees(self.import_fee, self.export_fee)

    def with_fees(self, fees: Fees) -> Self:
        return self._replace(import_fee=_as_row(fees.on_import), export_fee=_as_row(fees.on_export))

    def with_availability(self, available: Availability | None, share: float = 1.0) -> Self:
        """For a storage that is planned enlarged, from its own ``share`` of the whole."""
        sizes: Any = (math.inf,) * 3
        if available and available.varies:
            sizes = available.charge_mw, available.discharge_mw, available.ceiling_mwh
        charge_mw, discharge_mw, ceiling_mwh = (_as_row(each / share) for each in sizes)
        return self._replace(
            charge_mw=charge_mw, discharge_mw=discharge_mw, ceiling_mwh=ceiling_mwh
        )

    def with_part(self, part: Any) -> Self:
        """For a storage that has ``part`` times its usual share of the site around it."""
        part = _as_row(part)
        return self._replace(
            plant_mw=self.plant_mw * part,
            load_mw=self.load_mw * part,
            awarded_mw=self.awarded_mw * part,
            line_part=part,
        )

    def within_price_limits(self, site: Site) -> Self:
        """With no power to trade where the owner's limits rule out the price."""
        (sell_from, buy_until), periods = site.limits.price_range, self
        if buy_until < math.inf:
            periods = periods._replace(
                charge_mw=np.where(self.prices < buy_until, self.charge_mw, 0.0)
            )
        if sell_from > -math.inf:
            periods = periods._replace(
                discharge_mw=np.where(self.prices > sell_from, self.discharge_mw, 0.0)
            )
        return periods

    def with_output(self, site: Site, output_mw: Mapping[str, Any]) -> Self:
        """``output_mw`` is by resource."""
        return self._replace(
            plant_mw=sum((output_mw[plant.name] for plant in site.renewable), 0.0),
            load_mw=sum((output_mw[load.name] for load in site.load), 0.0),
        )


def _as_row(values: Any) -> Any:
    return values[None] if np.ndim(values) else float(values)


@dataclass(frozen=True)
class Payoff:
    """A site in one market. Its plants count as one, and its storage's output is given."""

    site: Site
    impact: Impact | None = None
    two_price: bool = False
    deviation_losses: tuple[float, float] = (0.0, 0.0)
    """What two prices are expected to cost a MWh of surplus, and of deficit, beyond ``prices``."""

    @cached_property
    def operating_cost(self) -> float:
        plants = self.site.renewable
        rating_mw = sum(plant.power_mw for plant in plants)
        return sum(plant.operating_cost * plant.power_mw / rating_mw for plant in plants)

    def metered_mw(self, net_mw: Any) -> Any:
        efficiency = self.site.connection.line_efficiency
        return net_mw if efficiency == 1 else np.minimum(net_mw * efficiency, net_mw / efficiency)

    def net_mw(self, metered_mw: Any) -> Any:
        """The reverse of ``metered_mw``."""
        efficiency = self.site.connection.line_efficiency
        return np.maximum(metered_mw * efficiency, metered_mw / efficiency)

    def net_range_mw(self, periods: Periods) -> tuple[Any, Any]:
        """What the connection allows. An idle storage is always within it."""
        limits_mw = self.site.connection.site_range_mw
        low_mw, high_mw = (mw if math.isinf(mw) else mw * periods.line_part for mw in limits_mw)
        return (
            np.minimum(
                low_mw + periods.down_mw + periods.called_mw, periods.plant_mw - periods.load_mw
            ),
            np.maximum(high_mw - periods.up_mw + periods.called_mw, -periods.load_mw),
        )

    def plant_range_mw(self, periods: Periods, storage_mw: Floats) -> tuple[Floats, Floats]:
        """The least and most that the plants may make. If the least is more, nothing will do."""
        low_mw, high_mw = self.net_range_mw(periods)
        rest_mw = storage_mw - periods.load_mw
        return np.maximum(low_mw - rest_mw, 0), np.minimum(high_mw - rest_mw, periods.plant_mw)

    def side_income(self, periods: Periods, plant_mw: Floats, net_mw: Floats) -> Floats:
        """The tax credit, less the plants' operating cost and the fees, per hour."""
        income: Floats = -self.operating_cost * plant_mw
        if self.site.fee:
            income = income - periods.fees.cost(self.metered_mw(net_mw))
        if credit := self.site.tax_credit:
            sold_mw = np.maximum(net_mw, 0)
            credited_mw = np.minimum(sold_mw, plant_mw) if credit.policy == 1 else sold_mw
            income = income + credit.per_mwh * credited_mw
        return income

    def earnings(self, periods: Periods, storage_mw: Floats, plant_mw: Floats) -> Floats:
        """Money per hour, before the storage's own costs."""
        net_mw = storage_mw + plant_mw - periods.load_mw
        sold_mw = self.metered_mw(net_mw) - periods.awarded_mw
        prices = self.impact.price(periods.prices, sold_mw) if self.impact else periods.prices
        revenue: Floats = prices * sold_mw
        if self.two_price:
            surplus_loss, deficit_loss = self.deviation_losses
            revenue = np.minimum(revenue, periods.award_prices * sold_mw)
            revenue -= np.maximum(surplus_loss * sold_mw, -deficit_loss * sold_mw)
        return revenue + self.side_income(periods, plant_mw, net_mw)

    def best(self, periods: Periods, storage_mw: Floats) -> tuple[Floats, Floats]:
        """The earnings with the best curtailment, -inf if none will do, and the plants' output."""
        least_mw, plant_mw = self.plant_range_mw(periods, storage_mw)
        is_possible = least_mw <= plant_mw + TOLERANCE_MW
        earnings = self.earnings(periods, storage_mw, plant_mw)
        for other_mw in self.curtailments_mw(periods, storage_mw, least_mw, plant_mw):
            other = self.earnings(periods, storage_mw, other_mw)
            plant_mw = np.where(other > earnings + 1e-9, other_mw, plant_mw)
            earnings = np.maximum(other, earnings)
        return np.where(is_possible, earnings, -np.inf), plant_mw

    def curtailments_mw(
        self, periods: Periods, storage_mw: Floats, least_mw: Floats, most_mw: Floats
    ) -> list[Floats]:
        """Each output below ``most_mw`` that could be best: a limit, a kink or a smooth peak."""
        if not self.site.renewable:
            return []
        rest_mw = storage_mw - periods.load_mw
        nets_mw = self._kinks_mw(periods) + self._peaks_mw(periods)
        wanted_mw = [least_mw, *(np.maximum(net_mw - rest_mw, least_mw) for net_mw in nets_mw)]
        return [np.minimum(mw, most_mw) for mw in wanted_mw]

    def storage_kinks_mw(self, periods: Periods) -> list[Any]:
        """The storage outputs at which the best earnings may have a corner."""
        connection = self.site.connection.site_range_mw
        limits_mw = zip(self.net_range_mw(periods), connection, strict=True)
        nets_mw = self._kinks_mw(periods) + [mw for mw, limit in limits_mw if np.isfinite(limit)]
        made_mw = (periods.plant_mw, 0.0) if self.site.renewable else (0.0,)
        return [net_mw + periods.load_mw - mw for net_mw in nets_mw for mw in made_mw]

    def _kinks_mw(self, periods: Periods) -> list[Any]:
        """The site's net outputs at which a MW changes its worth."""
        kinks_mw: list[Any] = []
        if self.site.tax_credit or self.site.fee or self.site.connection.line_efficiency < 1:
            kinks_mw.append(0.0)
        if self.two_price:
            kinks_mw.append(self.net_mw(periods.awarded_mw))
        if self.impact:
            sold_mw = np.moveaxis(self.impact.pieces(np.asarray(periods.prices))[2], -1, 0)
            kinks_mw += [self.net_mw(mw + periods.awarded_mw) for mw in sold_mw]
        return kinks_mw

    def _peaks_mw(self, periods: Periods) -> list[Any]:
        """The net outputs at which, on some line of the demand curve, a MW earns its cost."""
        if not self.impact:
            return []
        efficiency, credit = self.site.connection.line_efficiency, self.site.tax_credit
        export_cost = (self.operating_cost - (credit.per_mwh if credit else 0)) / efficiency
        intercepts, slopes, _ = self.impact.pieces(np.asarray(periods.prices))
        slopes = np.maximum(slopes, 1e-12)
        costs: list[Any] = sorted({export_cost, self.operating_cost * efficiency})
        if self.site.fee:
            on_import, on_export = (np.asarray(fee)[..., None] for fee in periods.fees)
            costs = [export_cost + on_export, self.operating_cost * efficiency - on_import]
        peaks = [(intercepts - cost) / (2 * slopes) for cost in costs]
        if self.two_price:
            peaks.append((intercepts - np.asarray(periods.award_prices)[..., None]) / slopes)
        return [
            self.net_mw(mw + periods.awarded_mw)
            for peak in peaks
            for mw in np.moveaxis(peak, -1, 0)
        ]
