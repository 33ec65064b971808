"""The baseline for ``stacked``: all of one reserve product, all day, at any price."""

from collections.abc import Iterator

from voltbid import Bid, Context, Settings, Storage, Strategy

_ROUNDING_MWH = 0.05


class SingleReserveOptions(Settings):
    product: str


class SingleReserve(Strategy):
    """Trades energy only to keep the charge that its award needs, deployment included."""

    Options = SingleReserveOptions
    default_forecaster = "recent-days"

    def day_ahead(self, context: Context) -> Iterator[Bid]:
        for storage in self.site.storage:
            offers = [self._offer(context, storage)[0]] * context.intervals.size
            yield from context.bids(storage.name, offers, self.options.product)

    def real_time(self, context: Context) -> Iterator[Bid]:
        product, hours = self.market.products[self.options.product], context.intervals.step_hours
        sign = 1 if product.direction == "up" else -1
        for storage in self.site.storage:
            awarded_mw = context.awards().mw_at(context.intervals.start, storage.name, product.name)
            excess_mwh = context.soc_mwh(storage) - self._offer(context, storage)[1]
            at_grid_mwh = min(
                excess_mwh * storage.discharge_efficiency, excess_mwh / storage.charge_efficiency
            )
            mw = at_grid_mwh / hours - sign * product.deployment * awarded_mw
            mw = min(max(mw, -storage.max_charge_mw), storage.max_discharge_mw)
            yield from context.bids(storage.name, [mw])

    def _offer(self, context: Context, storage: Storage) -> tuple[float, float]:
        """The most MW that the storage can back, and the charge to keep for it."""
        product = self.market.products[self.options.product]
        # An interval's deployment to spare.
        hours = product.hold_hours_on(context.day) + product.deployment * 0.25
        if product.direction == "up":
            mwh_per_mw = hours / storage.discharge_efficiency
            mw = min(storage.max_discharge_mw, storage.usable_mwh / mwh_per_mw)
            return mw, storage.min_soc_mwh + mw * mwh_per_mw + _ROUNDING_MWH
        mwh_per_mw = hours * storage.charge_efficiency
        mw = min(storage.max_charge_mw, storage.usable_mwh / mwh_per_mw)
        return mw, storage.max_soc_mwh - mw * mwh_per_mw - _ROUNDING_MWH
