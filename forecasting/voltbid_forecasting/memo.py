"""A bounded cache, so that a forecaster's or a strategy's memory stays flat over months."""

from collections.abc import Callable, Hashable
from typing import TypeVar

from cachetools import LRUCache

ValueT = TypeVar("ValueT")


class Memo(LRUCache[Hashable, ValueT]):
    def obtain(self, key: Hashable, compute: Callable[[], ValueT]) -> ValueT:
        if key not in self:
            self[key] = compute()
        return self[key]
