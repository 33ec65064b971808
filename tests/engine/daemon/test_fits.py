"""Training is done between gates, once for the sites that can share it, and outlasts a restart."""

from datetime import date

from daemon_support import at
from support import BATTERY, market_until, write_site
from voltbid import Desk, Memo
from voltbid.bidding.position import Position
from voltbid_strategies.optimiser.learning import network
from voltbid_strategies.optimiser.learning.network import Network


def test_a_network_is_trained_ahead_once_and_read_back_from_disk(tmp_path, monkeypatch):
    monkeypatch.setenv("VOLTBID_CACHE", str(tmp_path / "cache"))
    files, trained, train = market_until(date(2024, 3, 12), days=200), [], Network.fit
    files["real-time"] = files["real-time"].resample("h").mean()
    monkeypatch.setattr(Network, "fit", lambda *given: trained.append(1) or train(*given))

    def start_and_bid(power_mw):
        """As a new worker does. Gives the bids, and the trainings before and after the gate."""
        monkeypatch.setattr(network, "_NETWORKS", Memo(maxsize=1))
        storage = BATTERY | {"power_mw": power_mw, "energy_mwh": 2 * power_mw}
        market = {"name": "ercot", "real_time_minutes": 60}
        desk = Desk.open(write_site(tmp_path, files, market=market, storage=[storage]))
        bidder, gate = desk.bidder("stacked"), desk.market.clock.next_real_time_gate(at("17:30"))
        bidder.strategy.fit_ahead(desk.history.as_of(at("17:30")))
        before, position = len(trained), Position.opening(desk.site, gate.intervals.start)
        return bidder.cycle(gate, desk.history, position).bids, before, len(trained)

    first = start_and_bid(50)
    assert first[1:] == (1, 1)
    assert start_and_bid(50) == first
    assert start_and_bid(20)[1:] == (1, 1)
