"""A bounded cache for the work that horizons share."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakValueDictionary

Value = TypeVar("Value")

KEPT_LARGE = 2  # neighbouring tasks may belong to two groups
_KEPT_BYTES = 32 * 2**20
_OVERHEAD = 4096  # of the Python objects around a small entry


class Cache:
    """Builds each value once, even if threads ask for it together.

    It holds the latest two, more if they are small, and any that a task is still using.
    Values have `nbytes`.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._building: dict[Hashable, threading.Lock] = {}
        self._in_use: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()
        self._recent: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._bytes = 0

    def get(self, key: Hashable, build: Callable[[], Value]) -> Value:
        with self._lock:
            turn = self._building.setdefault(key, threading.Lock())
        try:
            with turn:
                value = self._in_use.get(key)
                if value is None:
                    with self._lock:
                        self._shrink(KEPT_LARGE - 1)  # before building, to lower the peak
                    value = build()
                self._keep(key, value)
                return value
        finally:
            with self._lock:
                self._building.pop(key, None)

    def clear(self) -> None:
        with self._lock:
            self._recent.clear()
            self._bytes = 0

    def _keep(self, key: Hashable, value: Any) -> None:
        with self._lock:
            self._in_use[key] = value
            if key not in self._recent:
                self._recent[key] = (value, value.nbytes + _OVERHEAD)
                self._bytes += self._recent[key][1]
            self._recent.move_to_end(key)
            self._shrink(KEPT_LARGE)

    def _shrink(self, entries: int) -> None:
        while len(self._recent) > entries and self._bytes > _KEPT_BYTES:
            self._bytes -= self._recent.popitem(last=False)[1][1]
