"""Live sites whose deliveries go to the shipped mocks, on loopback."""

import os
from contextlib import contextmanager
from datetime import date, timedelta
from types import SimpleNamespace

from daemon_walk import STRATEGY
from voltbid import Desk
from voltbid.daemon.rehearsal import rehearsal
from voltbid.delivery.opening import open_deliveries
from voltbid.plugins.registry import Registry

DAY = date(2026, 3, 7)
OFFERS = {
    "day-ahead": [("energy", [3], 500, -4), ("energy", [18, 19], -5, 2)],
    "fcr": [("fcr", [0, 12], 0.5, 1)],
    "afrr": [("afrr_up", [16], 0.5, 1), ("afrr_down", [4], 9000, 1)],
    "ida1": [("energy", [4], 500, -1)],
}
TEXAN = {
    "day-ahead": [
        *OFFERS["day-ahead"],
        ("rrs", [20, 21], 0.1, 3),
        ("regulation_down", [9], 0.1, 2),
    ],
    "real-time": [("energy", range(24), 60, 1)],
}


def write_strategy(site, offers=None, scale=1):
    offers = offers or (TEXAN if '"ercot"' in site.read_text() else OFFERS)
    site.with_name("own.py").write_text(STRATEGY.format(offers=offers, scale=scale))


@contextmanager
def staged(market, folder, day=DAY):
    """The mocks' clock is ``now``, which starts 20 minutes before the day's first gate."""
    stage = SimpleNamespace(now=0, day=day)
    days = day - timedelta(9), day + timedelta(3)
    with rehearsal(market, folder, *days, lambda: stage.now) as (stage.site, stage.mocks):
        text = stage.site.read_text().replace(f'"Synthetic {market}"', '"site"')
        text = text.replace("initial_soc = 0.0", "initial_soc = 0.5")
        stage.site.write_text(f'{text}\n[strategy]\nname = "own"\nfile = "own.py"\n')
        write_strategy(stage.site)
        stage.market = Desk.open(stage.site).market
        stage.now = stage.market.clock.first_gate(day).at - 1200
        stage.mock, stage.requests = [*stage.mocks.values()][-1], []
        for mock in stage.mocks.values():
            mock.mishap = stage.requests.append
        stage.deliveries = lambda: open_deliveries(stage.market, Registry(), lambda: stage.now)
        stage.secrets = [os.environ[name] for m in stage.mocks.values() for name in m.environment]
        yield stage


def is_change(request):
    words = (b">create<", b">cancel<", b"curvePoints", b'"ops"')
    return request.method == "PATCH" or any(word in request.body for word in words)


def in_turn(*mishaps):
    """For ``mock.mishap``: one for each request that changes something, and then none."""
    left = list(mishaps)
    return lambda request: left.pop(0) if left and is_change(request) else None
