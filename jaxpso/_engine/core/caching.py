"""A bounded cache for things that are slow to make."""

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Cache:
    """Keeps the `size` values that were used last.

    A thread waits only for another that is making the same value, so `make` may run users' code.
    """

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.RLock()
        self._values: OrderedDict[Hashable, Any] = OrderedDict()
        self._key_locks: weakref.WeakValueDictionary[Hashable, Any] = weakref.WeakValueDictionary()

    def lock_for(self, key: Hashable) -> Any:
        """A lock that all threads share who ask for it under `key`."""
        with self._lock:
            return self._key_locks.setdefault(key, threading.RLock())

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """The value kept under `key`, or else what `make` returns."""
        with self.lock_for(key):
            with self._lock:
                value = self._values.get(key)
            value = make() if value is None else value
            with self._lock:
                self._values.pop(key, None)
                self._values[key] = value
                if len(self._values) > self._size:
                    self._values.popitem(last=False)
            return value
