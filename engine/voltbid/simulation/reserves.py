"""What reserve awards do to a storage in real time."""

from collections.abc import Sequence
from typing import NamedTuple

from voltbid.data.history import History
from voltbid.errors import InputError
from voltbid.market.rules import MarketRules
from voltbid.settings import suggest
from voltbid.simulation.physics import retained_mwh
from voltbid.site.model import Site
from voltbid.site.storage import Storage


class Obligation(NamedTuple):
    """One reserve award in one interval."""

    is_up: bool
    mw: float
    hold_hours: float
    price: float
    deployment: float


class ReserveOutcome(NamedTuple):
    deployed_mw: float = 0.0
    """Net, positive to the grid."""
    revenue: float = 0.0
    penalty: float = 0.0
    """Payment returned for reserve that was not held, and the fine on top."""


def hold_back(
    storage: Storage, soc_mwh: float, wanted_mw: float, held: Sequence[Obligation], hours: float
) -> float:
    """Limit an energy trade so that it leaves the power and the charge that reserves need.

    Holding back never forces a trade: a strategy that wants to restore its charge must bid for it.
    """
    soc_mwh = retained_mwh(storage, soc_mwh, hours)
    up_mw, up_mwh = _totals(held, is_up=True)
    down_mw, down_mwh = _totals(held, is_up=False)
    spare_mwh = (soc_mwh - storage.min_soc_mwh) * storage.discharge_efficiency - up_mwh
    room_mwh = (storage.max_soc_mwh - soc_mwh) / storage.charge_efficiency - down_mwh
    high_mw = max(min(storage.max_discharge_mw - up_mw, spare_mwh / hours), 0.0)
    low_mw = -max(min(storage.max_charge_mw - down_mw, room_mwh / hours), 0.0)
    return min(max(wanted_mw, low_mw), high_mw)


def serve(
    storage: Storage,
    soc_mwh: float,
    energy_mw: float,
    held: Sequence[Obligation],
    hours: float,
    discharge_left_mwh: float,
    headroom_mw: tuple[float, float],
    penalty_multiple: float,
) -> ReserveOutcome:
    """Deploy and pay each award in so far as the storage, running at ``energy_mw``, can back it.

    ``headroom_mw`` is how much further down and up the connection lets this storage move.
    """
    available_mwh = (soc_mwh - storage.min_soc_mwh) * storage.discharge_efficiency
    capacity = {
        True: (
            min(storage.max_discharge_mw - energy_mw, headroom_mw[1]),
            min(available_mwh, discharge_left_mwh),
        ),
        False: (
            min(storage.max_charge_mw + energy_mw, headroom_mw[0]),
            (storage.max_soc_mwh - soc_mwh) / storage.charge_efficiency,
        ),
    }
    deployed_mw = revenue = penalty = 0.0
    for award in held:
        backed = min(map(_share_covered, capacity[award.is_up], _totals(held, award.is_up)))
        payment = award.mw * award.price * hours
        deployed_mw += (1 if award.is_up else -1) * award.mw * award.deployment * backed
        revenue += payment
        penalty += (1 - backed) * max(payment, 0.0) * (1 + penalty_multiple)
    return ReserveOutcome(deployed_mw, revenue, penalty)


def check_reserve_names(site: Site, rules: MarketRules, history: History) -> None:
    products = [product.name for product in rules.reserve_products]
    named = dict.fromkeys(site.reserves.deployment, f"{site.path} [reserves] deployment")
    for name in history.names("reserve:") + history.names("deployment:"):
        named[name.partition(":")[2]] = history[name].origin
    for name, place in named.items():
        if name not in products:
            raise InputError(
                f"{place}: market {site.market.name!r} has no reserve product {name!r}. "
                f"{suggest(name, products)} To add one, set reserve_products under [market]."
            )


def _totals(held: Sequence[Obligation], is_up: bool) -> tuple[float, float]:
    awards = [award for award in held if award.is_up == is_up]
    return sum(a.mw for a in awards), sum(a.mw * a.hold_hours for a in awards)


def _share_covered(available: float, needed: float) -> float:
    return 1.0 if available >= needed - 1e-6 or needed == 0 else max(available, 0.0) / needed
