"""Plants and loads in a market with several auctions. They have the first claim on the line."""

from collections.abc import Iterator, Sequence

import numpy as np

from voltbid import Availability, Bid, Context, Curve, Floats, Intervals, Market, Storage, round_mw
from voltbid_strategies.shared.colocated.expected_output import (
    expected_mw,
    note_missing_forecasts,
    within_outages,
)
from voltbid_strategies.shared.scheduling.holdings import Holdings
from voltbid_strategies.shared.scheduling.resampling import resampled


def beside_plants(
    context: Context, market: Market, storage: Storage, intervals: Intervals
) -> Availability:
    """A storage's availability, within its share of the line that plants and loads leave."""
    history, site = context.history, market.site
    available = history.availability(storage, intervals)
    if not (market.rules.auctions and (site.renewable or site.load)):
        return available
    day, awards = market.clock.day_ahead_intervals(context.day), context.awards()
    output_mw = within_outages(history, site, day, expected_mw(history, site, context.day))
    if market.clock.follows_energy(context.gate.stage):
        output_mw |= {plant.name: awards.mw_of(plant.name) for plant in site.renewable}
    power_mw = {each.name: each.max_discharge_mw for each in site.storage}
    share, line = power_mw[storage.name] / sum(power_mw.values()), site.connection
    left_mw = []
    for limit_mw, users in ((line.max_import_mw, site.load), (line.max_export_mw, site.renewable)):
        used_mw = sum((output_mw[each.name] for each in users), np.zeros(day.size))
        left_mw.append(share * (limit_mw - resampled(used_mw, day, intervals)).clip(0))
    return available.within(*left_mw)


def expected_output_bids(
    context: Context, market: Market, storage_bids: Sequence[Bid]
) -> Iterator[Bid]:
    """Each one's expected MW, so that no imbalance is planned, as far as the line has room."""
    site, history, intervals = market.site, context.history, context.intervals
    if not (market.rules.auctions and (site.renewable or site.load)):
        return
    note_missing_forecasts(context, site)
    output_mw = within_outages(history, site, intervals, expected_mw(history, site, context.day))
    export_mw, import_mw = (
        np.full(intervals.size, float(mw))
        for mw in (site.connection.max_export_mw, site.connection.max_import_mw)
    )
    for storage in site.storage:
        held = Holdings.of(context, market, storage, intervals)
        backing = held.backing(storage)
        export_mw -= backing.up_mw + held.energy_mw.clip(0)
        import_mw -= backing.down_mw - held.energy_mw.clip(max=0)
    for bid in storage_bids:
        export_mw[intervals.span(bid.start, bid.end)] -= max(bid.curve.mw[-1], 0.0)
        import_mw[intervals.span(bid.start, bid.end)] += min(bid.curve.mw[0], 0.0)
    spans = [intervals.span(*period) for period in context.periods]

    def taken_mw(name: str, free_mw: Floats) -> Iterator[float]:
        for span in spans:
            mw = max(min(output_mw[name][span].mean(), free_mw[span].min()), 0.0)
            free_mw[span] -= (mw := round_mw(mw, market.rules.mw_decimals))
            yield mw

    credit, fees = site.tax_credit.per_mwh if site.tax_credit else 0.0, context.fees()
    for plant in site.renewable:
        cost = (plant.operating_cost - credit) / site.connection.line_efficiency
        curves = [
            Curve.from_blocks(sell=[(cost + float(np.mean(fees.at(span).on_export)), mw)])
            for span, mw in zip(spans, taken_mw(plant.name, export_mw), strict=True)
        ]
        yield from context.bids(plant.name, curves)
    for load in site.load:
        yield from context.bids(load.name, [-mw for mw in taken_mw(load.name, import_mw)])
