"""The class a market plugin extends."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from voltbid.arrays import Floats
from voltbid.data.assembly import Entry
from voltbid.data.history import History
from voltbid.data.series import Series
from voltbid.exchange.award_files import read_award_rows
from voltbid.exchange.award_rows import AwardRow, collect_awards
from voltbid.exchange.clearing import Exchange
from voltbid.exchange.day_tables import files_at
from voltbid.exchange.operating_plan import OperatingPlan
from voltbid.market.awards import Awards
from voltbid.market.bands import DayBands
from voltbid.market.bids import Bid, bids_json
from voltbid.market.clock import Gate, MarketClock
from voltbid.market.curve import Curve
from voltbid.market.fitting import CurveLimits, fit_curve, round_mw
from voltbid.market.offers import reserves_are_financial
from voltbid.market.rules import MarketRules
from voltbid.market.stages import DAY_AHEAD, ENERGY, LINKED, RealTime, Stage
from voltbid.physics.availability import Availability
from voltbid.physics.headroom import qualified_mw
from voltbid.site.model import Site
from voltbid.site.storage import Storage
from voltbid.site.terms import STRESS_LOSS_PER_MW
from voltbid.tables.document import read_table
from voltbid.tables.table import Table

if TYPE_CHECKING:
    import pandas as pd


class BandedBids(NamedTuple):
    """A gate's bids in a market with price bands, and what a rebid must say of them."""

    gate: Gate
    """The daily gate, or a real-time one."""
    bids: Sequence[Bid]
    """The validated bids for its periods."""
    later: Sequence[Bid]
    """The same curves in the day's later periods, for as long as the charge is sure to last."""
    bands: DayBands
    """The day's ``PriceBands``, by resource and product."""
    soc_mwh: Mapping[str, float]
    """By storage, the charge that the bids start from."""
    history: History
    """What was known when they were made."""
    notes: Sequence[str]
    """What the engine recorded about them, such as a trader's override."""
    held: Mapping[str, bytes]
    """The last of this market's files that it is sure to hold for the day. Without any, it must be
    sent the bids whole.
    """


