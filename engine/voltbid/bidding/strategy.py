"""The class a strategy plugin extends."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from voltbid.arrays import Floats
from voltbid.bidding.forecast import Forecaster
from voltbid.data.history import History
from voltbid.exchange.market import Market
from voltbid.market.bands import PriceBands
from voltbid.market.bids import Bid
from voltbid.market.stages import DAY_AHEAD
from voltbid.settings import Settings

if TYPE_CHECKING:
    from voltbid.bidding.context import Context


class Strategy:
    """Turns what is known at a gate into bids.

    Bids may depend only on the context, the site and the options. Keep decisions in
    ``context.memory``; attributes are for caches, since a restart loses them. Raise ``InputError``
    from ``__init__`` if the site does not suit the strategy.

    Args:
        market: The site's market. The strategy keeps it as ``market``, and its site as ``site``.
        options: The ``[strategy]`` table, as an instance of ``Options``.
    """

    Options: ClassVar[type[Settings]] = Settings
    """A subclass of ``Settings`` whose fields are this strategy's keys in ``[strategy]``."""
    default_forecaster: ClassVar[str] = "arima-copula"
    """The name of the forecaster that is used unless the site or the command names another."""

    def __init__(self, market: Market, options: Any) -> None:
        self.market = market
        self.site = market.site
        self.options = options

    @property
    def trades_in_real_time(self) -> bool:
        """Whether it leaves its awards where that pays. By default, if it has a ``real_time``."""
        return type(self).real_time is not Strategy.real_time

    def forecaster_of(self, target: str) -> Forecaster | None:
        """A forecaster of its own that it bids by, for ``forecast`` and ``outlook`` to show."""
        return None

    def fit_ahead(self, history: History) -> None:
        """Fill slow caches from what is known now, so that no gate waits for them.

        The daemon calls it between gates. It must change no bid.
        """

    def bid(self, context: Context) -> Iterable[Bid]:
        """The bids for any gate. Extend it for further auctions.

        It calls ``day_ahead`` or ``real_time`` for those two stages, and offers nothing elsewhere.
        """
        if context.gate.is_real_time:
            return self.real_time(context)
        return self.day_ahead(context) if context.gate.stage == DAY_AHEAD else ()

    def day_ahead(self, context: Context) -> Iterable[Bid]:
        """Energy and reserve bids for a whole day. What has no bid takes no position."""
        return ()

    def expected_dispatch(self, context: Context) -> Mapping[str, Floats]:
        """By storage, the MW that it expects to run at in each interval of a day-ahead gate.

        The operating plan and the standing offers keep as near to this as the awards allow. A
        storage that is left out delivers its awards and, if the strategy ``trades_in_real_time``,
        also makes whatever trades pay at the expected prices.
        """
        return {}

    def price_bands(self, context: Context) -> Mapping[tuple[str, str], PriceBands]:
        """In a market with price bands, the prices to fix for a day, by resource and product.

        The engine adds its own, and thins or fills each side to the market's count. More prices
        than that are a sample of where the day's curves will step. It then places the bands from
        these and recent prices, or from recent prices alone for a side that is left out.
        """
        return {}

    def real_time(self, context: Context) -> Iterable[Bid]:
        """Energy bids for one period, and reserve offers on a day that the market co-optimises.

        With no bid, a storage delivers its award and a plant sells what it makes at a profit.
        With no reserve offer, a storage offers its reserve awards at any price.
        """
        return ()
