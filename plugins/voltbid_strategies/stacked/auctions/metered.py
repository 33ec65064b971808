"""Day-ahead bids for a site's plants and loads, so that no imbalance is planned."""

from collections.abc import Iterator, Sequence

import numpy as np

from voltbid import Bid, Context, Curve, Market, round_mw
from voltbid_strategies.shared.colocated.expected_output import (
    expected_mw,
    note_missing_forecasts,
    within_outages,
)
from voltbid_strategies.shared.scheduling.holdings import Holdings


def expected_output_bids(
    context: Context, market: Market, storage_bids: Sequence[Bid]
) -> Iterator[Bid]:
    """Each one's expected MW, as far as the storages' trades and reserves leave it the line."""
    site, history, intervals = market.site, context.history, context.intervals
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

    def taken_mw(name: str, free_mw: np.ndarray) -> Iterator[float]:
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
