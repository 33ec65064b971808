from contextlib import closing

import pytest

from support import registry_with
from voltbid import InputError
from voltbid.daemon.monitoring.alerting import Alerter
from voltbid.daemon.state.database import open_for_daemon
from voltbid.daemon.state.site_records import SiteRecords
from voltbid.daemon.state.store import Store
from voltbid.delivery.channel import AlertChannel
from voltbid.delivery.opening import open_channels
from voltbid.plugins.registry import Registry
from voltbid.site.file import read_site


def test_an_alert_reaches_every_channel_once_despite_failures_and_restarts(
    make_site, webhook, tmp_path, monkeypatch, caplog
):
    seen = []
    plugin = type("Listed", (AlertChannel,), {"send": lambda self, alert: seen.append(alert)})
    monkeypatch.setenv("HOOK", webhook.url)
    webhook.codes += [500, 302]
    alerts = [{"name": "webhook", "url_env": "HOOK"}, {"name": "listed"}]
    site = read_site(make_site({}, daemon={"alerts": alerts}))
    channels = open_channels(site, registry_with(alert_channels={"listed": plugin}))
    with closing(Store(open_for_daemon(tmp_path))) as store:
        for is_last_run in (False, True):
            alerter = Alerter(SiteRecords(store, "site"), channels, lambda: 60)
            alerter.report("old-soc", "BESS1", "It is old.")
            alerter.report("old-soc", "BESS1", "It is older.")
            if is_last_run:
                alerter.clear("old-soc", "BESS1")
            alerter.close(until=1e9)
    assert [alert.is_cleared for alert in seen] == [False, True]
    assert len(webhook.received) == 2
    assert webhook.received[0] == {
        "site": "site",
        "kind": "old-soc",
        "subject": "BESS1",
        "text": "site: old-soc raised. It is old.",
        "at": "1970-01-01T00:01:00Z",
        "is_cleared": False,
    }
    assert "secret" not in str([vars(record) for record in caplog.records])


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        ({"name": "webhok"}, "Did you mean 'webhook'"),
        ({"name": "webhook"}, "either url or url_env"),
        ({"name": "webhook", "url": "hooks/alerts"}, "starts with https://"),
        ({"name": "webhook", "url_env": "VOLTBID_UNSET"}, "variable VOLTBID_UNSET"),
    ],
)
def test_a_channel_that_could_never_deliver_is_refused(make_site, channel, message):
    with pytest.raises(InputError, match=message):
        open_channels(read_site(make_site({}, daemon={"alerts": [channel]})), Registry())
