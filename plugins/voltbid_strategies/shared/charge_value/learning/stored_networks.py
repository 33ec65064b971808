"""Training each network once: for all storages of one shape, in any process, across restarts."""

import hashlib
import io
import platform
from collections.abc import Callable, Iterable
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np

from voltbid import Floats
from voltbid_forecasting.disk import DiskStore
from voltbid_forecasting.memo import Memo
from voltbid_strategies.shared.charge_value.learning.network import Network

_IN_MEMORY: Memo[Network] = Memo(maxsize=64)
_SOURCES = ("charge_value", "recursions")
# Taken on import, so that an upgrade under a running process cannot pass for the code it runs.
_CODE_DIGEST = hashlib.sha256(
    b"\0".join(
        path.read_bytes()
        for folder in _SOURCES
        for path in sorted((Path(__file__).parents[2] / folder).rglob("*.py"))
    )
).digest()


def trained_once(recipe: object, data: Iterable[Floats], train: Callable[[], Network]) -> Network:
    """What ``train`` gives. ``recipe`` and ``data`` must hold everything that it depends on."""
    digest = hashlib.sha256(repr((_CODE_DIGEST, _library_versions(), recipe)).encode())
    for values in data:
        digest.update(np.ascontiguousarray(values).data)
    key = digest.hexdigest()
    return _IN_MEMORY.obtain(key, lambda: _from_disk(key, train))


def _from_disk(key: str, train: Callable[[], Network]) -> Network:
    store = DiskStore.from_environment()
    if store and (content := store.read(key)) is not None:
        with np.load(io.BytesIO(content), allow_pickle=False) as stored:
            arrays = list(stored.values())
        return Network(arrays[: len(arrays) // 2], arrays[len(arrays) // 2 :])
    network = train()
    if store:
        np.savez(file := io.BytesIO(), *network.weights, *network.biases)
        store.write(key, file.getvalue())
    return network


@cache
def _library_versions() -> list[str]:
    return [platform.machine(), *map(version, ("numpy", "numba"))]
