"""How long ``voltbid --help`` and ``voltbid demo`` take."""

import statistics
import tempfile

from measure import VOLTBID, measure

if __name__ == "__main__":
    print(f"--help: {statistics.median(measure(VOLTBID, '--help').wall_s for _ in range(9)):.2f} s")
    with tempfile.TemporaryDirectory() as out:
        print(f"demo: {measure(VOLTBID, 'demo', '--out', out)}")
