"""Sockets that never block. Waiting is in both directions at once, so a long pipeline cannot deadlock."""

import errno
import os
import socket
import ssl
import weakref
from abc import ABC, abstractmethod
from contextlib import suppress
from time import monotonic
from typing import Any

from .._core import forks
from .._core.address import Address

CHUNK_BYTES = 64 << 10
LONGEST_WAIT = 3600
KEEPALIVE_SECONDS = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10}

_NOT_NOW = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class SocketRuntime(ABC):
    @abstractmethod
    async def wait(self, descriptor: int, read: bool, write: bool, timeout: float) -> bool:
        """Whether the socket became ready in time, for one of the two."""

    @abstractmethod
    async def resolve(self, host: str, port: int, timeout: float) -> list[Any]:
        """What `getaddrinfo` gives."""

    async def connect(self, address: Address, tls: ssl.SSLContext | None, deadline: float) -> "SocketStream":
        if address.port is None:
            return await self._open(socket.AF_UNIX, address.host, None, "", deadline)
        candidates = await self.resolve(address.host, address.port, deadline - monotonic())
        failure = OSError("the host has no address")
        for tried, (family, *_, target) in enumerate(candidates):
            share = (deadline - monotonic()) / (len(candidates) - tried)
            try:
                return await self._open(family, target, tls, address.host, monotonic() + share)
            except ssl.SSLError:
                raise
            except OSError as cause:
                failure = cause
        raise failure

    async def _open(
        self, family: int, target: Any, tls: ssl.SSLContext | None, host: str, deadline: float
    ) -> "SocketStream":
        stream = SocketStream(self, family)
        try:
            await stream.connect(target, deadline)
            if tls:
                await stream.start_tls(tls, host, deadline)
        except BaseException:
            stream.close()
            raise
        return stream


class SocketStream:
    def __init__(self, runtime: SocketRuntime, family: int) -> None:
        self._runtime = runtime
        with forks.held_off():
            self._adopt(socket.socket(family))
            forks.in_child(self._after_fork)

    def close(self) -> None:
        self._socket.close()

    def _after_fork(self) -> None:
        """Closes the child's descriptor, which says nothing to the server."""
        self._socket.close()

    def _adopt(self, owned: socket.socket) -> None:
        self._socket = owned
        # Programs commonly drop a client without closing it, which deserves no ResourceWarning.
        weakref.finalize(self, owned.close).atexit = False

    async def connect(self, target: Any, deadline: float) -> None:
        self._socket.setblocking(False)
        if self._socket.family in (socket.AF_INET, socket.AF_INET6):
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for option, seconds in KEEPALIVE_SECONDS.items():
                if hasattr(socket, option):
                    self._socket.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), seconds)
        with suppress(BlockingIOError):
            self._socket.connect(target)
        if not await self._wait(False, True, deadline):
            raise TimeoutError("no answer in time")
        if code := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, os.strerror(code))

    async def start_tls(self, context: ssl.SSLContext, host: str, deadline: float) -> None:
        with forks.held_off():
            secured = context.wrap_socket(self._socket, server_hostname=host, do_handshake_on_connect=False)
            self._adopt(secured)
        while True:
            try:
                return secured.do_handshake()
            except _NOT_NOW as want:
                write = isinstance(want, ssl.SSLWantWriteError)
            if not await self._wait(not write, write, deadline):
                raise ssl.SSLError(errno.ETIMEDOUT, "no answer in time")

    async def transfer(self, outgoing: bytearray, deadline: float) -> bytes:
        while True:
            if outgoing:
                self._send(outgoing)
            timeout = deadline - monotonic()
            if not 0 <= timeout <= LONGEST_WAIT:
                timeout = LONGEST_WAIT if timeout > 0 else 0
            decrypted = isinstance(self._socket, ssl.SSLSocket) and self._socket.pending()
            ready = decrypted or await self._runtime.wait(
                self._socket.fileno(), True, bool(outgoing), timeout
            )
            if ready and (arrived := self._receive()):
                return arrived
            if monotonic() >= deadline:
                return b""

    def is_quiet(self) -> bool:
        try:
            return not self._receive()
        except OSError:
            return False

    def _send(self, outgoing: bytearray) -> None:
        try:
            while outgoing:
                del outgoing[: self._socket.send(outgoing[:CHUNK_BYTES])]
        except _NOT_NOW:
            pass
        except OSError:
            # A server that has stopped listening may have said why, so reading is what reports the end.
            outgoing.clear()

    def _receive(self) -> bytes:
        try:
            arrived = self._socket.recv(CHUNK_BYTES)
        except _NOT_NOW:
            return b""
        if not arrived:
            raise ConnectionError("the server closed it")
        return arrived

    async def _wait(self, read: bool, write: bool, deadline: float) -> bool:
        timeout = min(max(deadline - monotonic(), 0), LONGEST_WAIT)
        return await self._runtime.wait(self._socket.fileno(), read, write, timeout)
