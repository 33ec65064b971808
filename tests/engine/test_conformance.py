"""Each conformance check fails on a strategy with the fault that it looks for."""

import pytest

from support import LONG_DAY, market_until, write_site

HEADER = """
import numpy as np, pandas as pd
from voltbid import Settings, Strategy

class Mine(Strategy):
    class Options(Settings):
        mw: float = 1

    calls = 0

    def day_ahead(self, context):
        self.calls += 1
        size = context.intervals.size
        return context.bids("BESS1", {})
"""


def check(cli, tmp_path, quantities):
    (tmp_path / "mine.py").write_text(HEADER.format(quantities))
    strategy = {"name": "mine", "file": "mine.py", "mw": 2}
    return cli("check", write_site(tmp_path, market_until(LONG_DAY, 9), strategy=strategy))


def test_a_sound_strategy_in_a_local_file_passes(cli, tmp_path):
    code, out, _ = check(cli, tmp_path, "[self.options.mw] * size")
    assert code == 0
    assert out.count("passed") == 4
    assert "the data holds no such day" in out


@pytest.mark.parametrize(
    ("quantities", "fault"),
    [
        ("[999] * size", "valid curves"),
        ("np.random.default_rng().random(size) * 50", "determinism"),
        ("[self.calls] * size", "determinism"),
        ("[1] * 24", "25-hour day"),
        ("context.history._series['day_ahead'].on(context.intervals).clip(-50, 50)", "look-ahead"),
        ("[pd.read_csv(self.site.data.day_ahead_prices.path).price.min()] * size", "look-ahead"),
    ],
)
def test_a_fault_is_found(cli, tmp_path, quantities, fault):
    code, _, err = check(cli, tmp_path, quantities)
    assert code == 1
    assert fault in err


def test_a_file_that_does_not_load_is_bad_input(cli, tmp_path):
    code, _, err = check(cli, tmp_path, "(")
    assert code == 2
    assert "mine.py failed to load (SyntaxError" in err