class Market:
    """A market's rules and file formats. Setting ``defaults`` alone makes a working market.

    Args:
        site: The site that bids in this market.
        options: The ``[market]`` table laid over ``defaults``, as an instance of ``Options``.
    """

    Options: ClassVar[type[MarketRules]] = MarketRules
    """Subclass ``MarketRules`` to give the ``[market]`` table further keys."""
    defaults: ClassVar[Mapping[str, Any]] = {}
    """This market's rules, where they differ from those of ``Options``."""
    intervals_follow_data: ClassVar[bool] = False
    """Take the intervals that the site does not set from its price files."""
    site_keys: ClassVar[str] = ""
    """Lines for the ``[market]`` table of the site file that ``init`` writes."""

    def __init__(self, site: Site, options: Any) -> None:
        # Strategies see this site. They learn of outages from History, as each is announced.
        self.site = site.model_copy(update={"outage": ()}) if site.outage else site
        """The site, without its outages, so that a strategy cannot foresee a forced one."""
        data, makes_its_own = site.data, type(self).own_series is not Market.own_series
        if data.real_time_prices and not (data.day_ahead_prices or makes_its_own):
            options = options.without_day_ahead_energy()
        self.rules: MarketRules = options
        """The market's rules, with the site's overrides."""
        self.clock = MarketClock(options)
        """The market's days, intervals and gates."""
        self.products = {product.name: product for product in self.rules.reserve_products}
        """The market's reserve products, by name."""
        self._limits: dict[tuple[str, date, str], CurveLimits] = {}

    def limits(self, gate: Gate, product: str = ENERGY) -> CurveLimits:
        """The points, prices and precision that a curve may have at this gate."""
        real_time = self.rules.real_time_on(gate.day)
        if (limits := self._limits.get(key := (gate.stage, real_time.first_day, product))) is None:
            stage = self.clock.auctions.get(gate.stage, real_time)
            limits = self._limits[key] = self._limits_of(stage, product.removeprefix(LINKED))
        return limits

    def reserves_are_financial(self, day: date) -> bool:
        """Whether the day's reserve awards are bought back in real time, instead of being held.

        That takes a real-time stage that sells reserves, and a site with their prices.
        """
        return reserves_are_financial(self.site, self.rules, day)

    def deployment(self, product: str) -> float:
        """The share of a reserve award that the site, or else the market, takes to be called."""
        return self.site.reserves.deployment.get(product, self.products[product].deployment)

    def qualified_mw(
        self, storage: Storage, product: str, day: date, available: Availability | None = None
    ) -> float:
        """The most of a reserve that a storage may offer, rounded down to the market's precision.

        Args:
            storage: One of the site's storages.
            product: The name of the reserve.
            day: The market day of delivery.
            available: What an outage leaves of it in one interval. By default, the nameplate.
        """
        mw = qualified_mw(self.site, storage, self.products[product], day, available)
        return round_mw(mw, self.rules.mw_decimals)

    def fit(self, curve: Curve, gate: Gate, product: str = ENERGY) -> Curve:
        """The curve as this market's file would hold it."""
        return fit_curve(curve, self.limits(gate, product))

    def fit_bids(self, bids: Iterable[Bid], gate: Gate) -> list[Bid]:
        """``fit`` for all of a gate's bids. Extend it where curves share a limit."""
        return [Bid(*bid[:4], self.fit(bid.curve, gate, bid.sells)) for bid in bids]

    def objection(self, bid: Bid, gate: Gate) -> str | None:
        """Why a fitted bid breaks a rule of this market beyond its ``limits``, if it does."""
        return None

    def bid_files(self, gate: Gate, bids: Sequence[Bid]) -> Mapping[str, bytes]:
        """This market's own files for validated bids, by file name. ``bids.csv`` joins them."""
        return {"bids.json": bids_json(gate, bids)}

    def band_files(self, banded: BandedBids) -> Mapping[str, bytes]:
        """In place of ``bid_files``, at a gate whose bids are in the day's price bands."""
        return self.bid_files(banded.gate, banded.bids)

    def cancel_files(
        self, gate: Gate, dropped: Sequence[Bid], bids: Sequence[Bid]
    ) -> Mapping[str, bytes]:
        """Further files for a revision, where a bid of 0 MW cannot replace an earlier offer.

        Args:
            gate: The gate that is bid again.
            dropped: The offers that may stand, and that the revision no longer makes.
            bids: The revision, which has a bid of 0 MW in the place of each.
        """
        return {}

    def carries(self, name: str, bid: Bid) -> bool:
        """Whether this market's file of that ``name`` may hold ``bid``, or cancel what it drops."""
        return True

    def caveats(self, gate: Gate) -> Sequence[str]:
        """What a user must know before submitting this gate's ``bid_files``."""
        return ()

    def plan_files(self, plan: OperatingPlan) -> Mapping[str, bytes]:
        """This market's files for an operating plan, by file name."""
        return {}

    def read_awards(self, path: Path, day: date) -> Awards:
        """The site's awards for ``day`` from a results file or a folder of them, checked."""
        rows = [row for file in files_at(path) for row in self.award_rows(file, day)]
        return collect_awards(rows, day, self.site, self.clock, self.products)

    def award_rows(self, path: Path, day: date) -> Iterable[AwardRow]:
        """What a results file states. Extend it to read this market's own format too."""
        return read_award_rows(path, self.clock.day_ahead_intervals(day), self.site.market.name)

    def read_table(self, path: Path) -> Table:
        """A file of forecasts or of a real day's output. Extend it for the market's reports."""
        return read_table(path)

    def own_data(self) -> Iterable[Entry]:
        """Data entries that this market's own options name."""
        return ()

    @property
    def has_real_time_prices(self) -> bool:
        """Override it in a market that makes its own."""
        return self.site.data.real_time_prices is not None

    @property
    def trades_in_real_time(self) -> bool:
        """Whether a storage can answer the real-time price, and is paid it for doing so."""
        rules = self.rules
        return rules.real_time_curves and rules.imbalance == "single" and self.has_real_time_prices

    @property
    def max_stress_loss(self) -> float:
        """The site's limit on what a spike may cost, or the default. It is infinite for none."""
        site, stated = self.site, self.site.limits.max_stress_loss
        rating_mw = site.storage_rating_mw + sum(plant.power_mw for plant in site.renewable)
        return STRESS_LOSS_PER_MW * rating_mw if stated is None else stated

    @property
    def has_day_ahead_prices(self) -> bool:
        """Whether the site trades energy in a day-ahead auction, whose prices ``History`` has."""
        auction = self.clock.auctions.get(DAY_AHEAD)
        return auction is not None and ENERGY in auction.products

    def own_series(self, read: Mapping[str, Series]) -> Mapping[str, Series]:
        """History that the market supplies itself, or derives from what was ``read``."""
        return {}

    def checked_series(
        self, series: Mapping[str, Series], warn: Callable[[str], None]
    ) -> dict[str, Series]:
        """All the site's series, as ``History`` will hold them. Extend it to check or rename."""
        return dict(series)

    @classmethod
    def synthetic_prices(cls, hourly: "pd.Series[float]") -> Mapping[str, "pd.DataFrame"]:
        """Tables by ``[data]`` key for ``init --synthetic``, made from ``hourly`` invented prices.

        With none, the site gets day-ahead and real-time prices.
        """
        return {}

    def set_point_charge(self, day: date) -> Callable[[Floats, Floats, Floats], Floats] | None:
        """What a storage pays per hour on ``day`` for straying from its set point, if anything.

        The result takes arrays by settlement period: the output, the price and the set point.
        """
        return None

    def exchange(self, history: History) -> Exchange:
        """What clears bids in a simulation."""
        return Exchange(self.site, self.rules, history)

    def _limits_of(self, stage: Stage, product: str) -> CurveLimits:
        rules = self.rules
        limits = CurveLimits(
            rules.curve_points,
            rules.price_floor if stage.price_floor is None else stage.price_floor,
            rules.price_cap if stage.price_cap is None else stage.price_cap,
            rules.price_decimals,
            rules.mw_decimals if stage.mw_decimals is None else stage.mw_decimals,
        )
        if product != ENERGY:
            reserve = self.products[product]
            limits = limits._replace(points=reserve.curve_points, price_floor=reserve.price_floor)
        if isinstance(stage, RealTime) and stage.bands:
            # A step in every band of both sides.
            limits = limits._replace(points=4 * stage.bands.count)
        return limits
