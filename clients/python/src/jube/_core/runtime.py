"""What the core needs of the outside. Deadlines are on `time.monotonic`, and may be infinite."""

from collections.abc import Coroutine
from ssl import SSLContext
from typing import Any, Protocol

from .address import Address


class Stream(Protocol):
    """Bytes to and from a server."""

    async def transfer(self, outgoing: bytearray, deadline: float) -> bytes:
        """Sends from `outgoing`, removing what went, until something arrives.

        Returns that, or nothing at the deadline. The end of the stream is an OSError. Cancelling loses no
        bytes.
        """

    def is_quiet(self) -> bool:
        """Whether it stands and nothing has arrived. If not, it is of no further use."""

    def close(self) -> None: ...


class Gate(Protocol):
    """Lets in a bounded number of callers at a time."""

    async def enter(self, timeout: float | None) -> bool: ...

    def leave(self) -> None: ...


class Runtime(Protocol):
    cancellations: tuple[type[BaseException], ...]
    """Exceptions that come only from a wait, and so leave a connection whole."""

    async def connect(self, address: Address, tls: SSLContext | None, deadline: float) -> Stream: ...

    async def sleep(self, seconds: float) -> None: ...

    def start(self, work: Coroutine[Any, Any, None], name: str) -> None:
        """Runs `work` beside the caller, for no longer than the program."""

    def gate(self, width: int) -> Gate: ...
