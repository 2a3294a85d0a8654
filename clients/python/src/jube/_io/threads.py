"""The runtime that waits by blocking its thread, so that the core's coroutines never suspend."""

import select
import socket
import threading
import time
from collections.abc import Coroutine
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from .._core import forks
from .sockets import SocketRuntime

T = TypeVar("T")


def finish(work: Coroutine[Any, Any, T]) -> T:
    """Runs a coroutine of this runtime, which takes one step."""
    try:
        work.send(None)
    except StopIteration as end:
        result: T = end.value
        return result
    raise AssertionError("a blocking call was suspended")


class ThreadGate:
    """Not a `threading.Semaphore`, which Ctrl-C or a signal handler's exception can leave locked for ever."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._after_fork()
        forks.in_child(self._after_fork)

    def _after_fork(self) -> None:
        """The threads that were inside are gone."""
        self._permits: SimpleQueue[bool] = SimpleQueue()
        for _ in range(self._width):
            self.leave()

    async def enter(self, timeout: float | None) -> bool:
        try:
            return self._permits.get(timeout=timeout)
        except Empty:
            return False

    def leave(self) -> None:
        self._permits.put(True)


class ThreadRuntime(SocketRuntime):
    cancellations: tuple[type[BaseException], ...] = ()

    async def wait(self, descriptor: int, read: bool, write: bool, timeout: float) -> bool:
        if not hasattr(select, "poll"):
            return any(select.select([descriptor] * read, [descriptor] * write, [descriptor], timeout))
        # poll needs no descriptor of its own and, unlike select, takes high ones.
        poll = select.poll()
        poll.register(descriptor, read * select.POLLIN | write * select.POLLOUT)
        return bool(poll.poll(timeout * 1000))

    async def resolve(self, host: str, port: int, timeout: float) -> list[Any]:
        return socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)

    async def sleep(self, seconds: float) -> None:
        time.sleep(max(seconds, 0))  # noqa: ASYNC251

    def start(self, work: Coroutine[Any, Any, None], name: str) -> None:
        threading.Thread(target=finish, args=[work], name=name, daemon=True).start()

    def gate(self, width: int) -> ThreadGate:
        return ThreadGate(width)
