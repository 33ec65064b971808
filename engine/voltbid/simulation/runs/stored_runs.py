"""A built-in strategy's whole run, kept in the cache under all that it depends on."""

import json
import zlib
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from voltbid.bidding.context import Note
from voltbid.bidding.cycle import Bidder, Cycle
from voltbid.caching import DiskStore, content_key
from voltbid.desk import Desk
from voltbid.errors import SolveReport
from voltbid.market.bids import decode_bids
from voltbid.simulation.result import StrategyRun
from voltbid.simulation.runs.keys import is_built_in, period_key

_LABELS = ["interval_start_utc", "resource"]


class StoredRun:
    """One bidder's place in the cache. It has none if anything could change without a trace."""

    def __init__(self, desk: Desk, bidder: Bidder, first_day: date, last_day: date) -> None:
        self._desk, self._bidder, issuer = desk, bidder, bidder.issuer
        plugins = bidder.strategy, issuer.forecaster, issuer.fallback
        # A file that a plugin reads for itself is no part of the site's history.
        reads_files = any(isinstance(v, Path) for each in plugins for _, v in each.options)
        is_known = all(map(is_built_in, (desk.market, *plugins))) and not reads_files
        self._store = DiskStore.from_environment() if is_known else None
        if self._store:
            chosen = [(type(each), each.options.model_dump_json()) for each in plugins]
            names = bidder.name, issuer.name, desk.site.path
            self._key = content_key(period_key(desk, first_day, last_day), "run", names, chosen)

    def read(self) -> StrategyRun | None:
        if not (self._store and (arrays := self._store.read_arrays(self._key))):
            return None
        rest = json.loads(zlib.decompress(arrays["rest"]))
        numbers = np.frombuffer(zlib.decompress(arrays["numbers"]))
        ledger = pd.DataFrame(numbers.reshape(len(rest["columns"]), -1).T, copy=True)
        ledger.columns = pd.Index(rest["columns"])
        ledger.insert(0, _LABELS[0], pd.to_datetime(arrays["starts"], unit="s", utc=True))
        ledger.insert(1, _LABELS[1], rest["resources"])
        return StrategyRun(
            self._bidder.issuer.name,
            ledger,
            [self._cycle(*each) for each in rest["cycles"]],
            list(decode_bids(rest["samples"])),
            {Note(*note): list(map(date.fromisoformat, days)) for note, days in rest["notes"]},
            [SolveReport(*each) for each in rest["solves"]],
        )

    def write(self, run: StrategyRun) -> None:
        """A run in which a solve hit its time limit depends on the machine, and is not kept."""
        if not self._store or any(each.status != "optimal" for each in run.solves):
            return
        numbers = run.ledger.drop(columns=_LABELS)
        rest = {
            "columns": list(numbers),
            "resources": run.ledger["resource"].tolist(),
            "cycles": [
                (c.gate.stage, c.gate.day, c.bids, c.notes, c.solves, [f[:3] for f in c.forecasts])
                for c in run.auction_cycles
            ],
            "samples": run.real_time_samples,
            "notes": list(run.notes.items()),
            "solves": run.solves,
        }
        texts = {
            "numbers": numbers.to_numpy(dtype=np.float64).T.tobytes(),
            "rest": json.dumps(rest, default=_plain).encode(),
        }
        arrays = {name: np.frombuffer(zlib.compress(t, 1), np.uint8) for name, t in texts.items()}
        starts = run.ledger[_LABELS[0]].to_numpy(dtype="datetime64[s]").astype(np.int64)
        self._store.write_arrays(self._key, {**arrays, "starts": starts})

    def _cycle(
        self, stage: str, day: str, bids: Any, notes: Any, solves: Any, forecasts: Any
    ) -> Cycle:
        """Its forecasts are issued again, mostly from their own entries in the cache."""
        history, issuer = self._desk.history, self._bidder.issuer
        return Cycle(
            history.clock.auction_gate(stage, date.fromisoformat(day)),
            decode_bids(bids),
            [Note(*each) for each in notes],
            [SolveReport(*each) for each in solves],
            [
                issuer.latest(history.as_of(issued_at), date.fromisoformat(for_day), target)
                for target, for_day, issued_at in forecasts
            ],
        )


def _plain(value: Any) -> Any:
    return value.isoformat() if isinstance(value, date) else value.item()
