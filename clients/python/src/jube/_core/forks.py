"""What a forked child must not share with its parent: connections, retry tokens, and locks that threads hold.

The child lets go of them as it starts, so that one that never calls the client keeps nothing open either.
"""

import os
from collections.abc import Callable
from threading import RLock
from types import MethodType
from typing import Any
from weakref import WeakKeyDictionary

_resets: WeakKeyDictionary[object, Callable[[Any], None]] = WeakKeyDictionary()
_process = os.getpid()
_no_fork = RLock()


def in_child(method: Callable[[], None]) -> None:
    """Has each child call `method` first, for as long as its object lives."""
    assert isinstance(method, MethodType)
    _resets[method.__self__] = method.__func__


def held_off() -> RLock:
    """While a thread holds this no other can fork, so that a new socket is registered first."""
    return _no_fork


def notice() -> None:
    """Catches up with a fork that ran no hooks, as one by a server written in C may."""
    if _process != os.getpid():
        _start_child()


def _start_child() -> None:
    global _process, _no_fork
    _process, _no_fork = os.getpid(), RLock()
    for inherited, reset in list(_resets.items()):
        reset(inherited)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _no_fork.acquire(),
        after_in_parent=lambda: _no_fork.release(),
        after_in_child=_start_child,
    )
