"""Kill a replay with SIGKILL at random moments, and compare its end with an undisturbed one."""

import random
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

from measure import VOLTBID, measure, site_file

PERIOD, GATES = "2024-10-31..2024-11-06", 7 * 96
OPTIONS = ("--set", "strategy.name=schedule", "--set", "strategy.real_time=trade")
OPTIONS += ("--set", "forecast.name=recent-days")
RECORD = (
    "SELECT stage, period_start, status, strategy, known, forecasts, bids, files FROM cycles",
    *(f"SELECT * FROM {table}" for table in ("positions", "awards", "ledger", "settlements")),
)


def command(out: Path) -> list[str]:
    site = site_file("ercot-houston")
    return [*map(str, (VOLTBID, "daemon", site, "--out", out, "--replay", PERIOD)), *OPTIONS]


def files_in(out: Path) -> dict[Path, bytes]:
    paths = (out / "ercot-houston").rglob("*")
    return {path.relative_to(out): path.read_bytes() for path in paths if path.is_file()}


def record_in(out: Path) -> list[list[tuple[object, ...]]]:
    with closing(sqlite3.connect(out / "voltbid.db")) as database:
        return [sorted(database.execute(sql)) for sql in ("PRAGMA integrity_check", *RECORD)]


def kill_once(out: Path, draw: random.Random, gates: int) -> None:
    """Mostly a random time after ``gates`` more are met, and sometimes while it starts up."""

    def met() -> int:
        return len(list(out.glob("*/*/real-time/*")))

    is_early, target = draw.random() < 0.2, met() + gates
    with subprocess.Popen(command(out), stdout=subprocess.DEVNULL) as process:
        while not is_early and met() < target and process.poll() is None:
            time.sleep(0.005)
        time.sleep(draw.uniform(0, 3 if is_early else 0.02))
        process.kill()
    if process.returncode != -9:
        sys.exit(f"The replay ended before it could be killed, with code {process.returncode}.")


if __name__ == "__main__":
    kills, draw = int(sys.argv[1]) if sys.argv[1:] else 50, random.Random(0)
    with tempfile.TemporaryDirectory() as scratch:
        whole, killed = Path(scratch, "whole"), Path(scratch, "killed")
        measure(*command(whole))
        expected, stamps, wrong = files_in(whole), {}, set()
        for _ in range(kills):
            kill_once(killed, draw, draw.randint(1, max(GATES // kills, 1) + 4))
            for name, content in files_in(killed).items():
                stamp = (killed / name).stat().st_mtime_ns if "ledger" not in name.name else 0
                is_doubled = "plan" not in name.parts and stamps.setdefault(name, stamp) != stamp
                if is_doubled or content != expected.get(name):
                    wrong.add(name)
        reached = len(files_in(killed))
        measure(*command(killed))
        same_files, same_record = (
            files_in(killed) == expected,
            record_in(killed) == record_in(whole),
        )
        print(
            f"{kills} kills over the first {reached} of {len(expected)} files. Partial, wrong or "
            f"rewritten: {len(wrong)}. Identical files: {same_files}. Identical records: "
            f"{same_record}. Integrity: {record_in(killed)[0][0][0]}."
        )
        sys.exit(bool(wrong) or not (same_files and same_record))
