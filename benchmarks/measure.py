"""What the benchmarks share: the real data and sites, timing a process, and keeping a figure."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

PROJECT = Path(__file__).parents[1]
OUT = PROJECT / "out" / "benchmarks"
PACKAGES = ("engine", "forecasting", "plugins", "adapters")
VOLTBID = Path(sys.executable).with_name("voltbid")
_KEYS = ("name", "power_mw", "energy_mwh", "charge_efficiency", "discharge_efficiency", "wear_cost")
UNLIKE_STORAGES = [
    dict(zip(_KEYS, values, strict=True)) | {"initial_soc": 0.5}
    for values in (("Fast", 50, 50, 0.95, 0.95, 15), ("Slow", 25, 150, 0.85, 0.85, 3))
]
# An installed package has its bytecode, so a checkout may keep its own.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


class Measurement(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mb: float
    """Of the largest process."""
    output: str


def data_folder() -> Path:
    folder = os.environ.get("VOLTBID_TEST_DATA")
    if not folder:
        sys.exit("Set VOLTBID_TEST_DATA to the folder of real data; see docs/development.md.")
    return Path(folder).resolve()


def site_file(name: str) -> Path:
    return data_folder().parent / "sites" / f"{name}.toml"


def measure(*command: object, folder: Path | None = None, env: Mapping = {}) -> Measurement:
    """Run a command to its end, start-up included. If it fails, raise ``RuntimeError``."""
    words, started = list(map(str, command)), time.perf_counter()
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        streams = {"stdout": output, "stderr": errors, "stdin": subprocess.DEVNULL}
        with subprocess.Popen(words, cwd=folder, env={**os.environ, **env}, **streams) as process:
            _, status, usage = os.wait4(process.pid, 0)
        wall_s = time.perf_counter() - started
        output.seek(0)
        errors.seek(0)
        if status:
            raise RuntimeError(f"{' '.join(words)} failed:\n{errors.read()[-1000:]}")
        cpu_s = usage.ru_utime + usage.ru_stime
        return Measurement(wall_s, cpu_s, usage.ru_maxrss / 1024, output.read()[-1000:])


def kept(what: object, make: Callable[[], Any], anew: bool = False) -> Any:
    """What ``make`` gave for ``what`` on this very source, so that a run resumes where it ended."""
    from voltbid import content_key, write_files

    path = OUT / "kept" / f"{content_key(_source_key(), what)}.json"
    if anew or not path.exists():
        write_files(path.parent, {path.name: json.dumps(make()).encode()})
    return json.loads(path.read_text())


@cache
def _source_key() -> str:
    from voltbid import content_key

    return content_key(*(PROJECT / package for package in PACKAGES))
