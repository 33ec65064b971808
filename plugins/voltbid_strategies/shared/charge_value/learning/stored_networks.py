"""Training each network once: for all storages of one shape, in any process, across restarts."""

from collections.abc import Callable
from pathlib import Path

from voltbid import DiskStore, Memo, content_key
from voltbid_strategies.shared.charge_value.learning.network import Network

_IN_MEMORY: Memo[Network] = Memo(maxsize=64)
_CODE = content_key(Path(__file__).parents[2])


def trained_once(train: Callable[[], Network], *inputs: object) -> Network:
    """What ``train`` gives. ``inputs`` must hold everything that it depends on."""
    key = content_key(_CODE, *inputs)
    return _IN_MEMORY.obtain(key, lambda: _from_disk(key, train))


def _from_disk(key: str, train: Callable[[], Network]) -> Network:
    store = DiskStore.from_environment()
    if store and (stored := store.read_arrays(key)):
        arrays = list(stored.values())
        return Network(arrays[: len(arrays) // 2], arrays[len(arrays) // 2 :])
    network = train()
    if store:
        arrays = [*network.weights, *network.biases]
        store.write_arrays(key, {f"layer_{n}": each for n, each in enumerate(arrays)})
    return network
