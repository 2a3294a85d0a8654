"""Frames over one stream. After any error from `receive` or `ask` the connection is of no further use."""

from time import monotonic
from typing import Any

from .._wire.decode import Answer, Response, decode, not_jube
from .._wire.encode import FRAME_OVERHEAD, frame_head
from .._wire.frame import u32
from .._wire.schema import PREFIX_BYTES
from .._wire.templates import Table
from ..errors import BadFrame, Busy, Error, TooLarge, Unreachable
from .lookout import LOOK_EVERY, Lookout
from .runtime import Stream

MAX_FRAME_BYTES = 1 << 30
MAX_GREETING_BYTES = 16 << 10
"""Until the greeting, so that a peer that speaks something else is found out at once."""

PASSING = (Unreachable, Busy)
"""The errors after which a new connection may fare better."""


class Connection:
    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self.unsent = bytearray()
        self._incoming = bytearray()
        self._last_id = 0
        self.last_heard = monotonic()
        self._request_limit = self._reply_limit = MAX_GREETING_BYTES
        self.retry_window = 0.0
        self.role = self.term = 0
        """What the server was in its cluster when it greeted."""
        self.lookout: Lookout | None = None
        """Only where there are other addresses to turn to."""

    async def greet(self, access_token: bytes | None, deadline: float) -> None:
        welcome = await self.ask(
            Table("HelloRequest", {"access_token": access_token}), "HelloResponse", deadline
        )
        self._request_limit = min(welcome["max_frame_size"], MAX_FRAME_BYTES)
        self._reply_limit = 2 * MAX_FRAME_BYTES
        self.retry_window = welcome["retry_window_ms"] / 1000
        self.role, self.term = welcome["role"], welcome["term"]

    async def ask(self, request: Table, expected: str, deadline: float) -> dict[str, Any]:
        request_id = self.queue(request.name, request.piece())
        match await self.receive(deadline):
            case None:
                raise timed_out()
            case (answered, Answer(name, fields)) if (answered, name) == (request_id, expected):
                return fields
            case (_, Error() as refusal):
                raise refusal
        raise out_of_turn()

    def queue(self, name: str, body: bytes) -> int:
        """Returns the id that the reply will carry. An error here leaves the connection as it was."""
        if FRAME_OVERHEAD + len(body) > self._request_limit:
            raise TooLarge(
                f"the request is over the server's frame limit of {self._request_limit} bytes; split it"
            )
        self._last_id = request_id = self._last_id + 1
        self.unsent += frame_head(request_id, name, body)
        self.unsent += body
        if self.lookout:
            self.lookout.note_request(may_take_long=name != "TxnRequest")
        return request_id

    async def receive(self, deadline: float) -> tuple[int, Response] | None:
        """Sends what is queued until a reply has come, or None at the deadline."""
        reply = self.take() if self._incoming else None
        while reply is None:
            until = min(deadline, monotonic() + LOOK_EVERY) if self.lookout else deadline
            try:
                arrived = await self._stream.transfer(self.unsent, until)
            except OSError as cause:
                raise Unreachable(f"the connection was lost: {cause.strerror or cause}") from cause
            if not arrived:
                if self.lookout:
                    self.lookout.check(self.last_heard)
                if until < deadline:
                    continue
                break
            self.last_heard = monotonic()
            if (
                not self._incoming
                and len(arrived) > PREFIX_BYTES
                and u32(arrived)[0] == len(arrived) - PREFIX_BYTES
            ):
                return decode(arrived[PREFIX_BYTES:])
            self._incoming += arrived
            reply = self.take()
            if self.last_heard >= deadline:
                break
        return reply

    def take(self) -> tuple[int, Response] | None:
        """The next reply, if all of it is here."""
        incoming = self._incoming
        if len(incoming) < PREFIX_BYTES:
            return None
        end = PREFIX_BYTES + u32(incoming)[0]
        if end > self._reply_limit:
            raise not_jube()
        if len(incoming) < end:
            return None
        payload = bytes(incoming[PREFIX_BYTES:end])
        del incoming[:end]
        return decode(payload)

    def silence(self) -> float:
        """How long ago the server last sent anything."""
        return monotonic() - self.last_heard

    def is_stale(self) -> bool:
        """Whether a connection that awaits no reply has been closed, or told that it will be."""
        return bool(self._incoming) or not self._stream.is_quiet()

    def close(self) -> None:
        self._stream.close()


def timed_out() -> Unreachable:
    return Unreachable("the server did not answer in time")


def out_of_turn() -> BadFrame:
    return BadFrame("the server's reply does not fit the request")
