"""The runtime that waits on asyncio's running loop. Nothing stays tied to a loop between calls."""

import asyncio
import socket
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

from .sockets import SocketRuntime

_running: set[asyncio.Task[None]] = set()
"""A loop holds its tasks only weakly."""


class TaskGate:
    def __init__(self, width: int) -> None:
        self._width = width
        self._loop: asyncio.AbstractEventLoop | None = None
        self._semaphore = asyncio.Semaphore(width)

    async def enter(self, timeout: float | None) -> bool:
        if (loop := asyncio.get_running_loop()) is not self._loop:
            self._loop, self._semaphore = loop, asyncio.Semaphore(self._width)
        if not self._semaphore.locked():
            return await self._semaphore.acquire()
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                return await self._semaphore.acquire()
        return False

    def leave(self) -> None:
        self._semaphore.release()


class TaskRuntime(SocketRuntime):
    cancellations: tuple[type[BaseException], ...] = (asyncio.CancelledError,)

    async def wait(self, descriptor: int, read: bool, write: bool, timeout: float) -> bool:
        loop = asyncio.get_running_loop()
        outcome: asyncio.Future[bool] = loop.create_future()

        def settle(ready: bool) -> None:
            if not outcome.done():
                outcome.set_result(ready)

        timer = loop.call_later(timeout, settle, False)
        try:
            if read:
                loop.add_reader(descriptor, settle, True)
            if write:
                loop.add_writer(descriptor, settle, True)
            return await outcome
        finally:
            timer.cancel()
            if read:
                loop.remove_reader(descriptor)
            if write:
                loop.remove_writer(descriptor)

    async def resolve(self, host: str, port: int, timeout: float) -> list[Any]:
        with suppress(socket.gaierror):
            return socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                return await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)
        raise TimeoutError("the name was not resolved in time")

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    def start(self, work: Coroutine[Any, Any, None], name: str) -> None:
        _running.add(task := asyncio.create_task(work, name=name))
        task.add_done_callback(_running.discard)

    def gate(self, width: int) -> TaskGate:
        return TaskGate(width)
