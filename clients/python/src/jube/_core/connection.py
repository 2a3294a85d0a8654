"""Frames over one stream. After any error from `receive` or `ask` the connection is of no further use."""

from time import monotonic
from typing import Any

from .._wire.decode import Answer, Response, decode, not_jube
from .._wire.encode import PREFIX_BYTES, Table, encode
from ..errors import BadFrame, Busy, Error, Unreachable
from .runtime import Stream

MAX_FRAME_BYTES = 1 << 30
MAX_GREETING_BYTES = 16 << 10
"""Until the greeting, so that a peer that speaks something else is found out at once."""

PASSING = (Unreachable, Busy)
"""The errors after which a new connection may fare better."""


class Connection:
    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._outgoing = bytearray()
        self._incoming = bytearray()
        self._last_id = 0
        self._last_heard = monotonic()
        self._request_limit = self._reply_limit = MAX_GREETING_BYTES
        self.retry_window = 0.0

    async def greet(self, access_token: bytes | None, deadline: float) -> None:
        welcome = await self.ask(
            Table("HelloRequest", {"AccessToken": access_token}), "HelloResponse", deadline
        )
        self._request_limit = min(welcome["max_frame_size"], MAX_FRAME_BYTES)
        self._reply_limit = 2 * MAX_FRAME_BYTES
        self.retry_window = welcome["retry_window_ms"] / 1000

    async def ask(self, request: Table, expected: str, deadline: float) -> dict[str, Any]:
        request_id = self.queue(request)
        match await self.receive(deadline):
            case None:
                raise timed_out()
            case (answered, Answer(name, fields)) if (answered, name) == (request_id, expected):
                return fields
            case (_, Error() as refusal):
                raise refusal
        raise out_of_turn()

    def queue(self, request: Table) -> int:
        """Returns the id that the reply will carry. An error here leaves the connection as it was."""
        self._outgoing += encode(self._last_id + 1, request, self._request_limit)
        self._last_id += 1
        return self._last_id

    async def receive(self, deadline: float) -> tuple[int, Response] | None:
        """Sends what is queued until a reply has come, or None at the deadline."""
        last_look = False
        while (payload := self._take_frame()) is None:
            if last_look:
                return None
            last_look = monotonic() >= deadline
            try:
                arrived = await self._stream.transfer(self._outgoing, deadline)
            except OSError as cause:
                raise Unreachable(f"the connection was lost: {cause.strerror or cause}") from cause
            if arrived:
                self._incoming += arrived
                self._last_heard = monotonic()
        return decode(payload)

    def _take_frame(self) -> bytes | None:
        if len(self._incoming) < PREFIX_BYTES:
            return None
        end = PREFIX_BYTES + int.from_bytes(self._incoming[:PREFIX_BYTES], "little")
        if end > self._reply_limit:
            raise not_jube()
        if len(self._incoming) < end:
            return None
        payload = bytes(self._incoming[PREFIX_BYTES:end])
        del self._incoming[:end]
        return payload

    @property
    def unsent_bytes(self) -> int:
        return len(self._outgoing)

    def silence(self) -> float:
        """How long ago the server last sent anything."""
        return monotonic() - self._last_heard

    def is_stale(self) -> bool:
        """Whether a connection that awaits no reply has been closed, or told that it will be."""
        return bool(self._incoming) or not self._stream.is_quiet()

    def close(self) -> None:
        self._stream.close()


def timed_out() -> Unreachable:
    return Unreachable("the server did not answer in time")


def out_of_turn() -> BadFrame:
    return BadFrame("the server's reply does not fit the request")
