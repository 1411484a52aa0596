"""The results that the apps have computed lately, so that a reload or a second visitor does not wait for them."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import xarray as xr

from uavlab.reporting import Progress

Result = TypeVar("Result")
_MOST_BYTES, _MOST_RESULTS = 400e6, 64
_kept: OrderedDict[Hashable, Any] = OrderedDict()
_under_way: set[Hashable] = set()
_changed = threading.Condition()


def remembered(key: Hashable, compute: Callable[[], Result], progress: Progress) -> Result:
    """What `compute` gave for this `key`. If another thread is at it, this waits, and `progress` may cancel that."""
    with _changed:
        while key in _under_way:
            progress("Waiting for the same work in another page", 0.0)
            _changed.wait(0.2)
        if key in _kept:
            _kept.move_to_end(key)
            return _kept[key]
        _under_way.add(key)
    try:
        result = compute()
        with _changed:
            _kept[key] = result
            while len(_kept) > _MOST_RESULTS or (len(_kept) > 1 and _bytes(list(_kept.values())) > _MOST_BYTES):
                _kept.popitem(last=False)
        return result
    finally:
        with _changed:
            _under_way.remove(key)
            _changed.notify_all()


def _bytes(result: Any) -> int:
    if isinstance(result, list | tuple):
        return sum(map(_bytes, result))
    return result.nbytes if isinstance(result, xr.Dataset) else 0
