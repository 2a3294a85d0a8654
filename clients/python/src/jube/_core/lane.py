"""A connection with the retry tokens that outlive it, for one caller at a time.

There is a token for each place in a batch, under a sequence that rises with each batch, so what a server
remembers follows the callers, not the load. A batch takes effect in order, or says that it could not, even
when part of it is resent while the first copies are still on their way.
"""

import math
import os
import time
from typing import Any

from .._txn import Request
from ..errors import Busy, Error, TooLarge, Unreachable
from . import forks
from .backoff import reconnect_pauses
from .call import Call, Command
from .connection import Connection, out_of_turn, timed_out
from .dialer import Dialer

MAX_BATCH = 512
"""The most requests in flight on one lane, and so the most tokens that it uses."""
MAX_UNSENT_BYTES = 1 << 20


class Lane:
    def __init__(self, dialer: Dialer) -> None:
        self._dialer = dialer
        self.connection: Connection | None = None
        self.view = 0
        """The view that requests read from, if any. A view lives on one connection, so there is no other."""
        self._token_stem = os.urandom(16)
        self._sequence = 0
        self._retry_window = math.inf
        self._deadline = 0.0
        forks.in_child(self._after_fork)

    def _after_fork(self) -> None:
        """A call in progress, if a signal's handler forked, is the parent's to resend."""
        self.connection, self._token_stem, self._deadline = None, os.urandom(16), 0

    def close(self) -> None:
        connection, self.connection = self.connection, None
        if connection:
            connection.close()

    async def call(self, message: Request | Command) -> Any:
        call = Call(message)
        await self.exchange([call])
        return call.result()

    async def exchange(self, calls: list[Call]) -> Error | None:
        """Ends every call. Returns why the server was given up on, if it was; the calls have that too."""
        dialer = self._dialer
        self._sequence += 1
        self._deadline = dialer.deadline()
        started = _Stopwatch()
        pauses = reconnect_pauses()
        while True:
            try:
                await self._attempt(calls, started)
                return None
            except Error as error:
                self.close()
                cause = dialer.blame(error)
            except BaseException as interruption:
                if not (self.view and isinstance(interruption, dialer.runtime.cancellations)):
                    self.close()
                raise
            unanswered = [call for call in calls if call.is_open]
            for call in unanswered:
                # Busy, about the whole connection, is the server's word that it ran nothing further.
                call.in_doubt |= call.id is not None and not isinstance(cause, Busy)
                call.id = None
            pause = next(pauses)
            retry = dialer.may_retry(cause) and not self.view and time.monotonic() + pause < self._deadline
            for call in _unsafe_to_resend(calls) if retry else unanswered:
                call.fail(cause)
            if not any(call.is_open for call in calls):
                return cause
            await dialer.runtime.sleep(pause)

    async def _attempt(self, calls: list[Call], started: "_Stopwatch") -> None:
        connection = await self._connect()
        resends_write = any(call.is_open and call.writes and call.in_doubt for call in calls)
        # The other half of the window is for the copy to get there.
        if resends_write and started.elapsed() >= self._retry_window / 2:
            self._deadline = 0
            raise Unreachable(
                "the connection was lost, and the server's retry window is too far gone to resend"
            )
        last_write = max((place for place, call in enumerate(calls) if call.writes), default=0)
        queued = 0
        for awaited, call in enumerate(calls):
            while queued < len(calls) and (queued <= awaited or connection.unsent_bytes < MAX_UNSENT_BYTES):
                if calls[queued].is_open:
                    self._queue(connection, calls[queued], queued, write_follows=queued < last_write)
                queued += 1
            while call.is_open:
                await self._receive(connection, call)

    async def _receive(self, connection: Connection, call: Call) -> None:
        match await connection.receive(math.inf if call.slow else self._deadline):
            case None:
                raise timed_out()
            case (call.id, response):
                call.answer(response)
                self._deadline = self._dialer.deadline()
            case (0, Error() as refusal):
                raise refusal
            case (answered, _) if self.view and call.id and 0 < answered < call.id:
                pass  # Its caller was cancelled.
            case _:
                raise out_of_turn()

    async def _connect(self) -> Connection:
        if self.connection and not self.view and self.connection.is_stale():
            self.close()
        if not self.connection:
            if self.view:
                raise Unreachable("the snapshot ended with its connection, or at a fork; open it again")
            self.connection = await self._dialer.dial(self._deadline)
            self._retry_window = min(self._retry_window, self.connection.retry_window)
        return self.connection

    def _queue(self, connection: Connection, call: Call, place: int, write_follows: bool) -> None:
        if isinstance(call.message, Command):
            table = call.message.table
        else:
            protected = call.writes and self._dialer.retry and not self.view
            table = call.message.table(
                token=self._token_stem + place.to_bytes(2) if protected else None,
                sequence=self._sequence,
                # This has a refusal remembered. Without that, a write refused in its turn could succeed when
                # resent, after the writes that were meant to follow it.
                resent=protected and (call.in_doubt or write_follows),
                view=self.view,
            )
        try:
            call.id = connection.queue(table)
        except TooLarge as refusal:
            call.fail(refusal)


def _unsafe_to_resend(calls: list[Call]) -> list[Call]:
    """Commands have no tokens, and a read that ran again might see the writes that follow it."""
    last_write = max((place for place, call in enumerate(calls) if call.writes and call.in_doubt), default=0)
    return [
        call
        for place, call in enumerate(calls)
        if call.is_open and call.in_doubt
        if (call.writes if isinstance(call.message, Command) else not call.writes and place < last_write)
    ]


class _Stopwatch:
    """Counts the time that this machine sleeps too, which the monotonic clock alone does not."""

    def __init__(self) -> None:
        self._monotonic, self._wall = time.monotonic(), time.time()

    def elapsed(self) -> float:
        return max(time.monotonic() - self._monotonic, time.time() - self._wall)
